"""Basic and Digest on nginx, Apache and lighttpd. The control is curl, direct, with the password."""

import base64
import hashlib
import tempfile
from pathlib import Path

import pytest
from servers import free_port, listening, nginx_temp_paths
from support import BINARY, run

USER, PASSWORD, REALM = "zoë", 'p"ss:wörd', "Geschützter Bereich"
TARGETS = ["a.txt", "a.txt?room=Küche", "a.txt?a=1,2&b=%20"]


def digest_line(algorithm):
    secret = hashlib.new(algorithm, f"{USER}:{REALM}:{PASSWORD}".encode()).hexdigest()
    return f"{USER}:{REALM}:{secret}\n"


def basic_line():
    return f"{USER}:{{SHA}}{base64.b64encode(hashlib.sha1(PASSWORD.encode()).digest()).decode()}\n"


# Each of these writes a server's files, and returns its command.


def nginx(folder, port, _):
    (folder / "users").write_text(basic_line())
    (folder / "conf").write_text(f"""
        daemon off; pid nginx.pid; events {{}}
        http {{
            access_log off; {nginx_temp_paths()}
            server {{
                listen 127.0.0.1:{port}; root {folder};
                auth_basic "{REALM}"; auth_basic_user_file {folder}/users;
            }}
        }}""")
    return "nginx", "-p", folder, "-e", "stderr", "-c", "conf"


def apache(folder, port, scheme):
    names = "mpm_event authn_core authn_file authz_core authz_user auth_basic auth_digest"
    modules = "\n".join(
        f"LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so" for name in names.split()
    )
    (folder / "users").write_text(basic_line() if scheme == "basic" else digest_line("md5"))
    (folder / "conf").write_text(f"""
        {modules}
        ServerName localhost
        User nobody
        Group nogroup
        PidFile apache.pid
        ErrorLog apache.log
        DefaultRuntimeDir {folder}
        DocumentRoot {folder}
        Listen 127.0.0.1:{port}
        <Location />
            AuthType {"Basic" if scheme == "basic" else "Digest"}
            AuthName "{REALM}"
            AuthUserFile {folder}/users
            Require valid-user
            {"AuthDigestNonceLifetime 20" if scheme == "next-nonce" else ""}
        </Location>\n""")
    return "apache2", "-d", folder, "-f", "conf", "-DFOREGROUND"


def lighttpd(folder, port, scheme):
    (folder / "users").write_text(f"{USER}:{PASSWORD}\n")
    method = '"basic"' if scheme == "basic" else f'"digest", "algorithm" => "{scheme}"'
    (folder / "conf").write_text(f"""
        server.modules = ("mod_auth", "mod_authn_file")
        server.bind = "127.0.0.1"
        server.port = {port}
        server.document-root = "{folder}"
        server.http-parseopts = ("header-strict" => "disable")
        auth.backend = "plain"
        auth.backend.plain.userfile = "{folder}/users"
        auth.require = ("/" => ("realm" => "{REALM}", "require" => "valid-user", "method" => {method}))
        """)
    return "lighttpd", "-D", "-f", "conf"


@pytest.fixture
def folder():
    """The servers' workers give up root, so they cannot read pytest's own folders."""
    with tempfile.TemporaryDirectory() as name:
        Path(name).chmod(0o755)
        (Path(name) / "a.txt").write_text("private")
        yield Path(name)


@pytest.mark.parametrize(
    ("server", "scheme"),
    [
        (nginx, "basic"),
        (apache, "basic"),
        (apache, "digest"),
        (apache, "next-nonce"),
        (lighttpd, "basic"),
        (lighttpd, "MD5"),
        (lighttpd, "MD5-sess"),
        (lighttpd, "SHA-256"),
        (lighttpd, "SHA-256|MD5"),
    ],
)
def test_we_log_in_where_curl_does(server, scheme, folder):
    port = free_port()
    urls = [f"http://127.0.0.1:{port}/{target}" for target in TARGETS]
    (folder / "settings.toml").write_text(
        f"[[site]]\nhost = '127.0.0.1'\n[site.login]\npage = '{urls[0]}'\n"
        f"user = '{USER}'\npassword = '{PASSWORD}'\n"
    )
    jarkeeper = BINARY, "--state-dir", folder / "state", "--config", folder / "settings.toml"
    with listening(port, *server(folder, port, scheme), cwd=folder):
        direct = run("curl", "-sSfg", "--anyauth", "-u", f"{USER}:{PASSWORD}", *urls)
        assert direct == "private" * len(urls)
        assert run(*jarkeeper, "run", "--", "curl", "-sSfg", *urls) == direct
        # curl does not escape a quote in Digest's `uri`, and lighttpd does not read an escaped one.
        if server is not lighttpd:
            quoted = urls[0] + '?config={"on":true}'
            assert run(*jarkeeper, "run", "--", "curl", "-sSfg", quoted) == "private"
