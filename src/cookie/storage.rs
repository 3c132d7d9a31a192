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
    /// The scope that the cookie was stored in, or `None` if the cookie was refused.
    #[cfg_attr(not(feature = "cli"), expect(dead_code, reason = "only the command reads it"))]
    pub(crate) scope: Option<Arc<Scope>>,
}

/// A cookie that has passed every check, and what storing it will do to the jar.
pub(super) struct AdmittedCookie {
    verdict: Verdict,
    cookie: Cookie,
}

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

    /// Carries out the decision on one cookie, and evicts the expired and the excess cookies.
    pub(super) fn act_on(
        &mut self,
        admitted: Result<AdmittedCookie, Reason>,
        now: Timestamp,
        rules: &Rules,
    ) -> Receipt {
        let mut evicted = self.evict_expired(now);
        let AdmittedCookie { verdict, cookie } = match admitted {
            Ok(admitted) => admitted,
            Err(reason) => {
                return Receipt { verdict: Outcome::Refused.because(reason), evicted, scope: None };
            }
        };
        let scope = cookie.scope.clone();
        match verdict.reason {
            Reason::Unchanged => {
                // The expiry may have moved by less than a second, which is not worth a save.
                self.put_unrecorded(cookie);
            }
            Reason::ExpiredByServer | Reason::OriginClock => {
                self.remove(&scope.domain, cookie.sequence);
            }
            Reason::NothingToDelete => {}
            _ => {
                debug_assert!(matches!(verdict.reason, Reason::New | Reason::Updated));
                self.note_use(now);
                let domain_size = self.put(cookie);
                if domain_size > rules.max_per_domain || self.len() > rules.max_per_jar {
                    self.evict_excess(&scope.domain, rules, &mut evicted);
                }
            }
        }
        Receipt { verdict, evicted, scope: Some(scope) }
    }

    /// Returns the verdict that [`parse_and_store`](Self::parse_and_store) would give, and changes
    /// nothing.
    pub fn preview(&self, line: &[u8], access: &Access, rules: &Rules) -> Verdict {
        let parsed = SetCookie::parse(line, access, rules);
        match parsed.and_then(|cookie| self.admit(&cookie, access, rules)) {
            Ok(admitted) => admitted.verdict,
            Err(reason) => Outcome::Refused.because(reason),
        }
    }

    /// Decides what storing `set` would do, and changes nothing.
    fn admit(
        &self,
        set: &SetCookie,
        access: &Access,
        rules: &Rules,
    ) -> Result<AdmittedCookie, Reason> {
        let new = self.create(set, access, rules)?;
        self.judge(new, set, access, rules)
    }

    /// Checks `new`, which was created from `set`, against the access and the jar (steps 13 to 23).
    pub(super) fn judge(
        &self,
        mut new: Cookie,
        set: &SetCookie,
        access: &Access,
        rules: &Rules,
    ) -> Result<AdmittedCookie, Reason> {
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
        if new.is_expired(access.now) {
            let verdict = judge_expired(old, set, access)?;
            return Ok(AdmittedCookie { verdict, cookie: new });
        }
        let verdict = match old {
            None => Outcome::Stored.because(Reason::New),
            Some(old) if is_repeat(old, &new) => {
                new.updated = old.updated;
                Outcome::Replaced.because(Reason::Unchanged)
            }
            Some(_) => Outcome::Replaced.because(Reason::Updated),
        };
        Ok(AdmittedCookie { verdict, cookie: new })
    }

    /// Creates the cookie that `set` describes (steps 1 to 12).
    pub(super) fn create(
        &self,
        set: &SetCookie,
        access: &Access,
        rules: &Rules,
    ) -> Result<Cookie, Reason> {
        access.check_veto()?;
        refuse(set.name.is_empty() && set.value.is_empty(), Reason::Empty)?;
        refuse(set.name.is_empty() && !rules.bis(), Reason::Nameless)?;
        let partition = partition(set, access, rules)?;
        let CookieDomain { domain, host_only } = cookie_domain(set.domain, access, rules)?;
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

    /// True if `new` would overlay a Secure cookie, which an insecure origin may not do (step 16).
    fn overlays_secure_cookie(&self, new: &Cookie, now: Timestamp) -> bool {
        self.at_or_above(new.domain()).chain(self.at_or_below(new.domain())).any(|old| {
            old.secure
                && old.name() == new.name()
                && path_matches(new.path(), old.path())
                && !old.is_expired(now)
        })
    }

    /// Returns the cookie that `new` replaces (step 23). RFC 6265 leaves host-only out of the
    /// comparison.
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
        // A jar filled under the other profile may hold both kinds, so the same kind comes first.
        match find(new.host_only) {
            None if !rules.bis() => find(!new.host_only),
            found => found,
        }
    }
}

