//! Same-site and top-level (§5.2), worked out from a request's headers.
//!
//! A browser knows which document made a request. A proxy has only what the client says.

use http::header::ACCESS_CONTROL_REQUEST_METHOD;
use http::{HeaderMap, HeaderValue, Method};
use url::Url;

use super::parse::starts_with_ignore_case;
use super::{Access, Host, Reason, SameSiteMode, Site, SuffixList, TopLevelSite};

/// Whether a request is cross-site and whether it is top-level, with the evidence for each.
#[derive(Clone, Debug)]
pub struct RequestContext {
    pub(crate) cross_site: bool,
    pub(crate) cross_site_evidence: Evidence,
    pub(crate) top_level: bool,
    pub(crate) top_level_evidence: Evidence,
    pub(super) https: bool,
    pub(super) safe_method: bool,
    /// The top-level site of a third-party request, if its Origin or Referer names one.
    pub(super) other_site: Option<Site>,
    /// The reason why this kind of request may store and send no cookie at all.
    pub(super) veto: Option<Reason>,
}

/// The request header that decided whether a request is cross-site, or top-level.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each variant is the name of a header")]
pub enum Evidence {
    SecFetchStorageAccess,
    SecFetchSite,
    SecFetchDest,
    SecFetchMode,
    Origin,
    Referer,
    Accept,
    /// A setting overruled the headers.
    Setting,
    /// The request has no header that bears on the question.
    None,
}

impl RequestContext {
    /// Classes a request to `host`. `https` is false if the URL's scheme is `http`.
    pub fn classify(
        method: &Method,
        https: bool,
        host: &Host,
        headers: &HeaderMap,
        suffixes: &SuffixList,
    ) -> Self {
        let context_headers = &ContextHeaders::find(headers);
        let initiators = Initiators { headers: context_headers, https, host, suffixes };
        let (cross_site, cross_site_evidence) = initiators.cross_site();
        let (top_level, top_level_evidence) = top_level(method, context_headers);
        let is_third_party = cross_site && !top_level;
        Self {
            cross_site,
            cross_site_evidence,
            top_level,
            top_level_evidence,
            https,
            safe_method: method.is_safe(),
            other_site: if is_third_party { initiators.other_site() } else { None },
            veto: veto(method, headers),
        }
    }

    /// Returns whether another site caused the request, and what decided that.
    pub fn cross_site(&self) -> (bool, Evidence) {
        (self.cross_site, self.cross_site_evidence)
    }

    /// Returns whether the request navigates a whole window, and what decided that.
    pub fn top_level(&self) -> (bool, Evidence) {
        (self.top_level, self.top_level_evidence)
    }

    /// Narrows `access` to what this request may store (§5.7 step 18) and send (§5.8.3).
    pub fn apply<'a>(&'a self, access: Access<'a>) -> Access<'a> {
        let first_party = !self.cross_site || self.top_level;
        Access {
            same_site_strict_or_lax_allowed: first_party,
            same_site: self.same_site_mode(),
            top_level_site: if first_party {
                TopLevelSite::Own { https: self.https }
            } else {
                TopLevelSite::Other(self.other_site.as_ref())
            },
            veto: self.veto.or(access.veto),
            ..access
        }
    }

    fn same_site_mode(&self) -> SameSiteMode {
        if !self.cross_site {
            SameSiteMode::StrictOrLess
        } else if !self.top_level {
            SameSiteMode::None
        } else if self.safe_method {
            SameSiteMode::LaxOrLess
        } else {
            SameSiteMode::UnsetOrLess
        }
    }
}

#[cfg(feature = "cli")]
impl RequestContext {
    /// Classes the request as a part of another site's page, which its Referer names.
    pub(crate) fn embedded(self) -> Self {
        Self {
            cross_site: true,
            top_level: false,
            cross_site_evidence: Evidence::Referer,
            top_level_evidence: Evidence::Referer,
            ..self
        }
    }

    /// Classes the request as same-site, whatever its headers say.
    pub(crate) fn overruled(self) -> Self {
        Self { cross_site: false, cross_site_evidence: Evidence::Setting, ..self }
    }
}

#[cfg(feature = "cli")]
impl Evidence {
    /// Returns the evidence as a user reads it, or `None` if there was no evidence.
    pub(crate) fn name(self) -> Option<&'static str> {
        Some(match self {
            Self::SecFetchStorageAccess => "Sec-Fetch-Storage-Access",
            Self::SecFetchSite => "Sec-Fetch-Site",
            Self::SecFetchDest => "Sec-Fetch-Dest",
            Self::SecFetchMode => "Sec-Fetch-Mode",
            Self::Origin => "Origin",
            Self::Referer => "Referer",
            Self::Accept => "Accept",
            Self::Setting => "a setting",
            Self::None => return None,
        })
    }
}

/// The first value of each request header that bears on the request's context.
#[derive(Default)]
struct ContextHeaders<'a> {
    storage_access: Option<&'a HeaderValue>,
    site: Option<&'a HeaderValue>,
    destination: Option<&'a HeaderValue>,
    mode: Option<&'a HeaderValue>,
    origin: Option<&'a HeaderValue>,
    referer: Option<&'a HeaderValue>,
    accept: Option<&'a HeaderValue>,
}

