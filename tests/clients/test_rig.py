"""The gateway of docs/guides/test-rigs.md, between three network namespaces: a bench, a gateway and a cloud."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack

import pytest
from support import BINARY, CONFIG, HERE, certify, run, running, serving

HOST = "api.cloud.example.com"
LINKS = """
gateway link add bench type veth peer gateway netns {bench}
gateway link add cloud type veth peer gateway netns {cloud}
gateway addr add 192.168.50.1/24 dev bench
gateway addr add fd50::1/64 dev bench nodad
gateway addr add 10.50.0.1/24 dev cloud
gateway addr add fd51::1/64 dev cloud nodad
bench addr add 192.168.50.10/24 dev gateway
bench addr add 192.168.50.11/24 dev gateway
bench addr add fd50::10/64 dev gateway nodad
cloud addr add 10.50.0.2/24 dev gateway
cloud addr add fd51::2/64 dev gateway nodad
gateway link set lo up
gateway link set bench up
gateway link set cloud up
bench link set gateway up
cloud link set gateway up
bench route add default via 192.168.50.1
bench route add default via fd50::1
"""


@pytest.fixture(scope="module")
def inside(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cloud")
    names = {role: f"jarkeeper-{os.getpid()}-{role}" for role in ["bench", "gateway", "cloud"]}

    def inside(role):
        return "ip", "netns", "exec", names[role]

    with ExitStack() as stack:
        for name in names.values():
            if subprocess.run(["ip", "netns", "add", name], check=False).returncode:
                pytest.skip("this user may not make network namespaces")
            stack.callback(run, "ip", "netns", "delete", name)
        for role, *words in map(str.split, LINKS.format(**names).strip().splitlines()):
            run("ip", "-n", names[role], *words)
        run(*inside("gateway"), "nft", "-f", CONFIG / "iot-rig.nft")
        certify(folder, HOST)
        cloud = sys.executable, HERE / "cloud.py", folder / "site.pem", folder / "site.key"
        process = stack.enter_context(running(*inside("cloud"), *cloud, stdout=subprocess.PIPE))
        assert process.stdout.readline() == "ready\n"
        inside.cloud_ca = folder / "ca.pem"
        yield inside


class Rig:
    def __init__(self, inside, state):
        self.inside, self.state = inside, state

    def serve(self, *flags, config=CONFIG / "iot-rig.toml"):
        mock = "--resolve", "*=10.50.0.2", "--upstream-ca", self.inside.cloud_ca
        command = BINARY, "--config", config, "--state-dir", self.state, *mock
        return serving(*self.inside("gateway"), *command, *flags)

    def command(self, *words):
        return run(BINARY, *words, "--state-dir", self.state)

    def device(self, address, url, cloud="10.50.0.2"):
        flags = "-qsS", "--interface", address, "--cacert", self.state / "ca.pem"
        names = [f"{name}:{port}:{cloud}" for name in [HOST, f"x.{HOST}"] for port in [80, 443]]
        return run(
            *self.inside("bench"),
            "curl",
            *flags,
            *(w for n in names for w in ["--resolve", n]),
            url,
        )


@pytest.fixture
def rig(inside, tmp_path):
    return Rig(inside, tmp_path)


def test_each_device_keeps_its_session_whichever_way_it_comes(rig):
    ways = [f"https://{HOST}/", f"http://{HOST}/", "http://192.168.50.1:8080/"]
    with rig.serve() as server:
        server.address()
        rig.device("192.168.50.10", f"{ways[0]}login?ten")
        rig.device("192.168.50.11", f"{ways[2]}login?eleven")
        for way in ways:
            assert rig.device("192.168.50.10", way) == "device=ten"
            assert rig.device("192.168.50.11", way) == "device=eleven"
        assert [jar["name"] for jar in json.loads(rig.command("jars", "--json"))] == [
            "192.168.50.10",
            "192.168.50.11",
        ]
        assert "for another name" in rig.device("192.168.50.10", f"https://x.{HOST}/")

        jar, snapshot = ("--jar", "192.168.50.10"), rig.state / "snapshot.json"
        rig.command("snapshot", "save", snapshot)
        rig.command("advance-clock", "2h", *jar)
        assert rig.device("192.168.50.10", ways[0]) == ""
        rig.command("snapshot", "restore", snapshot)
        assert rig.device("192.168.50.10", ways[0]) == "device=ten"


def test_ipv6_and_a_device_that_is_not_allowed(rig):
    rule = "ip6 saddr fd50::/64 tcp dport 443 redirect to :3130"
    run(*rig.inside("gateway"), "nft", f"add rule inet jarkeeper prerouting {rule}")
    with rig.serve("--transparent", "[::]:3130", "--allow", "fd50::/64,192.168.50.10") as server:
        server.address()
        for address, cloud in [("fd50::10", "[fd51::2]"), ("192.168.50.10", "10.50.0.2")]:
            rig.device(address, f"https://{HOST}/login?{address}", cloud)
            assert rig.device(address, f"https://{HOST}/", cloud) == f"device={address}"

        assert "may not use this proxy" in rig.device("192.168.50.11", "http://192.168.50.1:8080/")
        with pytest.raises(AssertionError):
            rig.device("192.168.50.11", f"http://{HOST}/")


def test_only_the_gateways_own_clients_reach_its_loopback(rig):
    """The origin is another jarkeeper's /healthz, on the gateway's loopback."""
    url, gateway = "http://localhost:9000/healthz", rig.inside("gateway")
    origin = BINARY, "--state-dir", rig.state / "origin", "--listen", "127.0.0.1:9000"
    for flags, answer in [([], "--allow-remote-loopback"), (["--allow-remote-loopback"], "ok")]:
        listen = "--listen", "0.0.0.0:3128", "--resolve", "localhost=127.0.0.1"
        with serving(*gateway, *origin) as other, rig.serve(*listen, *flags) as server:
            other.address(), server.address()
            # This leaves a connection in the pool, which the device must not get.
            assert run(*gateway, "curl", "-qsS", "-x", "127.0.0.1:3128", url) == "ok\n"
            assert answer in run(
                *rig.inside("bench"), "curl", "-qsS", "-x", "192.168.50.1:3128", url
            )


def test_a_mock_on_the_gateways_loopback_stands_in_for_the_cloud(rig):
    """The mock is another jarkeeper's /healthz."""
    gateway, config = rig.inside("gateway"), rig.state / "mocked.toml"
    settings, mock_rule = (CONFIG / "iot-rig.toml").read_text().split("# [[site]]")
    config.write_text(settings + "[[site]]" + mock_rule.replace("\n# ", "\n"))
    mock = BINARY, "--state-dir", rig.state / "mock", "--listen", "127.0.0.1:8000"
    with serving(*gateway, *mock) as other, rig.serve(config=config) as server:
        other.address(), server.address()
        for way in [f"https://{HOST}", f"http://{HOST}", "http://192.168.50.1:8080"]:
            assert rig.device("192.168.50.10", f"{way}/healthz") == "ok\n"
