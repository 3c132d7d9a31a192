"""The web page, in headless Chromium, against the real binary. JARKEEPER names it."""

import hashlib
import json
import re
import signal
import ssl
from datetime import UTC, datetime, timedelta

import pytest
from page_support import (
    MARKUP,
    SHOP,
    assert_fits,
    assert_readable,
    button,
    click,
    cookie_file,
    dialog,
    download,
    drop,
    enter,
    names,
    netscape,
    question,
    requests,
    row,
    verdict,
    watch,
)
from playwright.sync_api import expect


def test_the_token_leaves_the_address_and_lasts_through_a_reload(page, keeper):
    keeper.set("sid=1")
    enter(page, keeper)
    assert keeper.token not in page.url
    assert page.evaluate("localStorage.length") == 0
    page.reload()
    expect(names(page)).to_have_text(["sid"])


def test_without_the_right_token_the_page_asks(page, keeper, tolerated):
    tolerated.append("401")
    page.goto(keeper.url)
    expect(page.get_by_text("admin-token")).to_be_visible()
    expect(page.get_by_label("Token")).to_be_focused()
    page.get_by_label("Token").fill("wrong ☃")
    page.keyboard.press("Enter")
    # The message must outlast the submission.
    expect(page.locator("#gate:not([aria-busy]) [role=alert]")).to_contain_text("does not accept")
    page.get_by_label("Token").fill(f" {keeper.token} ")
    page.keyboard.press("Enter")
    expect(page.get_by_text("No cookies yet")).to_be_visible()
    expect(page.get_by_label("Token")).to_be_hidden()


def test_the_policy_is_strict(page, keeper):
    policy = page.goto(keeper.url).headers["content-security-policy"]
    assert "default-src 'none'" in policy
    assert "require-trusted-types-for 'script'" in policy
    assert "unsafe" not in policy


def test_the_empty_state_gives_way_to_the_first_cookie(page, keeper):
    enter(page, keeper)
    curl = f"curl -x http://alice:x@{keeper.proxy} --cacert {keeper.state}/ca.pem URL"
    expect(page.get_by_text(curl)).to_be_visible()
    expect(page.get_by_text(f"jarkeeper run --state-dir {keeper.state} -- curl")).to_be_visible()
    expect(button(page, "Export")).to_be_disabled()
    keeper.visit("/login", "sid=1")
    expect(names(page)).to_have_text(["sid"])
    expect(page.get_by_text("No cookies yet")).to_be_hidden()


def test_jars_are_listed_and_the_choice_lasts_through_a_reload(page, keeper):
    keeper.set("inner=1", "other=1", jar="alice/a b+c?#%")
    keeper.set("outer=1")
    enter(page, keeper)
    click(page, "alice 1")
    expect(names(page)).to_have_text(["outer"])
    click(page, "alice/a b+c?#% 2")
    expect(names(page)).to_have_text(["inner", "other"])
    page.reload()
    expect(names(page)).to_have_text(["inner", "other"])


def test_many_jars_can_be_searched(page, keeper):
    for n in range(15):
        keeper.set(f"c{n}=1", jar=f"device-{n}")
    enter(page, keeper)
    page.get_by_label("Find a jar").fill("device-7")
    click(page, "device-7 1")
    expect(names(page)).to_have_text(["c7"])
    expect(page.locator("#jars button")).to_have_count(1)


def test_search_and_sort(page, keeper):
    keeper.set("b=1; Path=/cart", "c=1; Max-Age=60")
    keeper.set("a=1; Max-Age=600", url="https://example.org/")
    enter(page, keeper)
    expect(names(page)).to_have_text(["b", "c", "a"])
    for heading, order in [("Expires", "cab"), ("Name", "abc"), ("Name", "cba")]:
        click(page, heading)
        expect(names(page)).to_have_text(list(order))
    page.get_by_label("Search cookies").fill("SHOP /cart")
    expect(names(page)).to_have_text(["b"])
    expect(page.get_by_text("1 of 3 cookies")).to_be_visible()
    page.get_by_label("Search cookies").fill("nothing")
    expect(page.get_by_text("No cookie matches.")).to_be_visible()


