"""Logins whose page is a script: with Chromium, and then with the steps that it has taught."""

import json
import shutil
import signal
import subprocess
import tempfile
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from http.client import HTTPConnection
from pathlib import Path

import pytest
import scripted_site as pages
from conftest import CHROMIUM_FLAGS
from scripted_site import PASSWORD, TOTP, USER, scripted_site
from support import BINARY, running, serving


class Rig:
    """A state directory, and a browser that counts its starts."""

    def __init__(self, folder):
        self.folder, self.saved = folder, folder / "saved.toml"
        self.browser = folder / "browser"
        # `login --browser` asks for a window and for the network, and a test gives it neither.
        flags = " ".join(["--headless", *CHROMIUM_FLAGS, "'--host-resolver-rules=MAP * 127.0.0.1'"])
        program = f'exec {shutil.which("chromium")} {flags} "$@"'
        self.browser.write_text(f"#!/bin/sh\necho $$ >>{folder}/starts\n{program}")
        self.browser.chmod(0o755)
        self.command = ["env", f"TMPDIR={folder}", BINARY, "--state-dir", folder / "state"]
        self.command += ["--resolve", "*=127.0.0.1", "--browser-path", self.browser]

    def starts(self):
        """The process of each browser that has been started."""
        file = self.folder / "starts"
        return file.read_text().split() if file.exists() else []

    def is_clean(self):
        states = [Path(f"/proc/{process}/cmdline") for process in self.starts()]
        is_running = any(state.exists() and state.read_bytes() for state in states)
        return not is_running and not list(self.folder.glob("jarkeeper-*"))

    def learn(self, url, *options, secrets=PASSWORD):
        command = [*self.command, "login", url, "--user", USER, "--save", self.saved, *options]
        return subprocess.run(
            command, input=secrets, capture_output=True, text=True, timeout=90, check=False
        )

    def rule(self, site, more=""):
        self.saved.write_text(f"""[[site]]
            host = "127.0.0.1"
            jars = "*"
            [site.login]
            page = "{site.url}"
            user = "{USER}"
            password = "${{SITE_PASSWORD}}"
            browser = true
            {more}""")

    @contextmanager
    def proxy(self, site, password=PASSWORD):
        """Gives a function that asks for the notes as a client with no session."""
        command = [*self.command, "serve", "--config", self.saved]
        with serving(*command, SITE_PASSWORD=password, SITE_TOTP=TOTP) as server:
            address = server.address()

            def notes(new=None, jar="default"):
                connection = HTTPConnection(address, timeout=90)
                headers = {"User-Agent": "the client", "X-Cookie-Jar": jar}
                connection.request("POST" if new else "GET", f"{site.url}api/notes", new, headers)
                with connection.getresponse() as response:
                    body = response.read()
                connection.close()
                return json.loads(body)["notes"] if response.status == 200 else response.status

            yield notes


@pytest.fixture
def rig():
    """Chromium puts a socket in TMPDIR, so its path must be short."""
    with tempfile.TemporaryDirectory() as folder:
        rig = Rig(Path(folder))
        yield rig
        assert rig.is_clean()


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def assert_stays_logged_in(rig, site):
    with rig.proxy(site) as notes:
        assert notes("one") == ["one"]
        site.sessions.clear()
        assert notes("two") == ["one", "two"]


@pytest.mark.parametrize("page", ["PLAIN", "BEHIND_BUTTON", "SHADOW", "TWO_PAGES", "ONLY_ENTER"])
def test_saved_settings_log_in_with_no_browser(rig, page):
    with scripted_site(getattr(pages, page), uses_cookie=page == "SHADOW") as site:
        done = rig.learn(site.url)
        assert "Logged in." in done.stdout, done.stdout + done.stderr
        assert site.logins == [True, True]
        text = rig.saved.read_text()
        assert not any(secret in text for secret in ["horse", "browser", *site.sessions])
        assert_stays_logged_in(rig, site)
    assert len(rig.starts()) == 1


def test_a_code_is_typed_digit_by_digit_and_becomes_a_step(rig):
    with scripted_site(pages.WITH_CODE) as site:
        assert "asks for a one-time code" in rig.learn(site.url).stdout
        done = rig.learn(site.url, "--totp", secrets=f"{PASSWORD}\n{TOTP}")
        assert "Logged in." in done.stdout, done.stdout + done.stderr
        assert "{{totp}}" in rig.saved.read_text()
        assert_stays_logged_in(rig, site)
        assert all(site.logins)


@pytest.mark.parametrize("frame_host", ["app.test", "login.app.test"])
def test_a_form_in_a_frame_of_the_site_gets_the_password(rig, frame_host):
    with scripted_site(pages.FRAMED, FRAME_HOST=frame_host) as site:
        done = rig.learn(f"http://app.test:{site.server_port}/")
        assert "Logged in." in done.stdout, done.stdout + done.stderr


def test_a_form_in_another_sites_frame_does_not(rig):
    with scripted_site(pages.FRAMED, FRAME_HOST="other.test") as site:
        assert "must not get the credentials" in rig.learn(site.url).stdout
        assert site.logins == []


@pytest.mark.parametrize(
    ("only_leaks", "words"), [(False, "Logged in."), (True, "must not get the credentials")]
)
def test_a_script_cannot_send_the_password_to_another_site(rig, only_leaks, words):
    with scripted_site(pages.LEAKING, ONLY_LEAKS=only_leaks) as site:
        assert words in rig.learn(site.url).stdout
        assert site.count("/leak") == 0


