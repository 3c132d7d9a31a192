//! A listener that stands for one origin, for clients that cannot use a proxy.
//!
//! Any web page can send a request here, and it would go out with the jar's cookies. So whatever
//! shows that it comes from a page elsewhere is refused.

mod rewrite;

use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use http::header::{AUTHORIZATION, ORIGIN, REFERER};
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, request};
use url::Url;

use super::client::Client;
use super::exchange::exchange;
use super::failure::Failure;
use super::http::{Body, Handler};
use crate::agent::{Page, Target};
use crate::cookie::Host;
use crate::store::JarName;
use crate::upstream::{HostPattern, Upload, is_loopback_name};
use crate::wire::target::unescape;
use crate::wire::{Repeated, single};
use rewrite::{Base, Rewriter, is_digest};

pub(crate) struct Reverse {
    /// The origin, with the path that ours lie within. It has no query.
    pub url: Url,
    pub jar: Option<JarName>,
    pub tls: bool,
    /// What our paths start with: nothing, or `/` and a secret.
    pub prefix: String,
    /// Our names, beside our address and those of loopback.
    pub hosts: Vec<HostPattern>,
    /// The pages elsewhere that may use the jar: their origins, or `*`.
    pub allow_origins: Vec<String>,
}

/// One connection to a reverse listener.
pub(super) struct ReverseConnection {
    pub reverse: Arc<Reverse>,
    /// The address that the client connected to.
    pub local: SocketAddr,
}

impl Handler for ReverseConnection {
    fn handle<'a>(
        &'a self,
        client: &'a Client,
        head: Box<request::Parts>,
        upload: Upload,
    ) -> BoxFuture<'a, Result<Response<Body>, Failure>> {
        Box::pin(self.reverse.answer(client, self.local, head, upload))
    }
}

impl Reverse {
    async fn answer(
        &self,
        client: &Client,
        local: SocketAddr,
        mut head: Box<request::Parts>,
        upload: Upload,
    ) -> Result<Response<Body>, Failure> {
        let caller = client.admission().admit_unasked(client.address, self.jar.clone())?;
        if head.method == Method::CONNECT {
            return Err(Failure::BadRequest(
                "this address stands for one origin, and is no proxy. Request it directly",
            ));
        }
        let own = self.own_origin(client, &head, local)?;
        if let Some(page) = self.page(&head.headers, &own)? {
            head.extensions.insert(page);
        }
        let rewriter = Rewriter {
            listener: Base { origin: own, path: &self.prefix },
            origin: Base { origin: self.url.origin(), path: self.url.path().trim_end_matches('/') },
        };
        let target = head.uri.path_and_query().map_or("/", |target| target.as_str());
        let inside = rewriter.listener.strip(target.as_bytes()).ok_or(Failure::NoPrefix)?;
        let inside = rewriter.without_secret(&inside).unwrap_or(inside);
        let target = [rewriter.origin.path.as_bytes(), &inside].concat();
        head.uri = target[..].try_into().map_err(|_| Failure::TargetTooLong)?;
        let mut credentials = head.headers.get_all(AUTHORIZATION).into_iter();
        let signs_path = credentials.any(|value| is_digest(value.as_bytes()));
        if signs_path && !self.prefix.is_empty() {
            return Err(Failure::DigestPath);
        }
        rewriter.request(&mut head.headers);

        let jar = caller.choosing(&head.headers)?.jar()?;
        let mut theirs = Target::at(&self.url).ok_or(Failure::Malformed)?;
        theirs.origin.may_loop_back = true;
        let mut response = exchange(client, jar, theirs, head, upload).await?;
        // Some origins do not compare the path that was signed with the one that was asked for.
        if signs_path && !rewriter.origin.path.is_empty() {
            match response.status() {
                StatusCode::BAD_REQUEST => return Err(Failure::DigestPath),
                StatusCode::UNAUTHORIZED => client.report(Failure::DigestPath),
                _ => {}
            }
        }
        rewriter.response(response.headers_mut(), &unescape(&String::from_utf8_lossy(&target)));
        Ok(response)
    }

    /// A page can point a name of its own at our address, but it cannot own a loopback name.
    pub(super) fn is_own(&self, host: &Host, local: SocketAddr) -> bool {
        host.ip().is_some_and(|ip| ip.to_canonical() == local.ip().to_canonical())
            || is_loopback_name(host.as_str())
            || self.hosts.iter().any(|pattern| pattern.matches(host.as_str()))
    }

    /// Our origin, as this request names it.
    fn own_origin(
        &self,
        client: &Client,
        head: &request::Parts,
        local: SocketAddr,
    ) -> Result<url::Origin, Failure> {
        let in_header = client.last_route.named_in_header(&head.headers)?;
        let (host, port) = match client.last_route.named_in_url(&head.uri)?.or(in_header) {
            Some(named) if self.is_own(&named.host, local) => (named.host, named.port),
            Some(named) => return Err(Failure::ForeignHost(named.host)),
            None => (local.ip().to_canonical().into(), Some(local.port())),
        };
        let (scheme, default_port) = if self.tls { ("https", 443) } else { ("http", 80) };
        let url = Url::parse(&format!("{scheme}://{host}:{}", port.unwrap_or(default_port)));
        Ok(url.map_err(|_| Failure::Malformed)?.origin())
    }

    /// Another port of the same host is another page's, though a browser calls it same-site.
    fn page(&self, headers: &HeaderMap, own: &url::Origin) -> Result<Option<Page>, Failure> {
        let origin = single(headers, ORIGIN).map_err(|Repeated| {
            Failure::BadRequest("there are several Origin headers. Send one")
        })?;
        let origin =
            origin.map(|value| url_in(value).map_or(url::Origin::new_opaque(), |url| url.origin()));
        let referer = headers.get(REFERER).and_then(url_in).map(|url| url.origin());
        let is_elsewhere = |site: &HeaderValue| {
            ["cross-site", "same-site"]
                .iter()
                .any(|word| site.as_bytes().eq_ignore_ascii_case(word.as_bytes()))
        };
        let is_certain = origin.as_ref().is_some_and(|origin| origin != own)
            || headers.get_all("sec-fetch-site").iter().any(is_elsewhere);
        let is_likely = origin.is_none()
            && referer.as_ref().is_some_and(|from| from != own && *from != self.url.origin());
        let from =
            origin.or(referer).filter(url::Origin::is_tuple).map(|from| from.ascii_serialization());
        match self
            .allow_origins
            .iter()
            .any(|allowed| allowed == "*" || Some(allowed) == from.as_ref())
        {
            _ if !is_certain && !is_likely => Ok(None),
            true => Ok(Some(Page::Allowed)),
            false if is_certain => Err(Failure::ForeignPage),
            false => Ok(Some(Page::Foreign)),
        }
    }
}

fn url_in(value: &HeaderValue) -> Option<Url> {
    String::from_utf8_lossy(value.as_bytes()).parse().ok()
}
