"""A devices' cloud on ports 80 and 443: cloud.py CERTIFICATE KEY.

/login?NAME sets a cookie for an hour. Every answer is the request's Cookie header.
"""

import socket
import ssl
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Server(ThreadingHTTPServer):
    address_family = socket.AF_INET6

    def server_bind(self):
        self.socket.bind(self.server_address)


class Cloud(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        if self.path.startswith("/login?"):
            self.send_header("Set-Cookie", f"device={self.path[7:]}; Max-Age=3600")
        self.end_headers()
        self.wfile.write(self.headers.get("Cookie", "").encode())


plain, secure = Server(("::", 80), Cloud), Server(("::", 443), Cloud)
tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
tls.load_cert_chain(*sys.argv[1:])
secure.socket = tls.wrap_socket(secure.socket, server_side=True, do_handshake_on_connect=False)
print("ready", flush=True)
threading.Thread(target=plain.serve_forever, daemon=True).start()
secure.serve_forever()
