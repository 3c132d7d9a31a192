//! Cookies that come from a file or from the user (§7.3). They meet the same rules as a server's.

use std::sync::Arc;

use crate::cookie::parse::{MAX_NAME_AND_VALUE, has_control};
use crate::cookie::storage::Admitted;
use crate::cookie::verdict::refuse;
use crate::cookie::{
    Access, Cookie, Host, Jar, Pair, Reason, Receipt, Rules, SameSite, Scope, SetCookie,
    SuffixList, Timestamp,
};

/// Which stays, of an offered cookie and the one that the jar has in its place.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Precedence {
    Offered,
    /// The jar's, unless the offered one is known to have been received later.
    Newer,
}

impl Cookie {
    /// A host-only session cookie, to fill in and offer to a jar. Its times are unknown.
    pub(crate) fn offer(name: &[u8], value: &[u8], scope: Arc<Scope>) -> Self {
        Self {
            pair: Pair::new(name, value),
            scope,
            host_only: true,
            secure: false,
            http_only: false,
            same_site: SameSite::Unset,
            expires: None,
            persistent: false,
            created: Timestamp::EARLIEST,
            updated: Timestamp::EARLIEST,
            last_access: Timestamp::EARLIEST.into(),
            sequence: 0,
        }
    }

    pub(crate) fn reaches(&self, host: &Host) -> bool {
        self.domain() == host || (!self.host_only && host.domain_matches(self.domain().as_str()))
    }

    pub(crate) fn set_expiry(&mut self, expires: Option<Timestamp>) {
        self.expires = expires;
        self.persistent = expires.is_some();
    }
}

impl SuffixList {
    /// Whether the list names this very host, as it does `com` but not `localhost`.
    pub(super) fn lists(&self, host: &Host) -> bool {
        self.suffix(host).is_some_and(|suffix| suffix.is_known() && suffix == host.as_str())
    }
}

impl Jar {
    /// Stores `offered` as if its domain had set it. `access` is a secure one to that domain.
    /// Unlike a server's, an expired cookie deletes nothing.
    pub(crate) fn adopt(
        &mut self,
        offered: &Cookie,
        precedence: Precedence,
        access: &Access,
        rules: &Rules,
    ) -> Receipt {
        let admitted = self.admit_offer(offered, precedence, access, rules);
        self.act_on(admitted, access.now, rules)
    }

    fn admit_offer(
        &self,
        offered: &Cookie,
        precedence: Precedence,
        access: &Access,
        rules: &Rules,
    ) -> Admitted {
        let set = as_parsed(offered)?;
        refuse(offered.is_expired(access.now), Reason::Expired)?;
        refuse(!offered.host_only && rules.suffixes.lists(offered.domain()), Reason::PublicSuffix)?;
        let known =
            |time| if time == Timestamp::EARLIEST { access.now } else { access.now.min(time) };
        let new = self.create(&set, access, rules)?;
        let new = Cookie {
            scope: Scope::new(new.domain().clone(), new.path(), offered.partition().cloned()),
            persistent: new.persistent && offered.persistent,
            created: known(offered.created),
            updated: known(offered.updated),
            last_access: known(offered.last_access()).into(),
            ..new
        };
        let old = self.predecessor(&new, access.now, rules);
        let stays =
            |old: &Cookie| precedence == Precedence::Newer && old.updated >= offered.updated;
        refuse(old.is_some_and(stays), Reason::JarIsNewer)?;
        self.judge(new, &set, access, rules)
    }
}

/// The cookie as §5.6 would have read it, unless no header could have carried it.
fn as_parsed(cookie: &Cookie) -> Result<SetCookie<'_>, Reason> {
    let name = cookie.name().trim_ascii();
    let value = cookie.value().trim_ascii();
    let path = cookie.path();
    refuse(
        [cookie.name(), cookie.value(), path].into_iter().any(has_control),
        Reason::ControlCharacter,
    )?;
    refuse(path.len().max(name.len() + value.len()) > MAX_NAME_AND_VALUE, Reason::TooLarge)?;
    refuse(
        name.contains(&b';') || name.contains(&b'=') || value.contains(&b';'),
        Reason::Delimiter,
    )?;
    Ok(SetCookie {
        name,
        value,
        max_age: None,
        expires: cookie.expires,
        domain: if cookie.host_only { b"" } else { cookie.domain().as_str().as_bytes() },
        path: if path.starts_with(b"/") { path } else { b"/" },
        has_path_attribute: true,
        secure: cookie.secure,
        http_only: cookie.http_only,
        same_site: cookie.same_site,
        partitioned: false,
    })
}

impl Jar {
    /// Evicts down to `limit` cookies in one pass, those unused for longest first. Returns how many went.
    pub(crate) fn trim_to(&mut self, limit: usize) -> usize {
        let Some(last) = self.len().checked_sub(limit.saturating_add(1)) else { return 0 };
        let rank = |cookie: &Cookie| (cookie.last_access(), cookie.sequence);
        let mut ranks: Vec<_> = self.iter().map(rank).collect();
        let last_to_go = *ranks.select_nth_unstable(last).1;
        self.retain(|cookie| rank(cookie) > last_to_go).len()
    }
}
