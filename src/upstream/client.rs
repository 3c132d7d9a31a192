//! Sending a request: getting a connection that suits it, and making its attempts.

use std::convert::identity;
use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use http::header::{AUTHORIZATION, CONTENT_LENGTH, CONTENT_TYPE, UPGRADE, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderName, Method, Response, StatusCode, request};
use tokio::time::{Instant, sleep};

use super::dial::{Dialer, Dialled, Settings};
use super::download::{BodySource, Download};
use super::error::UpstreamError;
use super::head::LeftoverHead;
use super::http1::{self, Http1, OnClose, Unanswered};
use super::http2::{self, Http2, Reservation};
use super::origin::{Origin, Scheme};
use super::pool::{
    Checkout, Connection, ConnectionHistory, Dial, Lease, Needs, Owner, Pool, PrivatePool,
    ResponseEnd, Reuse, Server,
};
use super::retry::{FailedAttempt, NextAttempt, Retry};
use super::upload::Upload;
use crate::tls::{Alpn, Connector};
use crate::wire::{HttpVersion, LazyTimer, Stream};

/// How much of an idempotent request's body is kept for a retry.
const MAX_REPLAY: usize = 64 << 10;
/// How long a device gets to notice that we have closed its one connection.
const CLOSE_DELAY: Duration = Duration::from_millis(100);

/// The client connection that a request came on.
#[derive(Clone, Copy)]
pub(crate) struct Downstream<'a> {
    /// The place for origin connections that have carried NTLM or Negotiate.
    pub private_pool: &'a Arc<PrivatePool>,
    /// The request's jar. One client connection may speak for several.
    pub jar: &'a str,
    /// Whether the client sent it on a connection that it had used before. Such a client knows
    /// that a server may close one just then, and has its own rule for that.
    pub is_follow_up: bool,
}

pub(crate) struct Upstream {
    dialer: Dialer,
    pool: Arc<Pool>,
    response_timeout: Duration,
}

impl Upstream {
    /// `own` are the addresses that we listen on. It must be called on the runtime.
    pub(crate) fn new(settings: Settings, own: Vec<SocketAddr>) -> Self {
        let response_timeout = settings.response_timeout;
        Self { dialer: Dialer::new(settings, own), pool: Pool::start(), response_timeout }
    }

    /// Sends a request whose target is in origin form, with a Host header, and returns the
    /// response as soon as its head is in.
    pub(crate) async fn send(
        &self,
        origin: &Origin,
        mut head: Box<request::Parts>,
        upload: &Upload,
        downstream: Downstream<'_>,
    ) -> Result<Response<Download>, UpstreamError> {
        // A site rule or an upstream proxy may send the request to another server than its origin.
        let detour = match origin.connect_to {
            Some(_) => origin.as_connected(is_grpc(&head.headers)),
            None => self.dialer.prepare_for_parent(origin, &mut head)?,
        };
        let origin = detour.as_ref().unwrap_or(origin);
        let server = self.pool.server_for(downstream.private_pool, origin);
        let is_idempotent = head.method.is_idempotent();
        if is_idempotent {
            upload.allow_replay(MAX_REPLAY);
        }
        let may_repeat = is_idempotent && upload.fits_replay();
        let authenticates = names_connection_auth(&head.headers, AUTHORIZATION);
        let http1 = authenticates || needs_http1(origin, &head);
        let alone = !http1 && http2::needs_own_connection(&head, upload);
        let reuse = if origin.limits.no_reuse {
            Reuse::Never
        } else if may_repeat {
            Reuse::Any
        } else if downstream.is_follow_up {
            Reuse::Trusted
        } else {
            Reuse::Http2
        };
        let mut needs = Needs { http1, alone, reuse };

        let mut private = downstream.private_pool.take(origin, downstream.jar).await;
        let is_private = authenticates || private.is_some();
        let mut earlier_attempts = 0;
        let (response, mut lease) = loop {
            let mut lease = match private.take() {
                Some(connection) => {
                    Lease::new(Connection::Http1(connection), ConnectionHistory::Used, &server)
                }
                None => self.lease(&server, origin, needs).await?,
            };
            let unanswered = match self.attempt(&mut lease, head, upload, may_repeat).await {
                Ok(response) => break (response, lease),
                Err(unanswered) => unanswered,
            };
            let attempt = FailedAttempt {
                retry: unanswered.error.retry(),
                earlier_attempts,
                was_on_reused_connection: lease.is_reused(),
                is_idempotent,
                is_body_whole: upload.is_whole(),
            };
            // Boxed, so that the usual request does not carry the room that it needs.
            (head, needs) = Box::pin(prepare_retry(*lease, *unanswered, attempt, needs)).await?;
            earlier_attempts += 1;
        };

        let status = response.status();
        if origin.scheme == Scheme::Forwarded && status == StatusCode::PROXY_AUTHENTICATION_REQUIRED
        {
            return Err(UpstreamError::ParentRefused(status));
        }
        if is_private || names_connection_auth(response.headers(), WWW_AUTHENTICATE) {
            let pool = downstream.private_pool.clone();
            lease.owner = Some(Owner { pool, jar: downstream.jar.into() });
        }
        if status.as_u16() >= 300 && upload.length() != Some(0) {
            lease.refused_upload = Some(upload.clone());
        }
        Ok(response.map(|source| Download::new(source, lease)))
    }

