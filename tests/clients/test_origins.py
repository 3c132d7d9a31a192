"""Twenty users' load on real servers, direct and through jarkeeper, with a reload in the middle.

REQUESTS sets each user's number of requests. With `pytest -s`, the failures are printed.
"""

import os
import subprocess
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from servers import apache, free_port, haproxy, nginx
from support import BINARY, HERE, certify, run, serving

USERS = 20
REQUESTS = int(os.environ.get("REQUESTS", "120"))
HOST = "www.shop.test"
UPLOAD = 200_000


class Backend(ThreadingHTTPServer):
    """Counts the requests that it gets whole, by their target."""

    request_queue_size = 1024

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.arrived, self.halfway = [], threading.Event()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        length = int(self.headers.get("Content-Length", "0"))
        if len(self.rfile.read(length)) < length:
            return
        self.server.arrived.append((self.command, self.path))
        if len(self.server.arrived) >= USERS * REQUESTS // 2:
            self.server.halfway.set()
        self.send_response(200)
        self.send_header("Set-Cookie", f"last={self.path}; Path=/")
        self.send_header("Content-Length", "0")
        self.end_headers()

    do_POST = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture
def backend():
    with Backend() as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def load(url, backend, reload, folder, options):
    """Returns the failures. One user in five starts a new curl for each few requests."""
    bodies = [[], ["-d", "a=1"], ["-d", "a=2"], [], ["--data-binary", f"@{folder}/upload"]]

    def user(number):
        usual = ["-s", "-o", os.devnull, "-w", "%{http_code} %{errormsg}\n", *options(number)]
        requests = [
            ["--next", *usual, *bodies[n % len(bodies)], f"{url}/{number}/{n}"]
            for n in range(REQUESTS)
        ]
        size = REQUESTS if number % 5 else 6
        outcomes = []
        for start in range(0, REQUESTS, size):
            arguments = [word for request in requests[start : start + size] for word in request]
            command = "curl", "-q", *arguments[1:]
            environment = {"PATH": os.environ["PATH"]}
            done = subprocess.run(command, capture_output=True, env=environment, check=False)
            outcomes += done.stdout.decode().splitlines()
        return outcomes

    backend.arrived.clear()
    backend.halfway.clear()
    with ThreadPoolExecutor(USERS) as pool:
        users = pool.map(user, range(USERS))
        assert backend.halfway.wait(200)
        reload()
        outcomes = [outcome.strip() for user in users for outcome in user]
    assert len(outcomes) == USERS * REQUESTS
    return [outcome for outcome in outcomes if outcome != "200"]


@pytest.mark.parametrize("http2", [False, True])
@pytest.mark.parametrize("server", [nginx, haproxy, apache])
def test_a_load_fails_no_more_than_direct_and_no_post_arrives_twice(
    server, http2, backend, tmp_path
):
    certify(tmp_path, HOST)
    (tmp_path / "upload").write_bytes(b"x" * UPLOAD)
    port, ca = free_port(), tmp_path / "ca.pem"
    url = f"https://{HOST}:{port}"
    version = "--http2" if http2 else "--http1.1"
    flags = "--state-dir", tmp_path / "state", "--upstream-ca", ca, "--resolve", "*=127.0.0.1"
    with server(tmp_path, port, backend.server_port, http2) as reload:
        straight = [version, "--cacert", ca, "--resolve", f"{HOST}:{port}:127.0.0.1"]
        direct = load(url, backend, reload, tmp_path, lambda _: straight)
        with serving(BINARY, *flags) as proxy:
            address = proxy.address()
            through = [version, "--cacert", tmp_path / "state/ca.pem", "-x"]
            ours = load(
                url, backend, reload, tmp_path, lambda n: [*through, f"http://u{n}:x@{address}"]
            )
            proxy.process.terminate()
            log = proxy.log.read()
    print(f"{server.__name__} {version}: direct {Counter(direct)}, through us {Counter(ours)}")
    posts = Counter(path for method, path in backend.arrived if method == "POST")
    assert set(posts.values()) == {1}
    # At a reload, Apache may end an HTTP/2 connection with INTERNAL_ERROR, under curl as under us.
    # Chance decides which run that hits. It costs the POSTs in flight, at most one for each user.
    assert len(ours) <= (USERS if server is apache and http2 else len(direct)), log


def test_go_keeps_raw_quotes_in_queries_that_fill_its_compression_table(backend, tmp_path):
    run("go", "build", "-o", tmp_path / "fetch", HERE / "fetch.go")
    targets = [f'/?q={{"n":"<{n * "0"}>"}}' for n in range(200)]
    origin = f"http://127.0.0.1:{backend.server_port}"
    table = f"[[reverse]]\nlisten='127.0.0.1:0'\nurl='{origin}'\ntls=true"
    with serving(BINARY, "--state-dir", tmp_path, JARKEEPER_CONFIG_TOML=table) as proxy:
        url = f"https://{proxy.address('reverse listener')}"
        urls = " ".join(url + target for target in targets)
        run(tmp_path / "fetch", urls, SSL_CERT_FILE=tmp_path / "ca.pem")
    assert backend.arrived == [("GET", target) for target in targets]
