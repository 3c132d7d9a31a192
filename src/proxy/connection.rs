//! Speaking HTTP with one client, whichever way it came in.

use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use http::{Request, Response};
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio_util::task::TaskTracker;

use super::body::Body;
use super::client_stream::{Activity, ClientStream};
use super::failure::Failure;
use super::login::Attempt;
use super::throttle::Topic;
use super::tunnel::Tunnel;
use super::{Admission, Proxy, Reverse, forward};
use crate::stream::Stream;
use crate::upstream::{MAX_HEAD_BYTES, MAX_HEADERS, PrivatePool};

/// How long a client may take over its next request head, idle time included.
pub(super) const IDLE_TIME: Duration = Duration::from_mins(2);

/// One client connection, or one tunnel inside it.
pub(super) struct Client {
    pub proxy: Arc<Proxy>,
    pub address: IpAddr,
    pub private_pool: Arc<PrivatePool>,
    pub door: Door,
    /// The login that its requests are part of.
    pub login: Option<Arc<Attempt>>,
}

/// How requests arrive, which decides who is asking and for what origin.
pub(super) enum Door {
    Forward(Arc<Admission>),
    Tunnel(Tunnel),
    /// With the address that the client connected to.
    Reverse(Arc<Reverse>, SocketAddr),
}

impl Client {
    /// A client of the forward listener.
    pub(super) fn new(proxy: Arc<Proxy>, address: IpAddr) -> Self {
        let door = Door::Forward(proxy.admission.clone());
        Self { proxy, address, door, login: None, private_pool: Arc::default() }
    }

    pub(super) fn inside(&self, tunnel: Tunnel) -> Self {
        Self {
            door: Door::Tunnel(tunnel),
            login: self.login.clone(),
            ..Self::new(self.proxy.clone(), self.address)
        }
    }

    pub(super) fn for_login(&self, attempt: Arc<Attempt>) -> Self {
        Self { login: Some(attempt), ..Self::new(self.proxy.clone(), self.address) }
    }

    /// Serves the connection on a task of its own.
    pub(super) fn serve(self, stream: Stream, http2: bool) {
        let tasks = self.proxy.tasks.clone();
        if http2 {
            tasks.spawn(Arc::new(self).serve_http2(stream));
        } else {
            tasks.spawn(Arc::new(self).serve_http1(stream));
        }
    }

    async fn serve_http1(self: Arc<Self>, stream: Stream) {
        let activity = Arc::new(Activity::default());
        let stream = TokioIo::new(ClientStream::new(stream, activity.clone()));
        let client = self.clone();
        let service = service_fn(move |request| client.clone().start(request, Some(&activity)));
        let connection = http1::Builder::new()
            .preserve_header_case(true)
            .title_case_headers(true)
            .auto_date_header(false)
            .half_close(true)
            .max_headers(MAX_HEADERS)
            .max_buf_size(MAX_HEAD_BYTES as usize)
            .timer(TokioTimer::new())
            .header_read_timeout(IDLE_TIME)
            .serve_connection(stream, service)
            .with_upgrades();
        self.drive(connection, |connection| connection.graceful_shutdown()).await;
    }

    async fn serve_http2(self: Arc<Self>, stream: Stream) {
        let client = self.clone();
        let service = service_fn(move |request| client.clone().start(request, None));
        let connection = http2::Builder::new(TokioExecutor::new())
            .auto_date_header(false)
            .max_header_list_size(MAX_HEAD_BYTES)
            .serve_connection(TokioIo::new(stream), service);
        self.drive(connection, |connection| connection.graceful_shutdown()).await;
    }

    /// Runs a connection to its end, and has it `wind_down` when the proxy stops.
    async fn drive<C: Future<Output = hyper::Result<()>>>(
        &self,
        connection: C,
        wind_down: impl FnOnce(Pin<&mut C>),
    ) {
        // Waiting on a token locks it at every poll. A token of our own keeps that uncontended.
        let stopping = self.proxy.stopping.child_token();
        let mut connection = pin!(connection);
        self.proxy.stats.connections.inc();
        let result = tokio::select! {
            biased;
            result = &mut connection => result,
            () = stopping.cancelled() => {
                wind_down(connection.as_mut());
                connection.await
            }
        };
        self.proxy.stats.connections.dec();
        if let Err(error) = result {
            tracing::debug!(client = %self.address, "connection ended: {error}");
        }
    }

    fn start(
        self: Arc<Self>,
        request: Request<Incoming>,
        activity: Option<&Arc<Activity>>,
    ) -> Answer {
        let turn = activity.map(|activity| activity.begin(request.version()));
        let tasks = self.proxy.tasks.clone();
        let future = Box::pin(async move {
            let start = Instant::now();
            let result = match &self.door {
                Door::Forward(admission) => forward::handle(&self, admission, request).await,
                Door::Reverse(reverse, local) => {
                    Box::pin(reverse.handle(&self, *local, request)).await
                }
                Door::Tunnel(tunnel) => tunnel.handle(&self, request).await,
            };
            let response = result.unwrap_or_else(|failure| {
                self.report(&failure);
                failure.response().map(Body::own)
            });
            self.proxy.stats.count_response(response.status(), start.elapsed());
            response.map(|body| body.during(turn))
        });
        Answer { future: Some(future), tasks }
    }

    pub(super) fn report(&self, failure: &Failure) {
        self.proxy.stats.count_failure(failure.proxy_error());
        if failure.is_worth_logging() {
            let message = failure.to_string();
            if self.proxy.throttle.allows(Topic::Request, (self.address, &message)) {
                tracing::warn!(client = %self.address, status = failure.status().as_u16(), "{message}");
            }
        }
    }
}

/// The answer to one request. If the client goes away it carries on in the background, since the
/// origin may be about to rotate a cookie.
struct Answer {
    future: Option<Pin<Box<dyn Future<Output = Response<Body>> + Send>>>,
    tasks: TaskTracker,
}

impl Future for Answer {
    type Output = Result<Response<Body>, Infallible>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let Some(mut future) = self.future.take() else { return Poll::Pending };
        let poll = future.as_mut().poll(cx);
        self.future = poll.is_pending().then_some(future);
        poll.map(Ok)
    }
}

impl Drop for Answer {
    fn drop(&mut self) {
        if let Some(future) = self.future.take()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            self.tasks.spawn_on(async { drop(future.await) }, &runtime);
        }
    }
}
