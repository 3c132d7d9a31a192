//! Whose jar a request gets.

use std::sync::Arc;

use crate::support::{Jarkeeper, Origin, Wire};

/// Starts a proxy for alice and bob, whose passwords are `pw-a` and `pw-b`.
fn with_users(flags: &[&str]) -> Jarkeeper {
    let dir = Arc::new(tempfile::tempdir().unwrap());
    let [a, b] = ["pw-a", "pw-b"].map(|password| bcrypt::hash(password, 4).unwrap());
    std::fs::write(dir.path().join("users"), format!("\u{feff}alice:{a}\r\nbob:{b}\r\n")).unwrap();
    Jarkeeper::start_in(dir, &[&["--users", "users"], flags].concat())
}

#[test]
fn a_header_picks_a_jar_inside_the_callers_own() {
    let proxy = Jarkeeper::start(&[]);
    let origin = Origin::http(Origin::echo);
    let [alice, default] = ["alice:x", "default:"].map(Jarkeeper::login);
    let callers: [&[&str]; 4] =
        [&[], &[&alice], &[&alice, "X-Cookie-Jar: work"], &["X-Cookie-Jar: work"]];
    for (number, caller) in callers.iter().enumerate() {
        let set = format!("X-Set: n={number}");
        assert_eq!(proxy.cookies(&origin.url(), &[caller, &[&*set][..]].concat()), "");
    }
    for (number, caller) in callers.iter().enumerate() {
        assert_eq!(proxy.cookies(&origin.url(), caller), format!("n={number}"), "{caller:?}");
    }
    assert_eq!(proxy.cookies(&origin.url(), &[&default]), "n=0");

    let mut tunnel = proxy.tunnel(&origin.authority(), callers[2]);
    let seen = tunnel.request("GET / HTTP/1.1", &[&default]).echo();
    assert_eq!(seen.header("cookie"), "n=2");
    assert_eq!(seen.header("proxy-authorization"), "");
    let seen = tunnel.request("GET / HTTP/1.1", &["X-Cookie-Jar: alice"]).echo();
    assert_eq!(seen.header("cookie"), "");
    assert_eq!(seen.header("x-cookie-jar"), "");
}

#[test]
fn each_request_on_one_connection_is_judged_by_its_own_credentials_and_host() {
    let proxy = with_users(&[]);
    let origin = Origin::http(Origin::echo);
    let here = format!("GET {} HTTP/1.1", origin.url());
    let elsewhere = here.replace(&origin.authority(), &format!("localhost:{}", origin.port));
    let [alice, bob, guess] = ["alice:pw-a", "bob:pw-b", "alice:pw-b"].map(Jarkeeper::login);
    let mut wire = proxy.connect();
    wire.request(&here, &[&alice, "X-Set: who=alice"]);

    assert_eq!(wire.request(&here, &[&alice]).echo().header("cookie"), "who=alice");
    assert_eq!(wire.request(&elsewhere, &[&alice]).echo().header("cookie"), "");
    assert_eq!(wire.request(&here, &[&alice, "X-Cookie-Jar: work"]).echo().header("cookie"), "");
    assert_eq!(wire.request(&here, &[&alice]).echo().header("cookie"), "who=alice");
    assert_eq!(wire.request(&here, &[]).status(), 407);
    assert_eq!(wire.request(&here, &[&bob]).echo().header("cookie"), "");
    assert_eq!(wire.request(&here, &[&guess]).status(), 407);
}

#[test]
fn a_bad_name_is_a_400() {
    let proxy = Jarkeeper::start(&[]);
    let origin = Origin::http(Origin::echo);
    let logins = ["a/b:x", ":x", "a\tb:x", &("a".repeat(129) + ":x")].map(Jarkeeper::login);
    for header in logins.iter().map(String::as_str).chain(["X-Cookie-Jar: ../a", "X-Cookie-Jar:"]) {
        proxy.get(&origin.url(), &[header]).assert_failure(400, "http_request_error", "a jar name");
    }
    for headers in [&["Proxy-Authorization: Basic !"][..], &["X-Cookie-Jar: a", "X-Cookie-Jar: b"]]
    {
        proxy.get(&origin.url(), headers).assert_failure(400, "http_request_error", "Send one");
    }
    assert_eq!(origin.connections(), 0);
}

#[test]
fn a_challenge_leaves_the_connection_open() {
    let proxy = Jarkeeper::start(&["--jar-by", "user"]);
    let origin = Origin::http(Origin::echo);
    let mut wire = proxy.connect();
    let connect = format!("CONNECT {} HTTP/1.1", origin.authority());
    wire.send_head(&format!("POST {} HTTP/1.1", origin.url()), &["Content-Length: 1000000"]);
    wire.send("x".repeat(1_000_000));
    for challenge in
        [wire.message().unwrap(), wire.request(&connect, &["Proxy-Authorization: NTLM x"])]
    {
        challenge.assert_failure(407, "http_request_denied", "user name and password");
        assert!(challenge.header("proxy-authenticate").starts_with("Basic realm="));
    }
    assert_eq!(wire.request(&connect, &[&Jarkeeper::login("alice:")]).status(), 200);
    assert_eq!(wire.request("GET / HTTP/1.1", &[]).status(), 200);
}

#[test]
fn with_users_nobody_reaches_anothers_jar() {
    let proxy = with_users(&[]);
    let origin = Origin::http(Origin::echo);
    let [alice, bob] = ["alice:pw-a", "bob:pw-b"].map(Jarkeeper::login);
    proxy.get(&origin.url(), &[&alice, "X-Set: sid=alice"]);
    assert_eq!(proxy.cookies(&origin.url(), &[&alice]), "sid=alice");
    assert_eq!(proxy.cookies(&origin.url(), &[&bob, "X-Cookie-Jar: alice"]), "");
    for wrong in ["alice:pw-b", "alice:", "Alice:pw-a", "carol:pw-a"].map(Jarkeeper::login) {
        proxy.get(&origin.url(), &[&wrong]).assert_failure(407, "http_request_denied", "wrong");
    }
    assert_eq!(proxy.get(&origin.url(), &["X-Cookie-Jar: alice"]).status(), 407);
    for page in ["/healthz", "/readyz", "/ca.pem"] {
        assert_eq!(proxy.get(page, &[]).status(), 200, "{page}");
    }
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs all of 127.0.0.0/8")]
fn by_address_the_password_admits_and_the_address_names() {
    let origin = Origin::http(Origin::echo);
    let [alice, bob] = ["alice:pw-a", "bob:pw-b"].map(Jarkeeper::login);
    let flags = ["--jar-by", "ip"];
    for (proxy, anonymous) in [(Jarkeeper::start(&flags), 200), (with_users(&flags), 407)] {
        let get_from = |source, headers: &[&str]| {
            Wire::connect_from(source, proxy.address).get(&origin.url(), headers)
        };
        get_from("127.0.0.2", &[&alice, "X-Set: device=2"]);
        assert_eq!(get_from("127.0.0.2", &[&bob]).echo().header("cookie"), "device=2");
        assert_eq!(get_from("127.0.0.3", &[&alice]).echo().header("cookie"), "");
        let seen = get_from("127.0.0.3", &[&alice, "X-Cookie-Jar: 127.0.0.2"]).echo();
        assert_eq!(seen.header("cookie"), "");
        assert_eq!(get_from("127.0.0.2", &[]).status(), anonymous);
    }
}
