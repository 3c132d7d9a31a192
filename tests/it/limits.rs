//! Limits, rules for destinations, and faults that the proxy must outlive.

use std::io::{ErrorKind, Read, Write};
use std::sync::mpsc;

use rustix::process::{Resource, Rlimit, prlimit};

use crate::support::frame::{
    self, CANCEL, END_HEADERS, END_STREAM, Frame, GOAWAY, HEADERS, RST_STREAM,
};
use crate::support::{
    Cli, Jarkeeper, Message, Origin, Signal, TIMEOUT, Wire, eventually, wait_until,
};

/// True if the peer closes or resets the connection before the read times out.
fn is_closed(wire: &mut Wire) -> bool {
    match wire.io.read_to_end(&mut Vec::new()) {
        Ok(_) => true,
        Err(error) => error.kind() != ErrorKind::WouldBlock,
    }
}

fn get_health(wire: &mut Wire) -> Message {
    wire.get("/healthz", &[])
}

#[test]
fn connections_are_limited_in_all_and_for_each_client_tunnels_included() {
    let proxy = Jarkeeper::start(&["--max-connections=3", "--max-connections-per-client=2"]);
    let origin = Origin::https(Origin::echo);
    let mut plain = proxy.connect();
    let mut tunnel = proxy.tls_tunnel(&origin.authority(), "www.shop.test", &[]);
    let mut other_client = Wire::connect_from("127.0.0.2", proxy.address);
    assert_eq!(get_health(&mut plain).status(), 200);
    assert_eq!(get_health(&mut tunnel).status(), 200);
    assert_eq!(get_health(&mut other_client).status(), 200);
    let refusal = get_health(&mut Wire::connect_from("127.0.0.3", proxy.address));
    refusal.assert_failure(503, "connection_limit_reached", "--max-connections");

    drop(other_client);
    let refusal = eventually("room for a connection", || {
        let response = get_health(&mut proxy.connect());
        (response.status() != 503).then_some(response)
    });
    refusal.assert_failure(429, "connection_limit_reached", "--max-connections-per-client");
    drop(tunnel);
    wait_until("the tunnel to be counted out", || get_health(&mut proxy.connect()).status() == 200);
}

#[test]
fn a_client_that_trickles_or_idles_is_let_go_but_a_slow_origin_is_waited_for() {
    let may_respond = Signal::default();
    let respond = may_respond.clone();
    let origin = Origin::http(move |wire, number| {
        let request = wire.message()?;
        respond.wait();
        Origin::reply(wire, number, &request);
        Ok(())
    });
    let proxy = Jarkeeper::start(&["--head-timeout=500ms", "--idle-timeout=2s"]);
    let mut waiting = proxy.connect();
    waiting.send_get(&origin.url(), &[]);

    let mut trickler = proxy.connect();
    trickler.send("GET /healthz HTTP/1.1\r\nX: ");
    trickler.tcp.set_read_timeout(Some(std::time::Duration::from_millis(50))).unwrap();
    let refusal = eventually("a refusal", || {
        trickler.send("x");
        trickler.message().ok()
    });
    refusal.assert_failure(408, "http_request_error", "--head-timeout");

    let mut idle = proxy.connect();
    let mut half_handshake = proxy.tunnel("www.shop.test:443", &[]);
    let mut idle_http2 = proxy.connect();
    get_health(&mut idle);
    let mut half_preface = proxy.connect();
    half_preface.send("PRI * HTTP/2.0\r\n");
    half_handshake.send(b"\x16\x03\x01\x02\x00");
    idle_http2.send(frame::client_greeting());
    let mut silent = proxy.connect();
    assert!(is_closed(&mut idle));
    assert!(is_closed(&mut half_handshake));
    assert!(is_closed(&mut half_preface));
    assert!(is_closed(&mut silent));
    proxy.logged("handshake took longer than --head-timeout");
    while Frame::read(&mut idle_http2.tcp).unwrap().kind != GOAWAY {}

    may_respond.give();
    assert_eq!(waiting.message().unwrap().status(), 200);
}

