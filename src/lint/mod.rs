//! Checks Set-Cookie lines against the rules for servers (§4 of rfc6265bis-22), which are stricter
//! than what a user agent accepts.

use std::collections::HashSet;

use crate::cookie::{
    Access, Host, Jar, MAX_ATTRIBUTE_VALUE, Outcome, Reason, Rules, SameSite, SetCookie, Timestamp,
    parse_date, split_at_equals, split_pair,
};
use crate::system::text::Printable;

/// One way in which a line departs from the rules. A finding never quotes the cookie's value.
pub(crate) struct Finding {
    pub code: &'static str,
    pub section: &'static str,
    pub message: String,
}

/// Checks the Set-Cookie lines of one response.
pub(crate) struct Linter<'a> {
    /// The request that led to the response, if that request is known.
    access: Option<&'a Access<'a>>,
    rules: &'a Rules,
    now: Timestamp,
    /// The names of the cookies that the response has set so far.
    names: HashSet<&'a [u8]>,
}

impl<'a> Linter<'a> {
    pub(crate) fn new(access: Option<&'a Access<'a>>, rules: &'a Rules, now: Timestamp) -> Self {
        Self { access, rules, now, names: HashSet::new() }
    }

    /// Returns the findings on the response's next Set-Cookie line.
    pub(crate) fn check(&mut self, line: &'a [u8]) -> Vec<Finding> {
        let (name, value) = split_pair(line);
        let mut findings = check_pair(name, value);
        if !name.is_empty() {
            let is_new = self.names.insert(name);
            if !is_new {
                findings
                    .push(grammar("repeated-cookie", "A response may set each name only once."));
            }
        }
        findings.extend(check_attributes(line));
        if let Some(reason) = self.refusal(line)
            && findings.iter().all(|finding| finding.code != reason.code())
        {
            findings.push(Finding {
                code: reason.code(),
                section: reason.section(),
                message: format!("Clients ignore this cookie. {}", reason.sentence()),
            });
        }
        findings
    }

    /// Returns the reason why an empty jar would refuse the line, if it would.
    ///
    /// If the request is unknown, the line is judged as if from the URL that suits it best: a
    /// secure one on the host that its Domain names.
    fn refusal(&self, line: &[u8]) -> Option<Reason> {
        let verdict = match self.access {
            Some(access) => Jar::new().preview(line, access, self.rules),
            None => {
                let any_host: Host = "www.example.com".parse().ok()?;
                let host = match self.domain_attribute(line, &any_host) {
                    // The engine lets a public suffix name itself, but no real site is one.
                    Some(domain) if self.rules.suffixes.lists(&domain) => {
                        return Some(Reason::PublicSuffix);
                    }
                    Some(domain) => domain,
                    None => any_host,
                };
                Jar::new().preview(line, &Access::new(&host, "/", true, self.now), self.rules)
            }
        };
        // A date in the past is how a server deletes a cookie.
        let is_refused =
            verdict.outcome == Outcome::Refused && verdict.reason != Reason::AlreadyExpired;
        is_refused.then_some(verdict.reason)
    }

    /// Returns the host that the line's Domain attribute names. The parser needs a request, so
    /// `any_host` stands in for one.
    fn domain_attribute(&self, line: &[u8], any_host: &Host) -> Option<Host> {
        let access = Access::new(any_host, "/", true, self.now);
        let cookie = SetCookie::parse(line, &access, self.rules).ok()?;
        str::from_utf8(cookie.domain).ok()?.parse().ok()
    }
}

fn check_pair(name: &[u8], value: &[u8]) -> Vec<Finding> {
    let unquoted = match value {
        [b'"', inside @ .., b'"'] => inside,
        _ => value,
    };
    let mut findings = Vec::new();
    if name.is_empty() {
        findings.push(grammar("nameless", "A cookie needs a name. Write NAME=VALUE."));
    }
    if let Some(byte) = name.iter().find(|&&byte| !is_token_char(byte)) {
        let message =
            format!("A name may not hold '{}'. Use letters, digits, - and _.", Printable(&[*byte]));
        findings.push(grammar("name-syntax", message));
    }
    if let Some(byte) = unquoted.iter().find(|&&byte| !is_cookie_octet(byte)) {
        let message = format!(
            "A value may not hold '{}'. Encode it, as Base64 or with %.",
            Printable(&[*byte])
        );
        findings.push(grammar("value-syntax", message));
    }
    findings
}

