//! A listener that stands for one origin, for clients that cannot use a proxy.
//!
//! Any web page can send a request here, and it would go out with the jar's cookies. So whatever
//! shows that it comes from a page elsewhere is refused.

use std::net::SocketAddr;

use aws_lc_rs::constant_time::verify_slices_are_equal;
use http::header::{CONTENT_LOCATION, LOCATION, ORIGIN, REFERER};
use http::{HeaderMap, HeaderValue, Method, Request, Response};
use hyper::body::Incoming;
use url::{Position, Url};

use super::body::Body;
use super::connection::Client;
use super::exchange::exchange;
use super::failure::Failure;
use super::headers::{set, single};
use super::target::{Named, Target, host_header};
use crate::cookie::Host;
use crate::store::JarName;
use crate::upstream::{HostPattern, is_loopback_name};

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

/// The page elsewhere that a request comes from. It rides in the request's extensions.
#[derive(Clone, Copy)]
pub(super) enum Page {
    /// It counts as our own.
    Allowed,
    /// Only its Referer shows it. With no Sec-Fetch headers, a script or a frame looks like a link,
    /// so it is taken for a third party.
    Foreign,
}

impl Reverse {
    /// `local` is the address that the client connected to.
    pub(super) async fn handle(
        &self,
        client: &Client,
        local: SocketAddr,
        mut request: Request<Incoming>,
    ) -> Result<Response<Body>, Failure> {
        let caller = client.admission().admit_unasked(client.address, self.jar.clone())?;
        if request.method() == Method::CONNECT {
            return Err(Failure::BadRequest(
                "this address stands for one origin, and is no proxy. Request it directly",
            ));
        }
        let own = self.own_origin(&request, local)?;
        if let Some(page) = self.page(request.headers(), &own)? {
            request.extensions_mut().insert(page);
        }
        let target = request.uri().path_and_query().map_or("/", |target| target.as_str());
        let target =
            self.base().to_owned() + &self.without_prefix(target).ok_or(Failure::NoPrefix)?;
        *request.uri_mut() = target.parse().map_err(|_| Failure::TargetTooLong)?;
        self.map_request(request.headers_mut(), &own);

        let (jar, mut theirs) = (
            caller.choosing(request.headers())?.jar()?,
            Target::at(&self.url).ok_or(Failure::Malformed)?,
        );
        theirs.origin.may_loop_back = true;
        let mut response = exchange(client, jar, theirs, request).await?;
        for name in [LOCATION, CONTENT_LOCATION] {
            let mapped = response
                .headers()
                .get(&name)
                .and_then(|value| self.map_location(value, &target, &own));
            if let Some(mapped) = mapped {
                set(response.headers_mut(), name, &mapped);
            }
        }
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
        request: &Request<Incoming>,
        local: SocketAddr,
    ) -> Result<url::Origin, Failure> {
        let in_header = host_header(request.headers())?.map(Named::in_header).transpose()?;
        let (host, port) = match Named::in_url(request.uri())?.or(in_header) {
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
        let origin = single(headers, ORIGIN, "there are several Origin headers. Send one")?;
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

    /// `target` from its first `/` after the prefix, or `None` if it lacks the prefix.
    fn without_prefix(&self, target: &str) -> Option<String> {
        let (start, rest) = target.split_at_checked(self.prefix.len())?;
        verify_slices_are_equal(start.as_bytes(), self.prefix.as_bytes()).ok()?;
        from_slash(rest)
    }

    /// The origin's path, with no slash at its end.
    fn base(&self) -> &str {
        self.url.path().trim_end_matches('/')
    }

    fn map_request(&self, headers: &mut HeaderMap, own: &url::Origin) {
        let theirs = self.url.origin().ascii_serialization();
        for name in [ORIGIN, REFERER] {
            let Some(url) = headers.get(&name).and_then(url_in) else { continue };
            let path = self.without_prefix(&url[Position::BeforePath..Position::AfterQuery]);
            // The secret must not reach the origin, whichever of our names came before it.
            let is_ours = url.origin() == *own || (path.is_some() && !self.prefix.is_empty());
            let mapped = match name {
                _ if !is_ours => continue,
                ORIGIN => theirs.clone(),
                _ => format!("{theirs}{}{}", self.base(), path.as_deref().unwrap_or("/")),
            };
            set(headers, name, &mapped);
        }
    }

    /// `None` leaves it as it is. `target` is what the origin was asked for.
    fn map_location(&self, value: &HeaderValue, target: &str, own: &url::Origin) -> Option<String> {
        let text = String::from_utf8_lossy(value.as_bytes());
        let is_relative = !text.starts_with("//") && Url::parse(&text).is_err();
        if is_relative && self.prefix.is_empty() && self.base().is_empty() {
            return None;
        }
        let url = Url::parse(&format!("{}{target}", self.url.origin().ascii_serialization()))
            .ok()?
            .join(&text)
            .ok()?;
        let inside = url[Position::BeforePath..].strip_prefix(self.base()).and_then(from_slash);
        match inside.filter(|_| url.origin() == self.url.origin()) {
            Some(path) => Some(format!("{}{}{path}", own.ascii_serialization(), self.prefix)),
            None if is_relative => Some(url.into()),
            None => None,
        }
    }
}

/// What follows a prefix of a path, if that prefix ended with a whole segment.
fn from_slash(rest: &str) -> Option<String> {
    match rest.chars().next() {
        Some('/') => Some(rest.into()),
        None | Some('?' | '#') => Some(format!("/{rest}")),
        Some(_) => None,
    }
}

fn url_in(value: &HeaderValue) -> Option<Url> {
    String::from_utf8_lossy(value.as_bytes()).parse().ok()
}
