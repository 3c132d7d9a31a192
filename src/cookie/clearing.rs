//! The cookies' part of Clear-Site-Data (W3C Clear Site Data, §4.2.4).

use super::{Access, Cookie, Jar, Outcome, Reason, Rules, ThirdParty, Verdict};

/// True if the value of a Clear-Site-Data header asks for cookies to be cleared.
pub(crate) fn names_cookies(value: &[u8]) -> bool {
    value
        .split(|&byte| byte == b',')
        .any(|kind| matches!(kind.trim_ascii(), br#""cookies""# | br#""*""#))
}

impl Jar {
    /// Removes the cookies of the host's registrable domain, and of the hosts below that domain.
    ///
    /// Only a secure origin may ask, and only for the partition that the request is in.
    pub(crate) fn clear_site(&mut self, access: &Access, rules: &Rules) -> Vec<(Cookie, Verdict)> {
        if !access.is_secure || access.veto.is_some() {
            return Vec::new();
        }
        let site = rules.suffixes.registrable_host(access.host);
        let partition = access.partition(&rules.suffixes);
        let may_clear_unpartitioned =
            !access.is_third_party() || rules.third_party == ThirdParty::Allow;

        let removed = self.retain(|cookie| {
            let is_in_partition = match cookie.partition() {
                Some(key) => Some(key) == partition.as_ref(),
                None => may_clear_unpartitioned,
            };
            if !is_in_partition {
                return true;
            }
            let is_of_site = cookie.domain() == access.host
                || (site.is_some() && rules.suffixes.registrable_host(cookie.domain()) == site);
            !is_of_site
        });
        let verdict = Outcome::Deleted.because(Reason::ClearSiteData);
        removed.into_iter().map(|cookie| (cookie, verdict)).collect()
    }
}
