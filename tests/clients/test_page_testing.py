"""The page's Testing view: the clock, faults, snapshots and a reset."""

import pytest
from page_support import assert_readable, click, enter, question
from playwright.sync_api import expect


def test_the_clock_moves_for_the_chosen_jar_and_names_what_expired(page, keeper):
    keeper.set("short=1; Max-Age=600", jar="bob")
    keeper.set("short=1; Max-Age=600", "long=1; Max-Age=9999")
    enter(page, keeper)
    click(page, "alice 2")
    click(page, "Testing")
    page.get_by_label("How far").fill("15m")
    click(page, "Advance")
    assert_readable(page.get_by_text("short of shop.example.com, in alice"))
    assert (keeper.values(), keeper.values("bob")) == ({"long": "1"}, {"short": "1"})


def test_a_fault_is_added_and_removed(page, keeper):
    keeper.set("sid=1")
    enter(page, keeper)
    click(page, "Testing")
    click(page, "Add fault")
    expect(page.locator("#fault-rows")).to_contain_text("status 503 · jar alice")
    with pytest.raises(AssertionError, match="503"):
        keeper.visit("/")
    click(page, "Remove")
    expect(page.get_by_text("There are no faults.")).to_be_visible()
    keeper.visit("/")


def test_a_snapshot_undoes_a_reset(page, keeper):
    keeper.set("sid=1")
    enter(page, keeper)
    click(page, "Testing")
    with page.expect_download() as started:
        click(page, "Save snapshot")
    click(page, "Reset")
    click(question(page), "Reset")
    expect(page.get_by_text("Forgot 1 jar.")).to_be_visible()
    assert keeper.values() == {}
    page.get_by_label("Snapshot file").set_input_files(started.value.path())
    click(question(page), "Restore")
    expect(page.get_by_text("Restored 1 jar")).to_be_visible()
    assert keeper.values() == {"sid": "1"}
