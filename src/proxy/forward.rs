//! Requests on the forward listener: absolute URLs, CONNECT, and a few pages of our own.

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Method, Request, Response, StatusCode};

use super::body::Body;
use super::connection::Client;
use super::exchange::exchange;
use super::failure::{Failure, plain_text};
use super::target::Target;
use super::{Proxy, tunnel};
use crate::upstream::Upload;

pub(super) async fn handle(
    client: &Client,
    request: Request<Upload>,
) -> Result<Response<Body>, Failure> {
    if request.uri().authority().is_none() {
        return Ok(own_page(&client.proxy, &request).await?.map(Body::own));
    }
    let caller = client.admission().admit(client.address, request.headers()).await?;
    if request.method() == Method::CONNECT {
        return Box::pin(tunnel::open(client, caller, request)).await;
    }
    let target = Target::of_url(request.uri(), request.headers())?;
    exchange(client, caller.jar()?, target, request).await
}

async fn own_page(proxy: &Proxy, request: &Request<Upload>) -> Result<Response<Bytes>, Failure> {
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
