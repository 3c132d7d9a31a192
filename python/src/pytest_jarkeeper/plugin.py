"""The fixtures, and the hook that adds the history to a failed test's report."""

from collections.abc import Generator, Iterator
from pathlib import Path

import pytest

from .jars import Jarkeeper
from .server import Server

SERVER_OF_TEST = pytest.StashKey[Server]()


class _SharedServer:
    """Keeps one server for all tests, and starts it anew only when the settings change."""

    def __init__(self, folder: Path, root: Path) -> None:
        self._folder = folder
        self._root = root
        self._server: Server | None = None

    def with_settings(self, settings: str | Path) -> Server:
        if self._server and self._server.settings == settings and self._server.is_running():
            return self._server
        self.stop()
        self._server = Server(self._folder, settings, self._root)
        return self._server

    def stop(self) -> None:
        if self._server:
            self._server.stop()
            self._server = None


@pytest.fixture(scope="session")
def _jarkeeper_server(
    tmp_path_factory: pytest.TempPathFactory, pytestconfig: pytest.Config
) -> Iterator[_SharedServer]:
    shared = _SharedServer(tmp_path_factory.mktemp("jarkeeper"), pytestconfig.rootpath)
    yield shared
    shared.stop()


@pytest.fixture(scope="session")
def jarkeeper_settings() -> str | Path:
    """Override this to give settings: the text of a TOML file, or the Path of one."""
    return ""


@pytest.fixture
def jarkeeper(
    _jarkeeper_server: _SharedServer,
    jarkeeper_settings: str | Path,
    request: pytest.FixtureRequest,
) -> Jarkeeper:
    """A running jarkeeper that has no jars, faults or history."""
    server = _jarkeeper_server.with_settings(jarkeeper_settings)
    request.node.stash[SERVER_OF_TEST] = server
    keeper = Jarkeeper(server)
    keeper.reset()
    return keeper


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(
    item: pytest.Item,
) -> Generator[None, pytest.TestReport, pytest.TestReport]:
    report = yield
    server = item.stash.get(SERVER_OF_TEST, None)
    if report.failed and server:
        report.sections.append(("jarkeeper history", server.history_text()))
    return report
