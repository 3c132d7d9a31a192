//! The retrieval model (§5.8): which cookies go with a request.

use std::cell::OnceCell;
use std::cmp::Reverse;

use super::path::path_matches;
use super::verdict::refuse;
use super::{
    Access, Cookie, Jar, Outcome, Reason, Rules, SameSite, SameSiteMode, Site, ThirdParty, Verdict,
};

impl Jar {
    /// "Retrieve Cookies": returns the cookies to send, in order, and updates their last-access
    /// time.
    pub fn retrieve(&self, access: &Access, rules: &Rules) -> Vec<&Cookie> {
        let retrieval = Retrieval::new(access, rules);
        let mut cookies = Vec::with_capacity(self.len().min(16));
        let candidates = self.at_or_above(access.host);
        cookies.extend(candidates.filter(|cookie| retrieval.judge(cookie).is_ok()));
        cookies.sort_unstable_by_key(|cookie| sending_order(cookie));
        for cookie in &cookies {
            cookie.last_access.set(access.now);
        }
        cookies
    }

    /// Returns a verdict on every cookie of the host's site, and changes nothing. First come the
    /// cookies that [`retrieve`](Self::retrieve) would return, in order, and then the withheld
    /// ones.
    pub fn explain(&self, access: &Access, rules: &Rules) -> Vec<(&Cookie, Verdict)> {
        let retrieval = Retrieval::new(access, rules);
        let site = rules.suffixes.registrable_host(access.host);
        let site = site.as_ref().unwrap_or(access.host);
        let above = self.at_or_above(site).filter(|cookie| cookie.domain() != site);
        let mut verdicts: Vec<_> = above
            .chain(self.at_or_below(site))
            .map(|cookie| match retrieval.judge(cookie) {
                Ok(reason) => (cookie, Outcome::Sent.because(reason)),
                Err(reason) => (cookie, Outcome::Withheld.because(reason)),
            })
            .collect();
        verdicts.sort_by_key(|(cookie, verdict)| {
            (verdict.outcome != Outcome::Sent, sending_order(cookie))
        });
        verdicts
    }
}

/// Returns the value of a `Cookie` header that carries `cookies` (§5.8.3 step 6).
pub fn cookie_string(cookies: &[&Cookie]) -> Vec<u8> {
    let size = cookies.iter().map(|cookie| cookie.pair.as_sent().len() + 2).sum();
    let mut text = Vec::with_capacity(size);
    for cookie in cookies {
        if !text.is_empty() {
            text.extend_from_slice(b"; ");
        }
        text.extend_from_slice(cookie.pair.as_sent());
    }
    text
}

/// Returns a key that sorts longer paths first, and then older cookies (§5.8.3 step 4).
fn sending_order(cookie: &Cookie) -> (Reverse<usize>, i64) {
    (Reverse(cookie.path().len()), cookie.sequence)
}

/// One retrieval. The suffix list is consulted only if a cookie calls for it, and then once.
struct Retrieval<'a> {
    access: &'a Access<'a>,
    rules: &'a Rules,
    suffix_length: OnceCell<usize>,
    partition: OnceCell<Option<Site>>,
}

impl<'a> Retrieval<'a> {
    fn new(access: &'a Access, rules: &'a Rules) -> Self {
        Self { access, rules, suffix_length: OnceCell::new(), partition: OnceCell::new() }
    }

    /// Returns why the cookie is sent, or as an error why it is not (§5.8.3 step 3).
    fn judge(&self, cookie: &Cookie) -> Result<Reason, Reason> {
        let access = self.access;
        access.check_veto()?;
        self.check_domain(cookie)?;
        refuse(cookie.is_expired(access.now), Reason::Expired)?;
        refuse(!path_matches(access.path.as_bytes(), cookie.path()), Reason::PathMismatch)?;
        refuse(cookie.secure && !access.is_secure, Reason::SecureOnly)?;
        refuse(cookie.http_only && !access.http_only_allowed, Reason::HttpOnly)?;
        let reason = self.check_same_site(cookie)?;
        self.check_partition(cookie)?;
        Ok(reason)
    }

    fn check_domain(&self, cookie: &Cookie) -> Result<(), Reason> {
        let host = self.access.host;
        let domain = cookie.domain().as_str();
        if cookie.host_only {
            return refuse(cookie.domain() != host, Reason::HostOnly);
        }
        refuse(!host.domain_matches(domain), Reason::DomainMismatch)?;
        // The list may have changed since the cookie was stored.
        let suffix_length =
            self.suffix_length.get_or_init(|| self.access.public_length(self.rules));
        refuse(domain.len() <= *suffix_length, Reason::PublicSuffix)
    }

    /// Applies the cookie's SameSite attribute. Returns why the cookie may be sent, or as an error
    /// why it may not.
    fn check_same_site(&self, cookie: &Cookie) -> Result<Reason, Reason> {
        use SameSiteMode::{LaxOrLess, StrictOrLess, UnsetOrLess};
        if !self.rules.bis() {
            return Ok(Reason::Matches);
        }
        match (cookie.same_site, self.access.same_site) {
            (SameSite::None, _) | (_, StrictOrLess) => Ok(Reason::Matches),
            (SameSite::Strict, _) => Err(Reason::SameSiteStrict),
            (_, LaxOrLess) => Ok(Reason::Matches),
            (SameSite::Lax, _) => Err(Reason::SameSiteLax),
            (SameSite::Unset, UnsetOrLess) if self.is_young(cookie) => {
                Ok(Reason::LaxAllowingUnsafe)
            }
            (SameSite::Unset, _) => Err(Reason::SameSiteDefault),
        }
    }

    /// True if `cookie` is new enough for "Lax-allowing-unsafe" (§5.6.7.2).
    fn is_young(&self, cookie: &Cookie) -> bool {
        let window = self.rules.lax_allowing_unsafe;
        !window.is_zero() && self.access.now <= cookie.created + window
    }

    /// Applies the cookie's partition key, or the third-party policy if it has no key (§7.1).
    fn check_partition(&self, cookie: &Cookie) -> Result<(), Reason> {
        let Some(partition) = cookie.partition() else {
            if !self.access.is_third_party() {
                return Ok(());
            }
            return match self.rules.third_party {
                ThirdParty::Allow => Ok(()),
                ThirdParty::Block => Err(Reason::ThirdPartyBlocked),
                ThirdParty::Partition => Err(Reason::OtherPartition),
            };
        };
        match self.partition.get_or_init(|| self.access.partition(&self.rules.suffixes)) {
            Some(current) => refuse(current != partition, Reason::OtherPartition),
            None => Err(Reason::UnknownPartition),
        }
    }
}