    /// Opens a connection of its own for bytes that are not HTTP, with TLS if the scheme has it.
    pub(crate) async fn open(&self, origin: &Origin) -> Result<Stream, UpstreamError> {
        // Bytes that we have not decrypted go as they are, whatever `connect_to` speaks.
        let detour = if origin.scheme == Scheme::Https { origin.as_connected(false) } else { None };
        let origin = detour.as_ref().unwrap_or(origin);
        let server = self.pool.server(origin);
        let needs = Needs { http1: true, alone: true, reuse: Reuse::Never };
        let Checkout::Dial(mut dial) = self.checkout(&server, origin, needs).await? else {
            return Err(UpstreamError::NotSent);
        };
        Ok(self.dial(&server, &mut dial, Instant::now(), origin, Alpn::Nothing).await?.stream)
    }

    /// Refuses, without connecting, an origin that is this proxy or is known to be denied.
    pub(crate) async fn screen(&self, origin: &Origin) -> Result<(), UpstreamError> {
        self.dialer.screen(origin).await
    }

    /// Returns the addresses by which a captured program is to know the host of `origin`.
    pub(crate) async fn look_up(&self, origin: &Origin) -> std::io::Result<Vec<IpAddr>> {
        self.dialer.look_up(origin).await
    }

    async fn checkout(
        &self,
        server: &Arc<Server>,
        origin: &Origin,
        needs: Needs,
    ) -> Result<Checkout, UpstreamError> {
        let checkout = server.checkout(origin, needs, self.response_timeout).await;
        checkout.ok_or(UpstreamError::Busy(self.response_timeout))
    }

    /// Gets a pooled connection for one request, or opens one.
    async fn lease(
        &self,
        server: &Arc<Server>,
        origin: &Origin,
        needs: Needs,
    ) -> Result<Box<Lease>, UpstreamError> {
        let (connection, history) = match self.checkout(server, origin, needs).await? {
            Checkout::Http1 { connection, idle_for } => {
                (Connection::Http1(connection), ConnectionHistory::Idle(idle_for))
            }
            Checkout::Http2(reservation) => {
                (Connection::Http2(reservation), ConnectionHistory::Used)
            }
            // Boxed, so that the usual request does not carry the room that a handshake needs.
            Checkout::Dial(dial) => Box::pin(self.connect(server, dial, origin, needs)).await?,
        };
        Ok(Lease::new(connection, history, server))
    }

