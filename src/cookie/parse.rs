//! The Set-Cookie header field (§5.6).

use std::fmt;
use std::time::Duration;

use memchr::{memchr, memchr_iter};

use super::{Access, Reason, Rules, SameSite, Timestamp, date, path};

/// The most bytes that a name and a value may have together (§5.6 step 5).
pub(super) const MAX_NAME_AND_VALUE: usize = 4096;
/// An attribute whose value has more bytes than this is ignored (§5.6).
pub(crate) const MAX_ATTRIBUTE_VALUE: usize = 1024;

/// Ten seconds into 1970: the latest of the dates that common servers delete cookies with.
const FIXED_DELETION: Timestamp = Timestamp::from_unix_millis(10_000);

/// A parsed `Set-Cookie` line, not yet judged. [`Jar::store`](super::Jar::store) takes it.
#[derive(Clone)]
pub struct SetCookie<'a> {
    pub(crate) name: &'a [u8],
    pub(crate) value: &'a [u8],
    /// The time at which the Max-Age attribute ends the cookie.
    pub(crate) max_age: Option<Timestamp>,
    pub(crate) expires: Option<Timestamp>,
    /// The Domain attribute without its leading dot, in the server's letter case. It is empty if
    /// the line has none.
    pub(crate) domain: &'a [u8],
    /// The Path attribute, or else the default path of the request.
    pub(crate) path: &'a [u8],
    pub(crate) has_path_attribute: bool,
    pub(crate) secure: bool,
    pub(crate) http_only: bool,
    pub(crate) same_site: SameSite,
    pub(crate) partitioned: bool,
}

impl<'a> SetCookie<'a> {
    /// "Parse a Cookie": reads the value of one `Set-Cookie` header.
    ///
    /// # Errors
    ///
    /// Returns the reason why the whole line is to be ignored.
    pub fn parse(line: &'a [u8], access: &Access<'a>, rules: &Rules) -> Result<Self, Reason> {
        if has_control(line) {
            return Err(Reason::ControlCharacter);
        }
        let (name, value) = split_pair(line);
        if name.len() + value.len() > MAX_NAME_AND_VALUE {
            return Err(Reason::TooLarge);
        }
        let default_path = path::default_path(access.path.as_bytes());
        let mut cookie = Self {
            name,
            value,
            max_age: None,
            expires: None,
            domain: b"",
            path: default_path,
            has_path_attribute: false,
            secure: false,
            http_only: false,
            same_site: SameSite::Unset,
            partitioned: false,
        };
        // RFC 6265 sets no limit on an attribute, but a jar's size must stay bounded.
        let limit = if rules.bis() { MAX_ATTRIBUTE_VALUE } else { MAX_NAME_AND_VALUE };
        // An attribute runs from one semicolon to the next, or to the end of the line.
        let mut ends = memchr_iter(b';', line).chain([line.len()]);
        let mut previous_end = ends.next().unwrap_or_default();
        for end in ends {
            let attribute = &line[previous_end + 1..end];
            previous_end = end;
            let (name, value) = split_at_equals(attribute).unwrap_or((trim(attribute), b""));
            if value.len() <= limit {
                cookie.read_attribute(name, value, default_path, access.now, rules);
            }
        }
        if access.expires_from_date
            && let Some(lifetime) = cookie.lifetime_by_origin(access)
        {
            cookie.expires = Some(access.now + lifetime);
        }
        Ok(cookie)
    }

    /// Returns how long Expires lets the cookie live by the origin's own clock. Returns `None` if
    /// the line has no Expires, or the response does not tell the origin's time.
    pub(super) fn lifetime_by_origin(&self, access: &Access) -> Option<Duration> {
        let expires = self.expires?;
        let origin_time = access.origin_time?;
        // Servers delete with a fixed date, which a clock that starts in 1970 may not have reached.
        let is_blank = matches!(self.value, b"" | b"\"\"" | b"deleted");
        if expires <= FIXED_DELETION || (is_blank && expires <= access.now) {
            return Some(Duration::ZERO);
        }
        Some(expires.since(origin_time))
    }

