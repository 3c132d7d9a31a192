//! One HTTP connection to an origin, of either version.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use http::header::{AUTHORIZATION, CONTENT_LENGTH, COOKIE, EXPECT, HOST, TRANSFER_ENCODING};
use http::uri::{self, Authority, Uri};
use http::{HeaderValue, Request, Response, Version, request};
use hyper::body::{Body, Incoming};
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};

use super::upload::UploadBody;
use super::{MAX_HEAD_BYTES, MAX_HEADERS, Scheme, UpstreamError};
use crate::stream::Stream;

/// Requests at once on one HTTP/2 connection. More open another.
const MAX_STREAMS: u32 = 100;
/// What a slow reader can have us hold. The connection's window fits every stream's, so that no
/// reader can stall the others.
const STREAM_WINDOW: u32 = 1 << 20;

pub(super) enum Connection {
    Http1(http1::SendRequest<UploadBody>),
    /// Each request in flight holds one reference, and the pool one.
    Http2(Arc<Multiplexed>),
}

pub(super) struct Multiplexed {
    sender: http2::SendRequest<UploadBody>,
    scheme: uri::Scheme,
    /// The origin's own limit on streams.
    max_streams: Arc<AtomicUsize>,
}

impl Connection {
    pub(super) async fn handshake(
        stream: Stream,
        scheme: Scheme,
        http2: bool,
    ) -> Result<Self, UpstreamError> {
        if http2 {
            return Ok(Self::Http2(Arc::new(Multiplexed::handshake(stream, scheme).await?)));
        }
        let (sender, driver) = http1::Builder::new()
            .preserve_header_case(true)
            .title_case_headers(true)
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .ignore_invalid_headers_in_responses(true)
            .max_headers(MAX_HEADERS)
            .max_buf_size(MAX_HEAD_BYTES as usize)
            .handshake(TokioIo::new(stream))
            .await?;
        tokio::spawn(driver.with_upgrades());
        Ok(Self::Http1(sender))
    }

    pub(super) async fn send(
        &mut self,
        head: Box<request::Parts>,
        body: UploadBody,
    ) -> Result<Response<Incoming>, UpstreamError> {
        let result = match self {
            Self::Http1(sender) => sender.try_send_request(as_http1(*head, body)).await,
            Self::Http2(shared) => {
                let request = as_http2(*head, body, shared.scheme.clone())?;
                shared.sender.clone().try_send_request(request).await
            }
        };
        result.map_err(|failure| match failure.message() {
            Some(_) => UpstreamError::NotSent,
            None => failure.into_error().into(),
        })
    }
}

impl Multiplexed {
    async fn handshake(stream: Stream, scheme: Scheme) -> hyper::Result<Self> {
        let (sender, driver) = http2::Builder::new(TokioExecutor::new())
            .max_header_list_size(MAX_HEAD_BYTES)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(STREAM_WINDOW * MAX_STREAMS)
            .handshake(TokioIo::new(stream))
            .await?;
        let max_streams = Arc::new(AtomicUsize::new(MAX_STREAMS as usize));
        let (limit, mut driver) = (max_streams.clone(), Box::pin(driver));
        tokio::spawn(std::future::poll_fn(move |cx| {
            limit.store(driver.current_max_send_streams().min(MAX_STREAMS as usize), Relaxed);
            driver.as_mut().poll(cx)
        }));
        let scheme = if scheme == Scheme::Https { uri::Scheme::HTTPS } else { uri::Scheme::HTTP };
        Ok(Self { sender, scheme, max_streams })
    }

    pub(super) fn has_room(self: &Arc<Self>) -> bool {
        Arc::strong_count(self) <= self.max_streams.load(Relaxed)
    }

    pub(super) fn is_closed(&self) -> bool {
        self.sender.is_closed()
    }
}

fn as_http1(mut head: request::Parts, body: UploadBody) -> Request<UploadBody> {
    head.version = Version::HTTP_11;
    // Left to itself, hyper drops a GET's body of unknown length.
    if !body.is_end_stream() && !head.headers.contains_key(CONTENT_LENGTH) {
        head.headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
    let expects = head.headers.get(EXPECT);
    let waits = expects.is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"100-continue"));
    let mut request = Request::from_parts(head, body);
    if waits {
        let go_ahead = request.body_mut().hold_back();
        hyper::ext::on_informational(&mut request, move |interim| {
            if interim.status() == http::StatusCode::CONTINUE {
                go_ahead.notify_one();
            }
        });
    }
    request
}

fn as_http2(
    mut head: request::Parts,
    body: UploadBody,
    scheme: uri::Scheme,
) -> Result<Request<UploadBody>, UpstreamError> {
    let mut parts = head.uri.into_parts();
    parts.scheme = Some(scheme);
    parts.authority =
        head.headers.remove(HOST).and_then(|h| Authority::try_from(h.as_bytes()).ok());
    head.uri = Uri::from_parts(parts).map_err(|_| UpstreamError::Upload)?;
    head.version = Version::HTTP_2;
    // Users share this connection. Kept out of its compression table, one's secrets cannot be
    // guessed from the size of another's requests (RFC 7541 §7.1).
    for (name, value) in &mut head.headers {
        if name == COOKIE || name == AUTHORIZATION {
            value.set_sensitive(true);
        }
    }
    Ok(Request::from_parts(head, body))
}