def test_values_are_masked_until_asked_for(page, keeper):
    keeper.set("a=first-secret", "b=second-secret")
    enter(page, keeper)
    assert "-secret" not in page.content()
    click(row(page, "a"), "Show value")
    expect(row(page, "a")).to_contain_text("first-secret")
    assert "second-secret" not in page.content()
    page.get_by_label("Show values").check()
    expect(row(page, "b")).to_contain_text("second-secret")
    page.get_by_label("Show values").uncheck()
    assert "-secret" not in page.content()
    click(row(page, "b"), "Copy")
    expect(page.get_by_text("Copied.")).to_be_visible()
    assert page.evaluate("navigator.clipboard.readText()") == "second-secret"


def test_add_explains_a_refusal_and_can_start_a_jar(page, keeper):
    enter(page, keeper)
    click(page, "Add")
    page.get_by_label("URL that sets it").fill(SHOP)
    dialog(page).get_by_label("Set-Cookie line").fill("__Host-id=1")
    dialog(page).get_by_label("Jar").fill("carol")
    click(dialog(page), "Add")
    expect(dialog(page).get_by_role("alert")).to_contain_text("host-prefix")
    dialog(page).get_by_label("Set-Cookie line").fill("Set-Cookie: __Host-id=1; Secure; Path=/")
    click(dialog(page), "Add")
    expect(names(page)).to_have_text(["__Host-id"])
    assert keeper.values("carol") == {"__Host-id": "1"}


def test_edit_changes_every_field(page, keeper):
    keeper.set("sid=old")
    enter(page, keeper)
    click(row(page, "sid"), "Edit")
    editor = dialog(page)
    expect(editor.get_by_label("Value")).to_have_value("old")
    editor.get_by_label("Value").fill("new")
    editor.get_by_label("SameSite").select_option("None")
    click(editor, "Save")
    expect(editor.get_by_role("alert")).to_contain_text("same-site-none-insecure")
    assert keeper.values() == {"sid": "old"}

    day = (datetime.now(UTC) + timedelta(days=10)).date()
    editor.get_by_label("Secure").check()
    editor.get_by_label("HttpOnly").check()
    editor.get_by_label("Session cookie").uncheck()
    editor.get_by_label("Expires").fill(f"{day}T12:30")
    click(editor, "Save")
    expect(row(page, "sid").locator(".tag")).to_have_text(["Secure", "HttpOnly", "None"])
    cookie = keeper.cookies()["sid"]
    assert (cookie["value"], cookie["session"]) == ("new", False)
    assert cookie["expires"].startswith(f"{day}T03:30:00"), "12:30 in Tokyo"


def test_edit_sends_only_what_was_touched(page, keeper):
    keeper.set("sid=old; Max-Age=3600")
    enter(page, keeper)
    row(page, "sid").locator(".name").dblclick()
    dialog(page).get_by_label("Session cookie").check()
    keeper.set("sid=rotated; Max-Age=3600")
    click(dialog(page), "Save")
    expect(row(page, "sid")).to_contain_text("Session")
    assert keeper.values() == {"sid": "rotated"}


def test_delete_asks_first(page, keeper):
    keeper.set("a=1", "b=1")
    enter(page, keeper)
    click(row(page, "a"), "Delete")
    click(question(page), "Cancel")
    click(row(page, "b"), "Delete")
    click(question(page), "Delete")
    expect(names(page)).to_have_text(["a"])
    assert keeper.values() == {"a": "1"}


def test_ending_the_session_keeps_lasting_cookies(page, keeper):
    keeper.set("brief=1", "lasting=1; Max-Age=3600")
    enter(page, keeper)
    click(page, "End session")
    click(question(page), "End session")
    expect(names(page)).to_have_text(["lasting"])