@pytest.mark.parametrize("page", ["PLAIN", "RETRYING", "HASHING"])
def test_a_wrong_password_is_sent_once_and_pauses_the_account(rig, page):
    with scripted_site(getattr(pages, page)) as site:
        rig.rule(site, "backoff = '10m'")
        with rig.proxy(site, password="not the password") as notes:
            assert [notes(jar=jar) for jar in "abc"] == [401] * 3
        assert site.logins == [False]
    assert len(rig.starts()) == 1


@pytest.mark.parametrize(
    ("page", "words"),
    [("ERROR_SCREEN", "nothing confirms the login"), ("ASKING_AS_GUEST", "still refuses")],
)
def test_a_guests_cookie_does_not_pass_for_a_session(rig, page, words):
    with scripted_site(getattr(pages, page)) as site:
        site.has_guests = True
        done = rig.learn(site.url, secrets="not the password")
        assert words in done.stdout, done.stdout + done.stderr
        assert site.logins == [False]


def test_a_login_that_nothing_confirms_pauses_the_account(rig):
    with scripted_site(pages.ERROR_SCREEN) as site:
        site.has_guests = True
        rig.rule(site, "backoff = '10m'")
        with rig.proxy(site, password="not the password") as notes:
            assert [notes(jar=jar) for jar in "aab"] == [401] * 3
        assert site.logins == [False]


def test_a_form_that_waits_for_a_slow_call_is_waited_for(rig):
    with scripted_site(pages.SLOW_TO_START) as site:
        done = rig.learn(site.url)
        assert "Logged in." in done.stdout, done.stdout + done.stderr


def test_a_form_that_a_script_takes_over_is_sent_once_and_the_browser_is_named(rig):
    with scripted_site(pages.TAKEN_OVER) as site:
        done = rig.learn(site.url)
        assert "browser = true" in done.stdout, done.stdout + done.stderr
        assert site.count("/api/json-only") == 1
    assert rig.starts() == []


def test_a_captcha_is_named_and_nothing_is_typed(rig):
    with scripted_site(pages.CAPTCHA) as site:
        done = rig.learn(site.url)
        assert done.returncode == 1
        assert "has a captcha. Log in yourself" in done.stdout
        assert site.logins == []
    assert not rig.saved.exists()


def test_a_page_that_hashes_takes_the_browser_each_time(rig):
    with scripted_site(pages.HASHING) as site:
        done = rig.learn(site.url)
        assert "the field `proof` of POST" in done.stdout, done.stdout + done.stderr
        assert tomllib.loads(rig.saved.read_text())["site"][0]["login"]["browser"]
        assert_stays_logged_in(rig, site)
        assert site.logins == [True, True]
    assert len(rig.starts()) == 2


def test_a_rule_learns_once_for_all_jars_and_across_a_restart(rig):
    with scripted_site(pages.PLAIN) as site:
        rig.rule(site)
        with rig.proxy(site) as notes, ThreadPoolExecutor() as pool:
            assert list(pool.map(lambda jar: notes(jar=jar), "aaabc")) == [[]] * 5
        assert_stays_logged_in(rig, site)
        assert {agent for *_, agent in site.requests} == {"the client"}
    assert len(rig.starts()) == 1


def test_steps_that_stop_working_are_learnt_again(rig):
    with scripted_site(pages.PLAIN) as site:
        rig.rule(site, "backoff = '100ms'")
        with rig.proxy(site) as notes:
            assert notes() == []
            site.login_path = "/api/v2/login"
            site.sessions.clear()
            wait_until(lambda: notes() == [])
            site.sessions.clear()
            assert notes() == []
    assert len(rig.starts()) == 2


def test_no_browser_starts_without_the_key(rig):
    with scripted_site(pages.PLAIN) as site:
        command = [*rig.command, "login", site.url, "--user", USER]
        done = subprocess.run(command, input=PASSWORD, capture_output=True, text=True, check=False)
        assert "--save FILE" in done.stdout
        assert "browser = true" in done.stdout
    assert rig.starts() == []


def test_a_page_that_hangs_ends_at_the_timeout(rig):
    with scripted_site("for (;;);") as site:
        rig.rule(site, "timeout = '3s'")
        with rig.proxy(site) as notes:
            assert notes() == 401
            assert rig.is_clean()


def test_the_browser_ends_and_its_profile_goes_when_we_are_killed(rig):
    with scripted_site('fetch("/done");') as site:
        command = [*rig.command, "login", site.url, "--user", USER, "--save", rig.saved]
        with running(*command, stdin=subprocess.PIPE) as process:
            process.stdin.write(PASSWORD)
            process.stdin.close()
            assert site.done.wait(60)
            process.send_signal(signal.SIGKILL)
        wait_until(rig.is_clean)


@pytest.mark.parametrize("saves", [False, True])
def test_a_persons_login_brings_its_token_along(rig, saves):
    with scripted_site(pages.TYPING_BY_ITSELF, USER=USER, PASSWORD=PASSWORD) as site:
        options = ["--save", rig.saved] if saves else []
        command = [*rig.command, "login", "--browser", site.url, *options]
        with running(*command, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as process:
            assert site.done.wait(60)
            _, remarks = process.communicate("\n", timeout=60)
            assert process.returncode == 0, remarks
        if not saves:
            rig.saved.write_text(remarks[remarks.index("[[site]]") :])
        # Only a proof, which --save asks for, sends the password again.
        assert site.logins == [True] * (1 + saves)
        with rig.proxy(site) as notes:
            assert notes() == []
        assert site.logins == [True] * (1 + saves)
        assert ("browser = true" in rig.saved.read_text()) != saves