    async fn connect(
        &self,
        server: &Server,
        mut dial: Dial,
        origin: &Origin,
        needs: Needs,
    ) -> Result<(Connection, ConnectionHistory), UpstreamError> {
        self.pool.make_room();
        let dialled = Instant::now();
        let alpn = if dial.offers_http2 { Alpn::Http2OrHttp1 } else { Alpn::Http1 };
        let Dialled { stream, version } =
            self.dial(server, &mut dial, dialled, origin, alpn).await?;
        let dial_time = dialled.elapsed();
        if version == HttpVersion::Http2 {
            let handshake = self.dialer.with_connect_timeout(Http2::handshake(
                stream,
                origin.clone(),
                dial_time,
            ));
            let connection = server.await_accept(dialled, handshake).await?;
            server.note_accept(dialled);
            let reservation = connection.reserve(needs.alone);
            dial.finish_with_http2(&connection);
            return Ok((Connection::Http2(reservation), ConnectionHistory::New));
        }
        dial.finish_with_http1();
        let connection = Http1::handshake(stream, origin.clone(), dial_time).await?;
        // The kernel completes a TCP handshake for a server that is busy elsewhere, but not TLS.
        if origin.scheme != Scheme::Https {
            return Ok((Connection::Http1(connection), ConnectionHistory::NotYetAccepted(dialled)));
        }
        server.note_accept(dialled);
        Ok((Connection::Http1(connection), ConnectionHistory::New))
    }

    /// Opens the connection. A device that refuses it while we hold another gets a second try.
    async fn dial(
        &self,
        server: &Server,
        dial: &mut Dial,
        dialled: Instant,
        origin: &Origin,
        alpn: Alpn,
    ) -> Result<Dialled, UpstreamError> {
        let permit = dial.permit.take();
        let result = server.await_accept(dialled, self.dialer.dial(origin, alpn, &permit)).await;
        if !matches!(result, Err(UpstreamError::Refused)) {
            return result;
        }
        // A device with one socket refuses others until it has seen ours close.
        let closed = server.close_blocking_connections();
        if closed == 0 && !dial.replaces_idle {
            return result;
        }
        tracing::debug!(%origin, "dialling again, now that our idle connection is closed");
        sleep(CLOSE_DELAY).await;
        server.await_accept(dialled, self.dialer.dial(origin, alpn, &permit)).await
    }

    /// Sends the request once. `may_repeat` says whether we can send it again should this fail.
    async fn attempt(
        &self,
        lease: &mut Lease,
        head: Box<request::Parts>,
        upload: &Upload,
        may_repeat: bool,
    ) -> Result<Response<BodySource>, Box<Unanswered>> {
        let is_reused = lease.is_reused();
        let max_wait = self.response_timeout;
        let Lease { connection, history, server, .. } = lease;
        match (connection, *history) {
            (Connection::Http1(connection), ConnectionHistory::NotYetAccepted(dialled)) => {
                let response = connection.send(head, upload, OnClose::Fail, max_wait);
                let response = Box::pin(server.await_accept(dialled, response)).await?;
                server.note_accept(dialled);
                Ok(response.map(BodySource::Http1))
            }
            (Connection::Http1(connection), history) => {
                let on_close =
                    if is_reused && !may_repeat { OnClose::Investigate } else { OnClose::Fail };
                let result = connection.send(head, upload, on_close, max_wait).await;
                if let ConnectionHistory::Idle(pause) = history {
                    match result.as_ref().map_err(|unanswered| &unanswered.error) {
                        Ok(_) => server.note_reuse(pause),
                        // These say nothing of how long the server holds a connection open.
                        Err(UpstreamError::Upload | UpstreamError::NotSent) => {}
                        Err(_) => server.note_failed_reuse(pause),
                    }
                }
                Ok(result?.map(BodySource::Http1))
            }
            (Connection::Http2(reservation), _) => {
                let send = self.send_http2(reservation, &head, upload, is_reused && may_repeat);
                let result = Box::pin(send).await;
                result.map_err(|error| {
                    Box::new(Unanswered { error, head: LeftoverHead::Intact(head) })
                })
            }
        }
    }