def test_clear_by_time_by_domain_and_whole(page, keeper, tolerated):
    tolerated.append("400")
    keeper.set("a=1", "b=1")
    keeper.set("c=1", url="https://example.org/")
    enter(page, keeper)
    click(page, "Clear")
    for before, problem in [("whenever", "such as 2h"), ("2h", "No cookie matches.")]:
        page.get_by_label("Received before").fill(before)
        click(page, "Continue")
        expect(dialog(page).get_by_role("alert")).to_contain_text(problem)
    page.get_by_label("Received before").clear()
    page.get_by_label("Received since").fill("2h")
    page.get_by_label("Domain, with those below it").fill("example.com")
    click(page, "Continue")
    expect(question(page)).to_contain_text("Clear 2 cookies?")
    click(question(page), "Clear")
    expect(names(page)).to_have_text(["c"])
    click(page, "Clear")
    click(page, "Continue")
    click(question(page), "Clear")
    expect(page.get_by_text("alice is empty")).to_be_visible()
    assert keeper.values() == {}


def test_a_dropped_file_fills_a_new_jar_and_reports_what_was_skipped(page, keeper):
    enter(page, keeper)
    drop(page, cookie_file(netscape("good"), netscape("__Secure-bad"), "not a cookie"))
    page.get_by_label("Into the jar").fill("fresh")
    click(dialog(page), "Import")
    expect(dialog(page)).to_contain_text("Imported 1 cookie into fresh")
    expect(dialog(page).locator("tbody tr")).to_have_text(
        [re.compile("^3__Secure-bad.*secure-prefix$"), re.compile("^4.*unreadable$")]
    )
    click(page, "Done")
    expect(names(page)).to_have_text(["good"])
    assert keeper.values("fresh") == {"good": "1"}


def test_the_import_report_shows_the_hint(page, keeper):
    request = {"method": "GET", "url": SHOP, "headers": []}
    text = json.dumps({"log": {"entries": [{"request": request, "response": {"headers": []}}]}})
    hint = keeper.api("POST", "probe", "import", text)["hint"]
    assert hint
    enter(page, keeper)
    drop(page, text)
    click(dialog(page), "Import")
    expect(dialog(page)).to_contain_text(hint)


@pytest.mark.parametrize(
    ("mode", "after"),
    [
        ("Merge", {"both": "file", "own": "jar"}),
        ("Seed", {"both": "jar", "own": "jar"}),
        ("Replace", {"both": "file"}),
    ],
)
def test_import_modes(page, keeper, tmp_path, mode, after):
    keeper.set("both=jar", "own=jar")
    (tmp_path / "cookies.txt").write_text(cookie_file(netscape("both", "file")))
    enter(page, keeper)
    click(page, "Import")
    page.get_by_label("A cookies.txt").set_input_files(tmp_path / "cookies.txt")
    page.get_by_role("radio", name=mode).check()
    click(dialog(page), "Import")
    if mode == "Replace":
        click(question(page), "Replace")
    expect(button(page, "Done")).to_be_visible()
    assert keeper.values() == after


def test_a_file_that_cannot_be_read_is_an_error_in_the_form(page, keeper, tolerated):
    tolerated.append("400")
    enter(page, keeper)
    drop(page, '{"cookies": [')
    click(dialog(page), "Import")
    expect(dialog(page).get_by_role("alert")).not_to_be_empty()
    assert keeper.values("default") == {}


def test_export_counts_what_a_format_leaves_out(page, keeper):
    keeper.set("plain=one", "tabbed=t\two")
    enter(page, keeper)
    click(page, "Export")
    name, content = download(page)
    assert name == "alice-cookies.txt"
    assert b"\tplain\tone" in content
    expect(dialog(page)).to_contain_text("1 cookie left out")
    click(page, "Done")

    click(page, "Export")
    page.get_by_role("radio", name="JSON").check()
    name, content = download(page)
    assert (name, len(json.loads(content)["cookies"])) == ("alice-cookies.json", 2)
    expect(page.get_by_text(f"Exported {name}.")).to_be_visible()

    click(page, "Export")
    page.get_by_role("radio", name="Playwright").check()
    name, content = download(page)
    assert (name, json.loads(content)["cookies"][0]["value"]) == ("alice-state.json", "one")


