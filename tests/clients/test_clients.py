"""Real clients log in to Django's admin through jarkeeper, with the lines of docs/guides/clients.md.

Each request is a new process with no cookie jar.
"""

import re
import subprocess
import sys
from copy import copy
from functools import partial

import pytest
import yaml
from support import BINARY, CONFIG, HERE, certify, run, running, serving

NODE_24 = HERE / "node_modules/node/bin/node"
HOST = "admin.shop.test"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("clients")


@pytest.fixture(scope="module")
def site(folder):
    certify(folder, HOST, "app.example.com")
    with running(sys.executable, HERE / "django_site.py", folder, stdout=subprocess.PIPE) as django:
        yield dict(zip(["http", "https"], django.stdout.readline().split(), strict=True))


class Proxy:
    def __init__(self, server, state):
        self.log, self.address = server.log, server.address()
        self.trust(state / "ca.pem")

    def trust(self, ca):
        self.ca, self.truststore = ca, ca.with_suffix(".p12")
        self.truststore.unlink(missing_ok=True)
        keytool = [
            "keytool",
            "-importcert",
            "-noprompt",
            "-alias",
            "jarkeeper",
            "-storepass",
            "changeit",
        ]
        run(*keytool, "-file", self.ca, "-keystore", self.truststore)

    def url(self, user):
        return f"http://{user}:x@{self.address}"

    def variables(self, user):
        return {"http_proxy": self.url(user), "https_proxy": self.url(user)}


@pytest.fixture(scope="module")
def proxy(folder, site):
    paths = ["--state-dir", folder / "state", "--upstream-ca", folder / "ca.pem"]
    with serving(BINARY, "--resolve", "*=127.0.0.1", "--jar-by", "user", *paths) as server:
        yield Proxy(server, folder / "state")


def curl(proxy, user, url, *form):
    post = ["-d", *form] if form else []
    return run("curl", "-sSL", "-x", proxy.url(user), "--cacert", proxy.ca, "-e", url, *post, url)


def wget(proxy, user, url, *form):
    post = ["--post-data", *form] if form else []
    flags = ["-O-", "--no-cookies", "--ca-certificate", proxy.ca, "--referer", url]
    return run("wget", *flags, *post, url, **proxy.variables(user))


def python(proxy, user, *request):
    trust = {"SSL_CERT_FILE": proxy.ca}
    return run(sys.executable, "fetch.py", *request, **trust, **proxy.variables(user))


def node(proxy, user, *request):
    return run("node", "fetch.mjs", *request, NODE_EXTRA_CA_CERTS=proxy.ca, **proxy.variables(user))


def java(proxy, user, *request):
    host, port = proxy.address.split(":")
    properties = [
        *(f"-D{scheme}.proxyHost={host}" for scheme in ["http", "https"]),
        *(f"-D{scheme}.proxyPort={port}" for scheme in ["http", "https"]),
        "-Djdk.http.auth.tunneling.disabledSchemes=",
        f"-Djavax.net.ssl.trustStore={proxy.truststore}",
        "-Djavax.net.ssl.trustStorePassword=changeit",
        f"-Djar={user}",
    ]
    return run("java", *properties, "Fetch.java", *request)


def check_login(fetch, user, origin):
    admin = f"{origin}/admin/"
    login = f"{admin}login/?next=/admin/"
    token = re.search(r'name="csrfmiddlewaretoken" value="(\w+)"', fetch(user, login))[1]
    fetch(user, login, f"csrfmiddlewaretoken={token}&username=admin&password=secret")

    assert "Site administration" in fetch(user, admin)
    assert 'id="login-form"' in fetch("bob", admin)


@pytest.mark.parametrize("scheme", ["http", "https"])
@pytest.mark.parametrize("client", [curl, wget, python, node, java])
def test_a_login_lasts_and_is_the_users_alone(client, scheme, proxy, site):
    origin = f"{scheme}://{HOST}:{site[scheme]}"
    check_login(partial(client, proxy), f"{client.__name__}-{scheme}", origin)


@pytest.fixture(scope="module")
def jarkeeper(folder, site):
    paths = ["--state-dir", folder / "state", "--upstream-ca", folder / "ca.pem"]
    return [BINARY, "--resolve", "*=127.0.0.1", *paths]


