//! The exchange that every listener ends in: from a client's request to its response.

use std::sync::Arc;

use http::{Response, StatusCode, Version, request};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;

use super::client::Client;
use super::failure::Failure;
use super::http::Body;
use super::http::{ClientStream, headers};
use crate::access::ConnectionPermit;
use crate::agent::{FetchError, OutboundRequest, Target};
use crate::store::JarName;
use crate::upstream::{Scheme, Upload, UpstreamError, is_grpc};

/// Has the agent fetch a client's request from `target` through `jar`, and readies the response.
pub(super) async fn exchange(
    client: &Client,
    jar: JarName,
    target: Target,
    mut head: Box<request::Parts>,
    upload: Upload,
) -> Result<Response<Body>, Failure> {
    let method = head.method.clone();
    let version = head.version;
    let Target { host, mut origin, authority } = target;
    // gRPC needs HTTP/2 all the way, so without TLS its origin must speak that unasked.
    if origin.scheme == Scheme::Http && version == Version::HTTP_2 && is_grpc(&head.headers) {
        origin.scheme = Scheme::H2c;
    }
    let upgrade = headers::for_origin(&mut head, authority)?;
    let request = OutboundRequest { host, origin: origin.clone(), head, has_secret_path: false };
    let response = client.agent.fetch(client.requester(&jar), request, upload).await?;

    let (mut head, download) = response.into_parts();
    if head.status == StatusCode::SWITCHING_PROTOCOLS {
        let (Some(client_side), Some(origin_side)) = (upgrade, head.extensions.remove()) else {
            let error = UpstreamError::Malformed("a 101 that nobody asked for".into());
            return Err(FetchError::Upstream(origin, error).into());
        };
        tokio::spawn(splice(client_side, origin_side, client.permit.clone()));
    }
    let length = headers::for_client(&mut head, &method, version)
        .map_err(|error| FetchError::Upstream(origin.clone(), error))?;
    tracing::debug!(client = %client.address, %jar, %method, %origin, status = head.status.as_u16(), "request");
    let body = Body::origin(
        download,
        length,
        client.server.limits.stall_timeout,
        client.agent.observers.clone(),
    );
    Ok(Response::from_parts(head, body))
}

/// Joins the two sides of a WebSocket, or of whatever else they have switched to.
async fn splice(client: OnUpgrade, origin: OnUpgrade, _permit: Arc<ConnectionPermit>) {
    if let Ok((client, origin)) = tokio::try_join!(client, origin) {
        let mut client = ClientStream::take_over(client);
        let mut origin = TokioIo::new(origin);
        tokio::io::copy_bidirectional(&mut client, &mut origin).await.ok();
    }
}