fn check_attributes(line: &[u8]) -> Vec<Finding> {
    let mut findings = Vec::new();
    let mut seen_names = HashSet::new();
    for attribute in line.split(|&byte| byte == b';').skip(1) {
        let (name, value) = match split_at_equals(attribute) {
            Some((name, value)) => (name, Some(value)),
            None => (attribute.trim_ascii(), None),
        };
        let name = name.to_ascii_lowercase();
        findings.extend(check_attribute(&name, value));
        if !name.is_empty() && seen_names.contains(&name) {
            let message = format!("The attribute {} may appear only once.", Printable(&name));
            findings.push(grammar("repeated-attribute", message));
        }
        seen_names.insert(name);
    }
    findings
}

/// Returns the first fault of one attribute. `name` must be in lower case, and `value` is `None`
/// if the attribute has no `=`.
fn check_attribute(name: &[u8], value: Option<&[u8]>) -> Option<Finding> {
    let text = value.unwrap_or_default();
    let finding = match name {
        b"" if value.is_none() => {
            grammar("empty-attribute", "A semicolon has no attribute after it. Remove it.")
        }
        _ if text.len() > MAX_ATTRIBUTE_VALUE => Finding {
            code: "attribute-too-long",
            section: "5.6",
            message: "Clients ignore an attribute whose value is longer than 1024 bytes.".into(),
        },
        b"expires" if !is_fixdate(text) => grammar(
            "expires-syntax",
            "Expires must have the form Wed, 09 Jun 2027 10:18:14 GMT, with that date's weekday.",
        ),
        b"max-age" if !is_positive_number(text) => grammar(
            "max-age-syntax",
            "Max-Age must be a number from 1 up, with no leading zero. To delete a cookie, use an Expires in the past.",
        ),
        b"domain" if !is_subdomain(text) => grammar(
            "domain-syntax",
            "Domain must be a host name of ASCII letters, digits and hyphens, with no leading dot and no port.",
        ),
        b"path" if !text.starts_with(b"/") => Finding {
            code: "path-syntax",
            section: "5.6.4",
            message: "Clients use the request's folder for a Path that does not start with /."
                .into(),
        },
        b"secure" | b"httponly" if value.is_some() => grammar(
            "flag-with-value",
            "Secure and HttpOnly take no value. Any value, even false, turns them on.",
        ),
        b"samesite" if SameSite::from_attribute(text) == SameSite::Unset => {
            grammar("same-site-syntax", "SameSite must be Strict, Lax or None.")
        }
        _ if !is_printable_ascii(name) || !is_printable_ascii(text) => {
            grammar("attribute-syntax", "An attribute must be printable ASCII.")
        }
        _ => return None,
    };
    Some(finding)
}

/// True if `byte` may stand in a token (RFC 9110 §5.6.2), and so in a cookie's name.
fn is_token_char(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte)
}

/// True if `byte` may stand in a cookie's value.
fn is_cookie_octet(byte: u8) -> bool {
    byte.is_ascii_graphic() && !b"\",;\\".contains(&byte)
}

fn is_printable_ascii(text: &[u8]) -> bool {
    text.iter().all(|byte| (b' '..=b'~').contains(byte))
}

/// True if `text` is a number from 1 up, with no sign and no leading zero.
fn is_positive_number(text: &[u8]) -> bool {
    matches!(text.first(), Some(b'1'..=b'9')) && text.iter().all(u8::is_ascii_digit)
}

/// True if `text` is an IMF-fixdate (RFC 9110 §5.6.7). Only such a date is the same text again
/// after it has been parsed and formatted.
fn is_fixdate(text: &[u8]) -> bool {
    let Some(parsed) = parse_date(text) else { return false };
    let Ok(date) = time::OffsetDateTime::from_unix_timestamp(parsed.unix_seconds()) else {
        return false;
    };
    let weekday = date.weekday().to_string();
    let month = date.month().to_string();
    let day = date.day();
    let year = date.year();
    let (hour, minute, second) = date.to_hms();
    let time = format!("{hour:02}:{minute:02}:{second:02}");
    format!("{weekday:.3}, {day:02} {month:.3} {year} {time} GMT").as_bytes() == text
}

/// True if `text` is a subdomain as in RFC 1034 §3.5, with the leading digits of RFC 1123 §2.1.
fn is_subdomain(text: &[u8]) -> bool {
    text.split(|&byte| byte == b'.').all(|label| {
        (1..=63).contains(&label.len())
            && label.iter().all(|byte| byte.is_ascii_alphanumeric() || *byte == b'-')
            && !label.starts_with(b"-")
            && !label.ends_with(b"-")
    })
}

/// Returns a finding against the grammar of Set-Cookie.
fn grammar(code: &'static str, message: impl Into<String>) -> Finding {
    Finding { code, section: "4.1.1", message: message.into() }
}

#[cfg(test)]
mod tests;
