//! HTTP/1 messages on their way through.

use std::io::ErrorKind;
use std::net::Shutdown;
use std::sync::mpsc::channel;

use crate::support::{Jarkeeper, Origin, TIMEOUT};

#[test]
fn a_request_keeps_its_bytes_and_order_and_loses_only_this_hops_headers() {
    let proxy = Jarkeeper::start(&[]);
    let origin = Origin::http(Origin::echo);
    proxy.get(&origin.url(), &["X-Set: a=1"]);
    let headers = [
        "host: elsewhere.test",
        "Connection: Cookie, X-Hop, Upgrade",
        "Upgrade: h2c",
        "zED: 1",
        "HTTP2-Settings: AA",
        "X-Hop: 1",
        "Keep-Alive: 5",
        "TE: gzip",
        "aBC: 2",
    ];
    let authority = origin.authority();
    for (target, sent) in [("/./é//%7E?{x}", "/./é//%7E?{x}"), ("?q", "/?q"), ("", "/")] {
        let seen = proxy.get(&format!("http://me:pw@{authority}{target}"), &headers).echo();
        assert_eq!(
            seen.head,
            format!("GET {sent} HTTP/1.1\nhost: {authority}\nzED: 1\naBC: 2\nCookie: a=1\n")
        );
    }
}

#[test]
fn headers_keep_their_order_around_those_that_go() {
    let origin = Origin::canned(
        "HTTP/1.1 200 OK\r\nSet-Cookie: a=1\r\nA: 1\r\nKeep-Alive: 5\r\nB: 1\r\nB: 2\r\nC: 1\r\n\
         Content-Length: 0\r\n\r\n",
    );
    let head = Jarkeeper::start(&[]).get(&origin.url(), &[]).head;
    assert_eq!(head, "HTTP/1.1 200 OK\nA: 1\nB: 1\nB: 2\nC: 1\nContent-Length: 0\n");
}

#[test]
fn a_response_keeps_its_bytes_and_gains_no_header() {
    let origin = Origin::canned(
        "HTTP/1.0 299 Fine\r\nConnection: Set-Cookie, X-Hop\r\nSet-Cookie: a=1\r\nX-Hop: 1\r\n\
         x-ID: 1\r\nContent-Length: 2, 2\r\n\r\nok",
    );
    let proxy = Jarkeeper::start(&[]);
    let mut wire = proxy.connect();
    let response = wire.get(&origin.url(), &[]);
    assert_eq!(response.head, "HTTP/1.1 299 Fine\nx-ID: 1\nContent-Length: 2\n");
    assert_eq!(response.body, "ok");
    let next = wire.get(&Origin::http(Origin::echo).url(), &[]);
    assert_eq!(next.echo().header("cookie"), "a=1");
}

#[test]
fn trailers_pass_both_ways_but_for_set_cookie() {
    let proxy = Jarkeeper::start(&[]);
    let origin = Origin::http(Origin::echo);
    let mut wire = proxy.connect();
    wire.send_get(&origin.url(), &["Transfer-Encoding: chunked", "Trailer: Sum"]);
    wire.send("2\r\nup\r\n0\r\nSum: 1\r\n\r\n");
    let seen = wire.message().unwrap().echo();
    assert_eq!(seen.body, "up");
    assert_eq!(seen.trailers, "Sum: 1\n");

    let origin = Origin::canned(
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nTrailer: Sum, Set-Cookie\r\n\r\n\
         4\r\ndown\r\n0\r\nSum: 2\r\nSet-Cookie: a=1\r\n\r\n",
    );
    let response = proxy.get(&origin.url(), &["TE: trailers"]);
    assert_eq!(response.body, "down");
    assert_eq!(response.trailers, "Sum: 2\n");
}

#[test]
fn an_origin_can_refuse_an_upload_before_it_starts() {
    let origin = Origin::http(|wire, number| {
        let head = wire.head()?;
        if head.header("x-refuse").is_empty() {
            // This origin knows nothing of 100 Continue.
            let request = wire.body(head)?;
            Origin::reply(wire, number, &request);
        } else {
            wire.send("HTTP/1.1 413 No\r\nContent-Length: 0\r\n\r\n");
        }
        wire.wait_for_close()
    });
    let proxy = Jarkeeper::start(&[]);
    let start = format!("PUT {} HTTP/1.1", origin.url());
    let headers = ["Expect: 100-continue", "Content-Length: 2", "X-Refuse: 1"];
    assert_eq!(proxy.connect().request(&start, &headers).status(), 413);

    let mut wire = proxy.connect();
    assert_eq!(wire.request(&start, &headers[..2]).status(), 100);
    wire.send("up");
    assert_eq!(wire.message().unwrap().echo().body, "up");
}

