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

/// The settings of one reverse listener.
pub(crate) struct Reverse {
    /// The origin, and the path below which our paths are mapped. It has no query.
    pub url: Url,
    pub jar: Option<JarName>,
    pub tls: bool,
    /// What our paths start with: nothing, or `/` and a secret.
    pub prefix: String,
    /// The names that this listener accepts, beside its own address and the names of loopback.
    pub hosts: Vec<HostPattern>,
    /// The origins of the pages elsewhere that may use the jar, or `*` for all.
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
        Box::pin(self.reverse.handle_request(client, self.local, head, upload))
    }
}

impl Reverse {
    async fn handle_request(
        &self,
        client: &Client,
        local: SocketAddr,
        mut head: Box<request::Parts>,
        upload: Upload,
    ) -> Result<Response<Body>, Failure> {
        let caller =
            client.admission().admit_without_credentials(client.address, self.jar.clone())?;
        if head.method == Method::CONNECT {
            return Err(Failure::BadRequest(
                "this address stands for one origin, and is no proxy. Request it directly",
            ));
        }
        let own_origin = self.own_origin(client, &head, local)?;
        if let Some(page) = self.foreign_page(&head.headers, &own_origin)? {
            head.extensions.insert(page);
        }

        let rewriter = Rewriter {
            listener: Base { origin: own_origin, path: &self.prefix },
            origin: Base { origin: self.url.origin(), path: self.url.path().trim_end_matches('/') },
        };
        let client_path = head.uri.path_and_query().map_or("/", |target| target.as_str());
        let rest = rewriter.listener.strip(client_path.as_bytes()).ok_or(Failure::NoPrefix)?;
        let rest = rewriter.without_secret(&rest).unwrap_or(rest);
        let origin_path = [rewriter.origin.path.as_bytes(), &rest].concat();
        head.uri = origin_path[..].try_into().map_err(|_| Failure::TargetTooLong)?;
        // Digest credentials sign the client's path, with a secret that the origin must not see.
        let uses_digest =
            head.headers.get_all(AUTHORIZATION).iter().any(|value| is_digest(value.as_bytes()));
        if uses_digest && !self.prefix.is_empty() {
            return Err(Failure::DigestPath);
        }
        rewriter.rewrite_request(&mut head.headers);

        let jar = caller.with_chosen_jar(&head.headers)?.jar()?;
        let mut target = Target::at(&self.url).ok_or(Failure::Malformed)?;
        // The settings name this origin, so it may be on loopback.
        target.origin.may_loop_back = true;
        let mut response = exchange(client, jar, target, head, upload).await?;

        // Some origins do not compare the path that was signed with the one that was asked for. So
        // we let the request through, and explain only a refusal.
        if uses_digest && !rewriter.origin.path.is_empty() {
            match response.status() {
                StatusCode::BAD_REQUEST => return Err(Failure::DigestPath),
                StatusCode::UNAUTHORIZED => client.report(Failure::DigestPath),
                _ => {}
            }
        }
        let raw_path = unescape(&String::from_utf8_lossy(&origin_path));
        rewriter.rewrite_response(response.headers_mut(), &raw_path);
        Ok(response)
    }

    /// True if `host` is a name or the address of this listener.
    ///
    /// A page can point a name of its own at our address, but it cannot own a loopback name.
    pub(super) fn is_own(&self, host: &Host, local: SocketAddr) -> bool {
        host.ip().is_some_and(|ip| ip.to_canonical() == local.ip().to_canonical())
            || is_loopback_name(host.as_str())
            || self.hosts.iter().any(|pattern| pattern.matches(host.as_str()))
    }

    /// Returns the listener's origin as this request names it, and refuses a name that is not ours.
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

    /// Tells whether a request comes from a web page elsewhere. Returns `None` if it does not.
    ///
    /// A page that `allow_origins` does not list is refused if Origin or Sec-Fetch-Site shows it. If
    /// only Referer suggests one, the request is marked as `Page::Foreign`.
    fn foreign_page(
        &self,
        headers: &HeaderMap,
        own_origin: &url::Origin,
    ) -> Result<Option<Page>, Failure> {
        let origin_header = single(headers, ORIGIN).map_err(|Repeated| {
            Failure::BadRequest("there are several Origin headers. Send one")
        })?;
        // A value that is no URL, such as `null`, is an origin that equals no other.
        let origin =
            origin_header.map(|value| origin_in(value).unwrap_or_else(url::Origin::new_opaque));
        let referer = headers.get(REFERER).and_then(origin_in);

        let is_certain = origin.as_ref().is_some_and(|origin| origin != own_origin)
            || headers.get_all("sec-fetch-site").iter().any(means_another_origin);
        let is_likely = origin.is_none()
            && referer
                .as_ref()
                .is_some_and(|from| from != own_origin && *from != self.url.origin());
        if !is_certain && !is_likely {
            return Ok(None);
        }
        if self.allows_page(origin.or(referer)) {
            return Ok(Some(Page::Allowed));
        }
        if is_certain {
            return Err(Failure::ForeignPage);
        }
        Ok(Some(Page::Foreign))
    }

    /// True if `allow_origins` lists a page's origin. Only `*` allows an unknown or opaque one.
    fn allows_page(&self, origin: Option<url::Origin>) -> bool {
        let text = origin.filter(url::Origin::is_tuple).map(|origin| origin.ascii_serialization());
        self.allow_origins.iter().any(|allowed| allowed == "*" || Some(allowed) == text.as_ref())
    }
}

/// True if a value of Sec-Fetch-Site means a page of another origin.
///
/// Another port of the same host is another page's, though a browser calls it same-site.
fn means_another_origin(site: &HeaderValue) -> bool {
    let site = site.as_bytes();
    site.eq_ignore_ascii_case(b"cross-site") || site.eq_ignore_ascii_case(b"same-site")
}

/// Returns the origin of the URL in a header's value.
fn origin_in(value: &HeaderValue) -> Option<url::Origin> {
    let url = Url::parse(&String::from_utf8_lossy(value.as_bytes())).ok()?;
    Some(url.origin())
}
