//! Reusing connections to origins, and when not to.

use std::sync::mpsc::channel;

use crate::support::{Jarkeeper, Origin, Wire};

#[test]
fn a_stale_connection_is_retried_once_and_only_if_that_is_safe() {
    let large = "x".repeat(100_000);
    for (method, body, status, arrivals) in [
        ("GET", "", 200, 2),
        ("PUT", "small", 200, 2),
        ("PUT", &*large, 502, 1),
        ("POST", "", 502, 1),
        ("PATCH", "x", 502, 1),
    ] {
        let (seen, requests) = channel();
        // Each connection answers once, then reads a request and hangs up.
        let origin = Origin::http(move |wire, number| {
            let request = wire.message()?;
            seen.send(request.body.clone()).unwrap();
            Origin::reply(wire, number, &request);
            wire.message().map(|request| seen.send(request.body).unwrap())
        });
        let proxy = Jarkeeper::start(&[]);
        let mut wire = proxy.connect();
        wire.request(&format!("GET {} HTTP/1.1", origin.url()), &[]);
        wire.send_head(
            &format!("{method} {} HTTP/1.1", origin.url()),
            &[&format!("Content-Length: {}", body.len())],
        );
        wire.send(body);
        assert_eq!(wire.message().unwrap().status(), status, "{method}");
        assert!(requests.try_iter().skip(1).eq(vec![body; arrivals]), "{method}");
    }
}

#[test]
fn a_fresh_connection_that_fails_is_not_retried() {
    let origin = Origin::canned("");
    assert_eq!(Jarkeeper::start(&[]).get(&origin.url(), &[]).status(), 502);
    assert_eq!(origin.connections(), 1);
}

#[test]
fn a_connection_that_carried_ntlm_serves_that_client_alone() {
    for scheme in ["NTLM", "negotiate"] {
        let (proxy, origin) = (Jarkeeper::start(&[]), Origin::http(Origin::echo));
        let start = format!("GET {} HTTP/1.1", origin.url());
        let via = |wire: &mut Wire, headers: &[&str]| {
            wire.request(&start, headers).header("x-connection")
        };
        let (mut owner, mut other) = (proxy.connect(), proxy.connect());
        let private = via(&mut owner, &[&format!("Authorization: {scheme} abc")]);
        for _ in 0..5 {
            assert_ne!(via(&mut other, &[]), private);
            assert_ne!(via(&mut owner, &["X-Cookie-Jar: someone else"]), private);
            assert_eq!(via(&mut owner, &[]), private);
        }
        drop(owner);
        assert_ne!(via(&mut proxy.connect(), &[]), private);
    }
}

#[test]
fn a_connection_serves_only_the_name_that_it_was_verified_as() {
    let (proxy, origin) = (Jarkeeper::start(&[]), Origin::https(Origin::echo));
    let via = |host| proxy.get(&format!("https://{host}:{}/", origin.port), &[]);
    assert_ne!(
        via("a.shop.test").header("x-connection"),
        via("b.shop.test").header("x-connection")
    );
    assert_eq!(via("other.test").status(), 502);
}
