//! Same-site and top-level (§5.2), worked out from a request's headers.
//!
//! A browser knows which document made a request. A proxy has only what the client says.

use http::header::{ACCEPT, ACCESS_CONTROL_REQUEST_METHOD, ORIGIN, REFERER};
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use url::Url;

use super::parse::starts_with_ignore_case;
use super::{Access, Host, Reason, SameSiteMode, Site, SuffixList, TopLevelSite};

static SEC_FETCH_DEST: HeaderName = HeaderName::from_static("sec-fetch-dest");
static SEC_FETCH_MODE: HeaderName = HeaderName::from_static("sec-fetch-mode");
static SEC_FETCH_SITE: HeaderName = HeaderName::from_static("sec-fetch-site");
static SEC_FETCH_STORAGE_ACCESS: HeaderName = HeaderName::from_static("sec-fetch-storage-access");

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
        let initiators = Initiators { headers, https, host, suffixes };
        let (cross_site, cross_site_evidence) = initiators.cross_site();
        let (top_level, top_level_evidence) = top_level(method, headers);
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

/// The headers that name who caused a request, beside the request's own site.
struct Initiators<'a> {
    headers: &'a HeaderMap,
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
        if self.headers.contains_key(&SEC_FETCH_STORAGE_ACCESS) {
            (true, Evidence::SecFetchStorageAccess)
        } else if let Some(site) = self.headers.get(&SEC_FETCH_SITE) {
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
        Some(self.read(self.headers.get(ORIGIN)?).unwrap_or(Initiator::Opaque))
    }

    /// A Referer that is not an absolute URL counts as absent.
    fn referer(&self) -> Option<Initiator> {
        self.read(self.headers.get(REFERER)?)
    }

    fn read(&self, value: &HeaderValue) -> Option<Initiator> {
        let url = Url::parse(&String::from_utf8_lossy(value.as_bytes())).ok()?;
        let https = match url.scheme() {
            "https" | "wss" => true,
            "http" | "ws" => false,
            _ => return Some(Initiator::Opaque),
        };
        let Some(Ok(host)) = url.host_str().map(str::parse) else {
            return Some(Initiator::Opaque);
        };
        let site = self.suffixes.site(https, &host);
        let same = site == self.suffixes.site(self.https, self.host);
        Some(if same { Initiator::SameSite } else { Initiator::Other(site) })
    }
}

fn top_level(method: &Method, headers: &HeaderMap) -> (bool, Evidence) {
    if let Some(destination) = headers.get(&SEC_FETCH_DEST) {
        (is(destination, "document"), Evidence::SecFetchDest)
    } else if let Some(mode) = headers.get(&SEC_FETCH_MODE) {
        (is(mode, "navigate"), Evidence::SecFetchMode)
    } else if method != Method::POST && headers.contains_key(ORIGIN) {
        // The only navigation that carries an Origin is a form's POST.
        (false, Evidence::Origin)
    } else if headers.get(ACCEPT).is_some_and(accepts_subresource) {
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