impl<'a> ContextHeaders<'a> {
    /// Picks the headers out in one pass, which costs less than hashing each name.
    fn find(headers: &'a HeaderMap) -> Self {
        let mut found = Self::default();
        for (name, value) in headers {
            let slot = match name.as_str() {
                "sec-fetch-storage-access" => &mut found.storage_access,
                "sec-fetch-site" => &mut found.site,
                "sec-fetch-dest" => &mut found.destination,
                "sec-fetch-mode" => &mut found.mode,
                "origin" => &mut found.origin,
                "referer" => &mut found.referer,
                "accept" => &mut found.accept,
                _ => continue,
            };
            slot.get_or_insert(value);
        }
        found
    }
}

/// Compares the site that caused a request, as the headers name it, with the request's own site.
struct Initiators<'a> {
    headers: &'a ContextHeaders<'a>,
    https: bool,
    host: &'a Host,
    suffixes: &'a SuffixList,
}

/// The site that an Origin or Referer header names, relative to the request's own.
enum Initiator {
    SameSite,
    Other(Site),
    /// The header is `null`, or has a scheme such as `file:` that has no site.
    Opaque,
}

impl Initiator {
    fn is_cross_site(&self) -> bool {
        !matches!(self, Self::SameSite)
    }
}

impl Initiators<'_> {
    fn cross_site(&self) -> (bool, Evidence) {
        // Browsers send this header only in third-party contexts.
        if self.headers.storage_access.is_some() {
            (true, Evidence::SecFetchStorageAccess)
        } else if let Some(site) = self.headers.site {
            (is_token(site, "cross-site"), Evidence::SecFetchSite)
        } else if let Some(origin) = self.origin() {
            (origin.is_cross_site(), Evidence::Origin)
        } else if let Some(referer) = self.referer() {
            (referer.is_cross_site(), Evidence::Referer)
        } else {
            (false, Evidence::None)
        }
    }

    /// Returns the first other site that Origin or Referer names.
    fn other_site(&self) -> Option<Site> {
        [self.origin(), self.referer()].into_iter().find_map(|initiator| match initiator {
            Some(Initiator::Other(site)) => Some(site),
            _ => None,
        })
    }

    /// Reads the Origin header. A malformed value counts as `null`.
    fn origin(&self) -> Option<Initiator> {
        Some(self.initiator_in(self.headers.origin?).unwrap_or(Initiator::Opaque))
    }

    /// Reads the Referer header. A value that is not an absolute URL counts as absent.
    fn referer(&self) -> Option<Initiator> {
        self.initiator_in(self.headers.referer?)
    }

    /// Returns the initiator that a header's value names, or `None` if the value is no absolute
    /// URL.
    fn initiator_in(&self, value: &HeaderValue) -> Option<Initiator> {
        let url = Url::parse(&String::from_utf8_lossy(value.as_bytes())).ok()?;
        let https = match url.scheme() {
            "https" | "wss" => true,
            "http" | "ws" => false,
            _ => return Some(Initiator::Opaque),
        };
        let Some(host) = Host::of_url(&url) else {
            return Some(Initiator::Opaque);
        };
        let site = self.suffixes.site(https, &host);
        let is_same_site = site == self.suffixes.site(self.https, self.host);
        Some(if is_same_site { Initiator::SameSite } else { Initiator::Other(site) })
    }
}

/// Decides whether a request navigates a whole window, by the first header that tells.
fn top_level(method: &Method, headers: &ContextHeaders) -> (bool, Evidence) {
    if let Some(destination) = headers.destination {
        (is_token(destination, "document"), Evidence::SecFetchDest)
    } else if let Some(mode) = headers.mode {
        (is_token(mode, "navigate"), Evidence::SecFetchMode)
    } else if method != Method::POST && headers.origin.is_some() {
        // The only navigation that carries an Origin is a form's POST.
        (false, Evidence::Origin)
    } else if headers.accept.is_some_and(accepts_subresource) {
        (false, Evidence::Accept)
    } else {
        // Go's client sets Referer on redirects, and single sign-on must work for it.
        (true, Evidence::None)
    }
}

/// True if the first type in an Accept header is one that a page embeds, such as an image.
fn accepts_subresource(accept: &HeaderValue) -> bool {
    ["image/", "audio/", "video/", "font/", "text/css"]
        .iter()
        .any(|kind| starts_with_ignore_case(accept.as_bytes(), kind))
}

/// Returns the reason why a request of this kind may store and send no cookie, if there is one.
fn veto(method: &Method, headers: &HeaderMap) -> Option<Reason> {
    match *method {
        Method::OPTIONS if headers.contains_key(ACCESS_CONTROL_REQUEST_METHOD) => {
            Some(Reason::CorsPreflight)
        }
        Method::TRACE => Some(Reason::TraceRequest),
        _ => None,
    }
}

fn is_token(value: &HeaderValue, token: &str) -> bool {
    value.as_bytes().eq_ignore_ascii_case(token.as_bytes())
}
