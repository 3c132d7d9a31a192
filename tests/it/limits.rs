//! Limits, rules for destinations, and faults that the proxy must outlive.

use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::mpsc;

use rustix::process::{Resource, Rlimit, prlimit};
use socket2::{Domain, Socket, Type};

use crate::support::{Cli, Jarkeeper, Origin, Wire, eventually};

fn from(source: [u8; 4], to: SocketAddr) -> Wire {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.bind(&SocketAddr::from((source, 0)).into()).unwrap();
    socket.connect(&to.into()).unwrap();
    Wire::new(socket.into())
}

fn is_closed(wire: &mut Wire) -> bool {
    !wire
        .io
        .read_to_end(&mut Vec::new())
        .is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock)
}

#[test]
fn connections_are_limited_in_all_and_for_each_client_tunnels_included() {
    let proxy = Jarkeeper::start(&["--max-connections=3", "--max-connections-per-client=2"]);
    let origin = Origin::https(Origin::echo);
    let ask = |wire: &mut Wire| wire.request("GET /healthz HTTP/1.1", &[]);
    let mut held = [
        proxy.connect(),
        proxy.tls_tunnel(&origin.authority(), "www.shop.test", &[]),
        from([127, 0, 0, 2], proxy.address),
    ];
    assert_eq!(held.each_mut().map(|wire| ask(wire).status()), [200; 3]);
    ask(&mut from([127, 0, 0, 3], proxy.address)).assert_failure(
        503,
        "connection_limit_reached",
        "--max-connections",
    );

    let [_first, tunnel, other] = held;
    drop(other);
    let refusal = eventually("a seat", || {
        Some(ask(&mut proxy.connect())).filter(|answer| answer.status() != 503)
    });
    refusal.assert_failure(429, "connection_limit_reached", "--max-connections-per-client");
    drop(tunnel);
    eventually("the tunnel's seat", || (ask(&mut proxy.connect()).status() == 200).then_some(()));
}

#[test]
fn a_client_that_trickles_or_idles_is_let_go_but_a_slow_origin_is_waited_for() {
    let (release, released) = mpsc::channel::<()>();
    let released = std::sync::Mutex::new(released);
    let origin = Origin::http(move |wire, number| {
        let request = wire.message()?;
        released.lock().unwrap().recv().ok();
        Origin::reply(wire, number, &request);
        Ok(())
    });
    let proxy = Jarkeeper::start(&["--head-timeout=500ms", "--idle-timeout=2s"]);
    let mut patient = proxy.connect();
    patient.send_head(&format!("GET {} HTTP/1.1", origin.url()), &[]);

    let mut trickler = proxy.connect();
    trickler.send("GET /healthz HTTP/1.1\r\nX: ");
    trickler.tcp.set_read_timeout(Some(std::time::Duration::from_millis(50))).unwrap();
    let refusal = eventually("a refusal", || {
        trickler.send("x");
        trickler.message().ok()
    });
    refusal.assert_failure(408, "http_request_error", "--head-timeout");

    let mut idler = proxy.connect();
    let mut shaker = proxy.tunnel("www.shop.test:443", &[]);
    let mut http2 = proxy.connect();
    idler.request("GET /healthz HTTP/1.1", &[]);
    let mut half = proxy.connect();
    half.send("PRI * HTTP/2.0\r\n");
    shaker.send(b"\x16\x03\x01\x02\x00");
    http2.send(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0");
    assert!([idler, shaker, half, proxy.connect()].iter_mut().all(is_closed));
    proxy.logged("handshake took longer than --head-timeout");
    while frame(&mut http2.tcp).unwrap()[3] != GOAWAY {}

    drop(release);
    assert_eq!(patient.message().unwrap().status(), 200);
}

const GOAWAY: u8 = 7;

/// The head of the next HTTP/2 frame, and its payload after that.
fn frame(tcp: &mut TcpStream) -> std::io::Result<Vec<u8>> {
    let mut frame = vec![0; 9];
    tcp.read_exact(&mut frame)?;
    let length = u32::from_be_bytes([0, frame[0], frame[1], frame[2]]);
    tcp.take(length.into()).read_to_end(&mut frame).map(|_| frame)
}

#[test]
fn http2_streams_that_are_opened_and_reset_reach_the_origin_only_so_far() {
    let proxy = Jarkeeper::start(&[]);
    let origin = Origin::http(|wire, _| wire.rest().map(drop));
    let mut tcp = proxy.connect().tcp;
    tcp.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0").unwrap();
    let settings = frame(&mut tcp).unwrap();
    assert!(
        settings[9..].chunks(6).any(|setting| setting == [0, 3, 0, 0, 0, 200]),
        "200 streams at once"
    );

    // GET, http, / and the authority, in HPACK.
    let block =
        [&[0x82, 0x86, 0x84, 0x01, origin.authority().len() as u8], origin.authority().as_bytes()]
            .concat();
    let mut send = |kind: u8, flags: u8, stream: u32, payload: &[u8]| {
        tcp.write_all(
            &[&[0, 0, payload.len() as u8, kind, flags], &stream.to_be_bytes()[..], payload]
                .concat(),
        )
        .unwrap();
    };
    for batch in 0..5 {
        let streams = (batch * 100..(batch + 1) * 100).map(|number| number * 2 + 1);
        streams.clone().for_each(|stream| send(1, 5, stream, &block));
        eventually("the origin", || {
            (origin.connections() >= 400.min(batch as usize * 100 + 100)).then_some(())
        });
        streams.filter(|_| batch < 4).for_each(|stream| send(3, 0, stream, &[0, 0, 0, 8]));
    }
    proxy.logged("cancelled too many requests");
    assert!(origin.connections() <= 402, "{}", origin.connections());
}

#[test]
fn each_tunnel_on_an_http2_connection_counts() {
    let proxy = Jarkeeper::start(&["--max-connections=2"]);
    let mut tcp = proxy.connect().tcp;
    tcp.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0").unwrap();
    for stream in [1, 3] {
        tcp.write_all(
            &[&[0, 0, 19, 1, 4, 0, 0, 0, stream][..], b"\x02\x07CONNECT\x01\x08a.test:1"].concat(),
        )
        .unwrap();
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
            if name == "stalls" { wire.rest().map(drop) } else { Ok(()) }
        });
        let mut wire = proxy.connect();
        wire.send_head(&format!("GET {} HTTP/1.1", origin.url()), &[]);
        assert!(wire.message().is_err());
        proxy.logged(words);
    }
    assert_eq!(proxy.cookies(&echo.url(), &[]), "stalls=1; resets=1");

    // A client that does not read frees the origin too.
    let (sender, ended) = mpsc::channel();
    let endless = Origin::http(move |wire, _| {
        wire.message().and_then(|_| wire.tcp.write_all(b"HTTP/1.1 200 OK\r\n\r\n"))?;
        sender.send(std::io::copy(&mut std::io::repeat(0), &mut wire.tcp).is_err()).ok();
        Ok(())
    });
    let mut deaf = proxy.connect();
    deaf.send_head(&format!("GET {} HTTP/1.1", endless.url()), &[]);
    assert_eq!(ended.recv_timeout(crate::support::PATIENCE), Ok(true));
}

