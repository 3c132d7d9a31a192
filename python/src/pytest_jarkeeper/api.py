"""Calls to jarkeeper's admin API."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from http.client import HTTPConnection
from typing import Any
from urllib.parse import urlencode

TIMEOUT_SECONDS = 120


class JarkeeperError(Exception):
    """jarkeeper could not be started, or has refused what it was asked."""


@dataclass(frozen=True)
class Api:
    address: str
    token: str = field(repr=False)

    def call(
        self,
        method: str,
        route: str,
        query: Mapping[str, str | None] | None = None,
        body: Mapping[str, object] | None = None,
    ) -> Any:
        """Sends JSON and returns JSON. A field of the query that is None is left out."""
        fields = {name: value for name, value in (query or {}).items() if value is not None}
        content = None if body is None else json.dumps(body).encode()
        return json.loads(self.send(method, f"{route}?{urlencode(fields)}", content))

    def send(self, method: str, route: str, body: bytes | None = None) -> bytes:
        headers = {"Authorization": f"Bearer {self.token}", "Content-Type": "application/json"}
        # Unlike urllib, this heeds no proxy variable that a test may have set.
        connection = HTTPConnection(self.address, timeout=TIMEOUT_SECONDS)
        try:
            connection.request(method, f"/api/v1/{route}", body, headers)
            response = connection.getresponse()
            content = response.read()
        except OSError as error:
            raise JarkeeperError(f"jarkeeper does not answer: {error}") from error
        finally:
            connection.close()
        if response.status != 200:
            raise JarkeeperError(json.loads(content)["error"])
        return content
