"""Starting and stopping the jarkeeper process."""

import json
import os
import secrets
import shutil
import subprocess
import time
from pathlib import Path

from .api import Api, JarkeeperError

HISTORY = 1000
SECONDS_TO_START = 60
SECONDS_TO_STOP = 20


def find_binary() -> str:
    named = os.environ.get("JARKEEPER")
    binary = shutil.which(named or "jarkeeper")
    if binary is None and named:
        raise JarkeeperError(f"JARKEEPER is {named!r}, which is not a program")
    if binary is None:
        raise JarkeeperError("jarkeeper is not on the PATH. Install it, or set JARKEEPER to it")
    return os.path.abspath(binary)


def clean_environment() -> dict[str, str]:
    """Leaves out the user's own settings, which could point a test's reset at their real jars."""
    return {name: value for name, value in os.environ.items() if not name.startswith("JARKEEPER_")}


class Server:
    """A running jarkeeper, on free loopback ports and with its jars in memory."""

    def __init__(self, folder: Path, settings: str | Path, root: Path) -> None:
        """Paths in the text of `settings` start from `root`, and so does a relative Path."""
        self.settings = settings
        self._binary = find_binary()
        self._state_dir = folder / "state"
        self._log = folder / "jarkeeper.log"
        ready_file = folder / "ready.json"
        ready_file.unlink(missing_ok=True)

        token = secrets.token_urlsafe(32)
        environment = clean_environment()
        environment["JARKEEPER_ADMIN_TOKEN"] = token
        if isinstance(settings, Path):
            environment["JARKEEPER_CONFIG"] = str(settings)
        else:
            environment["JARKEEPER_CONFIG_TOML"] = settings
        # Flags overrule the settings, so a file that is shared with a real server is safe to use.
        command = [self._binary, "serve", "--store", "memory", "--state-dir", str(self._state_dir)]
        command += ["--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0", "--drain-timeout", "1s"]
        command += ["--history", str(HISTORY), "--ready-file", str(ready_file)]
        with self._log.open("wb") as log:
            self._process = subprocess.Popen(
                command, cwd=root, env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        try:
            self._wait_for(ready_file)
        except BaseException:
            self.stop()
            raise

        ready = json.loads(ready_file.read_text(encoding="utf-8"))
        self.proxy_address: str = ready["proxy"]
        self.ca_path = Path(ready["ca_file"])
        self.api = Api(ready["admin"], token)

    def is_running(self) -> bool:
        return self._process.poll() is None

    def history_text(self) -> str:
        """What `jarkeeper history` prints, or why it cannot. Its secrets are masked."""
        command = [self._binary, "history", "--state-dir", str(self._state_dir)]
        done = subprocess.run(
            command, env=clean_environment(), capture_output=True, encoding="utf-8", check=False
        )
        return done.stdout + done.stderr

    def stop(self) -> None:
        self._process.terminate()
        try:
            self._process.wait(SECONDS_TO_STOP)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()

    def _wait_for(self, ready_file: Path) -> None:
        deadline = time.monotonic() + SECONDS_TO_START
        while not ready_file.exists():
            if not self.is_running() or time.monotonic() > deadline:
                log = self._log.read_text(encoding="utf-8", errors="replace")
                raise JarkeeperError(f"jarkeeper did not start: {log.strip()}")
            time.sleep(0.01)
