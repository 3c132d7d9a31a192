//! The exchange that every request ends in: jar read, origin, jar write, client.

use std::time::{Instant, SystemTime};

use http::{Request, Response, StatusCode};
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;

use super::body::Body;
use super::client_stream::ClientStream;
use super::connection::Client;
use super::events::{Event, RequestEvent};
use super::failure::Failure;
use super::target::Target;
use super::visit::Visit;
use super::{cookies, headers};
use crate::cookie::Timestamp;
use crate::store::JarName;
use crate::upstream::{Borrower, Scheme, UpstreamError};

pub(super) async fn exchange(
    client: &Client,
    jar: JarName,
    target: Target,
    request: Request<Incoming>,
) -> Result<Response<Body>, Failure> {
    let events = &client.proxy.events;
    let start = events.is_watched().then(Instant::now);
    let mut event = start.map(|_| {
        Box::new(RequestEvent {
            time: Timestamp::from(SystemTime::now()).rfc3339(),
            jar: jar.as_str().into(),
            client: client.address.to_string(),
            method: request.method().to_string(),
            url: format!("{}{}", target.origin.url(), request.uri().path()),
            ..RequestEvent::default()
        })
    });
    let result = pass(client, &jar, target, request, event.as_deref_mut()).await;
    if let Some((mut event, start)) = event.zip(start) {
        event.status = result.as_ref().map_or_else(Failure::status, Response::status).as_u16();
        event.error = result.as_ref().err().map(Failure::to_string);
        event.duration_ms = start.elapsed().as_micros() as f64 / 1000.0;
        events.publish(Event::Request(event));
    }
    result
}

async fn pass(
    client: &Client,
    jar: &JarName,
    target: Target,
    request: Request<Incoming>,
    mut event: Option<&mut RequestEvent>,
) -> Result<Response<Body>, Failure> {
    let proxy = &*client.proxy;
    let (mut head, body) = request.into_parts();
    let (method, version) = (head.method.clone(), head.version);
    let Target { host, origin, authority } = target;
    let visit = Visit::new(&proxy.policy, host, origin.scheme == Scheme::Https, &head);
    if let Some(event) = &mut event {
        event.context = visit.context();
    }
    let failed = |error| Failure::Upstream(origin.clone(), error);

    let upgrade = headers::for_origin(&mut head, authority)?;
    cookies::add(proxy, jar, &visit, &mut head.headers, event.as_deref_mut()).await?;

    let borrower = Borrower { pool: &client.private_pool, name: jar.as_str() };
    let response = proxy.upstream.send(&origin, Request::from_parts(head, body), borrower).await;
    let (mut head, download) = response.map_err(failed)?.into_parts();

    cookies::keep(proxy, jar, visit, &mut head.headers, event).await?;

    if head.status == StatusCode::SWITCHING_PROTOCOLS {
        let unasked = || failed(UpstreamError::Malformed("a 101 that nobody asked for".into()));
        let (client_side, origin_side) =
            upgrade.zip(head.extensions.remove()).ok_or_else(unasked)?;
        tokio::spawn(splice(client_side, origin_side));
    }
    let sized = headers::for_client(&mut head, &method, version).map_err(failed)?;
    tracing::debug!(client = %client.address, %jar, %method, %origin, status = head.status.as_u16(), "request");
    Ok(Response::from_parts(head, Body::origin(download, sized)))
}

/// Joins the two sides of a WebSocket, or of whatever else they have switched to.
async fn splice(client: OnUpgrade, origin: OnUpgrade) {
    if let Ok((client, origin)) = tokio::try_join!(client, origin) {
        let (mut client, mut origin) = (ClientStream::take_over(client), TokioIo::new(origin));
        tokio::io::copy_bidirectional(&mut client, &mut origin).await.ok();
    }
}
