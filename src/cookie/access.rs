//! The inputs of one read of a jar, or one write.

use super::{Host, Reason, Rules, Site, SuffixList, Timestamp};

/// The URL, context and time of one use of a jar. These are the inputs of "Parse a Cookie", "Store
/// a Cookie" and "Retrieve Cookies" in the layered-cookies draft, under the draft's names.
///
/// Set the fields yourself, or let a [`RequestContext`](super::RequestContext) work them out
/// from a request's headers.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Access<'a> {
    /// The URL's host.
    pub host: &'a Host,
    /// The URL's path, without the query and not percent-decoded.
    pub path: &'a str,
    /// Whether the connection counts as secure.
    pub is_secure: bool,
    /// False for a non-HTTP API, such as a script's `document.cookie`.
    pub http_only_allowed: bool,
    /// True turns the public suffix checks off.
    pub allow_non_host_only_cookie_for_public_suffix: bool,
    /// Whether cookies other than `SameSite=None` may be stored.
    pub same_site_strict_or_lax_allowed: bool,
    /// Which cookies may be retrieved.
    pub same_site: SameSiteMode,
    /// The site that keys partitioned cookies.
    pub top_level_site: TopLevelSite<'a>,
    /// A reason to store and send nothing at all (§5.3, §5.8.1).
    pub(crate) veto: Option<Reason>,
    /// True stores every cookie as a session cookie (§7.3).
    pub session_only: bool,
    /// The time by the origin's clock, from the response's Date header.
    pub origin_time: Option<Timestamp>,
    /// True reads Expires against `origin_time`, as draft-ietf-httpstate-cookie-02 did.
    pub expires_from_date: bool,
    /// The current time.
    pub now: Timestamp,
}

/// The strictest SameSite value that a retrieval may return.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SameSiteMode {
    /// A same-site request: every cookie.
    StrictOrLess,
    /// A cross-site navigation with a safe method.
    LaxOrLess,
    /// A cross-site navigation with an unsafe method: `SameSite=None`, and young cookies with no
    /// SameSite (§5.6.7.2).
    UnsetOrLess,
    /// Any other cross-site request: only `SameSite=None`.
    None,
}

/// The site that a browser would show in its address bar during the request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum TopLevelSite<'a> {
    /// The URL's own site.
    Own {
        /// Whether the URL's scheme is `https`.
        https: bool,
    },
    /// Another site, so that this is a third-party access. `None` if it is not known which.
    Other(Option<&'a Site>),
}

impl<'a> Access<'a> {
    /// Returns the access of a same-site HTTP request, as from an API client or an address bar.
    pub fn new(host: &'a Host, path: &'a str, is_secure: bool, now: Timestamp) -> Self {
        Self {
            host,
            path: if path.is_empty() { "/" } else { path },
            is_secure,
            http_only_allowed: true,
            allow_non_host_only_cookie_for_public_suffix: false,
            same_site_strict_or_lax_allowed: true,
            same_site: SameSiteMode::StrictOrLess,
            top_level_site: TopLevelSite::Own { https: is_secure },
            veto: None,
            session_only: false,
            origin_time: None,
            expires_from_date: false,
            now,
        }
    }

    /// Fails with the veto's reason if this access may store and send nothing at all.
    pub(super) fn check_veto(&self) -> Result<(), Reason> {
        match self.veto {
            Some(reason) => Err(reason),
            None => Ok(()),
        }
    }

    /// True if the request is a part of another site's page.
    pub(super) fn is_third_party(&self) -> bool {
        matches!(self.top_level_site, TopLevelSite::Other(_))
    }

    /// Returns the top-level site that keys this access's partitioned cookies, if that site is
    /// known.
    pub(super) fn partition(&self, suffixes: &SuffixList) -> Option<Site> {
        match self.top_level_site {
            TopLevelSite::Own { https } => Some(suffixes.site(https, self.host)),
            TopLevelSite::Other(site) => site.cloned(),
        }
    }

    /// Returns the length of the host's public suffix, or zero if public suffixes are allowed.
    ///
    /// A parent domain of the host that is no longer than this is at or above the public suffix,
    /// and no cookie may cover that domain (§5.7 step 9, §5.8.3).
    pub(super) fn public_length(&self, rules: &Rules) -> usize {
        if self.allow_non_host_only_cookie_for_public_suffix {
            return 0;
        }
        rules.suffixes.suffix_length(self.host)
    }
}