    /// Returns the cookie's name, which may be empty.
    pub fn name(&self) -> &'a [u8] {
        self.name
    }

    /// Returns the cookie's value.
    pub fn value(&self) -> &'a [u8] {
        self.value
    }

    /// True if the server means to remove the cookie: the value is empty, or the expiry has passed.
    #[cfg(feature = "cli")]
    pub(crate) fn is_deletion(&self, now: Timestamp) -> bool {
        self.value.is_empty() || self.max_age.or(self.expires).is_some_and(|expiry| expiry <= now)
    }

    /// Applies one attribute (§5.6.1 to §5.6.7). The last valid attribute of a name wins.
    fn read_attribute(
        &mut self,
        name: &[u8],
        value: &'a [u8],
        default_path: &'a [u8],
        now: Timestamp,
        rules: &Rules,
    ) {
        let is = |known: &str| name.eq_ignore_ascii_case(known.as_bytes());
        if is("expires") {
            self.expires = date::parse(value).or(self.expires);
        } else if is("max-age") {
            self.max_age = max_age(value, now).or(self.max_age);
        } else if is("domain") && (rules.bis() || !value.is_empty()) {
            self.domain = value.strip_prefix(b".").unwrap_or(value);
        } else if is("path") {
            self.path = if value.starts_with(b"/") { value } else { default_path };
            self.has_path_attribute = true;
        } else if is("secure") {
            self.secure = true;
        } else if is("httponly") {
            self.http_only = true;
        } else if is("samesite") && rules.bis() {
            self.same_site = SameSite::from_attribute(value);
        } else if is("partitioned") && rules.bis() {
            self.partitioned = true;
        }
    }
}

/// Leaves the value out, since it may be a login.
impl fmt::Debug for SetCookie<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = String::from_utf8_lossy(self.name);
        f.debug_struct("SetCookie").field("name", &name).finish_non_exhaustive()
    }
}

/// Returns the name and the value that `line` starts with (§5.6 steps 2 to 4). A pair with no `=`
/// is a value with an empty name.
pub(crate) fn split_pair(line: &[u8]) -> (&[u8], &[u8]) {
    let pair = &line[..memchr(b';', line).unwrap_or(line.len())];
    split_at_equals(pair).unwrap_or((b"", trim(pair)))
}

/// Returns each `name=value` pair of a Cookie header, not yet split.
#[cfg(feature = "cli")]
pub(crate) fn pairs_in(header: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    header.split(|&byte| byte == b';').map(<[u8]>::trim_ascii).filter(|pair| !pair.is_empty())
}

/// Returns the trimmed text before and after the first `=`, or `None` if there is no `=`.
pub(crate) fn split_at_equals(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let equals = text.iter().position(|&byte| byte == b'=')?;
    Some((trim(&text[..equals]), trim(&text[equals + 1..])))
}

/// True if `text` has a control character other than a tab (§5.6 step 1).
pub(super) fn has_control(text: &[u8]) -> bool {
    // With no early exit, the compiler checks many bytes at once.
    let mut found = 0;
    for &byte in text {
        found |= u8::from(byte.is_ascii_control() & (byte != b'\t'));
    }
    found != 0
}

/// Trims spaces and tabs (WSP). `trim_ascii` trims other white space too, but a line that has any
/// is refused for its control characters.
fn trim(text: &[u8]) -> &[u8] {
    text.trim_ascii()
}

/// Returns the time at which a Max-Age of `value` ends a cookie, or `None` if `value` is no number
/// (§5.6.2).
fn max_age(value: &[u8], now: Timestamp) -> Option<Timestamp> {
    let digits = value.strip_prefix(b"-").unwrap_or(value);
    if digits.is_empty() || !digits.iter().all(u8::is_ascii_digit) {
        return None;
    }
    let seconds = digits
        .iter()
        .fold(0u64, |sum, digit| sum.saturating_mul(10).saturating_add((digit - b'0').into()));
    // A Max-Age of zero or less deletes the cookie.
    if seconds == 0 || value.starts_with(b"-") {
        return Some(Timestamp::EARLIEST);
    }
    Some(now + Duration::from_secs(seconds))
}

pub(crate) fn starts_with_ignore_case(text: &[u8], prefix: &str) -> bool {
    text.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix.as_bytes()))
}
