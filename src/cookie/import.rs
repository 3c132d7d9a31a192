//! Cookies that come from a file or from the user (§7.3). They meet the same rules as a server's.

use super::parse::{MAX_NAME_AND_VALUE, has_control};
use super::storage::AdmittedCookie;
use super::verdict::refuse;
use super::{Access, Cookie, Jar, Reason, Receipt, Rules, Scope, SetCookie, Timestamp};

/// Which cookie wins when the jar already has one with an offered cookie's name and scope.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Precedence {
    /// The offered cookie always wins.
    Offered,
    /// The jar's cookie wins, unless the offered one is known to have been received later.
    Newer,
}

impl Jar {
    /// Stores `offered` as if its own domain had set it. `access` must be a secure access to that
    /// domain.
    ///
    /// An expired cookie is refused. Unlike one from a server, it deletes nothing.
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

    /// Decides what storing `offered` would do, and changes nothing.
    fn admit_offer(
        &self,
        offered: &Cookie,
        precedence: Precedence,
        access: &Access,
        rules: &Rules,
    ) -> Result<AdmittedCookie, Reason> {
        let set = as_parsed(offered)?;
        refuse(offered.is_expired(access.now), Reason::Expired)?;
        refuse(!offered.host_only && rules.suffixes.lists(offered.domain()), Reason::PublicSuffix)?;

        // A Set-Cookie line cannot carry a partition key or past times, so they are put back here.
        let new = self.create(&set, access, rules)?;
        let new = Cookie {
            scope: Scope::new(new.domain().clone(), new.path(), offered.partition().cloned()),
            persistent: new.persistent && offered.persistent,
            created: past_or_now(offered.created, access.now),
            updated: past_or_now(offered.updated, access.now),
            last_access: past_or_now(offered.last_access(), access.now).into(),
            ..new
        };
        if precedence == Precedence::Newer
            && let Some(old) = self.predecessor(&new, access.now, rules)
        {
            refuse(old.updated >= offered.updated, Reason::JarIsNewer)?;
        }
        self.judge(new, &set, access, rules)
    }
}

/// Returns an offered cookie's `time`, or `now` if that time is unknown or lies in the future.
fn past_or_now(time: Timestamp, now: Timestamp) -> Timestamp {
    if time == Timestamp::EARLIEST { now } else { now.min(time) }
}

/// Returns `cookie` as §5.6 would have parsed it, or the reason why no header could carry it.
fn as_parsed(cookie: &Cookie) -> Result<SetCookie<'_>, Reason> {
    let name = cookie.name().trim_ascii();
    let value = cookie.value().trim_ascii();
    let path = cookie.path();

    refuse(has_control(cookie.name()), Reason::ControlCharacter)?;
    refuse(has_control(cookie.value()), Reason::ControlCharacter)?;
    refuse(has_control(path), Reason::ControlCharacter)?;
    refuse(name.len() + value.len() > MAX_NAME_AND_VALUE, Reason::TooLarge)?;
    refuse(path.len() > MAX_NAME_AND_VALUE, Reason::TooLarge)?;
    refuse(name.contains(&b';') || name.contains(&b'='), Reason::Delimiter)?;
    refuse(value.contains(&b';'), Reason::Delimiter)?;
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
