"""`old_tls` and `--old-tls-clients`, against the system's OpenSSL and Apache."""

import subprocess
from contextlib import contextmanager

import pytest
from servers import apache, free_port, listening
from support import BINARY, HERE, certify, run, serving

HOST = "camera.test"
WEAK = "@SECLEVEL=0"
OLD_WAYS = [
    f"-tls1 -cipher ECDHE-RSA-AES128-SHA{WEAK}",
    f"-tls1_1 -cipher AES256-SHA{WEAK}",
    "-tls1_2 -cipher AES128-GCM-SHA256",
    "-tls1_2 -cipher ECDHE-RSA-AES128-SHA256",
    f"-tls1_2 -cipher ECDHE-RSA-AES128-GCM-SHA256{WEAK} -sigalgs RSA+SHA1",
]


def issue(folder, name, bits):
    leaf = f"-subj /CN={name} -addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:{HOST}"
    files = f"-CA ca.pem -CAkey ca.key -keyout {name}.key -out {name}.pem"
    run(*f"openssl req -x509 -newkey rsa:{bits} -nodes {leaf} {files}".split(), cwd=folder)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("old")
    certify(folder, HOST)
    issue(folder, "rsa", 2048)
    issue(folder, "small", 1024)
    return folder


@contextmanager
def device(folder, name, options):
    port = free_port()
    files = f"-cert {name}.pem -key {name}.key"
    command = f"openssl s_server -quiet -www -accept 127.0.0.1:{port} {files} {options}"
    with listening(port, *command.split(), cwd=folder):
        yield f"https://{HOST}:{port}/"


def fetch(folder, rule, url, *options, ca="ca.pem"):
    """The body and then the status, under a site rule for every host."""
    (folder / "site.toml").write_text(f"[[site]]\nhost = '*'\n{rule}")
    flags = ["--state-dir", folder / "state", "--config", folder / "site.toml"]
    flags += ["--upstream-ca", folder / ca, "--resolve", "*=127.0.0.1"]
    with serving(BINARY, *flags) as proxy:
        through = "-x", proxy.address(), "--cacert", folder / "state/ca.pem"
        return run("curl", "-sS", "-w", "%{http_code}", *through, *options, url)


def pin(folder, name):
    printed = run(*f"openssl x509 -noout -fingerprint -sha256 -in {name}.pem".split(), cwd=folder)
    return f"fingerprint = '{printed.strip()}'"


@pytest.mark.parametrize(
    ("name", "options"),
    [("rsa", way) for way in OLD_WAYS] + [("small", f"-cipher DEFAULT{WEAK}")],
)
def test_an_old_origin_needs_the_setting_that_the_error_names(name, options, folder):
    with device(folder, name, options) as url:
        refusal = fetch(folder, "", url)
        assert refusal.endswith("502")
        assert "`old_tls = true`" in refusal
        assert fetch(folder, "old_tls = true", url).endswith("200")


def test_an_old_origin_is_verified(folder):
    old = "old_tls = true\n"
    with device(folder, "small", OLD_WAYS[1]) as url:
        assert "for another name" in fetch(folder, old, url.replace("camera", "other"))
        assert "unknown authority" in fetch(folder, old, url, ca="site.pem")
        assert "another certificate" in fetch(folder, old + pin(folder, "rsa"), url)
        for trust in pin(folder, "small"), "insecure = true":
            assert fetch(folder, old + trust, url, ca="site.pem").endswith("200")


@pytest.mark.parametrize("version", ["TLSv1.2", "TLSv1.3"])
def test_a_client_certificate_is_given_after_the_handshake(version, folder, origin_port):
    port = free_port()
    rules = f"""
        SSLProtocol {version}
        SSLCACertificateFile ca.pem
        <Location /private>
            SSLVerifyClient require
        </Location>"""
    identity = "client_cert = 'rsa.pem'\nclient_key = 'rsa.key'\n"
    url = f"https://{HOST}:{port}/private"
    with apache(folder, port, origin_port, True, rules):
        assert fetch(folder, identity + "old_tls = true", url) == "200"
        assert fetch(folder, identity + "old_tls = true", url, "-H", "X-Cookie-Jar: b") != "200"
        without = fetch(folder, identity, url)
        assert "`old_tls = true`" in without if version == "TLSv1.2" else without.endswith("403")


@pytest.mark.parametrize("way", OLD_WAYS)
def test_an_old_client_needs_its_flag(way, folder, origin_port):
    request = f"GET / HTTP/1.0\r\nHost: {HOST}\r\n\r\n"
    table = f"[[reverse]]\nlisten='127.0.0.1:0'\nurl='http://127.0.0.1:{origin_port}'\ntls=true"
    for flags in [], ["--old-tls-clients"]:
        command = BINARY, "--state-dir", folder / "state", "--reverse-host", HOST, *flags
        with serving(*command, JARKEEPER_CONFIG_TOML=table) as proxy:
            client = f"openssl s_client -quiet -connect {proxy.address('reverse listener')} {way}"
            client += f" -servername {HOST} -verify_hostname {HOST} -verify_return_error"
            client += " -CAfile state/ca.pem"
            done = subprocess.run(
                client.split(),
                input=request,
                cwd=folder,
                capture_output=True,
                text=True,
                check=False,
            )
            assert (" 200 OK" in done.stdout) == bool(flags), done.stderr
            assert flags or "--old-tls-clients" in next(proxy.log)


def test_a_group_that_is_too_small_is_left_for_the_servers_other_suite(folder):
    pack = "openssl pkcs12 -export -in rsa.pem -inkey rsa.key -passout pass:secret -out rsa.p12"
    run(*pack.split(), cwd=folder)
    port = free_port()
    keys = "-Djavax.net.ssl.keyStore=rsa.p12", "-Djavax.net.ssl.keyStorePassword=secret"
    with listening(port, "java", *keys, HERE / "SmallGroup.java", str(port), cwd=folder):
        answer = fetch(folder, "old_tls = true", f"https://{HOST}:{port}/")
    assert answer == "TLS_RSA_WITH_AES_128_CBC_SHA200"
