"""The tools that exports are for load them, and what they save is imported."""

import json
import subprocess
from http.cookiejar import MozillaCookieJar
from urllib.request import Request

import pytest
from support import BINARY

LINES = [
    "sid=abc; Secure; HttpOnly; SameSite=Strict",
    'theme="dark blue"; Domain=example.com; Max-Age=86400',
    "blank=; Path=/app",
    "__Host-id=1; Secure; Path=/; SameSite=None",
]
PAIRS = {"sid=abc", 'theme="dark blue"', "blank=", "__Host-id=1"}
ODD = ["nameless", "name=less=", "=a=b", "tab=a\tb", "é=ü", "chips=1; Secure; Partitioned"]


@pytest.fixture
def command(keeper):
    def command(*arguments):
        line = [BINARY, *arguments, "--state-dir", keeper.state]
        return subprocess.run(line, check=True, stdout=subprocess.PIPE).stdout

    keeper.set(*LINES)
    return command


def essentials(cookies):
    keys = "value", "domain", "host_only", "path", "secure", "http_only", "session", "partition"
    return {name: [cookie[key] for key in keys] for name, cookie in cookies.items()}


def test_curl(command, keeper, tmp_path):
    ours, theirs = tmp_path / "ours.txt", tmp_path / "theirs.txt"
    command("export", "--jar", "alice", "--format", "netscape", "-o", ours)
    url = f"http://127.0.0.1:{keeper.origin_port}/"
    subprocess.run(["curl", "-qsS", "--noproxy", "*", "-b", ours, "-c", theirs, url], check=True)
    command("import", theirs, "--jar", "back")
    assert essentials(keeper.cookies("back")) == essentials(keeper.cookies())


def test_python(command, keeper, tmp_path):
    command("export", "--jar", "alice", "--format", "netscape", "-o", tmp_path / "cookies.txt")
    jar = MozillaCookieJar(tmp_path / "cookies.txt")
    jar.load(ignore_discard=True, ignore_expires=True)
    for cookie in jar:
        cookie.expires = cookie.expires or None
    request = Request("https://shop.example.com/app")
    jar.add_cookie_header(request)
    assert set(request.get_header("Cookie").split("; ")) == PAIRS

    jar.save(ignore_discard=True)
    command("import", tmp_path / "cookies.txt", "--jar", "back")
    assert essentials(keeper.cookies("back")) == essentials(keeper.cookies())


def test_playwright(command, keeper, browser, tmp_path):
    keeper.set(*ODD)
    keeper.set("ip=1; Domain=127.0.0.1", url="http://127.0.0.1/")
    keeper.set("six=1", url="http://[::1]/")
    state = json.loads(command("export", "--jar", "alice", "--format", "playwright"))
    with browser.new_context(storage_state=state) as context:
        context.storage_state(path=tmp_path / "state.json")
    command("import", tmp_path / "state.json", "--jar", "back")
    expected = essentials(keeper.cookies())
    del expected["tab"], expected[""]
    expected["ip"][2] = True  # An address has no hosts below it.
    assert essentials(keeper.cookies("back")) == expected
