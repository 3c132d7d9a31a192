"""echo_site.py FOLDER: servers for a network namespace of the test's own.

HTTP and HTTPS echo the Cookie header, and /set sets one. Port 25 speaks first. A name server on
127.0.0.53 knows shop.test, six.test by IPv6 alone, and both.test by both. It never answers for
silent.test. Port 8443 has HTTPS on IPv4 alone.
"""

import socket
import ssl
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from ipaddress import ip_address
from socketserver import BaseRequestHandler, TCPServer, UDPServer

RECORDS = {
    (b"\4shop\4test\0", 1): ip_address("192.0.2.10").packed,
    (b"\3six\4test\0", 28): ip_address("2001:db8::10").packed,
    (b"\4both\4test\0", 1): ip_address("192.0.2.10").packed,
    (b"\4both\4test\0", 28): ip_address("2001:db8::10").packed,
    (b"\4shop\4test\0", 16): b"\5hello",
}


class Echo(BaseHTTPRequestHandler):
    def do_GET(self):
        body = f"[{self.headers.get('Cookie', '')}]".encode()
        self.send_response(200)
        if self.path == "/set":
            self.send_header("Set-Cookie", "sid=1")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


class Names(BaseRequestHandler):
    def handle(self):
        query, reply = self.request
        end = query.index(0, 12) + 1
        if query[12:end].startswith(b"\6silent"):
            return
        data = RECORDS.get((query[12:end], int.from_bytes(query[end : end + 2])), b"")
        record = b"\xc0\x0c" + query[end : end + 4] + bytes(4) + len(data).to_bytes(2) + data
        head = query[:2] + b"\x81\x80\0\1\0" + bytes([bool(data)]) + bytes(4)
        reply.sendto(head + query[12 : end + 4] + record * bool(data), self.client_address)


class Greeter(BaseRequestHandler):
    def handle(self):
        self.request.sendall(b"220 ready")


class DualStack(ThreadingHTTPServer):
    address_family = socket.AF_INET6


secure = DualStack(("::", 443), Echo), ThreadingHTTPServer(("192.0.2.10", 8443), Echo)
context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
context.load_cert_chain(f"{sys.argv[1]}/site.pem", f"{sys.argv[1]}/site.key")
for server in secure:
    server.socket = context.wrap_socket(server.socket, server_side=True)
others = UDPServer(("127.0.0.53", 53), Names), TCPServer(("127.0.0.1", 25), Greeter)
for server in [*secure, DualStack(("::", 80), Echo), *others]:
    threading.Thread(target=server.serve_forever).start()
print(flush=True)
threading.Event().wait()
