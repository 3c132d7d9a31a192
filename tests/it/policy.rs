//! Site rules for cookies, and idle times.

use crate::support::{Jarkeeper, Origin, assert_contains, assert_lacks, wait_until};

#[test]
fn the_first_matching_site_rule_decides() {
    let origin = Origin::http(Origin::echo);
    let proxy = Jarkeeper::with_settings(
        "[[site]]\nhost = 'off.shop.test'\ncookies = 'off'\n\
         [[site]]\nhost = 'lax.shop.test'\nsame_site = 'ignore'\n\
         [[site]]\nhost = ['shop.test', '*.shop.test']\ncookies = 'session'",
    );
    let url = |host: &str| format!("http://{host}.test:{}/", origin.port);
    proxy.get(&url("lax.shop"), &["X-Set: wide=1; Domain=shop.test; Max-Age=600; SameSite=Strict"]);
    proxy.get(&url("shop"), &["X-Set: brief=1; Max-Age=600"]);
    assert_eq!(
        proxy.get(&url("off.shop"), &["X-Set: no=1; Domain=shop.test"]).header("set-cookie"),
        ""
    );
    assert_eq!(proxy.cookies(&url("off.shop"), &["Cookie: own=1"]), "");

    let foreign = ["Origin: https://other.test"];
    assert_eq!(proxy.cookies(&url("lax.shop"), &foreign), "wide=1");
    assert_eq!(proxy.cookies(&url("shop"), &foreign), "");
    assert_eq!(proxy.cookies(&url("shop"), &[]), "wide=1; brief=1");
    proxy.cli().ok(&["end-session"]);
    assert_eq!(proxy.cookies(&url("shop"), &[]), "wide=1");
}

#[test]
fn an_idle_session_ends_though_the_server_was_down() {
    let proxy = Jarkeeper::start(&[]);
    let origin = Origin::http(Origin::echo);
    proxy.get(&origin.url(), &["X-Set: session=1", "X-Set: lasting=1; Max-Age=600"]);
    let cli = proxy.cli();
    drop(proxy);
    let idle = ["--session-idle", "100ms"];
    wait_until("the session to end", || !cli.ok(&["list", idle[0], idle[1]]).contains("session"));
    assert!(cli.ok(&["list"]).contains("session"), "looking changes nothing");
    assert_eq!(cli.serve(&idle).cookies(&origin.url(), &[]), "lasting=1");
    assert_lacks(&cli.ok(&["list"]), "session");
}

#[test]
fn an_idle_jar_is_deleted_with_no_request_for_it() {
    let proxy = Jarkeeper::start(&["--jar-idle", "100ms"]);
    let origin = Origin::http(Origin::echo);
    proxy.get(&origin.url(), &["X-Set: lasting=1; Max-Age=600"]);
    let database = rusqlite::Connection::open(proxy.state("jars.sqlite")).unwrap();
    let count = |sql| database.query_row(sql, [], |row| row.get::<_, i64>(0)).unwrap();
    assert_eq!(count("SELECT seq FROM sqlite_sequence"), 1);
    let rows = "SELECT (SELECT count(*) FROM jar) + (SELECT count(*) FROM cookie)";
    wait_until("the jar to go", || count(rows) == 0);
}

#[test]
fn expires_can_be_read_against_the_origins_clock() {
    let origin = Origin::canned(
        "HTTP/1.1 200 OK\r\nDate: Thu, 01 Jan 1970 00:05:00 GMT\r\nContent-Length: 0\r\n\
         Set-Cookie: a=1; Expires=Thu, 01 Jan 1970 01:05:00 GMT\r\n\r\n",
    );
    let usual = Jarkeeper::start(&[]);
    let echo = Origin::http(Origin::echo);
    usual.get(&origin.url(), &[]);
    usual.logged("set expires_from_date");

    let proxy = Jarkeeper::with_settings("[[site]]\nhost = '*'\nexpires_from_date = true");
    proxy.get(&origin.url(), &[]);
    for (time, expected) in [("59m", "a=1"), ("1m", "")] {
        proxy.cli().ok(&["advance-clock", time]);
        assert_eq!(proxy.cookies(&echo.url(), &[]), expected);
    }
}

#[test]
fn one_jars_clock_moves_and_a_snapshot_moves_it_back() {
    let proxy = Jarkeeper::start(&["--session-idle", "1d"]);
    let origin = Origin::http(Origin::echo);
    let cli = proxy.cli();
    let lines =
        ["X-Set: session=1", "X-Set: hour=1; Max-Age=3600", "X-Set: year=1; Max-Age=31536000"];
    proxy.get(&origin.url(), &lines);
    proxy.get(&origin.url(), &[lines[1], "X-Cookie-Jar: other"]);
    cli.ok(&["export", "-o", "snapshot"]);
    for (time, expected) in [("2h", "session=1; year=1"), ("2d", "year=1")] {
        assert_eq!(cli.json(&["advance-clock", time])["removed"], 1);
        assert_eq!(proxy.cookies(&origin.url(), &[]), expected);
    }
    assert_contains(&cli.fails(&["advance-clock", "5"]), "must have a unit");
    assert_eq!(proxy.cookies(&origin.url(), &["X-Cookie-Jar: other"]), "hour=1");
    cli.ok(&["import", "--replace", "snapshot"]);
    assert_eq!(proxy.cookies(&origin.url(), &[]), "session=1; hour=1; year=1");
}
