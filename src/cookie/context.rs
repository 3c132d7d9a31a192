//! Same-site and top-level (§5.2), worked out from a request's headers.
//!
//! A browser knows which document made a request. A proxy has only what the client says.

use http::header::ACCESS_CONTROL_REQUEST_METHOD;
use http::{HeaderMap, HeaderValue, Method};
use url::Url;

use super::parse::starts_with_ignore_case;
use super::{Access, Host, Reason, SameSiteMode, Site, SuffixList, TopLevelSite};

/// How a request is classed, and on what evidence.
#[derive(Clone, Debug)]
pub struct RequestContext {
    pub(crate) cross_site: bool,
    pub(crate) cross_site_evidence: Evidence,
    pub(crate) top_level: bool,
    pub(crate) top_level_evidence: Evidence,
    pub(super) https: bool,
    pub(super) safe_method: bool,
    pub(super) other_site: Option<Site>,
    pub(super) veto: Option<Reason>,
}

/// The request header that decided a question.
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
    /// No header had a say.
    None,
}

impl RequestContext {
    /// Classes a request to `host`, whose URL has the scheme `https` or else `http`.
    pub fn classify(
        method: &Method,
        https: bool,
        host: &Host,
        headers: &HeaderMap,
        suffixes: &SuffixList,
    ) -> Self {
        let hints = &Hints::among(headers);
        let initiators = Initiators { hints, https, host, suffixes };
        let (cross_site, cross_site_evidence) = initiators.cross_site();
        let (top_level, top_level_evidence) = top_level(method, hints);
        Self {
            cross_site,
            cross_site_evidence,
            top_level,
            top_level_evidence,
            https,
            safe_method: method.is_safe(),
            other_site: (cross_site && !top_level).then(|| initiators.other_site()).flatten(),
            veto: veto(method, headers),
        }
    }

    /// Whether another site caused the request, and what decided that.
    pub fn cross_site(&self) -> (bool, Evidence) {
        (self.cross_site, self.cross_site_evidence)
    }

    /// Whether the request navigates a whole window, and what decided that.
    pub fn top_level(&self) -> (bool, Evidence) {
        (self.top_level, self.top_level_evidence)
    }

    /// Narrows `access` to what this request may store (§5.7 step 18) and send (§5.8.3).
    pub fn apply<'a>(&'a self, access: Access<'a>) -> Access<'a> {
        let first_party = !self.cross_site || self.top_level;
        Access {
            same_site_strict_or_lax_allowed: first_party,
            same_site: match (self.cross_site, self.top_level, self.safe_method) {
                (false, _, _) => SameSiteMode::StrictOrLess,
                (true, true, true) => SameSiteMode::LaxOrLess,
                (true, true, false) => SameSiteMode::UnsetOrLess,
                (true, false, _) => SameSiteMode::None,
            },
            top_level_site: if first_party {
                TopLevelSite::Own { https: self.https }
            } else {
                TopLevelSite::Other(self.other_site.as_ref())
            },
            veto: self.veto.or(access.veto),
            ..access
        }
    }
}

/// The first line of each header that has a say.
#[derive(Default)]
struct Hints<'a> {
    storage_access: Option<&'a HeaderValue>,
    site: Option<&'a HeaderValue>,
    destination: Option<&'a HeaderValue>,
    mode: Option<&'a HeaderValue>,
    origin: Option<&'a HeaderValue>,
    referer: Option<&'a HeaderValue>,
    accept: Option<&'a HeaderValue>,
}

impl<'a> Hints<'a> {
    /// One pass costs less than hashing each name.
    fn among(headers: &'a HeaderMap) -> Self {
        let mut hints = Self::default();
        for (name, value) in headers {
            let hint = match name.as_str() {
                "sec-fetch-storage-access" => &mut hints.storage_access,
                "sec-fetch-site" => &mut hints.site,
                "sec-fetch-dest" => &mut hints.destination,
                "sec-fetch-mode" => &mut hints.mode,
                "origin" => &mut hints.origin,
                "referer" => &mut hints.referer,
                "accept" => &mut hints.accept,
                _ => continue,
            };
            hint.get_or_insert(value);
        }
        hints
    }
}

/// The headers that name who caused a request, beside the request's own site.
struct Initiators<'a> {
    hints: &'a Hints<'a>,
    https: bool,
    host: &'a Host,
    suffixes: &'a SuffixList,
}

enum Initiator {
    SameSite,
    Other(Site),
    /// `null`, or a scheme such as `file:` that has no site.
    Opaque,
}

impl Initiators<'_> {
    fn cross_site(&self) -> (bool, Evidence) {
        let is_foreign = |initiator| !matches!(initiator, Initiator::SameSite);
        // Browsers send this header only in third-party contexts.
        if self.hints.storage_access.is_some() {
            (true, Evidence::SecFetchStorageAccess)
        } else if let Some(site) = self.hints.site {
            (is(site, "cross-site"), Evidence::SecFetchSite)
        } else if let Some(origin) = self.origin() {
            (is_foreign(origin), Evidence::Origin)
        } else if let Some(referer) = self.referer() {
            (is_foreign(referer), Evidence::Referer)
        } else {
            (false, Evidence::None)
        }
    }

    fn other_site(&self) -> Option<Site> {
        [self.origin(), self.referer()].into_iter().find_map(|initiator| match initiator {
            Some(Initiator::Other(site)) => Some(site),
            _ => None,
        })
    }

    /// A malformed Origin counts as `null`.
    fn origin(&self) -> Option<Initiator> {
        Some(self.read(self.hints.origin?).unwrap_or(Initiator::Opaque))
    }

    /// A Referer that is not an absolute URL counts as absent.
    fn referer(&self) -> Option<Initiator> {
        self.read(self.hints.referer?)
    }

    fn read(&self, value: &HeaderValue) -> Option<Initiator> {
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
        let same = site == self.suffixes.site(self.https, self.host);
        Some(if same { Initiator::SameSite } else { Initiator::Other(site) })
    }
}

fn top_level(method: &Method, hints: &Hints) -> (bool, Evidence) {
    if let Some(destination) = hints.destination {
        (is(destination, "document"), Evidence::SecFetchDest)
    } else if let Some(mode) = hints.mode {
        (is(mode, "navigate"), Evidence::SecFetchMode)
    } else if method != Method::POST && hints.origin.is_some() {
        // The only navigation that carries an Origin is a form's POST.
        (false, Evidence::Origin)
    } else if hints.accept.is_some_and(accepts_subresource) {
        (false, Evidence::Accept)
    } else {
        // Go's client sets Referer on redirects, and single sign-on must work for it.
        (true, Evidence::None)
    }
}

fn accepts_subresource(accept: &HeaderValue) -> bool {
    ["image/", "audio/", "video/", "font/", "text/css"]
        .iter()
        .any(|kind| starts_with_ignore_case(accept.as_bytes(), kind))
}

fn veto(method: &Method, headers: &HeaderMap) -> Option<Reason> {
    match *method {
        Method::OPTIONS if headers.contains_key(ACCESS_CONTROL_REQUEST_METHOD) => {
            Some(Reason::CorsPreflight)
        }
        Method::TRACE => Some(Reason::TraceRequest),
        _ => None,
    }
}

fn is(value: &HeaderValue, token: &str) -> bool {
    value.as_bytes().eq_ignore_ascii_case(token.as_bytes())
}