#[test]
fn http2_streams_that_are_opened_and_reset_reach_the_origin_only_so_far() {
    let proxy = Jarkeeper::start(&[]);
    let origin = Origin::silent();
    let mut tcp = proxy.connect().tcp;
    tcp.write_all(&frame::client_greeting()).unwrap();
    let settings = Frame::read(&mut tcp).unwrap();
    let max_200_streams = [0, 3, 0, 0, 0, 200];
    assert!(settings.payload.chunks(6).any(|setting| setting == max_200_streams));

    // GET, http, / and the authority, in HPACK.
    let authority = origin.authority();
    let block = [&[0x82, 0x86, 0x84, 0x01, authority.len() as u8], authority.as_bytes()].concat();
    for batch in 0..5 {
        // A client's streams have odd numbers.
        let streams: Vec<u32> = (batch * 100..(batch + 1) * 100).map(|n| n * 2 + 1).collect();
        for &stream in &streams {
            let request = frame::encode(HEADERS, END_HEADERS | END_STREAM, stream, &block);
            tcp.write_all(&request).unwrap();
        }
        let expected = 400.min((batch as usize + 1) * 100);
        wait_until("the requests to reach the origin", || origin.connections() >= expected);
        if batch < 4 {
            for &stream in &streams {
                let reset = frame::encode(RST_STREAM, 0, stream, &CANCEL.to_be_bytes());
                tcp.write_all(&reset).unwrap();
            }
        }
    }
    proxy.logged("cancelled too many requests");
    assert!(origin.connections() <= 402, "{}", origin.connections());
}

#[test]
fn each_tunnel_on_an_http2_connection_counts() {
    let proxy = Jarkeeper::start(&["--max-connections=2"]);
    let mut tcp = proxy.connect().tcp;
    tcp.write_all(&frame::client_greeting()).unwrap();
    // CONNECT and the authority, in HPACK.
    let block = b"\x02\x07CONNECT\x01\x08a.test:1";
    for stream in [1, 3] {
        tcp.write_all(&frame::encode(HEADERS, END_HEADERS, stream, block)).unwrap();
    }
    proxy.logged("its limit of 2 connections");
}

#[test]
fn a_body_that_stalls_or_is_reset_is_cut_and_its_cookies_are_kept() {
    let proxy = Jarkeeper::start(&["--stall-timeout=300ms"]);
    let echo = Origin::http(Origin::echo);
    for (name, words) in
        [("stalls", "silent for longer than --stall-timeout"), ("resets", "error reading a body")]
    {
        let origin = Origin::http(move |wire, _| {
            wire.message()?;
            wire.send(format!(
                "HTTP/1.1 200 OK\r\nSet-Cookie: {name}=1\r\nContent-Length: 9\r\n\r\npart"
            ));
            if name == "stalls" {
                wire.wait_for_close()?;
            }
            Ok(())
        });
        let mut wire = proxy.connect();
        wire.send_get(&origin.url(), &[]);
        assert!(wire.message().is_err(), "{name}");
        proxy.logged(words);
    }
    assert_eq!(proxy.cookies(&echo.url(), &[]), "stalls=1; resets=1");

    // A client that does not read frees the origin too.
    let (sender, ended) = mpsc::channel();
    let endless = Origin::http(move |wire, _| {
        wire.message()?;
        wire.tcp.write_all(b"HTTP/1.1 200 OK\r\n\r\n")?;
        let written = std::io::copy(&mut std::io::repeat(0), &mut wire.tcp);
        sender.send(written.is_err()).ok();
        Ok(())
    });
    let mut not_reading = proxy.connect();
    not_reading.send_get(&endless.url(), &[]);
    assert_eq!(ended.recv_timeout(TIMEOUT), Ok(true));
}

#[test]
fn guessing_stops_for_that_address_and_user_alone() {
    let cli = Cli::new();
    let origin = Origin::http(Origin::echo);
    cli.write("users", format!("a:{0}\nb:{0}", bcrypt::hash("right", 4).unwrap()));
    let proxy = cli.serve(&["--users", "users"]);
    let status = |source, login: &str| {
        let mut wire = Wire::connect_from(source, proxy.address);
        wire.get(&origin.url(), &[&Jarkeeper::login(login)]).status()
    };
    for guess in 1..=10 {
        assert_eq!(status("127.0.0.1", "a:wrong"), 407, "guess {guess}");
    }
    assert_eq!(status("127.0.0.1", "a:wrong"), 429);
    assert_eq!(status("127.0.0.1", "a:right"), 429);
    assert_eq!(status("127.0.0.1", "b:right"), 200);
    assert_eq!(status("127.0.0.2", "a:right"), 200);
}

