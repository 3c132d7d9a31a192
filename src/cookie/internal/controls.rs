//! Where the user overrules a request's headers, or the clock.

use std::time::Duration;

use crate::cookie::{Cookie, Evidence, Jar, RequestContext};

impl RequestContext {
    /// Classes the request as a part of another site's page, which its Referer names.
    pub(crate) fn embedded(self) -> Self {
        let evidence = Evidence::Referer;
        Self {
            cross_site: true,
            top_level: false,
            cross_site_evidence: evidence,
            top_level_evidence: evidence,
            ..self
        }
    }

    /// Classes the request as same-site, whatever its headers say.
    pub(crate) fn overruled(self) -> Self {
        Self { cross_site: false, cross_site_evidence: Evidence::Setting, ..self }
    }
}

impl Jar {
    /// Makes every cookie older by `time`, which to the rules is the clock moving forward. When it
    /// was received stays true, since seeds and filters go by that.
    pub(crate) fn age(&mut self, time: Duration) {
        for cookie in self.iter().cloned().collect::<Vec<_>>() {
            self.put(Cookie {
                expires: cookie.expires.map(|expires| expires - time),
                created: cookie.created - time,
                last_access: (cookie.last_access() - time).into(),
                ..cookie
            });
        }
    }
}
