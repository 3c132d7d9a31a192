"""example.com and wiki.example.com, over HTTPS, on an address of the trial's own namespace."""

import secrets
import ssl
import threading
from http.cookies import SimpleCookie
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs

from engine import run

ADDRESS = "192.0.2.10"
NAMES = ["example.com", "wiki.example.com"]
# A shell, Compose and TOML would each trip over one of these characters.
PASSWORD = "pa$s \"wo'rd #1"
LOGIN_PAGE = """<form method="post" action="/session">
<input name="name"> <input name="secret" type="password"> <button>Log in</button></form>"""


class Site(ThreadingHTTPServer):
    def __init__(self, folder: Path) -> None:
        run("ip", "address", "add", f"{ADDRESS}/32", "dev", "lo")
        super().__init__((ADDRESS, 443), Handler)
        self.sessions: set[str] = set()
        self.good_passwords = {PASSWORD}
        self.passwords: list[str] = []
        self.holds_request = threading.Event()
        self.may_answer = threading.Event()

        self.certificate, key = folder / "site.pem", folder / "site.key"
        names = ",".join(f"DNS:{name}" for name in NAMES)
        command = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=site"]
        command += ["-addext", f"subjectAltName={names}", "-addext", "basicConstraints=CA:FALSE"]
        run(*command, "-out", self.certificate, "-keyout", key)
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(self.certificate, key)
        self.socket = tls.wrap_socket(self.socket, server_side=True, do_handshake_on_connect=False)
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def server_bind(self) -> None:
        """The usual one looks up a name for the address, and there is no DNS here."""
        self.socket.bind(self.server_address)


class Handler(BaseHTTPRequestHandler):
    server: Site

    def do_GET(self) -> None:
        cookies = {name: it.value for name, it in SimpleCookie(self.headers["Cookie"]).items()}
        if self.path == "/":
            count = int(cookies.get("count", "0")) + 1
            self.answer(200, f"count {count}", {"Set-Cookie": f"count={count}; Secure"})
        elif self.path == "/held":
            self.server.holds_request.set()
            self.server.may_answer.wait()
            self.answer(200, "released", {})
        elif self.path == "/session":
            self.answer(200, LOGIN_PAGE, {})
        elif cookies.get("session") in self.server.sessions:
            self.answer(200, "welcome back", {})
        else:
            self.answer(303, "", {"Location": "/session"})

    def do_POST(self) -> None:
        form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
        self.server.passwords += form["secret"]
        if form["secret"][0] not in self.server.good_passwords:
            self.answer(200, LOGIN_PAGE, {})
            return
        session = secrets.token_hex(8)
        self.server.sessions.add(session)
        self.answer(303, "", {"Location": "/start", "Set-Cookie": f"session={session}; Secure"})

    def answer(self, status: int, text: str, headers: dict[str, str]) -> None:
        self.send_response(status)
        headers |= {"Content-Type": "text/html", "Content-Length": str(len(text))}
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(text.encode())

    def log_message(self, format: str, *args: object) -> None:
        """The checks say what matters."""