#[test]
fn bodies_stream_both_ways_at_once() {
    let origin = Origin::https(|wire, _| {
        wire.head()?;
        wire.send("HTTP/1.1 200 OK\r\nContent-Length: 300\r\n\r\n");
        for _ in 0..100 {
            let piece = wire.text(3)?;
            wire.send(piece);
        }
        Ok(())
    });
    let proxy = Jarkeeper::start(&[]);
    let mut wire = proxy.tls_tunnel(&origin.authority(), "www.shop.test", &[]);
    wire.send_head("POST / HTTP/1.1", &["Content-Length: 300"]);
    assert_eq!(wire.head().unwrap().status(), 200);
    for piece in (100..200).map(|number| number.to_string()) {
        wire.send(&piece);
        assert_eq!(wire.text(3).unwrap(), piece);
    }
}

#[test]
fn pipelined_requests_see_each_others_cookies_and_a_half_close_is_answered() {
    let proxy = Jarkeeper::start(&[]);
    let origin = Origin::http(Origin::echo);
    let mut wire = proxy.connect();
    wire.send(format!(
        "GET {0} HTTP/1.1\r\nX-Set: a=1\r\n\r\nGET {0} HTTP/1.1\r\n\r\n",
        origin.url()
    ));
    wire.tcp.shutdown(Shutdown::Write).unwrap();
    assert_eq!(wire.message().unwrap().echo().header("cookie"), "");
    assert_eq!(wire.message().unwrap().echo().header("cookie"), "a=1");
}

#[test]
fn a_client_that_leaves_a_silent_stream_frees_the_origin() {
    let (closed, closing) = channel();
    let origin = Origin::http(move |wire, _| {
        wire.message()?;
        wire.send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n");
        wire.rest()?;
        closed.send(()).unwrap();
        Ok(())
    });
    let proxy = Jarkeeper::start(&[]);
    let mut wire = proxy.connect();
    wire.send_get(&origin.url(), &[]);
    wire.head().unwrap();
    drop(wire);
    closing.recv_timeout(TIMEOUT).unwrap();
}

#[test]
fn an_http_1_0_client_sees_a_cut_body_as_a_reset() {
    let origin =
        Origin::canned("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n");
    let proxy = Jarkeeper::start(&[]);
    let mut wire = proxy.connect();
    wire.send_head(&format!("GET {} HTTP/1.0", origin.url()), &[]);
    assert_eq!(wire.rest().unwrap_err().kind(), ErrorKind::ConnectionReset);
}

#[test]
fn a_websocket_uses_the_jar_and_keeps_early_bytes() {
    let origin = Origin::http(|wire, _| {
        let request = wire.message()?;
        wire.send(format!(
            "HTTP/1.1 101 Go\r\nConnection: upgrade\r\nUpgrade: {}\r\nSet-Cookie: b=2\r\n\r\n{}\n",
            request.header("upgrade"),
            request.header("cookie")
        ));
        let line = wire.line()?;
        wire.send(line);
        Ok(())
    });
    let proxy = Jarkeeper::start(&[]);
    let plain = Origin::http(Origin::echo);
    proxy.get(&plain.url(), &["X-Set: a=1"]);
    let mut wire = proxy.connect();
    let start = format!("GET ws://{}/ HTTP/1.1", origin.authority());
    wire.send(format!(
        "{start}\r\nConnection: keep-alive, Upgrade\r\nUpgrade: websocket\r\n\r\nping\n"
    ));
    assert_eq!(
        wire.head().unwrap().head,
        "HTTP/1.1 101 Go\nUpgrade: websocket\nConnection: Upgrade\n"
    );
    assert_eq!(wire.rest().unwrap(), "a=1\nping");
    assert_eq!(proxy.cookies(&plain.url(), &[]), "a=1; b=2");
    proxy.get(&origin.url(), &[]).assert_failure(502, "http_protocol_error", "101");
}

#[test]
fn ipv6_works_on_both_sides() {
    if std::net::TcpListener::bind("[::1]:0").is_err() {
        eprintln!("skipped: there is no IPv6 loopback");
        return;
    }
    let proxy = Jarkeeper::start(&["--listen", "[::1]:0"]);
    let origin = Origin::on("[::1]:0", None, Origin::echo);
    proxy.get(&format!("http://[::1]:{}/", origin.port), &["X-Set: a=1"]);
    let mut tunnel = proxy.tunnel(&format!("[0:0::1]:{}", origin.port), &[]);
    assert_eq!(tunnel.request("GET / HTTP/1.1", &["Host: [::1]"]).echo().header("cookie"), "a=1");
}