#[test]
fn a_caller_has_only_so_many_jars() {
    let proxy = Jarkeeper::start(&["--max-jars-per-caller=2"]);
    let origin = Origin::http(Origin::echo);
    let get = |user: &str, jar: &str| {
        let login = Jarkeeper::login(&format!("{user}:x"));
        proxy.get(&origin.url(), &[&login, &format!("X-Cookie-Jar: {jar}"), "X-Set: a=1"])
    };
    for (user, jar) in [("a", "1"), ("a", "2"), ("a", "1"), ("b", "3")] {
        assert_eq!(get(user, jar).status(), 200, "{user}/{jar}");
    }
    get("a", "3").assert_failure(429, "http_request_denied", "--max-jars-per-caller");
    proxy.cli().ok(&["clear", "--jar", "a/1"]);
    assert_eq!(get("a", "3").status(), 200);
}

#[test]
fn destinations_are_judged_by_the_address_that_a_name_leads_to() {
    let origin = Origin::on("127.0.0.2:0", None, Origin::echo);
    let rules = ["--allow-destination=127.0.0.0/30", "--deny-destination=127.0.0.1"];
    let proxy = Jarkeeper::start(
        &[&rules[..], &["--resolve=two.test=127.0.0.2,nine.test=127.0.0.9,*=127.0.0.1"]].concat(),
    );
    assert_eq!(proxy.get(&format!("http://two.test:{}/", origin.port), &[]).status(), 200);
    for (host, flag) in [
        ("one.test", "--deny-destination"),
        ("0x7f.1", "--deny-destination"),
        ("nine.test", "--allow-destination"),
    ] {
        proxy.get(&format!("http://{host}:{}/", origin.port), &[]).assert_failure(
            403,
            "destination_ip_prohibited",
            flag,
        );
        let connect = format!("CONNECT {host}:{} HTTP/1.1", origin.port);
        proxy.connect().request(&connect, &[]).assert_failure(
            403,
            "destination_ip_prohibited",
            flag,
        );
    }
}

#[test]
fn a_locked_database_is_a_503_until_it_is_free() {
    let proxy = Jarkeeper::start(&[]);
    let origin = Origin::http(Origin::echo);
    proxy.get(&origin.url(), &["X-Set: a=1"]);
    let outsider = rusqlite::Connection::open(proxy.state("jars.sqlite")).unwrap();
    outsider.execute_batch("BEGIN IMMEDIATE").unwrap();
    assert_eq!(proxy.cookies(&origin.url(), &[]), "a=1");
    proxy.get(&origin.url(), &["X-Set: a=2"]).assert_failure(
        503,
        "proxy_internal_error",
        "locked by another program",
    );
    drop(outsider);
    assert_eq!(proxy.cookies(&origin.url(), &["X-Set: b=1"]), "a=1");
    assert_eq!(proxy.cookies(&origin.url(), &[]), "a=1; b=1");
}

#[test]
fn with_no_file_descriptor_left_it_says_so_and_goes_on() {
    let proxy = Jarkeeper::start(&[]);
    let origin = Origin::http(Origin::echo);
    let other = Origin::http(Origin::echo);
    let mut wire = proxy.connect();
    wire.get(&origin.url(), &["X-Set: a=1"]);
    let maximum = rustix::process::getrlimit(Resource::Nofile).maximum;
    let before =
        prlimit(Some(proxy.pid()), Resource::Nofile, Rlimit { current: Some(3), maximum }).unwrap();

    let refusal = wire.get(&other.url(), &[]);
    refusal.assert_failure(503, "proxy_internal_error", "no file descriptor left");
    assert_eq!(wire.get(&origin.url(), &["X-Set: b=1"]).status(), 200);
    let mut waiting = proxy.connect();
    proxy.logged("cannot accept a connection: Too many open files");
    prlimit(Some(proxy.pid()), Resource::Nofile, before).unwrap();
    assert_eq!(waiting.get(&other.url(), &[]).echo().header("cookie"), "a=1; b=1");
}
