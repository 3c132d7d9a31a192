//! The exchange that every request ends in: jar read, origin, jar write, client.

use http::{Request, Response, StatusCode};
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;

use super::body::Body;
use super::client_stream::ClientStream;
use super::connection::Client;
use super::cookies::Visit;
use super::failure::Failure;
use super::headers;
use super::target::Target;
use crate::store::JarName;
use crate::upstream::{Borrower, UpstreamError};

pub(super) async fn exchange(
    client: &Client,
    jar: JarName,
    target: Target,
    request: Request<Incoming>,
) -> Result<Response<Body>, Failure> {
    let proxy = &*client.proxy;
    let (mut head, body) = request.into_parts();
    let (method, version) = (head.method.clone(), head.version);
    let visit = Visit::new(proxy, &target, &head);
    let Target { origin, authority, .. } = target;
    let failed = |error| Failure::Upstream(origin.clone(), error);

    let upgrade = headers::for_origin(&mut head, authority)?;
    visit.add_cookies(proxy, &jar, &mut head.headers).await?;

    let borrower = Borrower { pool: &client.private_pool, name: jar.as_str() };
    let response = proxy.upstream.send(&origin, Request::from_parts(head, body), borrower).await;
    let (mut head, download) = response.map_err(failed)?.into_parts();

    visit.keep_cookies(proxy, &jar, &mut head.headers).await?;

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
