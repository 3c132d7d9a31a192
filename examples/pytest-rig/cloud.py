"""A mock of the devices' cloud. It speaks plain HTTP, on any free port."""

import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs

PASSWORD = "bench-password"
USERS_BY_COOKIE: dict[str, str] = {}


class Handler(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
        if self.path != "/login" or form.get("password") != [PASSWORD]:
            self.answer(401, "wrong password")
            return
        cookie = f"__Host-sid={secrets.token_hex(8)}"
        USERS_BY_COOKIE[cookie] = form["user"][0]
        self.answer(200, "welcome", f"{cookie}; Secure; Path=/; Max-Age=3600")

    def do_GET(self) -> None:
        user = USERS_BY_COOKIE.get(self.headers.get("Cookie", ""))
        if user is None:
            self.answer(401, "log in first")
        else:
            self.answer(200, f"settings of {user}")

    def answer(self, status: int, text: str, set_cookie: str | None = None) -> None:
        self.send_response(status)
        if set_cookie:
            self.send_header("Set-Cookie", set_cookie)
        self.send_header("Content-Length", str(len(text.encode())))
        self.end_headers()
        self.wfile.write(text.encode())

    def log_message(self, format: str, *args: object) -> None:
        """jarkeeper's history says more than this log would."""


@contextmanager
def running() -> Iterator[str]:
    """Runs the mock, and gives its URL."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()
