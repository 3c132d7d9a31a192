//! The rules for servers (§4), which are stricter than what a user agent takes.

use std::collections::HashSet;

use crate::cookie::parse::{MAX_ATTRIBUTE_VALUE, split_at_equals, split_pair};
use crate::cookie::{Access, Host, Jar, Outcome, Reason, Rules, SameSite, SetCookie, Timestamp};
use crate::system::text::Printable;

/// A way in which a line departs from the rules. It never quotes the cookie's value.
pub(crate) struct Finding {
    pub code: &'static str,
    pub section: &'static str,
    pub message: String,
}

/// Checks the Set-Cookie lines of one response.
pub(crate) struct Linter<'a> {
    /// The request that the response answers, if it is known.
    access: Option<&'a Access<'a>>,
    rules: &'a Rules,
    now: Timestamp,
    names: HashSet<&'a [u8]>,
}

impl<'a> Linter<'a> {
    pub(crate) fn new(access: Option<&'a Access<'a>>, rules: &'a Rules, now: Timestamp) -> Self {
        Self { access, rules, now, names: HashSet::new() }
    }

    pub(crate) fn check(&mut self, line: &'a [u8]) -> Vec<Finding> {
        let mut findings = check_pair(line);
        let name = split_pair(line).0;
        if !name.is_empty() && !self.names.insert(name) {
            findings.push(grammar("repeated-cookie", "A response may set each name only once."));
        }
        let mut seen = HashSet::new();
        for attribute in line.split(|&byte| byte == b';').skip(1).map(<[u8]>::trim_ascii) {
            let (name, value) = split_at_equals(attribute).unzip();
            let name = name.unwrap_or(attribute).to_ascii_lowercase();
            findings.extend(check_attribute(&name, value));
            if !name.is_empty() && !seen.insert(name.clone()) {
                let message = format!("The attribute {} may appear only once.", Printable(&name));
                findings.push(grammar("repeated-attribute", message));
            }
        }
        let refusal =
            self.refusal(line).filter(|reason| findings.iter().all(|f| f.code != reason.code()));
        findings.extend(refusal.map(|reason| Finding {
            code: reason.code(),
            section: reason.section(),
            message: format!("Clients ignore this cookie. {}", reason.sentence()),
        }));
        findings
    }

    /// Why an empty jar would refuse the line. With no URL, it comes from the one that suits it best.
    fn refusal(&self, line: &[u8]) -> Option<Reason> {
        let anywhere: Host = "www.example.com".parse().ok()?;
        let parsed =
            SetCookie::parse(line, &Access::new(&anywhere, "/", true, self.now), self.rules);
        let domain =
            parsed.ok().and_then(|set| str::from_utf8(set.domain).ok()?.parse::<Host>().ok());
        if self.access.is_none() && domain.as_ref().is_some_and(|d| self.rules.suffixes.lists(d)) {
            return Some(Reason::PublicSuffix);
        }
        let best = Access::new(domain.as_ref().unwrap_or(&anywhere), "/", true, self.now);
        let verdict = Jar::new().preview(line, self.access.unwrap_or(&best), self.rules);
        // A date in the past is how a server deletes a cookie.
        let is_refused =
            verdict.outcome == Outcome::Refused && verdict.reason != Reason::AlreadyExpired;
        is_refused.then_some(verdict.reason)
    }
}

fn check_pair(line: &[u8]) -> Vec<Finding> {
    let (name, value) = split_pair(line);
    let bare = value.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(value);
    let is_token = |byte: &u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(byte);
    let is_octet = |byte: &u8| byte.is_ascii_graphic() && !b"\",;\\".contains(byte);
    let mut findings = Vec::new();
    if name.is_empty() {
        findings.push(grammar("nameless", "A cookie needs a name. Write NAME=VALUE."));
    }
    if let Some(byte) = name.iter().find(|byte| !is_token(byte)) {
        let message =
            format!("A name may not hold '{}'. Use letters, digits, - and _.", Printable(&[*byte]));
        findings.push(grammar("name-syntax", message));
    }
    if let Some(byte) = bare.iter().find(|byte| !is_octet(byte)) {
        let message = format!(
            "A value may not hold '{}'. Encode it, as Base64 or with %.",
            Printable(&[*byte])
        );
        findings.push(grammar("value-syntax", message));
    }
    findings
}

