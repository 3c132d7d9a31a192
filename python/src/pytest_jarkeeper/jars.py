"""What a test can do with the server, and with one jar."""

import os
from dataclasses import dataclass, fields
from datetime import datetime
from pathlib import Path
from typing import Any
from urllib.parse import quote

from .api import JarkeeperError
from .server import Server


@dataclass(frozen=True)
class Cookie:
    name: str
    value: str
    domain: str
    host_only: bool
    path: str
    partition: str | None
    secure: bool
    http_only: bool
    same_site: str
    session: bool
    expires: datetime | None


@dataclass(frozen=True)
class Exchange:
    """One request. If a client's request caused it, `parent` is the `id` of that one."""

    id: int
    parent: int | None
    jar: str
    cause: str
    method: str
    url: str
    status: int
    error: str | None
    fault: str | None
    cookies: list[dict[str, Any]]
    set_cookies: list[dict[str, Any]]


@dataclass(frozen=True)
class Fault:
    """A fault that is in place. `times` is how many requests it will still meet, or None for all."""

    id: int
    jar: str | None
    host: str | None
    path: str | None
    method: str | None
    status: int | None
    drop: bool
    no_cookies: bool
    delay: str | None
    times: int | None


def _known_fields(kind: type, item: dict[str, Any]) -> dict[str, Any]:
    """A later jarkeeper may send more fields than we know."""
    return {field.name: item[field.name] for field in fields(kind)}


def _duration(seconds: float) -> str:
    if seconds < 0:
        raise ValueError("a time cannot be negative")
    return f"{round(seconds * 1000)}ms"


class _Scope:
    """What can be done to one jar, and to all jars at once."""

    def __init__(self, server: Server, jar: str | None) -> None:
        self._server = server
        self._jar = jar

    def advance_clock(self, seconds: float) -> list[str]:
        """Makes the cookies older, and returns the names of those that have expired."""
        body = {"by": _duration(seconds)}
        answer = self._server.api.call("POST", self._route("advance-clock"), body=body)
        return [cookie["name"] for cookie in answer["expired"]]

    def history(self) -> list[Exchange]:
        """This test's requests. Each client's request is followed by those that it caused."""
        answer = self._server.api.call("GET", "history", {"jar": self._jar})
        return [Exchange(**_known_fields(Exchange, item)) for item in answer["requests"]]

    def fault(
        self,
        *,
        status: int | None = None,
        drop: bool = False,
        no_cookies: bool = False,
        delay: float | None = None,
        host: str | None = None,
        path: str | None = None,
        method: str | None = None,
        times: int | None = None,
    ) -> Fault:
        """Makes requests fail, as `jarkeeper fault` does. `delay` is in seconds."""
        body = {
            "jar": self._jar,
            "status": status,
            "drop": drop,
            "no_cookies": no_cookies,
            "delay": None if delay is None else _duration(delay),
            "host": host,
            "path": path,
            "method": method,
            "times": times,
        }
        return Fault(**_known_fields(Fault, self._server.api.call("POST", "faults", body=body)))

    def faults(self) -> list[Fault]:
        answer = self._server.api.call("GET", "faults", {"jar": self._jar})
        return [Fault(**_known_fields(Fault, item)) for item in answer["faults"]]

    def clear_faults(self) -> None:
        self._server.api.call("DELETE", "faults", {"jar": self._jar})

    def _route(self, end: str) -> str:
        return end if self._jar is None else f"jars/{quote(self._jar, safe='')}/{end}"


class Jar(_Scope):
    """One device's cookies. The device gets them by using `proxy_url` as its proxy."""

    def __init__(self, server: Server, name: str) -> None:
        if not name or "/" in name or ":" in name:
            raise ValueError("a jar's name is a proxy user's, so it is not empty and has no / or :")
        super().__init__(server, name)
        self.name = name
        self.proxy_url = f"http://{quote(name, safe='')}:x@{server.proxy_address}"

    def cookies(self) -> list[Cookie]:
        cookies: list[Cookie] = []
        after = None
        while True:
            query = {"values": "true", "after": after}
            page = self._server.api.call("GET", self._route("cookies"), query)
            for item in page["cookies"]:
                if item["expires"] is not None:
                    item["expires"] = datetime.fromisoformat(item["expires"].replace("Z", "+00:00"))
                cookies.append(Cookie(**_known_fields(Cookie, item)))
            after = page["next"]
            if after is None:
                return cookies

    def set(self, url: str, line: str) -> None:
        """Stores a Set-Cookie line as if `url` had sent it. A refusal is an error."""
        body = {"url": url, "line": line}
        verdict = self._server.api.call("POST", self._route("cookies"), body=body)["verdicts"][0]
        if verdict["outcome"] == "refused":
            raise JarkeeperError(f"the cookie {verdict['name']} is refused. {verdict['sentence']}")

    def end_session(self) -> None:
        """Drops the session cookies and the tokens, as closing a browser does."""
        self._server.api.call("POST", self._route("end-session"))

    def clear(self) -> None:
        self._server.api.call("DELETE", self._route("cookies"))


class Jarkeeper(_Scope):
    """The value of the `jarkeeper` fixture. Its clock, history and faults are those of all jars."""

    def __init__(self, server: Server) -> None:
        super().__init__(server, None)
        self.ca_path = server.ca_path

    def jar(self, name: str) -> Jar:
        return Jar(self._server, name)

    def reset(self) -> None:
        """Forgets all jars, pauses, faults and history. The fixture does this before each test."""
        self._server.api.call("POST", "reset", body={"yes": True})

    def save_snapshot(self, path: str | Path) -> None:
        snapshot = self._server.api.send("GET", "snapshot")
        Path(path).unlink(missing_ok=True)
        # It holds logins, so it is for its owner alone from its first byte.
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            file.write(snapshot)

    def restore_snapshot(self, path: str | Path) -> None:
        self._server.api.send("PUT", "snapshot", Path(path).read_bytes())
