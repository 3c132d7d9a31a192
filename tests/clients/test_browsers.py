"""Cookies from real browsers: `login --browser` with Chromium, and Firefox's database."""

import json
import shutil
import subprocess
import tempfile
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from conftest import CHROMIUM_FLAGS
from support import BINARY, run, running

PAGE = b"<script>document.cookie = 'script=2; max-age=600'; fetch('/done')</script>"


@pytest.fixture
def site():
    """Its `done` is set once a browser has run the page's script."""

    class Login(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            self.send_header("Set-Cookie", "sid=1; HttpOnly; Max-Age=600; SameSite=Lax")
            self.send_header("Set-Cookie", "session=3")
            self.end_headers()
            self.wfile.write(PAGE)
            if self.path == "/done":
                server.done.set()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Login) as server:
        server.done, server.url = threading.Event(), f"http://127.0.0.1:{server.server_port}/"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def jar(jarkeeper):
    cookies = json.loads(run(*jarkeeper, "export"))["cookies"]
    return {cookie["name"]: (cookie["value"], cookie["http_only"]) for cookie in cookies}


@pytest.fixture
def scratch():
    """Chromium puts a socket in TMPDIR, so its path must be short."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


def test_login_without_a_display_says_so(site, tmp_path):
    login = BINARY, "--state-dir", tmp_path, "login", "--browser", site.url
    with pytest.raises(AssertionError, match=r"\(Missing X server or \$DISPLAY\)"):
        run("env", "-u", "DISPLAY", "-u", "WAYLAND_DISPLAY", *login)


def test_login_with_a_browser_leaves_no_profile(site, tmp_path, scratch):
    wrapper = tmp_path / "browser"
    flags = " ".join([*CHROMIUM_FLAGS, "'--host-resolver-rules=MAP * 127.0.0.1'"])
    wrapper.write_text(f'#!/bin/sh\nexec {shutil.which("chromium")} --headless {flags} "$@"')
    wrapper.chmod(0o755)
    jarkeeper = BINARY, "--state-dir", tmp_path / "state"
    login = "env", f"TMPDIR={scratch}", *jarkeeper, "login", "--browser", site.url
    with running(*login, "--browser-path", wrapper, stdin=subprocess.PIPE) as process:
        assert site.done.wait(60)
        process.communicate("\n", timeout=60)
        assert process.returncode == 0
    assert jar(jarkeeper) == {"sid": ("1", True), "script": ("2", False), "session": ("3", False)}
    assert list(scratch.glob("jarkeeper-*")) == []


def test_the_database_of_a_running_firefox(site, tmp_path):
    jarkeeper = BINARY, "--state-dir", tmp_path / "state"
    # All but the site goes to a closed port.
    proxy = {"type": 1, "http": "127.0.0.1", "http_port": 1, "ssl": "127.0.0.1", "ssl_port": 1}
    settings = [f'user_pref("network.proxy.{k}", {json.dumps(v)});' for k, v in proxy.items()]
    (tmp_path / "user.js").write_text(
        "\n".join([*settings, 'user_pref("network.dns.disabled", true);'])
    )
    firefox = "env", f"HOME={tmp_path}", "firefox-esr", "--headless", "--profile", tmp_path
    with running(*firefox, site.url, stderr=subprocess.DEVNULL):
        assert site.done.wait(60)
        deadline = time.monotonic() + 30
        while len(jar(jarkeeper)) < 2 and time.monotonic() < deadline:
            command = *jarkeeper, "import", tmp_path / "cookies.sqlite", "--domain", "127.0.0.1"
            subprocess.run(command, capture_output=True, check=False)
        with pytest.raises(AssertionError, match="Imported 0|keeps session cookies"):
            run(*jarkeeper, "import", tmp_path / "cookies.sqlite", "--domain", "other.test")
    assert jar(jarkeeper) == {"sid": ("1", True), "script": ("2", False)}
