"""A running jarkeeper, an origin and Chromium."""

import json
import shutil
import subprocess
import threading
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, quote, urlencode, urlsplit

import pytest
from playwright.sync_api import sync_playwright
from support import BINARY

CHROMIUM_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
SHOP = "https://shop.example.com/"


class Origin(BaseHTTPRequestHandler):
    """Answers with a Set-Cookie header for each `set` in the query."""

    def do_GET(self):
        self.send_response(200)
        for line in parse_qs(urlsplit(self.path).query, encoding="latin-1").get("set", []):
            self.send_header("Set-Cookie", line)
        self.send_header("Content-Length", "0")
        self.end_headers()

    def log_message(self, *_):
        pass


def fetch(address, method, target, body, headers):
    connection = HTTPConnection(address, timeout=30)
    try:
        connection.request(method, target, body, headers)
        response = connection.getresponse()
        text = response.read()
    finally:
        connection.close()
    assert response.status == 200, text
    return text


class Keeper:
    """A running jarkeeper, with its API and a client of its proxy."""

    def __init__(self, state, origin_port):
        self.state, self.origin_port, self.admin = state, origin_port, "127.0.0.1:0"
        self.env = {}

    def start(self):
        command = [BINARY, "serve", "--state-dir", self.state]
        command += ["--listen", "127.0.0.1:0", "--admin", self.admin]
        command += ["--resolve", "*=127.0.0.1", "--log-format", "json"]
        self.process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=self.env)
        started = json.loads(self.process.stderr.readline())
        self.proxy, self.admin = started["address"], started["admin"]
        self.url = f"http://{self.admin}/"
        self.token = (self.state / "admin-token").read_text().strip()

    def stop(self):
        self.process.kill()
        self.process.wait()
        self.process.stderr.close()

    def restart(self, settings):
        self.stop()
        self.env = {"JARKEEPER_CONFIG_TOML": settings}
        self.start()

    def api(self, method, jar, path, body=None):
        headers = {"Authorization": f"Bearer {self.token}", "Content-Type": "application/json"}
        target = f"/api/v1/jars/{quote(jar, safe='')}/{path}"
        return json.loads(fetch(self.admin, method, target, body, headers))

    def set(self, *lines, jar="alice", url=SHOP):
        for line in lines:
            answer = self.api("POST", jar, "cookies", json.dumps({"url": url, "line": line}))
            assert answer["verdicts"][0]["outcome"] in ("stored", "replaced"), answer

    def cookies(self, jar="alice"):
        return {c["name"]: c for c in self.api("GET", jar, "cookies?values=true")["cookies"]}

    def values(self, jar="alice"):
        return {name: cookie["value"] for name, cookie in self.cookies(jar).items()}

    def visit(self, path, *lines, jar="alice"):
        query = urlencode({"set": lines}, doseq=True)
        url = f"http://shop.example.com:{self.origin_port}{path}?{query}"
        fetch(self.proxy, "GET", url, None, {"X-Cookie-Jar": jar.encode()})


@pytest.fixture(scope="module")
def origin_port():
    with ThreadingHTTPServer(("127.0.0.1", 0), Origin) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server.server_port
        server.shutdown()


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium")
    assert chromium, "chromium is not on PATH"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=CHROMIUM_FLAGS)
        yield browser
        browser.close()


@pytest.fixture
def keeper(tmp_path, origin_port):
    keeper = Keeper(tmp_path / "state", origin_port)
    keeper.start()
    yield keeper
    keeper.stop()


@pytest.fixture
def tolerated():
    """Parts of the console errors that a test causes on purpose."""
    return []


@pytest.fixture
def page(browser, keeper, tolerated):
    """A tab that fails its test on a console error, a policy violation or an outside request."""
    context = browser.new_context(
        viewport={"width": 1280, "height": 760},
        timezone_id="Asia/Tokyo",
        permissions=["clipboard-read", "clipboard-write"],
    )
    page, errors, requests = context.new_page(), [], []
    page.add_init_script(
        "addEventListener('securitypolicyviolation', e => console.error(e.violatedDirective))"
    )
    page.on("console", lambda message: message.type == "error" and errors.append(message.text))
    page.on("pageerror", lambda error: errors.append(str(error)))
    context.on("request", lambda request: requests.append(request.url))
    yield page
    context.close()
    assert [e for e in errors if not any(part in e for part in tolerated)] == []
    assert [url for url in requests if not url.removeprefix("blob:").startswith(keeper.url)] == []
    assert [url for url in requests if keeper.token in url.partition("#")[0]] == []
