//! What leaves a jar unasked: expired cookies, excess cookies and ended sessions (§5.7).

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
        self.next_expiry = self.iter().filter_map(|c| c.expires).min().unwrap_or(Timestamp::LATEST);
        let verdict = Outcome::Evicted.because(Reason::Expired);
        expired.into_iter().map(|cookie| (cookie, verdict)).collect()
    }

    /// Brings `domain`, and then the whole jar, back within their limits.
    pub(super) fn evict_excess(
        &mut self,
        domain: &Host,
        rules: &Rules,
        evicted: &mut Vec<(Cookie, Verdict)>,
    ) {
        loop {
            let siblings = self.of_domain(domain);
            let (first, reason) = if siblings.len() > rules.max_per_domain {
                (first_to_go([siblings].into_iter(), rules), Reason::DomainFull)
            } else if self.len() > rules.max_per_jar {
                (first_to_go(self.by_domain(), rules), Reason::JarFull)
            } else {
                return;
            };
            let Some(cookie) = first.and_then(|(domain, sequence)| self.remove(&domain, sequence))
            else {
                return;
            };
            evicted.push((cookie, Outcome::Evicted.because(reason)));
        }
    }
}

/// The priority order of §5.7: insecure cookies of a crowded domain, then its others, then all;
/// within each, the one unused for longest. RFC 6265 does not spare Secure cookies.
fn first_to_go<'a>(
    domains: impl Iterator<Item = &'a [Cookie]>,
    rules: &Rules,
) -> Option<(Host, i64)> {
    domains
        .flat_map(|cookies| cookies.iter().map(|c| (c, cookies.len() > rules.max_per_domain)))
        .min_by_key(|&(cookie, crowded)| {
            let spared = crowded && cookie.secure && rules.bis();
            (!crowded, spared, cookie.last_access(), cookie.sequence)
        })
        .map(|(cookie, _)| (cookie.domain().clone(), cookie.sequence))
}
