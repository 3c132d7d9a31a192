"""A simulated thermostat. Like its firmware, it knows nothing of cookies or logins."""

import ssl
from pathlib import Path
from urllib.request import HTTPSHandler, ProxyHandler, build_opener

TRIES = 3


class Thermostat:
    def __init__(self, proxy_url: str, ca_path: Path) -> None:
        tls = ssl.create_default_context(cafile=ca_path)
        self.http = build_opener(ProxyHandler({"https": proxy_url}), HTTPSHandler(context=tls))

    def fetch_settings(self) -> str | None:
        """Returns None if the cloud stays out of reach."""
        for _ in range(TRIES):
            try:
                with self.http.open("https://cloud.example/api/settings", timeout=10) as response:
                    return str(response.read().decode())
            except OSError:
                continue
        return None
