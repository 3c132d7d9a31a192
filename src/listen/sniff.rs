//! Telling a protocol from a connection's first bytes.

use std::io;
use std::time::Duration;

use crate::wire::{Stream, starts_request};

const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n";
/// How long to wait for more of something that could be HTTP, but by no method that we know.
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Protocol {
    Tls,
    Http1,
    Http2,
    Other,
}

/// Looks ahead until the protocol is plain. It consumes nothing, and can be cancelled.
pub(super) async fn sniff(stream: &mut Stream, head_time: Duration) -> io::Result<Protocol> {
    if stream.ahead().is_empty() {
        stream.look_ahead().await?;
    }
    tokio::time::timeout(head_time, read_on(stream)).await?
}

/// Where only HTTP is spoken, a few bytes tell the version.
pub(super) async fn is_http2(stream: &mut Stream) -> io::Result<bool> {
    while stream.ahead().len() < HTTP2_PREFACE.len() && HTTP2_PREFACE.starts_with(stream.ahead()) {
        if stream.look_ahead().await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    Ok(stream.ahead().starts_with(HTTP2_PREFACE))
}

async fn read_on(stream: &mut Stream) -> io::Result<Protocol> {
    loop {
        if let Some(protocol) = identify(stream.ahead()) {
            return Ok(protocol);
        }
        // A slow device may pause anywhere. A terse protocol may be waiting for its answer.
        let arrived = if is_familiar(stream.ahead()) {
            stream.look_ahead().await?
        } else {
            tokio::time::timeout(PATIENCE, stream.look_ahead()).await.unwrap_or(Ok(0))?
        };
        match (arrived, stream.ahead()) {
            (0, []) => return Err(io::ErrorKind::UnexpectedEof.into()),
            (0, _) => return Ok(Protocol::Other),
            _ => {}
        }
    }
}

/// `None` while the bytes could still become more than one protocol.
pub(crate) fn identify(bytes: &[u8]) -> Option<Protocol> {
    match bytes {
        [] | [0x16] => return None,
        [0x16, 0x03, ..] => return Some(Protocol::Tls),
        _ if bytes.starts_with(HTTP2_PREFACE) => return Some(Protocol::Http2),
        _ if HTTP2_PREFACE.starts_with(bytes) => return None,
        _ => {}
    }
    starts_request(bytes).map(|is_http| if is_http { Protocol::Http1 } else { Protocol::Other })
}

/// Whether `bytes` agree, as far as they go, with the start of TLS or of a usual request.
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
            (b"GET /a?b HTTP/1.1\r\n", Protocol::Http1),
            (b"GET  a?{\"b\"}\xf8  HTTP/1.1 \r\n", Protocol::Http1),
            (b"\r\nM-SEARCH * HTTP/1.0\n", Protocol::Http1),
            (b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", Protocol::Http2),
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
