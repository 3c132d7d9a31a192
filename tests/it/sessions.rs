//! The main job: a session that lasts, and stays its owner's.

use std::sync::mpsc::channel;
use std::sync::{Arc, Barrier};

use crate::support::{
    Jarkeeper, Message, Origin, assert_contains, assert_lacks, at_once, command, mode_of,
    wait_until,
};

#[test]
fn curl_stays_logged_in_across_a_kill_and_bob_does_not() {
    for origin in [Origin::http(Origin::echo), Origin::https(Origin::echo)] {
        let proxy = Jarkeeper::start(&[]);
        let url = origin.url();
        let cookies =
            |proxy: &Jarkeeper, user| Message::echoed(&proxy.curl(user, &[&url])).header("cookie");
        let login = proxy.curl("alice", &["-i", "-H", "X-Set: sid=42; HttpOnly", &url]);
        assert!(!login.to_lowercase().contains("set-cookie"), "{login}");
        assert_eq!(cookies(&proxy, "alice"), "sid=42");

        let dir = proxy.dir.clone();
        let ca = proxy.ca();
        drop(proxy);
        let proxy = Jarkeeper::start_in(dir, &[]);
        assert_eq!(cookies(&proxy, "alice"), "sid=42");
        assert_eq!(cookies(&proxy, "bob"), "");
        assert_eq!(proxy.ca(), ca);
    }
}

#[test]
fn a_kill_as_soon_as_the_head_arrives_loses_nothing() {
    let origin = Origin::http(Origin::echo);
    let mut proxy = Jarkeeper::start(&[]);
    for round in 0..10 {
        let mut wire = proxy.connect();
        wire.send_get(&origin.url(), &[&format!("X-Set: n={round}")]);
        assert_eq!(wire.line().unwrap(), "HTTP/1.1 200 OK");
        let dir = proxy.dir.clone();
        drop(proxy);
        proxy = Jarkeeper::start_in(dir, &[]);
        assert_eq!(proxy.cookies(&origin.url(), &[]), format!("n={round}"));
    }
}

#[test]
fn two_processes_share_a_new_state_directory() {
    let dir = Arc::new(tempfile::tempdir().unwrap());
    let origin = Origin::http(Origin::echo);
    // This writes the origins' CA, so that the two starts below do not race to write it.
    command(dir.path());
    let proxies = at_once(2, |_| Jarkeeper::start_in(dir.clone(), &[]));
    for proxy in &proxies {
        assert_eq!(proxy.connect().request("GET /ca.pem HTTP/1.1", &[]).body, proxy.ca());
    }
    proxies[1].get(&origin.url(), &["X-Set: n=0"]);
    for turn in 0..200 {
        let seen = proxies[turn % 2].cookies(&origin.url(), &[&format!("X-Set: n={}", turn + 1)]);
        assert_eq!(seen, format!("n={turn}"));
    }
}

#[test]
fn the_memory_store_writes_no_jar_and_secrets_are_private() {
    let origin = Origin::http(Origin::echo);
    let [sqlite, memory] = [Jarkeeper::start(&[]), Jarkeeper::start(&["--store", "memory"])];
    for proxy in [&sqlite, &memory] {
        proxy.get(&origin.url(), &["X-Set: a=1"]);
        assert_eq!(proxy.cookies(&origin.url(), &[]), "a=1");
    }
    assert!(!memory.state("jars.sqlite").exists());
    for (file, mode) in [
        ("", 0o700),
        ("ca.pem", 0o644),
        ("ca-key.pem", 0o600),
        ("jars.sqlite", 0o600),
        ("jars.sqlite-wal", 0o600),
    ] {
        assert_eq!(mode_of(&sqlite.state(file)), mode, "state/{file}");
    }
}

#[test]
fn a_cookie_that_cannot_be_stored_is_a_503() {
    let proxy = Jarkeeper::start(&[]);
    let origin = Origin::http(Origin::echo);
    proxy.get(&origin.url(), &["X-Set: a=1"]);
    let outsider = rusqlite::Connection::open(proxy.state("jars.sqlite")).unwrap();
    outsider.execute_batch("BEGIN IMMEDIATE").unwrap();
    assert_eq!(proxy.cookies(&origin.url(), &["X-Set: a=1"]), "a=1");
    let refused = proxy.get(&origin.url(), &["X-Set: a=2"]);
    refused.assert_failure(503, "proxy_internal_error", "locked by another program");
    outsider.execute_batch("ROLLBACK").unwrap();
    assert_eq!(proxy.cookies(&origin.url(), &["X-Set: a=3"]), "a=1");
    assert_eq!(proxy.cookies(&origin.url(), &[]), "a=3");
}

/// Starts an origin that waits at the barrier twice: when a request has come, and before it responds.
fn pausing_origin() -> (Origin, Arc<Barrier>) {
    let barrier = Arc::new(Barrier::new(2));
    let meeting = barrier.clone();
    let origin = Origin::http(move |wire, number| {
        let request = wire.message()?;
        meeting.wait();
        meeting.wait();
        Origin::reply(wire, number, &request);
        Ok(())
    });
    (origin, barrier)
}

