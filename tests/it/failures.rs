//! The proxy's own errors: the right status, one line, and Proxy-Status.

use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::mpsc::channel;
use std::time::Duration;

use socket2::{Domain, Socket, Type};

use crate::support::{Jarkeeper, Origin, TIMEOUT};

#[test]
fn a_malformed_request_is_explained_and_goes_nowhere() {
    let proxy = Jarkeeper::start(&[]);
    let origin = Origin::http(Origin::echo);
    let url = origin.url();
    let many = vec!["X: 1"; 513];
    let post = format!("POST {url} HTTP/1.1");
    for (start, headers, status, words) in [
        (post.clone(), &["Content-Length: 1", "Content-Length: 2"][..], 400, "not valid HTTP"),
        (post.clone(), &["Content-Length: +1"], 400, "not valid HTTP"),
        (post.clone(), &["Transfer-Encoding : chunked"], 400, "not valid HTTP"),
        (post.clone(), &["Transfer-Encoding: chunked, chunked"], 400, "not valid HTTP"),
        (post.clone(), &["Transfer-Encoding: gzip, chunked"], 501, "transfer coding"),
        (post.clone(), &["A: 1", " folded"], 400, "not valid HTTP"),
        (post.clone(), &["Host: a.test", "Host: b.test"], 400, "several Host"),
        (post, &many, 431, "512 headers"),
        (format!("GET {url}?a=\x01 HTTP/1.1"), &[], 400, "percent-encode"),
        (format!("GET {url}{} HTTP/1.1", "a".repeat(70_000)), &[], 414, "longer than"),
        ("GET ftp://www.shop.test/ HTTP/1.1".into(), &[], 400, "scheme"),
        ("GET http://www.shop.test:99999/ HTTP/1.1".into(), &[], 400, "port"),
        ("GET http://www.shop.test:+80/ HTTP/1.1".into(), &[], 400, "port"),
        ("CONNECT www.shop.test HTTP/1.1".into(), &[], 400, "no port"),
        ("GET /index.html HTTP/1.1".into(), &[], 400, "this is a proxy"),
    ] {
        // After a good request too, since the connection has a history then.
        for is_reused in [false, true] {
            let mut wire = proxy.connect();
            if is_reused {
                wire.request("GET /healthz HTTP/1.1", &[]);
            }
            wire.request(&start, headers).assert_failure(status, "http_request_error", words);
        }
    }
    assert_eq!(origin.connections(), 0);
}

#[test]
fn an_origins_own_400_is_left_alone() {
    let origin = Origin::canned("HTTP/1.1 400 Bad Request\r\nContent-Length: 0\r\n\r\n");
    let response = Jarkeeper::start(&[]).get(&origin.url(), &[]);
    assert_eq!(response.head, "HTTP/1.1 400 Bad Request\nContent-Length: 0\n");
}

#[test]
fn a_cut_upload_is_not_passed_off_as_whole() {
    let (sender, was_whole) = channel();
    let origin = Origin::http(move |wire, _| {
        sender.send(wire.message().is_ok()).unwrap();
        Ok(())
    });
    let proxy = Jarkeeper::start(&[]);
    let mut wire = proxy.connect();
    wire.send_head(&format!("POST {} HTTP/1.1", origin.url()), &["Transfer-Encoding: chunked"]);
    wire.send("4\r\nhalf\r\n");
    wire.tcp.shutdown(Shutdown::Write).unwrap();
    wire.message().unwrap().assert_failure(400, "http_request_error", "cut short");
    assert!(!was_whole.recv_timeout(TIMEOUT).unwrap());
}

#[test]
fn each_fault_of_an_origin_is_named() {
    let proxy = Jarkeeper::start(&[]);
    let banner = Origin::http(|wire, _| {
        wire.line()?;
        wire.send("SSH-2.0\r\n\r\n");
        Ok(())
    });
    let tls = Origin::https(Origin::echo);
    for (url, error, words) in [
        (Origin::canned("").url(), "connection_terminated", "without a response"),
        (Origin::canned("SSH-2.0\r\n\r\n").url(), "http_protocol_error", "not valid HTTP"),
        (banner.url().replace("http", "https"), "tls_protocol_error", "TLS 1.2 or 1.3"),
        (tls.url().replace("www.shop", "other"), "tls_certificate_error", "another name"),
    ] {
        proxy.get(&url, &[]).assert_failure(502, error, words);
    }
    let stranger = Jarkeeper::start(&["--upstream-ca", proxy.state("ca.pem").to_str().unwrap()]);
    stranger.get(&tls.url(), &[]).assert_failure(502, "tls_certificate_error", "--upstream-ca");
}

#[test]
fn a_silent_origin_is_a_504() {
    let proxy = Jarkeeper::start(&["--connect-timeout", "1s", "--response-timeout", "100ms"]);
    let url = Origin::silent().url();
    proxy.get(&url, &[]).assert_failure(504, "http_response_timeout", "--response-timeout");
    proxy.get(&url.replace("http", "https"), &[]).assert_failure(504, "connection_timeout", "1s");
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs a full backlog to drop connections")]
fn a_connection_that_is_never_taken_is_a_504() {
    let server = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    server.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
    let address = server.local_addr().unwrap().as_socket().unwrap();
    let proxy = Jarkeeper::start(&["--connect-timeout", "500ms"]);
    let url = format!("http://{address}/");
    proxy.get(&url, &[]).assert_failure(502, "connection_refused", "refused");
    server.listen(0).unwrap();
    let _fills_the_backlog = TcpStream::connect(address).unwrap();
    proxy.get(&url, &[]).assert_failure(504, "connection_timeout", "--connect-timeout");
}

#[test]
fn a_slow_upload_does_not_count_against_the_origin() {
    let proxy = Jarkeeper::start(&["--response-timeout", "1500ms"]);
    let origin = Origin::http(Origin::echo);
    let mut wire = proxy.connect();
    wire.send_head(&format!("POST {} HTTP/1.1", origin.url()), &["Content-Length: 20"]);
    for _ in 0..20 {
        // The pause is the input here.
        std::thread::sleep(Duration::from_millis(100));
        wire.send("x");
    }
    assert_eq!(wire.message().unwrap().echo().body.len(), 20);
}

#[test]
fn our_own_address_is_refused() {
    let proxy = Jarkeeper::start(&[]);
    for host in ["127.0.0.1", "localhost", "www.shop.test", "0x7f.1", "[::ffff:127.0.0.1]"] {
        let authority = format!("{host}:{}", proxy.address.port());
        for start in [
            format!("GET http://{authority}/healthz HTTP/1.1"),
            format!("CONNECT {authority} HTTP/1.1"),
        ] {
            proxy.connect().request(&start, &[]).assert_failure(
                502,
                "proxy_loop_detected",
                "own address",
            );
        }
    }
}
