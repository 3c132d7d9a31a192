"""nginx, HAProxy and Apache with their default limits, each with TLS in front of a backend."""

import signal
import socket
import time
from contextlib import contextmanager

from support import running

APACHE_MODULES = "mpm_event authz_core ssl http2 proxy proxy_http"


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def listening(port, *command, cwd):
    """Runs a server, from when it takes connections until it has stopped its workers."""
    with running(*command, cwd=cwd, start_new_session=True) as server:
        while True:
            assert server.poll() is None, command
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            time.sleep(0.02)
        try:
            yield server
        finally:
            server.terminate()
            server.wait()


def nginx_temp_paths():
    kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
    return "".join(f"{kind}_temp_path t;" for kind in kinds)


# Each of these yields a function that reloads the server gracefully.


@contextmanager
def nginx(folder, port, backend, http2):
    (folder / "nginx.conf").write_text(f"""
        daemon off; pid nginx.pid; events {{}}
        http {{
            access_log off; client_body_buffer_size 1m; {nginx_temp_paths()}
            server {{
                listen 127.0.0.1:{port} ssl {"http2" if http2 else ""};
                ssl_certificate site.pem; ssl_certificate_key site.key;
                location / {{ proxy_pass http://127.0.0.1:{backend}; }}
            }}
        }}""")
    command = "nginx", "-p", folder, "-e", "stderr", "-c", "nginx.conf"
    with listening(port, *command, cwd=folder) as server:
        yield lambda: server.send_signal(signal.SIGHUP)


@contextmanager
def haproxy(folder, port, backend, http2):
    pair = [(folder / name).read_text() for name in ("site.pem", "site.key")]
    (folder / "pair.pem").write_text("".join(pair))
    (folder / "haproxy.cfg").write_text(f"""
        listen site
            mode http
            timeout client 30s
            timeout server 30s
            timeout connect 30s
            bind 127.0.0.1:{port} ssl crt pair.pem alpn {"h2," if http2 else ""}http/1.1
            server backend 127.0.0.1:{backend}\n""")
    with listening(port, "haproxy", "-W", "-db", "-q", "-f", "haproxy.cfg", cwd=folder) as server:
        yield lambda: server.send_signal(signal.SIGUSR2)


@contextmanager
def apache(folder, port, backend, http2, more=""):
    modules = "\n".join(
        f"LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so"
        for name in APACHE_MODULES.split()
    )
    (folder / "apache.conf").write_text(f"""
        {modules}
        ServerName localhost
        User nobody
        Group nogroup
        PidFile apache.pid
        ErrorLog apache.log
        Listen 127.0.0.1:{port}
        Protocols {"h2" if http2 else ""} http/1.1
        ProxyPass / http://127.0.0.1:{backend}/
        <VirtualHost *>
            SSLEngine on
            SSLCertificateFile site.pem
            SSLCertificateKeyFile site.key
            {more}
        </VirtualHost>\n""")
    command = "apache2", "-d", folder, "-f", "apache.conf", "-DFOREGROUND"
    with listening(port, *command, cwd=folder) as server:
        yield lambda: server.send_signal(signal.SIGUSR1)
