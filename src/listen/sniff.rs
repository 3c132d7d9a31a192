//! Telling a protocol from a connection's first bytes.

use std::io;
use std::time::Duration;

use crate::wire::{HttpVersion, Stream, starts_request};

const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n";
/// How long to wait for more of something that could be HTTP, but with no method that we know.
const UNFAMILIAR_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Protocol {
    Tls,
    Http(HttpVersion),
    Other,
}

/// Looks ahead until the protocol is known. It consumes nothing, and can be cancelled.
///
/// `head_timeout` runs from the first byte.
pub(super) async fn sniff(stream: &mut Stream, head_timeout: Duration) -> io::Result<Protocol> {
    if stream.ahead().is_empty() {
        stream.look_ahead().await?;
    }
    tokio::time::timeout(head_timeout, read_until_identified(stream)).await?
}

/// Tells HTTP/2 from HTTP/1 by its preface. This serves ports where only HTTP is spoken.
pub(super) async fn sniff_http_version(stream: &mut Stream) -> io::Result<HttpVersion> {
    while stream.ahead().len() < HTTP2_PREFACE.len() && HTTP2_PREFACE.starts_with(stream.ahead()) {
        if stream.look_ahead().await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    if stream.ahead().starts_with(HTTP2_PREFACE) {
        Ok(HttpVersion::Http2)
    } else {
        Ok(HttpVersion::Http1)
    }
}

async fn read_until_identified(stream: &mut Stream) -> io::Result<Protocol> {
    loop {
        if let Some(protocol) = identify(stream.ahead()) {
            return Ok(protocol);
        }
        let new_bytes = if is_familiar(stream.ahead()) {
            // A slow device may pause anywhere in a request.
            stream.look_ahead().await?
        } else {
            // The client of a terse protocol may have finished, and be waiting for the server.
            match tokio::time::timeout(UNFAMILIAR_TIMEOUT, stream.look_ahead()).await {
                Ok(read) => read?,
                Err(_elapsed) => 0,
            }
        };
        if new_bytes == 0 {
            if stream.ahead().is_empty() {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            return Ok(Protocol::Other);
        }
    }
}

/// Returns the protocol that starts with `bytes`, or `None` while more than one still could.
pub(crate) fn identify(bytes: &[u8]) -> Option<Protocol> {
    // TLS starts with the type of a handshake record, and then its major version.
    match bytes {
        [] | [0x16] => return None,
        [0x16, 0x03, ..] => return Some(Protocol::Tls),
        _ => {}
    }
    if bytes.starts_with(HTTP2_PREFACE) {
        return Some(Protocol::Http(HttpVersion::Http2));
    }
    if HTTP2_PREFACE.starts_with(bytes) {
        return None;
    }
    starts_request(bytes)
        .map(|is_http| if is_http { Protocol::Http(HttpVersion::Http1) } else { Protocol::Other })
}

/// True if `bytes` agree, as far as they go, with the start of TLS or of a usual request.
fn is_familiar(bytes: &[u8]) -> bool {
    ["\x16", "GET ", "HEAD ", "POST ", "PUT ", "DELETE ", "OPTIONS ", "PATCH ", "CONNECT ", "PRI "]
        .iter()
        .any(|start| start.bytes().zip(bytes).all(|(expected, &byte)| byte == expected))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_prefix_is_mistaken_for_another_protocol() {
        for (bytes, protocol) in [
            (&b"\x16\x03\x01\x02\x00"[..], Protocol::Tls),
            (b"GET /a?b HTTP/1.1\r\n", Protocol::Http(HttpVersion::Http1)),
            (b"GET  a?{\"b\"}\xf8  HTTP/1.1 \r\n", Protocol::Http(HttpVersion::Http1)),
            (b"\r\nM-SEARCH * HTTP/1.0\n", Protocol::Http(HttpVersion::Http1)),
            (b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", Protocol::Http(HttpVersion::Http2)),
            (b"OPTIONS rtsp://cam/ RTSP/1.0\r\n", Protocol::Other),
            (b"SSH-2.0-client\r\n", Protocol::Other),
            (b"GET key\r\n", Protocol::Other),
            (b"\x10\x10\x00\x04MQTT", Protocol::Other),
            (b"\x16\x00", Protocol::Other),
        ] {
            assert_eq!(identify(bytes), Some(protocol), "{bytes:?}");
            for end in 0..bytes.len() {
                assert!(identify(&bytes[..end]).is_none_or(|found| found == protocol), "{bytes:?}");
            }
        }
    }
}
