//! HTTP/2 origins that turn requests away, fall silent or dislike large heads.

use std::io::{self, Read};
use std::sync::Barrier;
use std::sync::mpsc::channel;

use crate::support::frame::{
    self, ACK, DATA, END_HEADERS, END_STREAM, Frame, GOAWAY, HEADERS, HTTP_1_1_REQUIRED,
    INTERNAL_ERROR, PING, REFUSED_STREAM, RST_STREAM, SETTINGS, WINDOW_UPDATE,
};
use crate::support::{Jarkeeper, Origin, Wire, at_once, server_config};

/// The server's end of a connection, frame by frame.
struct Frames<'a>(&'a mut Wire);

/// A request, as far as the server has read it.
struct ReceivedRequest {
    stream: u32,
    body_size: usize,
}

impl Frames<'_> {
    fn send(&mut self, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
        self.0.send(frame::encode(kind, flags, stream, payload));
    }

    /// Reads the next request until it ends or has `enough` bytes of body.
    fn request(&mut self, enough: usize) -> io::Result<ReceivedRequest> {
        let mut request = ReceivedRequest { stream: 0, body_size: 0 };
        loop {
            let Frame { kind, flags, stream, payload } = Frame::read(&mut self.0.io)?;
            match kind {
                SETTINGS if flags == 0 => self.send(SETTINGS, ACK, 0, &[]),
                PING => self.send(PING, ACK, 0, &payload),
                HEADERS => request.stream = stream,
                DATA if !payload.is_empty() => {
                    if stream == request.stream {
                        request.body_size += payload.len();
                    }
                    let increment = (payload.len() as u32).to_be_bytes();
                    self.send(WINDOW_UPDATE, 0, 0, &increment);
                    self.send(WINDOW_UPDATE, 0, stream, &increment);
                }
                _ => {}
            }
            let is_of_request = matches!(kind, HEADERS | DATA) && stream == request.stream;
            if is_of_request && (flags & END_STREAM != 0 || request.body_size >= enough) {
                return Ok(request);
            }
        }
    }

    /// Reads a whole request, and responds with a 200 whose body is the size of the request's body.
    fn respond(&mut self) -> io::Result<()> {
        /// `:status: 200` in HPACK.
        const STATUS_200: u8 = 0x88;
        let ReceivedRequest { stream, body_size } = self.request(usize::MAX)?;
        self.send(HEADERS, END_HEADERS, stream, &[STATUS_200]);
        self.send(DATA, END_STREAM, stream, body_size.to_string().as_bytes());
        Ok(())
    }

    fn respond_to_all(&mut self) -> io::Result<()> {
        loop {
            self.respond()?;
        }
    }
}

/// Starts an origin that runs `script` on each HTTP/2 connection, and echoes over HTTP/1.
fn origin(script: impl Fn(&mut Frames, usize) -> io::Result<()> + Send + Sync + 'static) -> Origin {
    Origin::on("127.0.0.1:0", Some(server_config(&["h2", "http/1.1"])), move |wire, number| {
        if !io::BufRead::fill_buf(&mut wire.io)?.starts_with(b"PRI ") {
            return Origin::echo(wire, number);
        }
        wire.text(frame::PREFACE.len())?;
        let mut frames = Frames(wire);
        frames.send(SETTINGS, 0, 0, &[]);
        script(&mut frames, number)?;
        // Closing with frames unread would reset the connection.
        wire.tcp.read_to_end(&mut Vec::new())?;
        Ok(())
    })
}

#[test]
fn a_post_that_the_origin_never_began_is_sent_again() {
    let proxy = Jarkeeper::start(&[]);
    for goes_away in [true, false] {
        for size in [0, 10, 300_000] {
            let origin = origin(move |frames, number| {
                if number == 1 {
                    let stream = frames.request(100_000)?.stream;
                    if goes_away {
                        frames.send(GOAWAY, 0, 0, &[0; 8]);
                    } else {
                        frames.send(RST_STREAM, 0, stream, &REFUSED_STREAM.to_be_bytes());
                    }
                }
                frames.respond_to_all()
            });
            let response = proxy.connect().post(&origin.url(), &"x".repeat(size)).unwrap();
            assert_eq!(response.body, size.to_string(), "goes_away: {goes_away}");
        }
    }
}

