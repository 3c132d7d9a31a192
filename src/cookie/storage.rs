//! The storage model (§5.7): which cookies a jar takes.

use std::sync::Arc;

use super::parse::starts_with_ignore_case;
use super::path::path_matches;
use super::verdict::refuse;
use super::{
    Access, Cookie, Host, Jar, Outcome, Pair, Reason, Rules, SameSite, Scope, SetCookie, Site,
    ThirdParty, Timestamp, Verdict,
};

/// What storing one cookie did to a jar.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Receipt {
    /// What became of the cookie itself.
    pub verdict: Verdict,
    /// The cookies that the jar dropped on this occasion. In a full domain the new cookie may be
    /// one of them.
    pub evicted: Vec<(Cookie, Verdict)>,
    /// `None` if the cookie was refused.
    #[cfg_attr(not(feature = "cli"), expect(dead_code, reason = "only the command reads it"))]
    pub(crate) scope: Option<Arc<Scope>>,
}

/// The cookie as it would be stored, or why it is ignored.
pub(super) type Admitted = Result<(Verdict, Cookie), Reason>;

impl Jar {
    /// "Parse and Store a Cookie": takes the value of one `Set-Cookie` header.
    pub fn parse_and_store(&mut self, line: &[u8], access: &Access, rules: &Rules) -> Receipt {
        match SetCookie::parse(line, access, rules) {
            Ok(cookie) => self.store(&cookie, access, rules),
            Err(reason) => self.act_on(Err(reason), access.now, rules),
        }
    }

    /// "Store a Cookie": judges a parsed cookie, acts on that, and evicts what must go.
    /// `access` and `rules` must be those that it was parsed with.
    pub fn store(&mut self, cookie: &SetCookie, access: &Access, rules: &Rules) -> Receipt {
        let admitted = self.admit(cookie, access, rules);
        self.act_on(admitted, access.now, rules)
    }

    pub(super) fn act_on(&mut self, admitted: Admitted, now: Timestamp, rules: &Rules) -> Receipt {
        let mut evicted = self.evict_expired(now);
        let (verdict, cookie) = match admitted {
            Ok(admitted) => admitted,
            Err(reason) => {
                return Receipt { verdict: Outcome::Refused.because(reason), evicted, scope: None };
            }
        };
        let scope = cookie.scope.clone();
        match verdict.reason {
            Reason::Unchanged => _ = self.put_quietly(cookie),
            Reason::ExpiredByServer | Reason::OriginClock => {
                drop(self.remove(&scope.domain, cookie.sequence))
            }
            Reason::NothingToDelete => {}
            _ => {
                self.note_use(now);
                if self.put(cookie) > rules.max_per_domain || self.len() > rules.max_per_jar {
                    self.evict_excess(&scope.domain, rules, &mut evicted);
                }
            }
        }
        Receipt { verdict, evicted, scope: Some(scope) }
    }

    /// The verdict that [`parse_and_store`](Self::parse_and_store) would give. It changes nothing.
    pub fn preview(&self, line: &[u8], access: &Access, rules: &Rules) -> Verdict {
        SetCookie::parse(line, access, rules)
            .and_then(|cookie| self.admit(&cookie, access, rules))
            .map_or_else(|reason| Outcome::Refused.because(reason), |(verdict, _)| verdict)
    }

    fn admit(&self, set: &SetCookie, access: &Access, rules: &Rules) -> Admitted {
        self.judge(self.create(set, access, rules)?, set, access, rules)
    }

    /// Steps 13 to 23.
    pub(super) fn judge(
        &self,
        mut new: Cookie,
        set: &SetCookie,
        access: &Access,
        rules: &Rules,
    ) -> Admitted {
        refuse(new.secure && !access.is_secure && rules.bis(), Reason::SecureFromInsecure)?;
        refuse(new.http_only && !access.http_only_allowed, Reason::HttpOnly)?;
        if rules.bis() {
            let overlays = !access.is_secure && self.overlays_secure_cookie(&new, access.now);
            refuse(overlays, Reason::OverlaysSecure)?;
            check_same_site(&new, access)?;
            check_prefixes(&new, set.has_path_attribute)?;
        }
        let old = self.predecessor(&new, access.now, rules);
        if let Some(old) = old {
            refuse(old.http_only && !access.http_only_allowed, Reason::OverwritesHttpOnly)?;
            new.created = old.created;
            new.sequence = old.sequence;
        }
        let is_skewed = || {
            let meant_to_live = set.lifetime_by_origin(access).is_some_and(|left| !left.is_zero());
            meant_to_live && set.max_age.is_none() && !access.expires_from_date
        };
        let verdict = match (old, new.is_expired(access.now)) {
            (None, false) => Outcome::Stored.because(Reason::New),
            (Some(old), false) if is_repeat(old, &new) => {
                new.updated = old.updated;
                Outcome::Replaced.because(Reason::Unchanged)
            }
            (Some(_), false) => Outcome::Replaced.because(Reason::Updated),
            (Some(_), true) if is_skewed() => Outcome::Deleted.because(Reason::OriginClock),
            (None, true) if is_skewed() => return Err(Reason::OriginClock),
            (Some(_), true) => Outcome::Deleted.because(Reason::ExpiredByServer),
            // A value with only a date to kill it looks like a wrong clock, not a deletion.
            (None, true) if set.max_age.is_none() && !set.value.is_empty() => {
                return Err(Reason::AlreadyExpired);
            }
            (None, true) => Outcome::Deleted.because(Reason::NothingToDelete),
        };
        Ok((verdict, new))
    }