#[test]
fn guessing_stops_for_that_address_and_user_alone() {
    let cli = Cli::new();
    let origin = Origin::http(Origin::echo);
    fs::write(cli.path("users"), format!("a:{0}\nb:{0}", bcrypt::hash("right", 4).unwrap()))
        .unwrap();
    let proxy = Jarkeeper::start_in(cli.0, &["--users", "users"]);
    let status = |source, login: &str| {
        from([127, 0, 0, source], proxy.address)
            .request(&format!("GET {} HTTP/1.1", origin.url()), &[&Jarkeeper::login(login)])
            .status()
    };
    assert_eq!([(); 10].map(|()| status(1, "a:wrong")), [407; 10]);
    assert_eq!(
        [status(1, "a:wrong"), status(1, "a:right"), status(1, "b:right"), status(2, "a:right")],
        [429, 429, 200, 200]
    );
}

#[test]
fn a_caller_has_only_so_many_jars() {
    let proxy = Jarkeeper::start(&["--max-jars-per-caller=2"]);
    let origin = Origin::http(Origin::echo);
    let get = |user: &str, jar: &str| {
        proxy.get(
            &origin.url(),
            &[
                &Jarkeeper::login(&format!("{user}:x")),
                &format!("X-Cookie-Jar: {jar}"),
                "X-Set: a=1",
            ],
        )
    };
    assert_eq!(
        [get("a", "1"), get("a", "2"), get("a", "1"), get("b", "3")].map(|answer| answer.status()),
        [200; 4]
    );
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
    assert_eq!(
        [proxy.cookies(&origin.url(), &["X-Set: b=1"]), proxy.cookies(&origin.url(), &[])],
        ["a=1", "a=1; b=1"]
    );
}

#[test]
fn with_no_file_descriptor_left_it_says_so_and_goes_on() {
    let proxy = Jarkeeper::start(&[]);
    let origin = Origin::http(Origin::echo);
    let other = Origin::http(Origin::echo);
    let mut wire = proxy.connect();
    let mut get =
        |url: String, headers: &[&str]| wire.request(&format!("GET {url} HTTP/1.1"), headers);
    get(origin.url(), &["X-Set: a=1"]);
    let maximum = rustix::process::getrlimit(Resource::Nofile).maximum;
    let before =
        prlimit(Some(proxy.pid()), Resource::Nofile, Rlimit { current: Some(3), maximum }).unwrap();

    get(other.url(), &[]).assert_failure(503, "proxy_internal_error", "no file descriptor left");
    assert_eq!(get(origin.url(), &["X-Set: b=1"]).status(), 200);
    let mut waiting = proxy.connect();
    proxy.logged("cannot accept a connection: Too many open files");
    prlimit(Some(proxy.pid()), Resource::Nofile, before).unwrap();
    assert_eq!(
        waiting.request(&format!("GET {} HTTP/1.1", other.url()), &[]).echo().header("cookie"),
        "a=1; b=1"
    );
}