/// Judges a cookie that has expired on arrival, which is how a server deletes `old`.
fn judge_expired(
    old: Option<&Cookie>,
    set: &SetCookie,
    access: &Access,
) -> Result<Verdict, Reason> {
    let lives_by_origin_clock = set.lifetime_by_origin(access).is_some_and(|left| !left.is_zero());
    let is_clock_skew = lives_by_origin_clock && set.max_age.is_none() && !access.expires_from_date;
    match old {
        Some(_) if is_clock_skew => Ok(Outcome::Deleted.because(Reason::OriginClock)),
        Some(_) => Ok(Outcome::Deleted.because(Reason::ExpiredByServer)),
        None if is_clock_skew => Err(Reason::OriginClock),
        // A value with only a date to kill it looks like a wrong clock, not a deletion.
        None if set.max_age.is_none() && !set.value.is_empty() => Err(Reason::AlreadyExpired),
        None => Ok(Outcome::Deleted.because(Reason::NothingToDelete)),
    }
}

/// The hosts that a cookie goes to.
struct CookieDomain {
    domain: Host,
    host_only: bool,
}

/// Works out a cookie's domain from its Domain `attribute`, which may be empty (steps 7 to 10).
fn cookie_domain(attribute: &[u8], access: &Access, rules: &Rules) -> Result<CookieDomain, Reason> {
    if attribute.is_empty() {
        return Ok(CookieDomain { domain: access.host.clone(), host_only: true });
    }
    refuse(!attribute.is_ascii(), Reason::DomainNotAscii)?;
    let attribute = String::from_utf8_lossy(attribute).to_ascii_lowercase();
    let domain = access.host.enclosing(&attribute).ok_or(Reason::DomainMismatch)?;
    let is_public_suffix = domain.as_str().len() <= access.public_length(rules);
    refuse(is_public_suffix && domain != *access.host, Reason::PublicSuffix)?;
    // A host that is a public suffix may name itself, but its cookie goes to no host below it.
    Ok(CookieDomain { domain, host_only: is_public_suffix })
}

/// Returns the top-level site to keep the cookie under, or `None` for no partition (§7.1).
fn partition(set: &SetCookie, access: &Access, rules: &Rules) -> Result<Option<Site>, Reason> {
    let policy = if access.is_third_party() { rules.third_party } else { ThirdParty::Allow };
    if (set.partitioned && set.secure) || policy == ThirdParty::Partition {
        return access.partition(&rules.suffixes).map(Some).ok_or(Reason::UnknownPartition);
    }
    refuse(policy == ThirdParty::Block, Reason::ThirdPartyBlocked)?;
    Ok(None)
}

/// Checks that this access may set a cookie with the SameSite of `new` (steps 18 and 19).
fn check_same_site(new: &Cookie, access: &Access) -> Result<(), Reason> {
    match new.same_site {
        SameSite::None => refuse(!new.secure, Reason::SameSiteNoneInsecure),
        _ => refuse(!access.same_site_strict_or_lax_allowed, Reason::CrossSiteSet),
    }
}

/// Checks what a name's prefix promises: steps 20 to 22, and the two `Http-` prefixes that
/// browsers have added since.
fn check_prefixes(new: &Cookie, has_path_attribute: bool) -> Result<(), Reason> {
    // Every prefix starts like this, and few cookies do.
    if !new.pair.as_sent().starts_with(b"__") {
        return Ok(());
    }
    let name = new.name();
    if starts_with_ignore_case(name, "__Secure-") {
        refuse(!new.secure, Reason::SecurePrefix)?;
    }
    if starts_with_ignore_case(name, "__Host-") {
        let has_root_path = has_path_attribute && new.path() == b"/";
        refuse(!(new.secure && new.host_only && has_root_path), Reason::HostPrefix)?;
    }
    if starts_with_ignore_case(name, "__Http-") || starts_with_ignore_case(name, "__Host-Http-") {
        refuse(!(new.secure && new.http_only), Reason::HttpPrefix)?;
    }
    // A nameless cookie is sent as its value alone, which a server would read as a name.
    if name.is_empty() {
        for prefix in ["__Secure-", "__Host-", "__Http-"] {
            refuse(starts_with_ignore_case(new.value(), prefix), Reason::NamelessPrefix)?;
        }
    }
    Ok(())
}

/// True if `new` says nothing that `old` does not.
///
/// Expiry is compared to the second, so that a server that repeats a Max-Age on every response
/// causes one write a second at most.
fn is_repeat(old: &Cookie, new: &Cookie) -> bool {
    old.value() == new.value()
        && old.host_only == new.host_only
        && old.secure == new.secure
        && old.http_only == new.http_only
        && old.same_site == new.same_site
        && old.persistent == new.persistent
        && old.expires.map(Timestamp::unix_seconds) == new.expires.map(Timestamp::unix_seconds)
}
