//! Requests on the forward listener: absolute URLs, CONNECT, and a few pages of our own.

use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_TYPE, EXPECT};
use http::{HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Incoming;

use super::body::Body;
use super::connection::Client;
use super::exchange::exchange;
use super::failure::{Failure, plain_text};
use super::target::Target;
use super::{Proxy, tunnel};

/// How long to keep reading the body of a request that gets a challenge.
const DISCARD_TIME: Duration = Duration::from_secs(10);

pub(super) async fn handle(
    client: &Client,
    mut request: Request<Incoming>,
) -> Result<Response<Body>, Failure> {
    if request.uri().authority().is_none() {
        return Ok(own_page(&client.proxy, &request).await?.map(Body::own));
    }
    let caller = match client.admission().admit(client.address, request.headers()).await {
        Ok(caller) => caller,
        Err(failure) => {
            if failure.status() == StatusCode::PROXY_AUTHENTICATION_REQUIRED {
                discard_body(&mut request).await;
            }
            return Err(failure);
        }
    };
    if request.method() == Method::CONNECT {
        return Box::pin(tunnel::open(client, caller, request)).await;
    }
    let target = Target::of_url(request.uri(), request.headers())?;
    exchange(client, caller.jar()?, target, request).await
}

async fn own_page(proxy: &Proxy, request: &Request<Incoming>) -> Result<Response<Bytes>, Failure> {
    let ok = |text: &'static str| plain_text(StatusCode::OK, text.into());
    match (request.method(), request.uri().path()) {
        (&Method::GET | &Method::HEAD, "/healthz") => Ok(ok("ok\n")),
        (&Method::GET | &Method::HEAD, "/readyz") => {
            proxy.store.check().await?;
            Ok(ok("ready\n"))
        }
        (&Method::GET | &Method::HEAD, "/ca.pem") => {
            let mut response = plain_text(StatusCode::OK, proxy.ca_pem.clone());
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

/// An unread body would end the connection, and the client must be able to answer on it.
async fn discard_body(request: &mut Request<Incoming>) {
    if !request.headers().contains_key(EXPECT) {
        let read_all = async { while let Some(Ok(_)) = request.body_mut().frame().await {} };
        tokio::time::timeout(DISCARD_TIME, read_all).await.ok();
    }
}
