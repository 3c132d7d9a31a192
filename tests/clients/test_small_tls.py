"""The TLS libraries of small devices against a reverse listener: the table in docs/guides/awkward-origins.md."""

import shutil
from functools import partial

import pytest
from support import BINARY, HERE, run, serving

LIBRARIES = {"mbedtls": ["-lmbedtls", "-lmbedx509", "-lmbedcrypto"], "wolfssl": ["-lwolfssl"]}
EPOCH = "faketime", "-f", "@1970-01-01 00:00:01"


@pytest.fixture(scope="module")
def programs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("programs")
    for name, links in LIBRARIES.items():
        run(
            "cc",
            "-Wall",
            "-Wextra",
            "-Werror",
            "-o",
            folder / name,
            HERE / f"fetch_{name}.c",
            *links,
        )
    return folder


@pytest.mark.parametrize(
    ("flags", "name", "clock", "working"),
    [
        ([], "localhost", (), "mbedtls wolfssl"),
        (["--ca-type=rsa"], "localhost", (), "mbedtls wolfssl"),
        ([], "localhost", EPOCH, "wolfssl"),
        (["--valid-from-1970"], "localhost", EPOCH, "mbedtls wolfssl"),
        ([], "127.0.0.1", (), "wolfssl"),
        (["--ip-as-dns-name"], "127.0.0.1", (), "mbedtls wolfssl"),
        (["--tls-record-size=1024"], "localhost", (), "mbedtls wolfssl"),
        (["--tls-record-size=2048", "--ca-type=rsa"], "localhost", (), "mbedtls wolfssl"),
        (["--tls-record-size=512"], "localhost", (), "wolfssl"),
        (["--ca-domain=localhost"], "localhost", (), ""),
    ],
)
def test_which_clients_get_an_answer(flags, name, clock, working, programs, origin_port, tmp_path):
    table = f"[[reverse]]\nlisten='127.0.0.1:0'\nurl='http://127.0.0.1:{origin_port}'\ntls=true"
    with serving(BINARY, "--state-dir", tmp_path, *flags, JARKEEPER_CONFIG_TOML=table) as server:
        port = server.address("reverse listener").split(":")[1]
        clients = {
            library: [programs / library, tmp_path / "ca.pem", port, name] for library in LIBRARIES
        }

        def answer(command):
            try:
                return run(*clock, *command, TZ="UTC")
            except AssertionError as failure:
                return str(failure)

        answers = {client: answer(command) for client, command in clients.items()}
    assert " ".join(c for c, text in answers.items() if " 200 OK" in text) == working, answers


def test_busyboxs_own_tls_needs_old_tls_clients(tmp_path, origin_port):
    origin = f"http://127.0.0.1:{origin_port}/"
    table = f"[[reverse]]\nlisten='127.0.0.1:0'\nurl='{origin}'\ntls=true"
    # With no openssl on its path, it uses its own TLS.
    wget = partial(run, shutil.which("busybox"), "wget", "-O-", PATH="/")
    with serving(BINARY, "--state-dir", tmp_path, JARKEEPER_CONFIG_TOML=table) as server:
        with pytest.raises(AssertionError, match="handshake failure"):
            wget(f"https://{server.address('reverse listener')}/")
        assert "TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256" in next(server.log)
    flags = "--state-dir", tmp_path, "--old-tls-clients"
    with serving(BINARY, *flags, JARKEEPER_CONFIG_TOML=table) as server:
        assert wget(f"https://{server.address('reverse listener')}/") == ""
