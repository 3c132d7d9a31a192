//! Eviction (§5.7): expired cookies, excess cookies and the end of a session.

use super::{Cookie, Host, Jar, Outcome, Reason, Rules, Timestamp, Verdict};

impl Jar {
    /// Removes the session cookies, and returns them.
    pub fn end_session(&mut self) -> Vec<Cookie> {
        self.retain(|cookie| cookie.persistent)
    }

    /// Removes the cookies that have expired by `now`. Storing does this too, and a retrieval
    /// never returns one.
    pub fn evict_expired(&mut self, now: Timestamp) -> Vec<(Cookie, Verdict)> {
        if now < self.next_expiry {
            return Vec::new();
        }
        let expired = self.retain(|cookie| !cookie.is_expired(now));
        let expiries = self.iter().filter_map(|cookie| cookie.expires);
        self.next_expiry = expiries.min().unwrap_or(Timestamp::LATEST);
        let verdict = Outcome::Evicted.because(Reason::Expired);
        expired.into_iter().map(|cookie| (cookie, verdict)).collect()
    }

    /// Brings `domain`, and then the whole jar, back within their limits. Adds each cookie that it
    /// removes to `evicted`.
    pub(super) fn evict_excess(
        &mut self,
        domain: &Host,
        rules: &Rules,
        evicted: &mut Vec<(Cookie, Verdict)>,
    ) {
        loop {
            let siblings = self.of_domain(domain);
            let (victim, reason) = if siblings.len() > rules.max_per_domain {
                (first_to_evict(std::iter::once(siblings), rules), Reason::DomainFull)
            } else if self.len() > rules.max_per_jar {
                (first_to_evict(self.by_domain(), rules), Reason::JarFull)
            } else {
                return;
            };
            let Some(victim) = victim else { return };
            let victim_domain = victim.domain().clone();
            let Some(cookie) = self.remove(&victim_domain, victim.sequence) else { return };
            evicted.push((cookie, Outcome::Evicted.because(reason)));
        }
    }

    /// Evicts down to `limit` cookies in one pass, the least recently used first. Returns how many
    /// cookies it evicted.
    #[cfg(feature = "cli")]
    pub(crate) fn trim_to(&mut self, limit: usize) -> usize {
        if self.len() <= limit {
            return 0;
        }
        let excess = self.len() - limit;
        let mut recencies: Vec<_> = self.iter().map(recency).collect();
        let (_, &mut newest_to_evict, _) = recencies.select_nth_unstable(excess - 1);
        self.retain(|cookie| recency(cookie) > newest_to_evict).len()
    }
}

/// Picks the cookie to evict from `domains`, in the priority order of §5.7.
///
/// First come the insecure cookies of a domain that is over its limit, then that domain's Secure
/// cookies, and then all others. Within each group, the least recently used goes first. RFC 6265
/// does not spare Secure cookies.
fn first_to_evict<'a>(
    domains: impl Iterator<Item = &'a [Cookie]>,
    rules: &Rules,
) -> Option<&'a Cookie> {
    let candidates = domains.flat_map(|cookies| {
        let is_crowded = cookies.len() > rules.max_per_domain;
        cookies.iter().map(move |cookie| (EvictionGroup::of(cookie, is_crowded, rules), cookie))
    });
    let (_, first) = candidates.min_by_key(|&(group, cookie)| (group, recency(cookie)))?;
    Some(first)
}

/// The groups that cookies are evicted in, from first to last. A domain is crowded if it is over
/// its limit.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum EvictionGroup {
    Crowded,
    CrowdedButSecure,
    Uncrowded,
}

impl EvictionGroup {
    fn of(cookie: &Cookie, is_crowded: bool, rules: &Rules) -> Self {
        if !is_crowded {
            Self::Uncrowded
        } else if cookie.secure && rules.bis() {
            Self::CrowdedButSecure
        } else {
            Self::Crowded
        }
    }
}

/// Returns a key that sorts the least recently used cookie first. The older cookie loses a tie.
fn recency(cookie: &Cookie) -> (Timestamp, i64) {
    (cookie.last_access(), cookie.sequence)
}
