//! All that decides what a request does with a jar. The proxy and `explain` share it.

use super::pattern::Address;
use super::site::{CookieUse, Sites};
use crate::cookie::{Access, Host, Reason, Rules, Timestamp};
use crate::store::IdleLimits;
use crate::upstream::HostMap;

#[derive(Clone)]
pub(crate) struct Policy {
    pub rules: Rules,
    pub client_cookies: ClientCookies,
    /// Whether Set-Cookie goes on to the client, after it has been stored.
    pub pass_set_cookie: bool,
    pub idle: IdleLimits,
    pub sites: Sites,
    /// The `--resolve` rules, which decide whether `localhost` is loopback, and so secure.
    pub host_map: HostMap,
}

/// What becomes of the pairs in a client's own Cookie header.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum ClientCookies {
    /// They follow the jar's, but for those with the same name: the client never hears of a rotation.
    #[default]
    JarWins,
    /// They follow the jar's, and displace those with the same name.
    ClientWins,
    Drop,
}

impl Policy {
    /// Returns the user's own access to `domain`, for an import or an edit.
    pub(crate) fn direct_access<'a>(&self, domain: &'a Host, now: Timestamp) -> Access<'a> {
        let rule = self.sites.rule_for(Address::of_host(domain));
        let is_secure = true;
        rule.cookies.narrow(Access::new(domain, "/", is_secure, now))
    }
}

impl CookieUse {
    /// Limits `access` to what this setting allows.
    pub(crate) fn narrow(self, access: Access) -> Access {
        match self {
            Self::On => access,
            Self::Session => Access { session_only: true, ..access },
            Self::Off => Access { veto: Some(Reason::CookiesOff), ..access },
        }
    }
}
