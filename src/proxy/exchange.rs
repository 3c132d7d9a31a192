//! The exchange that every listener ends in: from a client's request to its response.

use std::sync::Arc;

use http::{Request, Response, StatusCode, Version};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;

use super::body::Body;
use super::client_stream::ClientStream;
use super::connection::Client;
use super::failure::Failure;
use super::limits::Seat;
use super::round::{Cause, Hop, round};
use super::target::Target;
use super::{headers, session};
use crate::store::JarName;
use crate::upstream::{Scheme, Upload, UpstreamError, is_grpc};

pub(super) async fn exchange(
    client: &Client,
    jar: JarName,
    target: Target,
    request: Request<Upload>,
) -> Result<Response<Body>, Failure> {
    let (head, upload) = request.into_parts();
    let mut head = Box::new(head);
    let (method, version) = (head.method.clone(), head.version);
    let Target { host, mut origin, authority } = target;
    // gRPC needs HTTP/2 all the way, so without TLS its origin must speak that unasked.
    if origin.scheme == Scheme::Http && version == Version::HTTP_2 && is_grpc(&head.headers) {
        origin.scheme = Scheme::H2c;
    }
    let upgrade = headers::for_origin(&mut head, authority)?;
    let hop = Hop { host, origin: origin.clone(), head };

    let policy = client.proxy.policy.get();
    let rule = policy.sites.rule_for(hop.host.as_str());
    let response = if rule.may_repeat() {
        upload.allow_replay(rule.max_replay);
        // Boxed, so that other requests do not carry the room that it needs.
        Box::pin(session::conduct(client, &policy, &jar, rule, hop, upload)).await?
    } else {
        round(client, &policy, &jar, hop, &upload, Cause::Client).await?.keep().await?
    };

    let (mut head, download) = response.into_parts();
    let failed = |error| Failure::Upstream(origin.clone(), error);
    if head.status == StatusCode::SWITCHING_PROTOCOLS {
        let unasked = || failed(UpstreamError::Malformed("a 101 that nobody asked for".into()));
        let (client_side, origin_side) =
            upgrade.zip(head.extensions.remove()).ok_or_else(unasked)?;
        tokio::spawn(splice(client_side, origin_side, client.seat.clone()));
    }
    let sized = headers::for_client(&mut head, &method, version).map_err(failed)?;
    tracing::debug!(client = %client.address, %jar, %method, %origin, status = head.status.as_u16(), "request");
    Ok(Response::from_parts(head, Body::origin(download, sized, client.proxy.clone())))
}

/// Joins the two sides of a WebSocket, or of whatever else they have switched to.
async fn splice(client: OnUpgrade, origin: OnUpgrade, _seat: Arc<Seat>) {
    if let Ok((client, origin)) = tokio::try_join!(client, origin) {
        let (mut client, mut origin) = (ClientStream::take_over(client), TokioIo::new(origin));
        tokio::io::copy_bidirectional(&mut client, &mut origin).await.ok();
    }
}
