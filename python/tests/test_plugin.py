"""The plugin against a real jarkeeper, which JARKEEPER names."""

from datetime import datetime, timedelta, timezone
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest

from pytest_jarkeeper import JarkeeperError

pytest_plugins = ["pytester"]

URL = "https://cloud.example/"


def test_a_cookie_has_its_attributes(jarkeeper):
    jar = jarkeeper.jar("küche 1")
    jar.set(URL, "sid=1; Secure; HttpOnly; SameSite=Lax; Max-Age=3600")
    [cookie] = jar.cookies()
    assert (cookie.name, cookie.value, cookie.domain) == ("sid", "1", "cloud.example")
    assert (cookie.secure, cookie.http_only, cookie.same_site) == (True, True, "Lax")
    assert cookie.expires - datetime.now(timezone.utc) > timedelta(minutes=50)


def test_a_refused_cookie_is_an_error(jarkeeper):
    with pytest.raises(JarkeeperError, match="public suffix"):
        jarkeeper.jar("a").set(URL, "sid=1; Domain=example")


def test_one_jars_clock_leaves_the_others(jarkeeper):
    for name in "ab":
        jarkeeper.jar(name).set(URL, f"{name}=1; Max-Age=600")
    assert jarkeeper.jar("a").advance_clock(601) == ["a"]
    assert jarkeeper.advance_clock(601) == ["b"]


def test_a_snapshot_comes_back(jarkeeper, tmp_path):
    jarkeeper.jar("a").set(URL, "sid=1")
    jarkeeper.save_snapshot(tmp_path / "saved.json")
    jarkeeper.jar("a").end_session()
    assert jarkeeper.jar("a").cookies() == []
    jarkeeper.restore_snapshot(tmp_path / "saved.json")
    assert [cookie.name for cookie in jarkeeper.jar("a").cookies()] == ["sid"]
    assert (tmp_path / "saved.json").stat().st_mode & 0o777 == 0o600


def test_faults_are_listed_used_up_and_cleared(jarkeeper):
    jar = jarkeeper.jar("default")
    jar.fault(status=503, delay=0.01, times=2)
    jarkeeper.jar("other").fault(drop=True)
    connection = HTTPConnection(urlsplit(jar.proxy_url).netloc.split("@")[1])
    connection.request("GET", "http://localhost:1/")
    assert connection.getresponse().status == 503
    assert [fault.times for fault in jar.faults()] == [1]
    assert "status 503" in jar.history()[0].fault
    jar.clear_faults()
    assert [fault.jar for fault in jarkeeper.faults()] == ["other"]


def test_nothing_leaks_to_the_next_test_and_a_failure_shows_the_history(pytester):
    pytester.makepyfile("""
        from urllib.request import ProxyHandler, build_opener

        def test_first(jarkeeper):
            jar = jarkeeper.jar("dev1")
            jar.set("http://localhost/", "sid=1")
            jar.fault(status=503)
            build_opener(ProxyHandler({"http": jar.proxy_url})).open("http://app.localhost/state")

        def test_second(jarkeeper):
            assert jarkeeper.jar("dev1").cookies() == []
            assert jarkeeper.faults() == []
            assert jarkeeper.history() == []
    """)
    result = pytester.runpytest_subprocess()
    result.assert_outcomes(passed=1, failed=1)
    result.stdout.fnmatch_lines(
        ["*jarkeeper history*", "*dev1 GET http://app.localhost/state 503*"]
    )


def test_bad_settings_are_named(pytester):
    pytester.makepyfile("""
        import pytest

        @pytest.fixture
        def jarkeeper_settings():
            return "histroy = 5"

        def test_any(jarkeeper):
            pass
    """)
    pytester.runpytest_subprocess().stdout.fnmatch_lines(["*did not start*histroy*"])


def test_a_missing_binary_is_named(pytester, monkeypatch):
    monkeypatch.setenv("JARKEEPER", "no-such-program")
    pytester.makepyfile("def test_any(jarkeeper): pass")
    pytester.runpytest_subprocess().stdout.fnmatch_lines(["*'no-such-program', which is not a*"])
