"""Real clients log in to Django's admin through jarkeeper, with the lines of docs/clients.md.

Each request is a new process with no cookie jar. JARKEEPER names the binary.
"""

import json
import os
import re
import subprocess
import sys
from contextlib import contextmanager
from copy import copy
from functools import partial
from pathlib import Path

import pytest

HERE = Path(__file__).parent
NODE_24 = HERE / "../../node_modules/node/bin/node"
HOST = "admin.shop.test"
NEW_KEY = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"


def run(*command, cwd=HERE, **variables):
    inherited = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    env = inherited | {name: str(value) for name, value in variables.items()}
    done = subprocess.run(
        command, cwd=cwd, env=env, capture_output=True, text=True, timeout=60, check=False
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@contextmanager
def running(*command, **options):
    with subprocess.Popen(command, text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("clients")


@pytest.fixture(scope="module")
def site(folder):
    run(*f"{NEW_KEY} -subj /CN=CA -keyout ca.key -out ca.pem".split(), cwd=folder)
    leaf = f"-subj /CN=site -addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:{HOST}"
    files = "-CA ca.pem -CAkey ca.key -keyout site.key -out site.pem"
    run(*f"{NEW_KEY} {leaf} {files}".split(), cwd=folder)
    with running(sys.executable, HERE / "django_site.py", folder, stdout=subprocess.PIPE) as django:
        yield dict(zip(["http", "https"], django.stdout.readline().split(), strict=True))


class Proxy:
    def __init__(self, log, state):
        self.log, self.address = log, json.loads(log.readline())["address"]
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
    flags = [
        "--listen",
        "127.0.0.1:0",
        "--resolve",
        "*=127.0.0.1",
        "--log-format",
        "json",
        "--jar-by",
        "user",
    ]
    paths = ["--state-dir", folder / "state", "--upstream-ca", folder / "ca.pem"]
    binary, env = os.environ["JARKEEPER"], {"JARKEEPER_ADMIN": "off"}
    with running(binary, *flags, *paths, stderr=subprocess.PIPE, env=env) as process:
        yield Proxy(process.stderr, folder / "state")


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
    return [os.environ["JARKEEPER"], "--resolve", "*=127.0.0.1", *paths]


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
