//! What became of a cookie, and why. Logs and explanations all read these types.

use std::fmt;

/// The engine's decision on one cookie.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Verdict {
    /// What became of the cookie.
    pub outcome: Outcome,
    /// Why the cookie met that outcome.
    pub reason: Reason,
}

#[cfg(feature = "cli")]
impl Verdict {
    /// True if storing a cookie with this verdict changes the jar in a way that is worth saving.
    pub(crate) fn changes_jar(self) -> bool {
        self.outcome != Outcome::Refused
            && !matches!(self.reason, Reason::Unchanged | Reason::NothingToDelete)
    }
}

/// What became of a cookie.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Outcome {
    /// The cookie is new in the jar.
    Stored,
    /// The cookie took the place of one with its name, domain and path.
    Replaced,
    /// The server removed the cookie.
    Deleted,
    /// The jar did not take the cookie.
    Refused,
    /// The jar dropped the cookie.
    Evicted,
    /// The cookie goes with the request.
    Sent,
    /// The cookie stays in the jar and does not go with the request.
    Withheld,
}

impl Outcome {
    /// Returns the name in lower case, which is stable across releases.
    pub fn code(self) -> &'static str {
        match self {
            Self::Stored => "stored",
            Self::Replaced => "replaced",
            Self::Deleted => "deleted",
            Self::Refused => "refused",
            Self::Evicted => "evicted",
            Self::Sent => "sent",
            Self::Withheld => "withheld",
        }
    }

    pub(crate) fn because(self, reason: Reason) -> Verdict {
        Verdict { outcome: self, reason }
    }
}

/// Defines [`Reason`] from a table. A row has the variant, its code, its section and its sentence.
macro_rules! reasons {
    ($($variant:ident, $code:literal, $section:literal, $sentence:literal;)*) => {
        /// Why a cookie met its [`Outcome`].
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Reason {
            $(#[doc = $sentence] $variant,)*
        }

        impl Reason {
            #[cfg(test)]
            pub(super) const ALL: &[Self] = &[$(Self::$variant),*];

            /// Returns a short name for programs, which is stable across releases.
            pub fn code(self) -> &'static str {
                match self { $(Self::$variant => $code,)* }
            }

            /// Returns a plain sentence for people.
            pub fn sentence(self) -> &'static str {
                match self { $(Self::$variant => $sentence,)* }
            }

            /// Returns the section of rfc6265bis-22 that gives the rule, or that allows it.
            pub fn section(self) -> &'static str {
                match self { $(Self::$variant => $section,)* }
            }
        }
    };
}