def test_the_ca_downloads_in_both_forms(page, keeper):
    der = ssl.PEM_cert_to_DER_cert((keeper.state / "ca.pem").read_text())
    enter(page, keeper)
    click(page, "CA certificate")
    expect(dialog(page)).to_contain_text(hashlib.sha256(der).hexdigest())
    name, pem = download(page)
    assert (name, ssl.PEM_cert_to_DER_cert(pem.decode())) == ("jarkeeper-ca.pem", der)
    click(page, "CA certificate")
    page.get_by_role("radio", name="DER").check()
    assert download(page) == ("jarkeeper-ca.der", der)


def test_a_click_on_a_request_shows_each_reason(page, keeper):
    keeper.set("plain=1", "guarded=1; Secure")
    enter(page, keeper)
    watch(page)
    keeper.visit("/account", "fresh=1", "foreign=1; Domain=example.org")
    requests(page).filter(has_text="/account").click()
    for name, pattern in {
        "plain": "^sent.*matches",
        "guarded": "^withheld.*goes over plain HTTP.*secure-only",
        "fresh": "^stored.*new",
        "foreign": "^refused.*domain-mismatch",
    }.items():
        expect(verdict(page, name)).to_have_text(re.compile(pattern))


def test_traffic_streams_only_once_opened_and_not_while_paused(page, keeper):
    streams = []
    page.on("request", lambda request: "/events" in request.url and streams.append(request))
    enter(page, keeper)
    assert streams == []
    watch(page)
    keeper.visit("/before")
    expect(requests(page)).to_have_count(1)
    with page.expect_event("requestfailed", lambda request: request == streams[0]):
        click(page, "Pause")
    keeper.visit("/during")
    click(page, "Resume")
    expect(page.locator("#traffic-state")).to_have_text("Live")
    keeper.visit("/after")
    expect(requests(page)).to_contain_text(["/after", "/before"])
    expect(page.locator("#traffic-rows tr").nth(1)).to_contain_text("Paused here")
    expect(requests(page)).to_have_count(2)


def test_traffic_narrows_by_search_and_by_jar(page, keeper):
    keeper.set("sid=1")
    enter(page, keeper)
    watch(page)
    keeper.visit("/hers")
    keeper.visit("/his", "bad=1; Secure", jar="bob")
    expect(requests(page)).to_have_count(2)
    page.get_by_label("Search traffic").fill("refused")
    expect(requests(page)).to_have_text([re.compile("/his")])
    page.get_by_label("Search traffic").clear()
    page.get_by_label("Only the chosen jar").check()
    expect(requests(page)).to_have_text([re.compile("/hers")])
    click(page, "Clear list")
    expect(requests(page)).to_have_count(0)


def test_the_traffic_list_is_bounded_and_keeps_the_request_being_read(page, keeper):
    enter(page, keeper)
    watch(page)
    keeper.visit("/first")
    requests(page).click()
    for n in range(520):
        keeper.visit(f"/{n}")
        if n % 40 == 39:
            expect(requests(page).first).to_contain_text(f"/{n}")
    expect(requests(page)).to_have_count(500)
    expect(requests(page).last).to_contain_text("/first")
    expect(requests(page).last).to_be_focused()


def test_missed_events_are_shown_and_unknown_ones_ignored(page, keeper):
    # The real stream drops events only under a load that a test cannot count on.
    body = ': hello\n\ndata: {"type":"novel"}\n\ndata: {"type":"missed","count":7}\n\n'
    page.route("**/api/v1/events", lambda route: route.fulfill(body=body), times=1)
    enter(page, keeper)
    watch(page)
    expect(page.locator("#traffic-rows tr")).to_have_text(
        [re.compile("connection was lost"), re.compile("Missed 7 requests")]
    )


def test_the_page_reconnects_by_itself(page, keeper, tolerated):
    tolerated.append("net::ERR_")
    enter(page, keeper)
    watch(page)
    keeper.stop()
    expect(page.locator("#traffic-state")).to_contain_text("Connection lost")
    expect(page.get_by_role("alert")).to_contain_text("does not answer")
    keeper.start()
    expect(page.locator("#traffic-state")).to_have_text("Live")
    expect(page.get_by_role("alert")).to_have_count(0)
    keeper.visit("/again")
    expect(requests(page)).to_contain_text(["/again"])


