//! HTTP/2 origins that turn requests away, fall silent or dislike large heads.

use std::io::{self, Read};
use std::sync::Barrier;
use std::sync::mpsc::channel;
use std::thread::scope;

use crate::support::{Jarkeeper, Origin, Wire, server_config};

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const GOAWAY: u8 = 7;
const WINDOW_UPDATE: u8 = 8;
const INTERNAL_ERROR: u32 = 2;
const REFUSED_STREAM: u32 = 7;
const HTTP_1_1_REQUIRED: u32 = 13;

/// The server's end of a connection, frame by frame.
struct Frames<'a>(&'a mut Wire);

impl Frames<'_> {
    fn send(&mut self, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
        let length = (payload.len() as u32).to_be_bytes();
        self.0.send([&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat());
    }

    /// The next request's stream and the size of its body so far, once it has `at_least` that much
    /// or has ended.
    fn request(&mut self, at_least: usize) -> io::Result<(u32, usize)> {
        let mut size = 0;
        let mut opened = 0;
        loop {
            let mut head = [0; 9];
            self.0.io.read_exact(&mut head)?;
            let [a, b, c, kind, flags, stream @ ..] = head;
            let stream = u32::from_be_bytes(stream);
            let mut payload = vec![0; u32::from_be_bytes([0, a, b, c]) as usize];
            self.0.io.read_exact(&mut payload)?;
            match kind {
                SETTINGS if flags == 0 => self.send(SETTINGS, 1, 0, &[]),
                PING => self.send(PING, 1, 0, &payload),
                HEADERS => opened = stream,
                DATA if !payload.is_empty() => {
                    size += if stream == opened { payload.len() } else { 0 };
                    for stream in [0, stream] {
                        self.send(WINDOW_UPDATE, 0, stream, &(payload.len() as u32).to_be_bytes());
                    }
                }
                _ => {}
            }
            if matches!(kind, HEADERS | DATA)
                && stream == opened
                && (flags & 1 == 1 || size >= at_least)
            {
                return Ok((stream, size));
            }
        }
    }

    /// Answers a whole request with a 200, whose body is the size of the request's.
    fn answer(&mut self) -> io::Result<()> {
        let (stream, size) = self.request(usize::MAX)?;
        self.send(HEADERS, 4, stream, &[0x88]);
        self.send(DATA, 1, stream, size.to_string().as_bytes());
        Ok(())
    }

    fn answer_all(&mut self) -> io::Result<()> {
        loop {
            self.answer()?;
        }
    }
}

/// A client that does not ask for HTTP/2 gets an echo.
fn origin(script: impl Fn(&mut Frames, usize) -> io::Result<()> + Send + Sync + 'static) -> Origin {
    Origin::on("127.0.0.1:0", Some(server_config(&["h2", "http/1.1"])), move |wire, number| {
        if !io::BufRead::fill_buf(&mut wire.io)?.starts_with(b"PRI ") {
            return Origin::echo(wire, number);
        }
        wire.text(24)?;
        let mut frames = Frames(wire);
        frames.send(SETTINGS, 0, 0, &[]);
        script(&mut frames, number)?;
        // Closing with frames unread would reset the connection.
        wire.tcp.read_to_end(&mut Vec::new()).map(drop)
    })
}

#[test]
fn a_post_that_the_origin_never_began_is_sent_again() {
    let proxy = Jarkeeper::start(&[]);
    for goes_away in [true, false] {
        for size in [0, 10, 300_000] {
            let origin = origin(move |frames, number| {
                if number == 1 {
                    let (stream, _) = frames.request(100_000)?;
                    match goes_away {
                        true => frames.send(GOAWAY, 0, 0, &[0; 8]),
                        false => frames.send(RST_STREAM, 0, stream, &REFUSED_STREAM.to_be_bytes()),
                    }
                }
                frames.answer_all()
            });
            let response = proxy.connect().post(&origin.url(), &"x".repeat(size)).unwrap();
            assert_eq!(response.body, size.to_string());
        }
    }
}

#[test]
fn a_post_that_the_origin_may_have_begun_is_not() {
    let proxy = Jarkeeper::start(&[]);
    for words in ["INTERNAL_ERROR", "without a response (GOAWAY NO_ERROR)"] {
        let origin = origin(move |frames, _| {
            frames.answer()?;
            let (stream, _) = frames.request(usize::MAX)?;
            let code = INTERNAL_ERROR.to_be_bytes();
            if words == "INTERNAL_ERROR" {
                frames.send(RST_STREAM, 0, stream, &code);
                return frames.answer_all();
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
            let (stream, _) = frames.request(usize::MAX)?;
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
    let origin = origin(|frames, _| frames.answer_all());
    let proxy = Jarkeeper::with_settings("[[site]]\nhost = 'www.shop.test'\nhttp2 = false");
    assert!(proxy.get(&origin.url(), &[]).body.starts_with("GET / HTTP/1.1"));
    assert_eq!(proxy.get(&origin.url().replace("www", "other"), &[]).body, "0");
}

#[test]
fn a_connection_that_has_gone_silent_is_left() {
    let origin =
        origin(|frames, number| if number == 1 { frames.answer() } else { frames.answer_all() });
    let proxy = Jarkeeper::start(&[]);
    for _ in 0..3 {
        assert_eq!(proxy.get(&origin.url(), &[]).status(), 200);
    }
    assert_eq!(origin.connections(), 2);
}

#[test]
fn requests_that_start_together_share_one_new_connection() {
    let proxy = Jarkeeper::start(&[]);
    let origin = origin(|frames, _| frames.answer_all());
    let start = Barrier::new(20);
    scope(|threads| {
        for _ in 0..20 {
            threads.spawn(|| {
                start.wait();
                assert_eq!(proxy.get(&origin.url(), &[]).status(), 200);
            });
        }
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
        frames.answer_all()
    });
    let proxy = Jarkeeper::start(&[]);
    let mut waiting = proxy.connect();
    waiting.send_head(&format!("POST {} HTTP/1.1", origin.url()), &[]);
    arrival.recv().unwrap();
    for (size, connections) in [(1000, 1), (5000, 2)] {
        let cookie = format!("Cookie: a={}", "x".repeat(size));
        assert_eq!(proxy.get(&origin.url(), &[&cookie]).status(), 200);
        assert_eq!(origin.connections(), connections);
    }
}
