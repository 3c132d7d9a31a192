//! A client's hello, read by looking ahead.

use std::io;

use rustls::server::{Accepted, AcceptedAlert, Acceptor};

use super::offer::Offer;
use crate::wire::Stream;

/// The ALPN names that we speak to clients, best first.
pub(super) const HTTP_PROTOCOLS: [&[u8]; 3] = [b"h2", b"http/1.1", b"http/1.0"];

/// A client's first message in TLS. Its bytes are still in the stream.
pub(crate) struct Hello {
    pub server_name: Option<String>,
    /// True if the client lists an HTTP protocol in ALPN, or `None` if it sends no ALPN.
    pub offers_http: Option<bool>,
    /// The hello as rustls has read it, or rustls's error and the alert to send.
    pub(super) parsed: Result<Accepted, (rustls::Error, AcceptedAlert)>,
    /// How many of the stream's bytes rustls has read.
    pub(super) length: usize,
}

impl Hello {
    /// Waits for the whole hello, and reads it without taking it from `stream`.
    pub(crate) async fn read(stream: &mut Stream) -> io::Result<Self> {
        let mut acceptor = Acceptor::default();
        let mut length = 0;
        let parsed = loop {
            if length == stream.ahead().len() {
                let received = stream.look_ahead().await?;
                if received == 0 {
                    return Err(io::ErrorKind::UnexpectedEof.into());
                }
            }
            length += acceptor.read_tls(&mut &stream.ahead()[length..])?;
            if let Some(parsed) = acceptor.accept().transpose() {
                break parsed;
            }
        };
        let mut hello = Self { server_name: None, offers_http: None, parsed, length };
        if let Ok(accepted) = &hello.parsed {
            hello.server_name = accepted.client_hello().server_name().map(Into::into);
            hello.offers_http = accepted.client_hello().alpn().map(|mut all| all.any(is_http));
        } else if let Some(offer) = Offer::parse(stream.ahead()) {
            hello.server_name = offer.server_name.map(|name| String::from_utf8_lossy(name).into());
            hello.offers_http = offer.protocols.map(|all| all.into_iter().any(is_http));
        }
        Ok(hello)
    }
}

fn is_http(protocol: &[u8]) -> bool {
    HTTP_PROTOCOLS.contains(&protocol)
}
