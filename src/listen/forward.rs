//! Requests on the forward listener: absolute URLs, CONNECT, and a few pages of our own.

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Method, Response, StatusCode, request};

use super::client::Client;
use super::exchange::exchange;
use super::failure::{Failure, plain_text};
use super::http::{Body, Handler};
use super::server::Server;
use super::{target, tunnel};
use crate::agent::FetchError;
use crate::upstream::Upload;

pub(super) struct Forward;

impl Handler for Forward {
    fn handle<'a>(
        &'a self,
        client: &'a Client,
        head: Box<request::Parts>,
        upload: Upload,
    ) -> BoxFuture<'a, Result<Response<Body>, Failure>> {
        Box::pin(respond(client, head, upload))
    }
}

async fn respond(
    client: &Client,
    head: Box<request::Parts>,
    upload: Upload,
) -> Result<Response<Body>, Failure> {
    if head.uri.authority().is_none() {
        return Ok(Box::pin(own_page(&client.server, &head)).await?.map(Body::own));
    }
    let caller = client.last_route.admit(client.admission(), client.address, &head.headers).await?;
    if head.method == Method::CONNECT {
        return Box::pin(tunnel::open(client, caller, head, upload)).await;
    }
    let named = client.last_route.named_in_url(&head.uri)?;
    let target = target::of_url(&head.uri, named, &head.headers)?;
    exchange(client, caller.jar()?, target, head, upload).await
}

/// Responds to a request that is for the proxy itself.
async fn own_page(server: &Server, head: &request::Parts) -> Result<Response<Bytes>, Failure> {
    match (&head.method, head.uri.path()) {
        (&Method::GET | &Method::HEAD, "/healthz") => Ok(ok("ok\n")),
        (&Method::GET | &Method::HEAD, "/readyz") => {
            server.agent.store.check().await.map_err(FetchError::from)?;
            Ok(ok("ready\n"))
        }
        (&Method::GET | &Method::HEAD, "/readyz/logins") => {
            server.agent.store.check().await.map_err(FetchError::from)?;
            match server.agent.unhealthy_accounts().await.map_err(FetchError::from)? {
                0 => Ok(ok("ready\n")),
                count => Err(Failure::LoginsFailing(count)),
            }
        }
        (&Method::GET | &Method::HEAD, "/ca.pem") => {
            let mut response =
                plain_text(StatusCode::OK, server.tls.interceptor.authority().pem().into());
            let kind = HeaderValue::from_static("application/x-pem-file");
            response.headers_mut().insert(CONTENT_TYPE, kind);
            Ok(response)
        }
        _ => Err(Failure::BadRequest(
            "this is a proxy, and serves only /ca.pem, /healthz and /readyz itself. \
             Set it as your client's HTTP proxy",
        )),
    }
}

fn ok(text: &'static str) -> Response<Bytes> {
    plain_text(StatusCode::OK, text.into())
}
