"""`run`, with and without --capture, as a user who is not root, in a network of the test's own."""

import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path

import pytest
from support import BINARY, HERE, certify, run, running

# Debian's, which any user may run.
PYTHON = "/usr/bin/python3"
AIOHTTP = """import aiohttp, asyncio
async def main():
    async with aiohttp.ClientSession() as s: print(await (await s.get(url)).text())
asyncio.run(main())"""
NODE_HTTP = (
    "const u = process.argv[1]; require(u.split(':')[0]).get(u, r => r.pipe(process.stdout))"
)


def python(code):
    return [PYTHON, "-c", f"import sys; url = sys.argv[1]\n{code}"]


CLIENTS = {
    "curl": ["curl", "-qsS"],
    "wget": ["wget", "-qO-"],
    "BusyBox wget": ["busybox", "wget", "-qO-"],
    "aria2": ["sh", "-c", 'aria2c -q --allow-overwrite -o page "$0" && cat page'],
    "urllib": python("import urllib.request as r; print(r.urlopen(url).read().decode())"),
    "urllib3": python(
        "import urllib3; print(urllib3.PoolManager().request('GET', url).data.decode())"
    ),
    "requests": python("import requests; print(requests.get(url).text)"),
    "httpx": python("import httpx; print(httpx.get(url).text)"),
    "aiohttp": python(AIOHTTP),
    "Node 20 fetch": ["node", "-e", "fetch(process.argv[1]).then(r => r.text()).then(console.log)"],
    "Node 20 http": ["node", "-e", NODE_HTTP],
    "Java HttpClient": ["java", "Plain", "client"],
    "Java URL": ["java", "Plain", "url"],
    "Go": ["./fetch"],
    "Ruby": ["ruby", "-rnet/http", "-e", "puts Net::HTTP.get(URI(ARGV[0]))"],
    "PHP curl": ["php", "-r", "curl_exec(curl_init($argv[1]));"],
    "PHP streams": ["php", "-r", "echo file_get_contents($argv[1]);"],
    "Perl LWP": ["perl", "-MLWP", "-e", "print LWP::UserAgent->new->get($ARGV[0])->content"],
}
MANUAL = (HERE / "../../docs/guides/clients.md").read_text()
NETWORK = """ip link set lo up && ip address add 192.0.2.10/32 dev lo
ip address add 2001:db8::10/128 dev lo nodad && mount --bind resolv.conf /etc/resolv.conf
exec "$@" """


class Machine:
    def __init__(self, folder, pid):
        self.folder = folder
        self.root = ["nsenter", "--mount", "--net", "--target", str(pid), f"--wdns={folder}"]
        self.user = ["setpriv", "--reuid=nobody", "--regid=nogroup", "--clear-groups"]
        self.user += ["env", "-i", "PATH=/usr/local/bin:/usr/bin:/bin", f"HOME={folder}"]

    def command(self, *arguments, trust=("JARKEEPER_UPSTREAM_CA=ca.pem",)):
        return [*self.root, *self.user, *trust, "./jarkeeper", "run", *arguments]

    def attempt(self, *arguments, **options):
        command = self.command(*arguments, **options)
        return subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)

    def captured(self, *command):
        return run(*self.command("--capture", "--", *command)).strip()

    def keeps_session(self, flags, client, origin):
        flags = [*flags, "--jar", f"{client} {origin} {len(flags)}".replace("/", "")]
        self.attempt(*flags, "--", *CLIENTS[client], f"{origin}/set")
        self.last = self.attempt(*flags, "--", *CLIENTS[client], f"{origin}/")
        return "[sid=1]" in self.last.stdout


@pytest.fixture(scope="module")
def machine():
    if os.geteuid() != 0:
        pytest.skip("it needs root, to make a network and become another user")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        certify(folder, "shop.test", "six.test", "both.test", "localhost")
        shutil.copy(BINARY, folder / "jarkeeper")
        run("javac", "-d", folder, "Plain.java")
        run("go", "build", "-o", folder / "fetch", "fetch.go")
        (folder / "resolv.conf").write_text("nameserver 127.0.0.53\n")
        run("chown", "-R", "nobody", folder)
        site = sys.executable, HERE / "echo_site.py", folder
        holder = "unshare", "--mount", "--net", "sh", "-ec", NETWORK, "sh", *site
        with running(*holder, cwd=folder, stdout=subprocess.PIPE) as process:
            assert process.stdout.readline()
            yield Machine(folder, process.pid)