def test_explain_follows_the_headers_and_changes_nothing(page, keeper):
    keeper.set("strict=1; SameSite=Strict", "lax=1; SameSite=Lax")
    enter(page, keeper)
    click(page, "Explain")
    page.get_by_label("Set-Cookie lines of the response").fill("fresh=1\n\nwide=1; Domain=com")
    page.get_by_label("URL", exact=True).fill(SHOP)
    page.keyboard.press("Enter")
    expect(verdict(page, "strict")).to_contain_text("matches")
    expect(verdict(page, "fresh")).to_contain_text("stored")
    expect(verdict(page, "wide")).to_contain_text("public-suffix")
    click(page, "Link from another site")
    expect(verdict(page, "strict")).to_contain_text("same-site-strict")
    expect(verdict(page, "lax")).to_contain_text("matches")
    expect(page.locator("#explanation")).to_contain_text("cross-site, by Sec-Fetch-Site")
    click(page, "Framed by another site")
    expect(verdict(page, "lax")).to_contain_text("same-site-lax")
    assert keeper.values() == {"strict": "1", "lax": "1"}


def test_hostile_text_stays_text_and_stays_in_its_place(page, keeper):
    jar, name = "<b onclick=alert(3)>\u202e" + "W" * 90, "<svg><script>alert(4)</script>"
    lines = [f"{name}={MARKUP}", "bidi\u202egnp.exe=a\tb\u2028\u0085", f"{'W' * 2000}={'M' * 2000}"]
    keeper.set(*lines, "piled" + "\u0301" * 200 + f"=1; Path=/{MARKUP}", "plain=1", jar=jar)
    enter(page, keeper)
    page.get_by_label("Show values").check()
    expect(row(page, name).locator(".value")).to_have_text(MARKUP)
    expect(row(page, "bidi‹U+202E›gnp.exe")).to_contain_text("a‹U+0009›b‹U+2028›‹U+0085›")
    expect(page.locator("#jars")).to_contain_text("<b onclick=alert(3)>‹U+202E›")
    heights = page.locator("#cookie-rows tr").evaluate_all("all => all.map(r => r.offsetHeight)")
    assert (len(heights), len(set(heights))) == (5, 1)
    assert_fits(page)

    for action in ["Edit", "Delete"]:
        for text in [name, "W" * 2000]:
            click(row(page, text), action)
            expect(page.locator("dialog[open]")).to_contain_text(text)
            assert_fits(page)
            page.keyboard.press("Escape")
    drop(page, cookie_file(netscape(f"__Host-{name}")))
    click(dialog(page), "Import")
    expect(dialog(page)).to_contain_text(f"__Host-{name}")
    click(page, "Done")
    watch(page)
    keeper.visit("/", *lines, jar=jar)
    requests(page).click()
    expect(verdict(page, name).first).to_be_visible()
    expect(verdict(page, "bidi‹U+202E›gnp.exe").first).to_be_visible()
    assert_fits(page)
    expect(page.locator("body :is(script, svg, b, [onerror], [onclick])")).to_have_count(0)


