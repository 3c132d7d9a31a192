"""Finding things on the web page, and working its controls."""

import time

from playwright.sync_api import expect

SHOP = "https://shop.example.com/"
MARKUP = "<img src=x onerror=alert(1)><script>alert(2)</script>"
NEXT_MONTH = int(time.time()) + 30 * 24 * 3600

expect.set_options(timeout=20_000)


def enter(page, keeper):
    page.goto(f"{keeper.url}#token={keeper.token}")
    expect(page.locator("#cookie-count")).to_contain_text("cookie")


def button(scope, name):
    return scope.get_by_role("button", name=name, exact=True)


def click(scope, name):
    button(scope, name).click()


def dialog(page):
    return page.get_by_role("dialog")


def question(page):
    return page.get_by_role("alertdialog")


def names(page):
    return page.locator("#cookie-rows .name")


def row(page, name):
    return page.locator("#cookie-rows tr").filter(has=page.get_by_text(name, exact=True))


def requests(page):
    return page.locator("#traffic-rows tr:not(.gap)")


def verdict(page, name):
    return page.get_by_role("listitem").filter(has=page.get_by_text(name, exact=True))


def watch(page):
    click(page, "Traffic")
    expect(page.locator("#traffic-state")).to_have_text("Live")


def netscape(name, value="1", domain="shop.example.com", expires=NEXT_MONTH):
    return f"{domain}\tFALSE\t/\tFALSE\t{expires}\t{name}\t{value}"


def cookie_file(*lines):
    return "\n".join(["# Netscape HTTP Cookie File", *lines, ""])


def drop(page, text):
    make = """text => {
        const transfer = new DataTransfer();
        transfer.items.add(new File([text], "cookies.txt"));
        return transfer;
    }"""
    event = {"dataTransfer": page.evaluate_handle(make, text)}
    page.dispatch_event("main", "dragover", event)
    expect(page.get_by_text("Drop the file to import it")).to_be_visible()
    page.dispatch_event("#drop", "drop", event)


def download(page):
    with page.expect_download() as started:
        click(dialog(page), "Download")
    return started.value.suggested_filename, started.value.path().read_bytes()


def assert_fits(page):
    """Neither the window nor a pane in it scrolls sideways."""
    too_wide = """panes => panes
        .filter(pane => pane.scrollWidth > pane.clientWidth)
        .map(pane => pane.id || pane.className || pane.tagName)"""
    assert page.locator("html, .scroll, .detail, dialog").evaluate_all(too_wide) == []


def assert_readable(element):
    """It is on the screen, and none of its text is cut off."""
    expect(element).to_be_in_viewport(ratio=0.99)
    assert element.evaluate("e => e.scrollWidth <= e.clientWidth")