@pytest.mark.parametrize("scheme", ["http", "https"])
@pytest.mark.parametrize("client", ["curl", "wget", "python", "node", "go"])
def test_run_needs_no_set_up(client, scheme, jarkeeper, site):
    def fetch(jar, url, *form):
        post = {"curl": ["-d"], "wget": ["--post-data"]}.get(client, []) if form else []
        command = {
            "curl": ["curl", "-sSL", "-e", url, url],
            "wget": ["wget", "-O-", "--no-cookies", "--referer", url, url],
            "python": [sys.executable, "fetch.py", url],
            "node": [NODE_24, "fetch.mjs", url],
            "go": ["go", "run", "fetch.go", url],
        }[client]
        return run(*jarkeeper, "run", "--jar", jar, "--", *command, *post, *form, no_proxy="*")

    check_login(fetch, f"run-{client}-{scheme}", f"{scheme}://{HOST}:{site[scheme]}")


def test_run_serves_git(jarkeeper, site):
    url = f"https://{HOST}:{site['https']}/repo"
    with pytest.raises(AssertionError, match="403"):
        run(*jarkeeper, "run", "--jar", "git", "--", "git", "ls-remote", url)
    run(*jarkeeper, "set", url, "git=yes", "--jar", "git")
    assert "refs/heads/main" in run(*jarkeeper, "run", "--jar", "git", "git", "ls-remote", url)


def test_run_does_the_tls_for_busybox(jarkeeper, site):
    url, jar = f"https://{HOST}:{site['https']}/repo/info/refs", ("--jar", "busybox")
    run(*jarkeeper, "set", url, "git=yes; Secure", *jar)
    assert "refs/heads/main" in run(*jarkeeper, "run", *jar, "busybox", "wget", "-O-", url)


def test_env_in_fish(jarkeeper, proxy, site):
    run(*jarkeeper, "set", f"https://{HOST}/", "git=yes", "--jar", "it's")
    lines = run(*jarkeeper, "env", "--shell", "fish", "--jar", "it's")
    url = f"https://{HOST}:{site['https']}/repo/info/refs"
    assert "refs/heads/main" in run("fish", "-Nc", f"{lines} curl -sS {url}", no_proxy="*")


@pytest.mark.parametrize("client", [curl, wget, python, node, java])
def test_the_log_says_how_to_trust_the_ca(client, proxy, folder):
    wary, host = copy(proxy), f"{client.__name__}.wary.test"
    wary.trust(folder / "ca.pem")
    with pytest.raises(AssertionError):
        client(wary, "alice", f"https://{host}/")
    assert "does not trust our CA" in next(line for line in proxy.log if host in line)


def test_the_api_client_guide(jarkeeper, site, tmp_path):
    """A client that knows nothing of cookies posts to a view behind login and CSRF."""
    origin, settings = f"https://app.example.com:{site['https']}", tmp_path / "api-client.toml"
    text = (CONFIG / "api-client.toml").read_text().replace(":8080", ":0")
    settings.write_text(text.replace("https://app.example.com", origin))
    command, account = [*jarkeeper, "--config", settings], {"APP_USER": "admin"}
    post = "curl", "-sS", "-d", "text=hello"

    refused = run(*command, "run", "--", *post, f"{origin}/notes/", **account, APP_PASSWORD="no")
    assert "502 Bad Gateway" in run(
        *command,
        "run",
        "curl",
        "-si",
        "--http1.1",
        f"{origin}/notes/",
        **account,
        APP_PASSWORD="no",
    )
    assert "noted" not in refused

    account["APP_PASSWORD"] = "secret"
    assert run(*command, "run", "--", *post, f"{origin}/notes/", **account) == "admin noted hello"
    with serving(*command, **account) as server:
        notes = f"http://{server.address('reverse listener')}/notes/"
        for loss in [["jars"], ["clear", "--name", "sessionid"], ["clear"]]:
            run(*command, *loss)
            assert run(*post, notes) == "admin noted hello"


def test_the_sidecar_that_gives_a_logged_in_origin(jarkeeper, site):
    text = (HERE / "../../deploy/compose-login.yaml").read_text()
    for old, new in [
        ("https://wiki.example.com", f"https://app.example.com:{site['https']}"),
        ("wiki.example.com", "app.example.com"),
        ("/start", "/admin/"),
        ("alice", "admin"),
        ("0.0.0.0:8080", "127.0.0.1:0"),
        (":3128", ":0"),
        ("0.0.0.0:9128", "127.0.0.1:0"),
        ("$${file:/run/secrets/wiki_password}", "secret"),
    ]:
        text = text.replace(old, new)
    run(*jarkeeper, "clear")
    with serving(*jarkeeper, **yaml.safe_load(text)["services"]["wiki"]["environment"]) as server:
        url = f"http://{server.address('reverse listener')}/admin/"
        assert "Site administration" in run("curl", "-sS", "-H", "Host: wiki:8080", url)