    async fn send_http2(
        &self,
        reservation: &mut Reservation,
        head: &request::Parts,
        upload: &Upload,
        may_repeat: bool,
    ) -> Result<Response<BodySource>, UpstreamError> {
        let result = {
            let response = pin!(reservation.send(head, upload, may_repeat));
            let timer = &mut LazyTimer::default();
            upload.await_response(response, self.response_timeout, timer, identity).await
        };
        if let Err(UpstreamError::ResponseTimeout(_)) = result {
            reservation.connection.retire();
        }
        let response = result?;
        let remaining =
            if head.method == Method::HEAD { Some(0) } else { content_length(response.headers()) };
        Ok(response.map(|stream| BodySource::Http2 { stream, remaining }))
    }
}

/// Gives up the connection of a failed attempt, and waits until the next attempt is due. Returns
/// the head and the needs of that attempt, or the error if there is to be none.
async fn prepare_retry(
    lease: Lease,
    unanswered: Unanswered,
    attempt: FailedAttempt,
    needs: Needs,
) -> Result<(Box<request::Parts>, Needs), UpstreamError> {
    let Unanswered { error, head } = unanswered;
    let next = attempt.next(needs);
    tracing::debug!(
        origin = %lease.origin(),
        attempt = attempt.earlier_attempts + 1,
        will_retry = next.is_some(),
        "the origin {error}"
    );
    let error = match (error, lease.history) {
        (UpstreamError::Reset, ConnectionHistory::Idle(_)) => UpstreamError::Stale,
        (error, _) => error,
    };
    let server = lease.server.clone();
    lease.release(ResponseEnd::Unfinished);
    if attempt.retry == Retry::OverHttp1 {
        server.require_http1();
    }

    let Some(NextAttempt { mut needs, pause }) = next else { return Err(error) };
    // A head that is read back no longer says which of its values HTTP/2 must not compress.
    needs.http1 |= matches!(head, LeftoverHead::Written { .. });
    let Some(head) = head.restore().await else { return Err(error) };
    if !pause.is_zero() {
        sleep(pause).await;
    }
    Ok((head, needs))
}

fn needs_http1(origin: &Origin, head: &request::Parts) -> bool {
    // HTTP/2 forbids renegotiation and the old ciphers.
    let is_old = origin.tls.as_ref().is_some_and(Connector::is_old);
    matches!(origin.scheme, Scheme::Http | Scheme::Forwarded)
        || origin.limits.http1_only
        || (is_old && !is_grpc(&head.headers))
        || head.headers.contains_key(UPGRADE)
        || http1::has_raw_target(head)
}

pub(crate) fn is_grpc(headers: &HeaderMap) -> bool {
    let Some(content_type) = headers.get(CONTENT_TYPE) else { return false };
    // `application/grpc-web` is another protocol, which works over HTTP/1.
    let rest = content_type.as_bytes().strip_prefix(b"application/grpc");
    matches!(rest, Some([] | [b'+' | b';', ..]))
}

fn content_length(headers: &HeaderMap) -> Option<u64> {
    headers.get(CONTENT_LENGTH)?.to_str().ok()?.parse().ok()
}

/// Whether the header `name` names NTLM or Negotiate, which log in the connection and not the request.
fn names_connection_auth(headers: &HeaderMap, name: HeaderName) -> bool {
    for value in headers.get_all(name) {
        for challenge in value.as_bytes().split(|&byte| byte == b',') {
            let mut words = challenge.trim_ascii().split(u8::is_ascii_whitespace);
            let scheme = words.next().unwrap_or_default();
            if scheme.eq_ignore_ascii_case(b"ntlm") || scheme.eq_ignore_ascii_case(b"negotiate") {
                return true;
            }
        }
    }
    false
}
