//! Reusing connections to origins, and when not to.

use std::net::Shutdown;
use std::sync::Mutex;
use std::sync::mpsc::channel;
use std::time::Duration;

use crate::support::{Jarkeeper, Origin, TIMEOUT, Wire, at_once};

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
        // The first connection earns trust with two responses, then reads a request and hangs up.
        let origin = Origin::http(move |wire, number| {
            for _ in 0..2 {
                let request = wire.message()?;
                seen.send(request.body.clone()).unwrap();
                Origin::reply(wire, number, &request);
            }
            seen.send(wire.message()?.body).unwrap();
            Ok(())
        });
        let proxy = Jarkeeper::start(&[]);
        let mut wire = proxy.connect();
        for _ in 0..2 {
            wire.get(&origin.url(), &[]);
        }
        wire.send_head(
            &format!("{method} {} HTTP/1.1", origin.url()),
            &[&format!("Content-Length: {}", body.len())],
        );
        wire.send(body);
        assert_eq!(wire.message().unwrap().status(), status, "{method}");
        let bodies: Vec<_> = requests.try_iter().skip(2).collect();
        assert_eq!(bodies.len(), arrivals, "{method}");
        assert!(bodies.iter().all(|arrived| arrived == body), "{method}");
    }
}

#[test]
fn a_chunked_body_does_not_go_on_a_connection_that_has_fallen_back_to_http_1_0() {
    let origin = Origin::http(|wire, _| {
        loop {
            let body = wire.message()?.body;
            let headers = format!("Connection: keep-alive\r\nContent-Length: {}", body.len());
            wire.send(format!("HTTP/1.0 200 OK\r\n{headers}\r\n\r\n{body}"));
        }
    });
    let proxy = Jarkeeper::start(&[]);
    let mut wire = proxy.connect();
    // A connection that has served two requests is trusted with a POST.
    for _ in 0..2 {
        wire.request(&format!("GET {} HTTP/1.1", origin.url()), &[]);
    }
    wire.send_head(&format!("POST {} HTTP/1.1", origin.url()), &["Transfer-Encoding: chunked"]);
    wire.send("5\r\norder\r\n0\r\n\r\n");
    assert_eq!(wire.message().unwrap().body, "order");
}

#[test]
fn a_retried_request_has_the_very_head_of_its_first_attempt() {
    let (seen, heads) = channel();
    let origin = Origin::http(move |wire, number| {
        let request = wire.message()?;
        seen.send(request.head.clone()).unwrap();
        Origin::reply(wire, number, &request);
        seen.send(wire.message()?.head).unwrap();
        Ok(())
    });
    let proxy = Jarkeeper::start(&[]);
    let mut wire = proxy.connect();
    wire.get(&origin.url(), &[]);
    let headers = ["x-ID: 1", "Keep-Alive: 5", "ACCEPT: */*", "Cookie: a=1", "X-Empty:"];
    let response = wire.request(&format!("GET {}?a=<é> HTTP/1.1", origin.url()), &headers);
    assert_eq!(response.status(), 200);

    let expected = format!(
        "GET /?a=<é> HTTP/1.1\nHost: {}\nx-ID: 1\nACCEPT: */*\nCookie: a=1\nX-Empty:\n",
        origin.authority()
    );
    assert_eq!(heads.try_iter().skip(1).collect::<Vec<_>>(), [expected.clone(), expected]);
}

#[test]
fn a_client_that_reuses_its_connection_sees_an_idle_one_close_as_it_would_direct() {
    for lingers in [false, true] {
        let origin = Origin::http(move |wire, number| {
            for _ in 0..2 {
                let request = wire.message()?;
                Origin::reply(wire, number, &request);
            }
            wire.tcp.peek(&mut [0])?;
            if lingers {
                wire.tcp.shutdown(Shutdown::Write)?;
                wire.rest()?;
            }
            Ok(())
        });
        let proxy = Jarkeeper::start(&[]);
        let mut wire = proxy.connect();
        for _ in 0..2 {
            wire.get(&origin.url(), &[]);
        }
        assert!(wire.post(&origin.url(), "").is_err());
        assert_eq!(origin.connections(), 1);
        proxy.logged("closed a kept-alive connection just as the request went out");
    }
}

#[test]
fn a_device_that_closes_after_each_response_loses_no_post() {
    // The device closes at the worst moment: when the next request has come.
    let origin = Origin::http(|wire, number| {
        let request = wire.message()?;
        Origin::reply(wire, number, &request);
        wire.line()?;
        Ok(())
    });
    let proxy = Jarkeeper::start(&[]);
    let mut wire = proxy.connect();
    for _ in 0..40 {
        assert_eq!(wire.post(&origin.url(), "x").unwrap().status(), 200);
    }
}