    /// Steps 1 to 12.
    pub(super) fn create(
        &self,
        set: &SetCookie,
        access: &Access,
        rules: &Rules,
    ) -> Result<Cookie, Reason> {
        access.veto.map_or(Ok(()), Err)?;
        refuse(set.name.is_empty() && set.value.is_empty(), Reason::Empty)?;
        refuse(set.name.is_empty() && !rules.bis(), Reason::Nameless)?;
        let partition = partition(set, access, rules)?;
        let (domain, host_only) = scope(set.domain, access, rules)?;
        let latest = if rules.bis() { access.now + rules.max_lifetime } else { Timestamp::LATEST };
        let expires = set.max_age.or(set.expires).map(|expires| expires.min(latest));
        Ok(Cookie {
            pair: Pair::new(set.name, set.value),
            scope: Scope::new(domain, set.path, partition),
            host_only,
            secure: set.secure,
            http_only: set.http_only,
            same_site: set.same_site,
            expires,
            persistent: expires.is_some() && !access.session_only,
            created: access.now,
            updated: access.now,
            last_access: access.now.into(),
            sequence: self.next_sequence(),
        })
    }

    /// An insecure origin may not overlay a Secure cookie (step 16).
    fn overlays_secure_cookie(&self, new: &Cookie, now: Timestamp) -> bool {
        self.at_or_above(new.domain()).chain(self.at_or_below(new.domain())).any(|old| {
            old.secure
                && old.name() == new.name()
                && path_matches(new.path(), old.path())
                && !old.is_expired(now)
        })
    }

    /// The cookie that `new` replaces (step 23). RFC 6265 leaves host-only out of the comparison.
    pub(super) fn predecessor(
        &self,
        new: &Cookie,
        now: Timestamp,
        rules: &Rules,
    ) -> Option<&Cookie> {
        let siblings = self.of_domain(new.domain());
        let name = new.name();
        let find = |host_only| {
            siblings.iter().find(|old| {
                old.name() == name
                    && old.scope == new.scope
                    && old.host_only == host_only
                    && !old.is_expired(now)
            })
        };
        // A jar filled under the other profile may hold both kinds.
        find(new.host_only).or_else(|| find(!new.host_only).filter(|_| !rules.bis()))
    }
}

/// The cookie's domain, and whether it is host-only (steps 7 to 10).
fn scope(attribute: &[u8], access: &Access, rules: &Rules) -> Result<(Host, bool), Reason> {
    if attribute.is_empty() {
        return Ok((access.host.clone(), true));
    }
    refuse(!attribute.is_ascii(), Reason::DomainNotAscii)?;
    let attribute = String::from_utf8_lossy(attribute).to_ascii_lowercase();
    let domain = access.host.enclosing(&attribute).ok_or(Reason::DomainMismatch)?;
    let public = domain.as_str().len() <= access.public_length(rules);
    refuse(public && domain != *access.host, Reason::PublicSuffix)?;
    Ok((domain, public))
}

/// The top-level site to keep the cookie under, if any (§7.1).
fn partition(set: &SetCookie, access: &Access, rules: &Rules) -> Result<Option<Site>, Reason> {
    let policy = if access.is_third_party() { rules.third_party } else { ThirdParty::Allow };
    if (set.partitioned && set.secure) || policy == ThirdParty::Partition {
        return access.partition(&rules.suffixes).map(Some).ok_or(Reason::UnknownPartition);
    }
    refuse(policy == ThirdParty::Block, Reason::ThirdPartyBlocked)?;
    Ok(None)
}

/// Steps 18 and 19.
fn check_same_site(new: &Cookie, access: &Access) -> Result<(), Reason> {
    match new.same_site {
        SameSite::None => refuse(!new.secure, Reason::SameSiteNoneInsecure),
        _ => refuse(!access.same_site_strict_or_lax_allowed, Reason::CrossSiteSet),
    }
}

/// Steps 20 to 22, and the two `Http-` prefixes that browsers have added since.
fn check_prefixes(new: &Cookie, has_path_attribute: bool) -> Result<(), Reason> {
    if !new.pair.as_sent().starts_with(b"__") {
        return Ok(());
    }
    let named = |prefix| starts_with_ignore_case(new.name(), prefix);
    let imitates = |prefix| starts_with_ignore_case(new.value(), prefix);
    let host_bound = new.secure && new.host_only && has_path_attribute && *new.path() == *b"/";
    refuse(named("__Secure-") && !new.secure, Reason::SecurePrefix)?;
    refuse(named("__Host-") && !host_bound, Reason::HostPrefix)?;
    let http_prefix = named("__Http-") || named("__Host-Http-");
    refuse(http_prefix && !(new.secure && new.http_only), Reason::HttpPrefix)?;
    let prefixes = ["__Secure-", "__Host-", "__Http-"];
    refuse(new.name().is_empty() && prefixes.into_iter().any(imitates), Reason::NamelessPrefix)
}

/// Whether `new` says nothing that `old` does not. Expiry is compared to the second, so that a
/// server that repeats a Max-Age on every response causes one write a second at most.
fn is_repeat(old: &Cookie, new: &Cookie) -> bool {
    let attributes = |cookie: &Cookie| {
        let expires = (cookie.expires.map(Timestamp::unix_seconds), cookie.persistent);
        (cookie.host_only, cookie.secure, cookie.http_only, cookie.same_site, expires)
    };
    old.value() == new.value() && attributes(old) == attributes(new)
}