@pytest.mark.parametrize("client", CLIENTS)
def test_a_session_lasts_under_capture(machine, client):
    for scheme, host in product(["http", "https"], ["shop.test", "localhost"]):
        assert machine.keeps_session(["--capture"], client, f"{scheme}://{host}"), machine.last


@pytest.mark.parametrize("client", CLIENTS)
def test_the_manual_is_right_about_plain_run(machine, client):
    origins = ["http://shop.test", "https://shop.test", "http://localhost"]
    found = tuple(machine.keeps_session([], client, origin) for origin in origins)
    meanings = {
        "yes": (True, True, True),
        "not to localhost": (True, True, False),
        "not over HTTPS": (True, False, True),
        "no": (False, False, False),
    }
    assert (
        found == meanings[re.search(rf"^\| {client} \| (.*?) \| yes \|", MANUAL, re.MULTILINE)[1]]
    )


def test_ipv6_other_protocols_and_names(machine):
    machine.captured("curl", "-sS", "https://six.test/set", "http://[2001:db8::10]/set")
    assert machine.captured("curl", "https://six.test", "http://[2001:db8::10]") == "[sid=1]" * 2
    greeting = "import socket; print(socket.create_connection((url, 25)).recv(9).decode())"
    assert machine.captured(*python(greeting), "::1") == "220 ready"
    text = "require('dns').resolveTxt('shop.test', (_, found) => console.log(found[0][0]))"
    assert machine.captured("node", "-e", text) == "hello"
    mapped = machine.attempt("--capture", "--resolve", "new.test=192.0.2.10", "curl", "new.test")
    assert mapped.stdout == "[]"


def test_a_names_other_address_is_tried_when_the_programs_choice_refuses(machine):
    assert machine.captured("curl", "-sS", "-6", "https://both.test:8443/") == "[]"


def test_a_silent_name_server_is_not_blamed_on_the_origin(machine):
    answer = machine.attempt("--connect-timeout", "1s", "--", "curl", "-si", "silent.test").stdout
    assert "error=dns_timeout" in answer
    assert "was not resolved within 1s" in answer


def test_quic_is_refused_at_once(machine):
    code = "import socket; s = socket.socket(type=socket.SOCK_DGRAM); s.settimeout(20)\n"
    code += "s.connect((url, 443)); s.send(b'x'); s.recv(1)"
    assert "ConnectionRefused" in machine.attempt("--capture", *python(code), "shop.test").stderr


def test_the_systems_stores_hold_our_ca_inside_alone(machine):
    for client in ["curl", "Java URL"]:
        assert machine.captured("env", "-i", *CLIENTS[client], "https://localhost/")
    ca = machine.captured("head", "-3", "/etc/ssl/certs/ca-certificates.crt")
    assert ca not in run(*machine.root, "cat", "/etc/ssl/certs/ca-certificates.crt")


def test_a_program_reaches_its_own_port(machine):
    code = "import socket; s = socket.create_server(('127.0.0.1', 0))\n"
    code += "socket.create_connection((url, s.getsockname()[1])).send(b'me')\n"
    assert machine.captured(*python(code + "print(s.accept()[0].recv(2))"), "localhost") == "b'me'"


def test_a_program_keeps_its_user_folder_signals_and_status(machine):
    assert machine.captured("sh", "-c", "id -un; pwd").split() == ["nobody", str(machine.folder)]
    assert machine.attempt("--capture", "./missing").returncode == 127
    script = "trap 'exit 7' TERM; echo; while :; do sleep 0.1; done"
    with running(*machine.command("--capture", "sh", "-c", script), stdout=subprocess.PIPE) as job:
        job.stdout.readline()
        job.send_signal(signal.SIGTERM)
        assert job.wait() == 7


def test_where_namespaces_are_forbidden_nothing_runs(machine):
    script = "echo 0 > /proc/sys/user/max_user_namespaces; "
    script += "setpriv --bounding-set=-all ./jarkeeper run --capture echo ran"
    with pytest.raises(AssertionError, match="cannot make a namespace.*user.max_user_namespaces"):
        run(*machine.root, *machine.user, "unshare", "-Ur", "sh", "-c", script)


def test_a_company_ca_stays_trusted_and_an_unused_proxy_is_mentioned(machine):
    done = machine.attempt("curl", "https://shop.test", trust=["NODE_EXTRA_CA_CERTS=ca.pem"])
    assert done.stdout == "[]" and "no request came" not in done.stderr
    assert "no request came through" in machine.attempt("true").stderr
