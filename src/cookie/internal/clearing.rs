//! The cookies' part of Clear-Site-Data (W3C Clear Site Data, §4.2.4).

use crate::cookie::{
    Access, Cookie, Jar, Outcome, Reason, Rules, SetCookie, ThirdParty, Timestamp, Verdict,
};

/// Whether a value of that header names cookies.
pub(crate) fn names_cookies(value: &[u8]) -> bool {
    value
        .split(|&byte| byte == b',')
        .any(|kind| matches!(kind.trim_ascii(), br#""cookies""# | br#""*""#))
}

impl Jar {
    /// Removes the cookies of the host's registrable domain, and of the hosts below it. Only a
    /// secure origin may ask, and only for the partition that the request is in.
    pub(crate) fn clear_site(&mut self, access: &Access, rules: &Rules) -> Vec<(Cookie, Verdict)> {
        if !access.is_secure || access.veto.is_some() {
            return Vec::new();
        }
        let site = access.host.enclosing(rules.suffixes.registrable_domain(access.host));
        let partition = access.partition(&rules.suffixes);
        let is_in_reach = |cookie: &Cookie| match cookie.partition() {
            Some(key) => Some(key) == partition.as_ref(),
            None => !access.is_third_party() || rules.third_party == ThirdParty::Allow,
        };
        let is_of_site = |cookie: &Cookie| {
            let own = cookie.domain().enclosing(rules.suffixes.registrable_domain(cookie.domain()));
            cookie.domain() == access.host || (site.is_some() && own == site)
        };
        let removed = self.retain(|cookie| !(is_in_reach(cookie) && is_of_site(cookie)));
        let verdict = Outcome::Deleted.because(Reason::ClearSiteData);
        removed.into_iter().map(|cookie| (cookie, verdict)).collect()
    }
}

impl SetCookie<'_> {
    /// Whether the server means to remove the cookie.
    pub(crate) fn is_deletion(&self, now: Timestamp) -> bool {
        self.value.is_empty() || self.max_age.or(self.expires).is_some_and(|end| end <= now)
    }
}