#[test]
fn a_device_that_serves_one_connection_at_a_time_is_not_starved() {
    let proxy = Jarkeeper::start(&[]);
    let origin = Origin::one_at_a_time(Origin::echo);
    at_once(4, |_| {
        assert_eq!(proxy.get(&origin.url(), &[]).status(), 200);
        assert_eq!(proxy.connect().post(&origin.url(), "x").unwrap().status(), 200);
    });
    let mut direct = Wire::connect(([127, 0, 0, 1], origin.port).into());
    assert_eq!(direct.request("GET / HTTP/1.1", &[]).status(), 200);
}

#[test]
fn either_side_or_a_site_rule_can_prevent_reuse() {
    for (request_header, response_header, rule, connections) in [
        ("A: 1", "Keep-Alive: timeout=60", "", 1),
        ("A: 1", "Keep-Alive: timeout=0", "", 3),
        ("Connection: close", "A: 1", "", 3),
        ("A: 1", "A: 1", "reuse_connections = false", 3),
    ] {
        let origin = Origin::http(move |wire, _| {
            loop {
                wire.message()?;
                wire.send_head("HTTP/1.1 204 No Content", &[response_header]);
            }
        });
        let proxy = Jarkeeper::with_settings(&format!("[[site]]\nhost = '*'\n{rule}"));
        for _ in 0..3 {
            assert_eq!(proxy.get(&origin.url(), &[request_header]).status(), 204);
        }
        assert_eq!(origin.connections(), connections, "{request_header} {response_header} {rule}");
    }
}

#[test]
fn a_site_rule_can_cap_the_connections() {
    let origin = Origin::http(|wire, number| {
        loop {
            let request = wire.message()?;
            if request.head.contains("/endless") {
                wire.send_head("HTTP/1.1 200 OK", &[]);
            } else {
                Origin::reply(wire, number, &request);
            }
        }
    });
    let settings = "response_timeout = '2s'\n[[site]]\nhost = '*'\nmax_connections = 1";
    let proxy = Jarkeeper::with_settings(settings);
    at_once(8, |_| assert_eq!(proxy.get(&origin.url(), &[]).header("x-connection"), "1"));
    let mut endless = proxy.connect();
    endless.send_head(&format!("GET {}endless HTTP/1.1", origin.url()), &[]);
    endless.head().unwrap();
    proxy.get(&origin.url(), &[]).assert_failure(
        503,
        "connection_limit_reached",
        "max_connections",
    );
}

#[test]
fn an_early_refusal_of_an_upload_reaches_a_client_that_writes_first() {
    let body = "x".repeat(8 << 20);
    let proxy = Jarkeeper::start(&[]);
    for (hangs_up, uploads) in [(true, 10), (false, 1)] {
        let origin = Origin::http(move |wire, _| {
            wire.head()?;
            wire.send("HTTP/1.1 413 Too Large\r\nContent-Length: 2\r\n\r\nno");
            if !hangs_up {
                // The origin neither reads nor closes.
                std::thread::park_timeout(TIMEOUT);
            }
            Ok(())
        });
        for _ in 0..uploads {
            assert_eq!(proxy.connect().post(&origin.url(), &body).unwrap().body, "no");
        }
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
        let proxy = Jarkeeper::start(&[]);
        let origin = Origin::http(Origin::echo);
        let origin_connection = |wire: &mut Wire, headers: &[&str]| {
            wire.get(&origin.url(), headers).header("x-connection")
        };
        let mut owner = proxy.connect();
        let mut other = proxy.connect();
        let private = origin_connection(&mut owner, &[&format!("Authorization: {scheme} abc")]);
        for _ in 0..5 {
            assert_ne!(origin_connection(&mut other, &[]), private);
            assert_ne!(origin_connection(&mut owner, &["X-Cookie-Jar: someone else"]), private);
            assert_eq!(origin_connection(&mut owner, &[]), private);
        }
        drop(owner);
        assert_ne!(origin_connection(&mut proxy.connect(), &[]), private);
    }
}

#[test]
fn a_connection_serves_only_the_name_that_it_was_verified_as() {
    let proxy = Jarkeeper::start(&[]);
    let origin = Origin::https(Origin::echo);
    let get = |host| proxy.get(&format!("https://{host}:{}/", origin.port), &[]);
    assert_ne!(
        get("a.shop.test").header("x-connection"),
        get("b.shop.test").header("x-connection")
    );
    assert_eq!(get("other.test").status(), 502);
}

#[test]
fn a_server_that_is_slow_to_accept_is_not_taken_for_starved() {
    let backlog = Mutex::new(());
    let origin = Origin::http(move |wire, number| {
        // The pause is the input here: the last of 16 connections waits longer than a starved one.
        let first_in_line = backlog.lock();
        std::thread::sleep(Duration::from_millis(20));
        drop(first_in_line);
        Origin::echo(wire, number)
    });
    let proxy = Jarkeeper::start(&[]);
    at_once(16, |_| {
        let mut wire = proxy.connect();
        for _ in 0..300 {
            wire.get(&origin.url(), &[]).echo();
        }
    });
    assert!(origin.connections() < 100, "{}", origin.connections());
}