#[test]
fn a_cookie_is_kept_when_its_client_has_reset_the_connection() {
    let proxy = Jarkeeper::start(&[]);
    let (origin, barrier) = pausing_origin();
    let mut wire = proxy.connect();
    wire.send_get(&origin.url(), &["X-Set: a=rotated"]);
    barrier.wait();
    // With a linger time of zero, closing the socket resets the connection.
    socket2::SockRef::from(&wire.tcp).set_linger(Some(std::time::Duration::ZERO)).unwrap();
    drop(wire);
    barrier.wait();
    let other = Origin::http(Origin::echo);
    wait_until("the cookie", || proxy.cookies(&other.url(), &[]) == "a=rotated");
}

#[test]
fn sigterm_finishes_the_request_in_hand() {
    let mut proxy = Jarkeeper::start(&[]);
    let (origin, barrier) = pausing_origin();
    let mut idle = proxy.connect();
    let mut busy = proxy.connect();
    idle.request("GET /healthz HTTP/1.1", &[]);
    busy.send_get(&origin.url(), &["X-Set: a=last"]);
    barrier.wait();
    proxy.terminate();
    assert_eq!(idle.rest().unwrap(), "");
    barrier.wait();
    assert_eq!(busy.message().unwrap().status(), 200);
    assert!(proxy.exit_status().success());
    assert_lacks(&proxy.log(), "WARN");
    assert!(!proxy.state("jars.sqlite-wal").exists());

    let proxy = Jarkeeper::start_in(proxy.dir.clone(), &[]);
    assert_eq!(proxy.cookies(&Origin::http(Origin::echo).url(), &[]), "a=last");
}

#[test]
fn a_clients_own_cookies_follow_the_setting() {
    let origin = Origin::http(Origin::echo);
    for (policy, expected) in [
        ("jar-wins", "a=jar; b=jar; c=own"),
        ("client-wins", "b=jar; a=own; c=own"),
        ("drop", "a=jar; b=jar"),
    ] {
        let proxy = Jarkeeper::start(&["--client-cookies", policy]);
        proxy.get(&origin.url(), &["X-Set: a=jar", "X-Set: b=jar"]);
        let cookies = proxy.cookies(&origin.url(), &["Cookie: a=own;", "Cookie: c=own"]);
        assert_eq!(cookies, expected, "{policy}");
    }
}

#[test]
fn set_cookie_passes_on_request() {
    let proxy = Jarkeeper::start(&["--pass-set-cookie"]);
    let origin = Origin::http(Origin::echo);
    assert_eq!(proxy.get(&origin.url(), &["X-Set: a=1"]).header("set-cookie"), "a=1");
    assert_eq!(proxy.cookies(&origin.url(), &[]), "a=1");
}

#[test]
fn only_loopback_names_are_secure_over_plain_http() {
    let proxy = Jarkeeper::start(&[]);
    let origin = Origin::http(Origin::echo);
    for (host, expected) in [("app.localhost", "a=1"), ("127.0.0.1", "a=1"), ("www.shop.test", "")]
    {
        let url = format!("http://{host}:{}/", origin.port);
        proxy.get(&url, &["X-Set: a=1; Secure"]);
        assert_eq!(proxy.cookies(&url, &[]), expected, "{host}");
    }
}

#[test]
fn a_refusal_is_logged_once_and_the_log_keeps_no_secret() {
    let (seen, requests) = channel();
    let origin = Origin::http(move |wire, number| {
        let request = wire.message()?;
        seen.send(request.head.clone()).unwrap();
        Origin::reply(wire, number, &request);
        Origin::echo(wire, number)
    });
    let proxy = Jarkeeper::start(&["--log-level", "debug", "--log-format", "json"]);
    let url = origin.url() + "SECRET?key=SECRET";
    let login = Jarkeeper::login("alice:SECRET");
    let lines =
        ["X-Set: sid=SECRET; Secure", "X-Set: SECRET; Domain=test", "X-Set: ok=SECRET", &login];
    for _ in 0..3 {
        proxy.get(&url, &lines);
    }
    proxy.get("https://SECRET:SECRET@www.shop.test:1/SECRET?SECRET", &lines);
    assert_contains(&requests.recv().unwrap(), "?key=SECRET");

    let refusal: serde_json::Value =
        serde_json::from_str(&proxy.logged("secure-from-insecure")).unwrap();
    assert_eq!(refusal["jar"], "alice");
    assert_eq!(refusal["host"], "www.shop.test");
    assert_eq!(refusal["cookie"], "sid");
    assert_contains(refusal["message"].as_str().unwrap(), "over plain HTTP. (§5.7 step 13)");
    let log = proxy.log();
    assert_eq!(log.matches("secure-from-insecure").count(), 1);
    assert_lacks(&log, "SECRET");
    assert!(log.lines().all(|line| line.starts_with('{')), "{log}");
}