def test_the_keyboard_is_enough(page, keeper):
    keeper.set("one=1", "pick-a=1", "pick-b=2", "pick-c=3")
    enter(page, keeper)
    keys = page.keyboard
    keys.type("/pick")
    expect(names(page)).to_have_text(["pick-a", "pick-b", "pick-c"])
    keys.press("ArrowDown")
    keys.type("jv")
    expect(row(page, "pick-b").locator(".value")).to_have_text("2")
    expect(row(page, "pick-b")).to_be_focused()

    keys.press("Enter")
    expect(dialog(page).get_by_label("Value")).to_be_focused()
    keys.press("End")
    keys.type("2\n")
    expect(row(page, "pick-b").locator(".value")).to_have_text("22")
    expect(row(page, "pick-b")).to_be_focused()

    keys.press("Delete")
    expect(button(question(page), "Cancel")).to_be_focused()
    keys.press("Tab")
    keys.press("Enter")
    expect(names(page)).to_have_text(["pick-a", "pick-c"])
    expect(row(page, "pick-c")).to_be_focused()
    keys.press("Shift+Tab")
    expect(button(page, "Received")).to_be_focused()

    for key, title in [("a", "Add"), ("i", "Import"), ("x", "Export"), ("?", "Keys")]:
        keys.press(key)
        expect(dialog(page).get_by_role("heading")).to_contain_text(title)
        keys.press("Escape")
    keys.press("2")
    expect(page.locator("#traffic-state")).to_have_text("Live")
    keeper.visit("/older")
    keeper.visit("/newer")
    expect(requests(page)).to_have_count(2)
    keys.type("p/\njj")
    expect(page.locator("#traffic-state")).to_have_text("Paused")
    expect(page.locator("#request h2")).to_contain_text("/older")
    keys.type(f"3/{SHOP}\n")
    expect(verdict(page, "one")).to_contain_text("sent")


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_both_colour_schemes_are_legible(page, keeper, scheme):
    def luminance(selector, style):
        colour = page.locator(selector).first.evaluate(f"e => getComputedStyle(e).{style}")
        parts = [int(part) / 255 for part in re.findall(r"\d+", colour)]
        r, g, b = (p / 12.92 if p <= 0.04045 else ((p + 0.055) / 1.055) ** 2.4 for p in parts)
        return 0.2126 * r + 0.7152 * g + 0.0722 * b

    keeper.set("sid=1; Secure")
    page.emulate_media(color_scheme=scheme)
    enter(page, keeper)
    ground = luminance("body", "backgroundColor")
    assert (ground < 0.5) == (scheme == "dark")
    for selector in ["td.name", "td.path", "td .tag", "th", "footer"]:
        darker, lighter = sorted([ground, luminance(selector, "color")])
        assert (lighter + 0.05) / (darker + 0.05) >= 4.5, selector


@pytest.mark.parametrize("width", [390, 720, 940, 1120])
def test_a_narrow_window_holds_every_view(page, keeper, width):
    keeper.set("sid=1; Secure; HttpOnly; SameSite=Strict")
    page.set_viewport_size({"width": width, "height": 760})
    enter(page, keeper)
    expect(button(row(page, "sid"), "Delete")).to_be_in_viewport(ratio=1)
    assert_fits(page)
    watch(page)
    keeper.visit("/account")
    requests(page).click()
    expect(verdict(page, "sid")).to_be_in_viewport()
    assert_fits(page)
    for view in ["Explain", "Testing", "Cookies"]:
        click(page, view)
        assert_fits(page)
        for control in page.locator(":is(header, .toolbar) button:visible").all():
            expect(control).to_be_in_viewport(ratio=1)
    click(row(page, "sid"), "Edit")
    expires = dialog(page).get_by_label("Expires").bounding_box()
    same_site = dialog(page).get_by_label("SameSite").bounding_box()
    assert expires["x"] + expires["width"] <= same_site["x"] or expires["y"] < same_site["y"]


def test_3000_cookies_are_drawn_as_needed_and_all_searched(page, keeper):
    lines = [netscape(f"c{n:04}", domain=f"site{n // 100:02}.example") for n in range(3000)]
    enter(page, keeper)
    drop(page, cookie_file(*lines))
    click(dialog(page), "Import")
    expect(dialog(page)).to_contain_text("Imported 3,000 cookies")
    click(page, "Done")
    expect(page.locator("#cookie-count")).to_have_text("3,000 cookies")
    expect(names(page)).to_have_count(100)
    names(page).last.scroll_into_view_if_needed()
    expect(names(page)).to_have_count(200)
    page.get_by_label("Search cookies").fill("c2999")
    expect(names(page)).to_have_text(["c2999"])
    page.get_by_label("Search cookies").clear()
    click(page, "Domain")
    expect(names(page).first).to_have_text("c2999")


