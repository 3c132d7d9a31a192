//! HTTP that breaks the rules, but that curl and browsers read.

use std::ffi::OsStr;
use std::io::BufRead;
use std::os::unix::ffi::OsStrExt;
use std::process::Command;
use std::sync::mpsc::{Receiver, channel};

use crate::support::{Jarkeeper, Origin, TIMEOUT, Transport, Wire, output_of};

const COOKIE: &str = "Set-Cookie: a=1";

#[test]
fn a_sloppy_response_is_read_and_its_cookie_stored() {
    let proxy = Jarkeeper::start(&[]);
    let echo = Origin::http(Origin::echo);
    let chunked = "Transfer-Encoding: chunked";
    let cases = [
        (format!("http/1.1  200  OK\r\n{COOKIE}\r\nContent-Length: 2\r\n\r\nok"), "ok"),
        (format!("HTTP/1.1 200 OK\r\n{COOKIE}\r\n"), ""),
        (format!("HTTP/1.1 200 OK\n{COOKIE}\n{chunked}\n\n1\no\n1\nk\n0\n\n"), "ok"),
        (format!("HTTP/1.1 200 OK\r\r\n{COOKIE}\r\r\nContent-Length: 2\r\n\r\nok"), "ok"),
        (format!("HTTP/1.0 200 OK\r\n{COOKIE}\r\n{chunked}\r\n\r\n2\r\nok\r\n0\r\n\r\n"), "ok"),
        (format!("HTTP/1.1 200 OK\r\n{COOKIE}\r\nContent-Length: 2 bytes\r\n\r\nok"), "ok"),
        (format!("HTTP/1.1 200 OK\r\n{COOKIE}\r\nContent-Length: 2\r\n\r\nok, and junk"), "ok"),
    ];
    for (number, (raw, body)) in cases.into_iter().enumerate() {
        let jar = number.to_string();
        assert_eq!(proxy.curl(&jar, &["-f", &Origin::canned(&*raw).url()]), body, "{raw:?}");
        let cookies = proxy.cookies(&echo.url(), &[&format!("X-Cookie-Jar: {jar}")]);
        assert_eq!(cookies, "a=1", "{raw:?}");
    }
}

#[test]
fn a_connection_that_needed_repair_is_not_used_again() {
    for (status_line, connections) in [("HTTP/1.1 200 OK", 1), ("HTTP/1.1  200 OK", 3)] {
        let origin = Origin::http(move |wire, _| {
            loop {
                wire.message()?;
                wire.send_head(status_line, &["Content-Length: 0"]);
            }
        });
        let proxy = Jarkeeper::start(&[]);
        let mut wire = proxy.connect();
        for _ in 0..3 {
            assert_eq!(wire.get(&origin.url(), &[]).status(), 200);
        }
        assert_eq!(origin.connections(), connections, "{status_line:?}");
    }
}

#[test]
fn a_response_past_repair_is_an_error_that_names_its_fault() {
    let proxy = Jarkeeper::start(&[]);
    for lengths in ["Content-Length: 2\r\nContent-Length: 3", "Content-Length: 2, 3x"] {
        let origin = Origin::canned(format!("HTTP/1.1 200 OK\r\n{lengths}\r\n\r\nok!"));
        proxy.get(&origin.url(), &[]).assert_failure(502, "http_protocol_error", "content-length");
    }
}

/// Starts an origin that reports the bytes of each request line.
fn recorder(transport: Transport) -> (Origin, Receiver<Vec<u8>>) {
    let (seen, lines) = channel();
    let origin = Origin::over(transport, move |wire, _| {
        loop {
            let mut line = Vec::new();
            wire.io.read_until(b'\n', &mut line)?;
            wire.head()?;
            seen.send(line).unwrap();
            wire.send_head("HTTP/1.1 204 No Content", &[]);
        }
    });
    (origin, lines)
}

#[test]
fn raw_bytes_in_a_target_arrive_as_sent_over_either_version() {
    let proxy = Jarkeeper::start(&[]);
    let (origin, lines) = recorder(Transport::Tls);
    for version in ["--http1.1", "--http2"] {
        for target in [&b"/a?q={\"b\":\"<c>\"}"[..], b"/`a`<\"b\">?`", b"/?k\xf8b=\xc3\xa6\xff"] {
            let mut curl = Command::new("curl");
            curl.args(["-q", "-fsS", "--noproxy", "", "-x", &proxy.address.to_string(), version]);
            curl.arg("--cacert").arg(proxy.state("ca.pem")).arg(origin.url());
            output_of(curl.arg("--request-target").arg(OsStr::from_bytes(target)));
            let expected = [b"GET ", target, b" HTTP/1.1\r\n"].concat();
            assert_eq!(lines.recv_timeout(TIMEOUT).unwrap(), expected);
        }
    }
}

#[test]
fn a_devices_request_line_is_read() {
    let (origin, lines) = recorder(Transport::Plain);
    let proxy = Jarkeeper::start(&["--reverse", &format!("127.0.0.1:0={}", origin.url())]);
    for mut wire in
        [proxy.tunnel(&origin.authority(), &[]), Wire::connect(proxy.listener("reverse"))]
    {
        for sloppy in ["GET  /a?b  HTTP/1.1 ", "GET a?b HTTP/1.1"] {
            assert_eq!(wire.request(sloppy, &[]).status(), 204);
            assert_eq!(lines.recv_timeout(TIMEOUT).unwrap(), b"GET /a?b HTTP/1.1\r\n");
        }
    }
}
