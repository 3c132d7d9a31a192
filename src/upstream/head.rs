//! A request's head after an attempt has failed.
//!
//! hyper consumes the head that it sends over HTTP/1, and to clone every head for a retry that
//! seldom comes would cost a twentieth of each request. So we keep the bytes that hyper wrote, and
//! parse them again if there is a retry. Only hyper's own parser can record the headers' letter case.

use std::convert::Infallible;

use http::header::TRANSFER_ENCODING;
use http::{Method, Request, Response, Uri, request};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::sync::mpsc;

use crate::wire::remove_header;

/// hyper refuses a smaller read buffer.
const MIN_BUFFER: usize = 8192;

pub(super) enum LeftoverHead {
    /// The head as it was given to the connection.
    Intact(Box<request::Parts>),
    /// What hyper wrote of a request with this method and target.
    Written { bytes: Vec<u8>, method: Method, target: Uri },
}

impl LeftoverHead {
    /// Returns the head for another attempt, or `None` if it cannot be had back.
    pub(super) async fn restore(self) -> Option<Box<request::Parts>> {
        let mut head = match self {
            Self::Intact(head) => head,
            Self::Written { bytes, method, target } => {
                let head = parse(&bytes).await?;
                // The connection carries other users' requests too, and none may be sent in its place.
                if head.method != method || head.uri != target {
                    return None;
                }
                Box::new(head)
            }
        };
        // The framing belongs to the connection that failed, and HTTP/2 forbids this header.
        remove_header(&mut head.headers, TRANSFER_ENCODING);
        Some(head)
    }
}

/// Has hyper read `bytes` as if a client had sent them.
async fn parse(bytes: &[u8]) -> Option<request::Parts> {
    let (sender, mut parsed) = mpsc::channel(1);
    let service = service_fn(move |request: Request<_>| {
        sender.try_send(request.into_parts().0).ok();
        std::future::pending::<Result<Response<String>, Infallible>>()
    });
    let connection = http1::Builder::new()
        .preserve_header_case(true)
        .max_headers(memchr::memchr_iter(b'\n', bytes).count())
        .max_buf_size(MIN_BUFFER + bytes.len())
        .header_read_timeout(None)
        .serve_connection(TokioIo::new(tokio::io::join(bytes, tokio::io::sink())), service);
    tokio::select! {
        head = parsed.recv() => head,
        _ = connection => parsed.try_recv().ok(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PUT: &str = "PUT /a?b HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\
                       x-ID: 1\r\nx-ID: 2\r\nExpect: 100-continue\r\n\r\n";

    async fn restore(written: &str, method: Method, target: &str) -> Option<Box<request::Parts>> {
        let target = target.parse().unwrap();
        LeftoverHead::Written { bytes: written.into(), method, target }.restore().await
    }

    #[tokio::test]
    async fn a_written_head_comes_back_in_its_order_and_without_its_framing() {
        let head = restore(PUT, Method::PUT, "/a?b").await.unwrap();
        let lines: Vec<_> =
            head.headers.iter().map(|(name, value)| format!("{name}: {value:?}")).collect();
        assert_eq!(
            lines,
            [r#"host: "a""#, r#"x-id: "1""#, r#"x-id: "2""#, r#"expect: "100-continue""#]
        );
    }

    #[tokio::test]
    async fn bytes_of_another_request_or_of_none_are_not_sent_again() {
        assert!(restore(PUT, Method::PUT, "/other").await.is_none());
        assert!(restore(PUT, Method::GET, "/a?b").await.is_none());
        assert!(restore(&PUT[..30], Method::PUT, "/a?b").await.is_none());
        assert!(restore("", Method::PUT, "/a?b").await.is_none());
    }
}