def test_a_pasted_header_is_imported_once_it_has_a_url(page, keeper, tolerated):
    tolerated.append("400")
    keeper.set("old=1")
    enter(page, keeper)
    click(page, "Import")
    page.locator("#import-text").fill("Cookie: a=1; b=2")
    click(dialog(page), "Import")
    expect(dialog(page).get_by_role("alert")).to_contain_text("Give their URL in the field")
    page.locator("#import-url").fill(SHOP)
    click(dialog(page), "Import")
    expect(dialog(page)).to_contain_text("Imported 2 cookies")


def test_clear_reads_a_time_as_the_page_shows_it_and_lists_what_goes(page, keeper):
    keeper.set("recent=1")
    enter(page, keeper)
    shown = row(page, "recent").locator(".updated").get_attribute("title")
    click(page, "Clear")
    # The browser is in Tokyo. Read as UTC, this time would be nine hours after the cookie.
    page.get_by_label("Received before").fill(shown)
    click(page, "Continue")
    expect(dialog(page).get_by_role("alert")).to_contain_text("No cookie matches.")
    page.get_by_label("Received before").clear()
    page.get_by_label("Received since").fill(shown)
    click(page, "Continue")
    assert_readable(question(page).get_by_text(f"recent of shop.example.com, received {shown}"))


def test_a_refused_domain_is_named(page, keeper):
    enter(page, keeper)
    watch(page)
    keeper.visit("/", "dom=1; Domain=other.test")
    requests(page).click()
    assert_readable(verdict(page, "dom").get_by_text("other.test"))


def test_an_export_says_that_it_drops_same_site(page, keeper):
    keeper.set("sid=1; SameSite=Strict")
    enter(page, keeper)
    click(page, "Export")
    download(page)
    assert_readable(dialog(page).get_by_text("lacks the SameSite of 1 cookie"))


@pytest.mark.parametrize(
    ("line", "remark"),
    [
        ("a=1; Max-Age=99999999", "cut to 400 days"),
        ("a=1; b=2", "“b” is no attribute"),
        ("a=1; Expires=tomorrow", "so this is a session cookie"),
    ],
)
def test_a_cookie_that_is_stored_otherwise_than_asked_says_so(page, keeper, line, remark):
    enter(page, keeper)
    click(page, "Add")
    page.get_by_label("URL that sets it").fill(SHOP)
    dialog(page).get_by_label("Set-Cookie line").fill(line)
    dialog(page).get_by_label("Jar", exact=True).fill("carol ")
    click(dialog(page), "Add")
    assert_readable(dialog(page).get_by_text(remark))
    assert keeper.values("carol") == {"a": "1"}


def test_pasting_takes_the_place_of_a_file_and_what_does_not_fit_is_counted(page, keeper):
    enter(page, keeper)
    drop(page, cookie_file(netscape("from-file")))
    expect(button(page, "Remove the file")).to_be_visible()
    page.locator("#import-text").fill(cookie_file(*(netscape(f"c{n}") for n in range(200))))
    expect(button(page, "Remove the file")).to_be_hidden()
    click(dialog(page), "Import")
    assert_readable(dialog(page).get_by_text("Imported 180 of 200 cookies"))


def test_a_save_that_hangs_says_so(page, keeper):
    keeper.set("sid=old")
    enter(page, keeper)
    click(row(page, "sid"), "Edit")
    dialog(page).get_by_label("Value").fill("new")
    keeper.process.send_signal(signal.SIGSTOP)
    click(dialog(page), "Save")
    assert_readable(dialog(page).get_by_text("has not answered yet"))
    keeper.process.send_signal(signal.SIGCONT)
    expect(dialog(page)).to_have_count(0)
    assert keeper.values() == {"sid": "new"}


def test_back_returns_to_the_last_view(page, keeper):
    enter(page, keeper)
    click(page, "Explain")
    click(page, "Logins")
    assert "view=logins" in page.url
    page.go_back()
    expect(page.locator("#explain")).to_be_visible()
    page.go_back()
    expect(page.locator("#cookies")).to_be_visible()