#[test]
fn a_post_that_the_origin_may_have_begun_is_not_sent_again() {
    let proxy = Jarkeeper::start(&[]);
    for words in ["INTERNAL_ERROR", "without a response (GOAWAY NO_ERROR)"] {
        let origin = origin(move |frames, _| {
            frames.respond()?;
            let stream = frames.request(usize::MAX)?.stream;
            let code = INTERNAL_ERROR.to_be_bytes();
            if words == "INTERNAL_ERROR" {
                frames.send(RST_STREAM, 0, stream, &code);
                return frames.respond_to_all();
            }
            frames.send(GOAWAY, 0, 0, &[stream.to_be_bytes(), [0; 4]].concat());
            frames.0.tcp.shutdown(std::net::Shutdown::Write)
        });
        assert_eq!(proxy.get(&origin.url(), &[]).status(), 200);
        let response = proxy.connect().post(&origin.url(), "x").unwrap();
        response.assert_failure(502, "connection_terminated", words);
        assert_eq!(origin.connections(), 1);
    }
}

#[test]
fn an_origin_that_requires_http_1_gets_it_from_then_on() {
    let (seen, refusals) = channel();
    let origin = origin(move |frames, _| {
        loop {
            let stream = frames.request(usize::MAX)?.stream;
            seen.send(()).unwrap();
            frames.send(RST_STREAM, 0, stream, &HTTP_1_1_REQUIRED.to_be_bytes());
        }
    });
    let proxy = Jarkeeper::start(&[]);
    for _ in 0..3 {
        assert_eq!(proxy.connect().post(&origin.url(), "x").unwrap().echo().body, "x");
    }
    assert_eq!(refusals.try_iter().count(), 1);
}

#[test]
fn a_site_rule_can_force_http_1() {
    let origin = origin(|frames, _| frames.respond_to_all());
    let proxy = Jarkeeper::with_settings("[[site]]\nhost = 'www.shop.test'\nhttp2 = false");
    assert!(proxy.get(&origin.url(), &[]).body.starts_with("GET / HTTP/1.1"));
    assert_eq!(proxy.get(&origin.url().replace("www", "other"), &[]).body, "0");
}

#[test]
fn a_connection_that_has_gone_silent_is_left() {
    let origin = origin(
        |frames, number| if number == 1 { frames.respond() } else { frames.respond_to_all() },
    );
    let proxy = Jarkeeper::start(&[]);
    for _ in 0..3 {
        assert_eq!(proxy.get(&origin.url(), &[]).status(), 200);
    }
    assert_eq!(origin.connections(), 2);
}

#[test]
fn requests_that_start_together_share_one_new_connection() {
    let proxy = Jarkeeper::start(&[]);
    let origin = origin(|frames, _| frames.respond_to_all());
    let start = Barrier::new(20);
    at_once(20, |_| {
        start.wait();
        assert_eq!(proxy.get(&origin.url(), &[]).status(), 200);
    });
    assert_eq!(origin.connections(), 1);
}

#[test]
fn a_large_head_shares_no_connection_with_a_request_in_flight() {
    let (arrived, arrival) = channel();
    let origin = origin(move |frames, number| {
        if number == 1 {
            frames.request(usize::MAX)?;
            arrived.send(()).unwrap();
        }
        frames.respond_to_all()
    });
    let proxy = Jarkeeper::start(&[]);
    let mut waiting = proxy.connect();
    waiting.send_head(&format!("POST {} HTTP/1.1", origin.url()), &[]);
    arrival.recv().unwrap();
    for (size, connections) in [(1000, 1), (5000, 2)] {
        let cookie = format!("Cookie: a={}", "x".repeat(size));
        assert_eq!(proxy.get(&origin.url(), &[&cookie]).status(), 200);
        assert_eq!(origin.connections(), connections, "a cookie of {size} bytes");
    }
}
