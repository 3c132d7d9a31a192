"""Processes and certificates for the tests. JARKEEPER names the binary."""

import json
import os
import subprocess
from contextlib import contextmanager
from pathlib import Path

HERE = Path(__file__).parent
CONFIG = HERE / "../../config"
BINARY = os.environ["JARKEEPER"]
NEW_KEY = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"


def run(*command, cwd=HERE, **variables):
    inherited = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    env = inherited | {name: str(value) for name, value in variables.items()}
    done = subprocess.run(
        command, cwd=cwd, env=env, capture_output=True, text=True, timeout=60, check=False
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@contextmanager
def running(*command, **options):
    with subprocess.Popen(command, text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


class Serving:
    def __init__(self, process):
        self.process, self.log = process, process.stderr

    def address(self, message="listening"):
        """Reads the log up to a listener's line."""
        lines = []
        for line in self.log:
            lines.append(json.loads(line))
            if lines[-1]["message"] == message:
                return lines[-1]["address"]
        raise AssertionError(lines)


@contextmanager
def serving(*command, **variables):
    """Runs a command that is, or ends in, `jarkeeper serve`."""
    settings = {"ADMIN": "off", "LISTEN": "127.0.0.1:0", "LOG_FORMAT": "json"}
    env = {f"JARKEEPER_{name}": value for name, value in settings.items()}
    env |= {"PATH": os.environ["PATH"]} | variables
    with running(*command, stderr=subprocess.PIPE, env=env) as process:
        yield Serving(process)


def certify(folder, *names):
    """Writes ca.pem, and site.pem and site.key for the names."""
    run(*f"{NEW_KEY} -subj /CN=CA -keyout ca.key -out ca.pem".split(), cwd=folder)
    names = ",".join(f"DNS:{name}" for name in names)
    leaf = f"-subj /CN=site -addext basicConstraints=CA:FALSE -addext subjectAltName={names}"
    files = "-CA ca.pem -CAkey ca.key -keyout site.key -out site.pem"
    run(*f"{NEW_KEY} {leaf} {files}".split(), cwd=folder)