reasons! {
    New, "new", "5.7 step 24", "The jar had no cookie with this name, domain and path.";
    Updated, "updated", "5.7 step 23", "It replaces the cookie with the same name, domain and path.";
    Unchanged, "unchanged", "5.7 step 23", "The jar already holds this very cookie.";
    ExpiredByServer, "expired-by-server", "5.7", "The server removed it with an expiry in the past.";
    NothingToDelete, "nothing-to-delete", "5.7", "The server removed a cookie that the jar does not hold; name, domain and path must all match.";
    ClearSiteData, "clear-site-data", "7.3", "The server cleared its site's cookies with a Clear-Site-Data header.";
    AlreadyExpired, "already-expired", "5.6.1", "Its Expires date has already passed; the server's clock may be wrong.";
    OriginClock, "origin-clock", "5.6.1", "Its Expires has passed here, but not by the response's Date header. To go by the origin's clock, set expires_from_date in a site rule.";
    ControlCharacter, "control-character", "5.6 step 1", "It contains a control character.";
    TooLarge, "too-large", "5.6 step 5", "Its name and value together are longer than 4096 bytes.";
    Delimiter, "delimiter", "5.6 step 2", "Its name or value has a semicolon, or its name an equals sign, which a Cookie header cannot carry.";
    Empty, "empty", "5.7 step 2", "It has neither a name nor a value.";
    Nameless, "nameless", "5.6 step 3", "It has no name, and the rfc6265 profile needs one.";
    DomainNotAscii, "domain-not-ascii", "5.7 step 8", "Its Domain is not ASCII; it must be written in the xn-- form.";
    PublicSuffix, "public-suffix", "5.7 step 9", "Its domain is a public suffix, which unrelated sites share.";
    DomainMismatch, "domain-mismatch", "5.1.3", "Its domain is neither the request's host nor a parent of that host.";
    SecureFromInsecure, "secure-from-insecure", "5.7 step 13", "It is marked Secure but came over plain HTTP.";
    HttpOnly, "http-only", "5.7 step 15", "It is HttpOnly, and this access is not by HTTP.";
    OverlaysSecure, "overlays-secure", "5.7 step 16", "It came over plain HTTP and would overlay a Secure cookie of the same name.";
    CrossSiteSet, "cross-site-set", "5.7 step 18", "Only a SameSite=None cookie may be set by a cross-site request that is not a navigation.";
    SameSiteNoneInsecure, "same-site-none-insecure", "5.7 step 19", "SameSite=None needs the Secure attribute.";
    SecurePrefix, "secure-prefix", "5.7 step 20", "A name that starts with __Secure- needs the Secure attribute.";
    HostPrefix, "host-prefix", "5.7 step 21", "A name that starts with __Host- needs Secure, Path=/ and no Domain.";
    HttpPrefix, "http-prefix", "5.4", "A name that starts with __Http- or __Host-Http- needs Secure and HttpOnly.";
    NamelessPrefix, "nameless-prefix", "5.7 step 22", "It has no name, and its value imitates a prefixed name.";
    OverwritesHttpOnly, "overwrites-http-only", "5.7 step 23", "It would replace an HttpOnly cookie, and this access is not by HTTP.";
    JarIsNewer, "jar-is-newer", "7.3", "The jar has this cookie already, and the file's is not known to be newer.";
    CookiesOff, "cookies-off", "7.3", "A site rule turns cookies off for this host.";
    Superseded, "superseded", "5.3", "It came with an answer to an old session, and a login has renewed that session since.";
    BeforeLogin, "before-login", "5.8.1", "It is from before this login, which leaves out the old cookies.";
    CorsPreflight, "cors-preflight", "5.3", "A CORS preflight neither sends nor stores cookies.";
    TraceRequest, "trace-request", "5.8.1", "A TRACE request is echoed to the client, so it neither sends nor stores cookies.";
    ThirdPartyBlocked, "third-party-blocked", "7.1", "This is a third-party request, and only Partitioned cookies are allowed there.";
    UnknownPartition, "unknown-partition", "7.1", "It is partitioned by top-level site, and the request does not name that site.";
    OtherPartition, "other-partition", "7.1", "It belongs under another top-level site.";
    Expired, "expired", "5.7", "Its lifetime is over.";
    DomainFull, "domain-full", "5.7", "Its domain has too many cookies, and it was the first in line to go.";
    JarFull, "jar-full", "5.7", "The jar has too many cookies, and it was the first in line to go.";
    Matches, "matches", "5.8.3", "Its domain, path and attributes all fit the request.";
    LaxAllowingUnsafe, "lax-allowing-unsafe", "5.6.7.2", "It has no SameSite and is young enough to go with a cross-site POST navigation.";
    ClientWins, "client-wins", "5.8.1", "The client sent a cookie of the same name, and --client-cookies lets it win.";
    HostOnly, "host-only", "5.8.3", "It was set without a Domain, so it goes only to the host that set it.";
    PathMismatch, "path-mismatch", "5.1.4", "The request's path is not within the cookie's path.";
    SecureOnly, "secure-only", "5.8.3", "It is marked Secure, and the request goes over plain HTTP.";
    SameSiteStrict, "same-site-strict", "5.8.3", "It is SameSite=Strict, and the request is cross-site.";
    SameSiteLax, "same-site-lax", "5.8.3", "It is SameSite=Lax, and this cross-site request is not a navigation with a safe method.";
    SameSiteDefault, "same-site-default", "5.8.3", "It has no SameSite, which counts as Lax, and this cross-site request is not a navigation with a safe method.";
}

/// Fails with `reason` if `condition` holds. Each call is one step of the specification that
/// aborts.
pub(super) fn refuse(condition: bool, reason: Reason) -> Result<(), Reason> {
    if condition { Err(reason) } else { Ok(()) }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (§{})", self.sentence(), self.section())
    }
}

impl std::error::Error for Reason {}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.outcome.code(), self.reason)
    }
}
