//! The choices that the specification leaves to a user agent.

use std::time::Duration;

use super::SuffixList;

/// Which specification to follow, and with what limits. The default is a browser's.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Rules {
    /// Which specification to follow.
    pub profile: Profile,
    /// What cross-site requests that are not top-level may do.
    pub third_party: ThirdParty,
    /// The longest that a cookie may live (§5.5): 400 days. RFC 6265 has no such limit.
    pub max_lifetime: Duration,
    /// How many cookies may share a domain: 180.
    pub max_per_domain: usize,
    /// How many cookies a jar may hold: 3,000.
    pub max_per_jar: usize,
    /// How long a cookie with no SameSite goes with a cross-site POST navigation (§5.6.7.2):
    /// two minutes. Zero turns this off.
    pub lax_allowing_unsafe: Duration,
    /// The public suffixes.
    pub suffixes: SuffixList,
}

impl Default for Rules {
    fn default() -> Self {
        Self {
            profile: Profile::default(),
            third_party: ThirdParty::default(),
            max_lifetime: Duration::from_hours(400 * 24),
            max_per_domain: 180,
            max_per_jar: 3000,
            lax_allowing_unsafe: Duration::from_mins(2),
            suffixes: SuffixList::default(),
        }
    }
}

impl Rules {
    /// True if the rules that rfc6265bis added to RFC 6265 apply. Each call marks one place where
    /// the two profiles differ.
    pub(super) fn bis(&self) -> bool {
        self.profile == Profile::Rfc6265bis
    }
}

/// A cookie specification.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Profile {
    /// draft-ietf-httpbis-rfc6265bis-22, which today's browsers follow.
    #[default]
    Rfc6265bis,
    /// RFC 6265: no nameless cookies, prefixes, SameSite, lifetime cap or leave-secure-alone.
    Rfc6265,
}

/// The policy for cross-site requests that are not top-level (§7.1).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ThirdParty {
    /// Third-party requests use the jar as far as SameSite lets them.
    #[default]
    Allow,
    /// Third-party requests store and send only cookies marked `Partitioned`.
    Block,
    /// All cookies of third-party requests are kept apart by top-level site.
    Partition,
}
