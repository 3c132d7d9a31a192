//! The main job: a session that lasts, and stays its owner's.

use std::os::unix::fs::PermissionsExt;
use std::sync::mpsc::channel;
use std::sync::{Arc, Barrier};

use crate::support::{Jarkeeper, Message, Origin, eventually};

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
        assert_eq!(
            [cookies(&proxy, "alice"), cookies(&proxy, "bob"), proxy.ca()],
            ["sid=42", "", &ca]
        );
    }
}

#[test]
fn a_kill_as_soon_as_the_head_arrives_loses_nothing() {
    let origin = Origin::http(Origin::echo);
    let mut proxy = Jarkeeper::start(&[]);
    for round in 0..10 {
        let mut wire = proxy.connect();
        wire.send_head(&format!("GET {} HTTP/1.1", origin.url()), &[&format!("X-Set: n={round}")]);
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
    crate::support::command(dir.path());
    let start = || Jarkeeper::start_in(dir.clone(), &[]);
    let proxies =
        std::thread::scope(|s| [s.spawn(start), s.spawn(start)].map(|t| t.join().unwrap()));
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
    let mode = |file| sqlite.state(file).metadata().unwrap().permissions().mode() & 0o777;
    let files = ["", "ca.pem", "ca-key.pem", "jars.sqlite", "jars.sqlite-wal"];
    assert_eq!(files.map(mode), [0o700, 0o644, 0o600, 0o600, 0o600]);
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

/// An origin that holds each request between two meetings at the barrier.
fn held_origin() -> (Origin, Arc<Barrier>) {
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
    let (origin, barrier) = held_origin();
    let mut wire = proxy.connect();
    wire.send_head(&format!("GET {} HTTP/1.1", origin.url()), &["X-Set: a=rotated"]);
    barrier.wait();
    socket2::SockRef::from(&wire.tcp).set_linger(Some(Default::default())).unwrap();
    drop(wire);
    barrier.wait();
    let other = Origin::http(Origin::echo);
    eventually("the cookie", || (proxy.cookies(&other.url(), &[]) == "a=rotated").then_some(()));
}

#[test]
fn sigterm_finishes_the_request_in_hand() {
    let mut proxy = Jarkeeper::start(&[]);
    let (origin, barrier) = held_origin();
    let mut idle = proxy.connect();
    let mut busy = proxy.connect();
    idle.request("GET /healthz HTTP/1.1", &[]);
    busy.send_head(&format!("GET {} HTTP/1.1", origin.url()), &["X-Set: a=last"]);
    barrier.wait();
    proxy.terminate();
    assert_eq!(idle.rest().unwrap(), "");
    barrier.wait();
    assert_eq!(busy.message().unwrap().status(), 200);
    assert!(proxy.exit_status().success() && !proxy.log().contains("WARN"));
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
        assert_eq!(proxy.cookies(&origin.url(), &["Cookie: a=own;", "Cookie: c=own"]), expected);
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
    assert!(requests.recv().unwrap().contains("?key=SECRET"));

    let refusal: serde_json::Value =
        serde_json::from_str(&proxy.logged("secure-from-insecure")).unwrap();
    assert_eq!(
        [&refusal["jar"], &refusal["host"], &refusal["cookie"]],
        ["alice", "www.shop.test", "sid"]
    );
    assert!(refusal["message"].as_str().unwrap().contains("over plain HTTP. (§5.7 step 13)"));
    let log = proxy.log();
    assert_eq!(log.matches("secure-from-insecure").count(), 1);
    assert!(!log.contains("SECRET") && log.lines().all(|line| line.starts_with('{')), "{log}");
}