/// `name` is in lower case.
fn check_attribute(name: &[u8], value: Option<&[u8]>) -> Option<Finding> {
    let text = value.unwrap_or_default();
    let is_text = |text: &[u8]| text.iter().all(|byte| (b' '..=b'~').contains(byte));
    let (code, message) = match name {
        b"" if value.is_none() => {
            ("empty-attribute", "A semicolon has no attribute after it. Remove it.")
        }
        _ if text.len() > MAX_ATTRIBUTE_VALUE => {
            let message =
                "Clients ignore an attribute whose value is longer than 1024 bytes.".into();
            return Some(Finding { code: "attribute-too-long", section: "5.6", message });
        }
        b"expires" if !is_fixdate(text) => (
            "expires-syntax",
            "Expires must have the form Wed, 09 Jun 2027 10:18:14 GMT, with that date's weekday.",
        ),
        b"max-age" if !matches!(text, [b'1'..=b'9', rest @ ..] if rest.iter().all(u8::is_ascii_digit)) => {
            (
                "max-age-syntax",
                "Max-Age must be a number from 1 up, with no leading zero. To delete a cookie, use an Expires in the past.",
            )
        }
        b"domain" if !is_subdomain(text) => (
            "domain-syntax",
            "Domain must be a host name of ASCII letters, digits and hyphens, with no leading dot and no port.",
        ),
        b"path" if !text.starts_with(b"/") => {
            let message =
                "Clients use the request's folder for a Path that does not start with /.".into();
            return Some(Finding { code: "path-syntax", section: "5.6.4", message });
        }
        b"secure" | b"httponly" if value.is_some() => (
            "flag-with-value",
            "Secure and HttpOnly take no value. Any value, even false, turns them on.",
        ),
        b"samesite" if SameSite::from_attribute(text) == SameSite::Unset => {
            ("same-site-syntax", "SameSite must be Strict, Lax or None.")
        }
        _ if !is_text(name) || !is_text(text) => {
            ("attribute-syntax", "An attribute must be printable ASCII.")
        }
        _ => return None,
    };
    Some(grammar(code, message))
}

/// IMF-fixdate (RFC 9110 §5.6.7): only such a date reads back as it was written.
fn is_fixdate(text: &[u8]) -> bool {
    let date = super::parse_date(text).map(Timestamp::unix_seconds);
    let date = date.and_then(|seconds| time::OffsetDateTime::from_unix_timestamp(seconds).ok());
    date.is_some_and(|date| {
        let weekday = date.weekday().to_string();
        let month = date.month().to_string();
        let day = date.day();
        let year = date.year();
        let (hour, minute, second) = date.to_hms();
        let time = format!("{hour:02}:{minute:02}:{second:02}");
        format!("{weekday:.3}, {day:02} {month:.3} {year} {time} GMT").as_bytes() == text
    })
}

/// RFC 1034 §3.5, with the leading digits of RFC 1123 §2.1.
fn is_subdomain(text: &[u8]) -> bool {
    text.split(|&byte| byte == b'.').all(|label| {
        (1..=63).contains(&label.len())
            && label.iter().all(|byte| byte.is_ascii_alphanumeric() || *byte == b'-')
            && !label.starts_with(b"-")
            && !label.ends_with(b"-")
    })
}

fn grammar(code: &'static str, message: impl Into<String>) -> Finding {
    Finding { code, section: "4.1.1", message: message.into() }
}
