"""The page's views of logins: the accounts, a login in the traffic, and a session that is a token."""

import json
import re
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from page_support import (
    assert_fits,
    assert_readable,
    button,
    click,
    dialog,
    enter,
    question,
    requests,
    watch,
)
from playwright.sync_api import expect


class TokenApi(BaseHTTPRequestHandler):
    def do_POST(self):
        password = json.loads(self.rfile.read(int(self.headers["Content-Length"])))["password"]
        self.server.passwords.append(password)
        self.server.may_answer.wait()
        self.answer(200 if password == "right" else self.server.status_of_refusal)

    def do_GET(self):
        self.answer(200 if self.headers["X-Token"] == "t0ken" else 401)

    def answer(self, status):
        self.send_response(status)
        self.send_header("Content-Length", "5")
        self.end_headers()
        self.wfile.write(b"t0ken")

    def log_message(self, *_):
        pass


@pytest.fixture
def api():
    with ThreadingHTTPServer(("127.0.0.1", 0), TokenApi) as server:
        server.passwords, server.status_of_refusal = [], 403
        server.may_answer = threading.Event()
        server.may_answer.set()
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.may_answer.set()
        server.shutdown()


def use_rule(keeper, api, account="password = 'right'", settings="", proof="success.status = 200"):
    keeper.restart(f"""
        {settings}
        [[site]]
        host = "api.example.com"
        [site.login]
        backoff = "50s"
        {account}
        token.t.to.header = "X-Token"
        [site.login.step]
        url = "http://api.example.com:{api.server_port}/session"
        json.password = "{{{{password}}}}"
        capture.t.body = true
        {proof}
    """)


def curl(keeper, url):
    command = ["curl", "-qs", "--noproxy", "", "-x", keeper.proxy, url]
    subprocess.run(command, capture_output=True, check=False)


def ask(keeper, api):
    curl(keeper, f"http://api.example.com:{api.server_port}/items")


def account(page, text=""):
    return page.locator("#login-rows li").filter(has_text=text)


@pytest.mark.parametrize("width", [390, 1280, 1920])
def test_a_failed_login_shows_its_cause_its_pause_and_its_steps(page, keeper, api, width):
    use_rule(keeper, api, "password = 'wrong'")
    ask(keeper, api)
    page.set_viewport_size({"width": width, "height": 760})
    enter(page, keeper)
    click(page, "Logins")
    assert_readable(account(page).get_by_text("Paused"))
    assert_readable(account(page).get_by_text(re.compile("The login failed: .*403")))
    assert_readable(account(page).get_by_text(re.compile(r"Next try at [\d:]+, in \d+ s")))
    assert_readable(button(page, "Log in now"))
    account(page).get_by_text("Paused").click()
    assert_readable(page.locator("#login-steps").get_by_text(re.compile("^POST .*/session")))
    assert_fits(page)
    assert api.passwords == ["wrong"]


def test_a_corrected_password_ends_the_pause(page, keeper, api, tmp_path):
    (tmp_path / "secret").write_text("wrong")
    use_rule(keeper, api, f"password = '${{file:{tmp_path}/secret}}'")
    ask(keeper, api)
    enter(page, keeper)
    click(page, "Logins")
    expect(account(page)).to_contain_text("Paused")
    (tmp_path / "secret").write_text("right")
    expect(account(page)).to_contain_text("will try again")
    expect(account(page)).not_to_contain_text("Paused")


def test_a_login_that_nothing_proves_is_not_confirmed(page, keeper, api):
    api.status_of_refusal = 200
    use_rule(keeper, api, "password = 'wrong'", proof="")
    enter(page, keeper)
    click(page, "Logins")
    click(page, "Log in now")
    assert_readable(account(page).get_by_text("Not confirmed"))


def test_a_double_click_sends_the_password_once(page, keeper, api):
    use_rule(keeper, api)
    enter(page, keeper)
    click(page, "Logins")
    button(page, "Log in now").dblclick(delay=100)
    expect(account(page)).to_contain_text("Logged in")
    assert api.passwords == ["right"]


def test_a_wildcard_account_asks_for_a_jar_that_is_its_own(page, keeper, api):
    accounts = "accounts.'dev*'.password = 'right'\naccounts.dev1.password = 'other'"
    use_rule(keeper, api, accounts)
    enter(page, keeper)
    click(page, "Logins")
    click(account(page, "dev*"), "Log in now")
    dialog(page).get_by_label("Jar").fill("dev1")
    click(dialog(page), "Log in")
    assert_readable(dialog(page).get_by_text("The jar dev1 does not use this account"))
    dialog(page).get_by_label("Jar").fill("dev2")
    click(dialog(page), "Log in")
    expect(account(page, "dev*")).to_contain_text("for the jar dev2")
    assert api.passwords == ["right"]


def test_a_slow_login_leaves_the_chosen_jar_alone(page, keeper, api):
    use_rule(keeper, api)
    keeper.set("sid=1")
    api.may_answer.clear()
    enter(page, keeper)
    click(page, "Logins")
    click(page, "Log in now")
    click(page, "Cookies")
    click(page, "Clear")
    api.may_answer.set()
    expect(page.locator("#jars")).to_contain_text("default")
    click(page, "Continue")
    expect(question(page)).to_contain_text("removed from alice")


def test_a_session_that_is_only_a_token_is_shown_and_can_be_ended(page, keeper, api):
    use_rule(keeper, api)
    ask(keeper, api)
    enter(page, keeper)
    assert_readable(page.get_by_text("default has a session, by 1 token"))
    expect(page.get_by_text("default is empty")).to_be_hidden()
    click(page, "End session")
    click(question(page), "End session")
    expect(page.get_by_text("default is empty")).to_be_visible()


@pytest.mark.parametrize("source", ["stream", "history"])
def test_a_login_is_folded_under_the_clients_request(page, keeper, api, source):
    use_rule(keeper, api, settings="history = 10" if source == "history" else "")
    enter(page, keeper)
    if source == "history":
        ask(keeper, api)
    watch(page)
    if source == "stream":
        ask(keeper, api)
    expect(requests(page)).to_have_text([re.compile("200logged inGET .*/items")])
    click(page, "logged in")
    expect(requests(page)).to_contain_text(["/items", "loginPOST", "replayGET"])
    expect(page.locator("#traffic-rows .gap")).to_have_class("gap good")
    page.get_by_label("Search traffic").fill("nothing like it")
    expect(page.locator("#traffic-rows tr")).to_have_count(0)


def test_the_history_fills_a_pause_and_is_saved_as_a_har(page, keeper):
    keeper.restart("history = 10")
    enter(page, keeper)
    watch(page)
    click(page, "Pause")
    keeper.visit("/during", "sid=SECRET")
    click(page, "Resume")
    expect(requests(page)).to_contain_text(["/during"])
    with page.expect_download() as started:
        click(page, "Save HAR")
    har = started.value.path().read_text()
    assert "/during" in json.loads(har)["log"]["entries"][0]["request"]["url"]
    assert "SECRET" not in har


def test_a_client_that_does_not_trust_the_ca_leaves_a_row(page, keeper):
    enter(page, keeper)
    watch(page)
    curl(keeper, "https://shop.example.com:1/")
    requests(page).filter(has_text="CONNECT").click()
    assert_readable(page.locator("#request").get_by_text("does not trust our CA"))
