//! The ways in which tools spell a domain, a flag and a time.

use std::net::IpAddr;

use time::OffsetDateTime;
use time::format_description::well_known::{Iso8601, Rfc3339};

use super::file::Flaw;
use crate::cookie::{Host, Rules, SameSite, Site, Timestamp, parse_date};

/// Milliseconds from 1601, where Chromium's database starts to count, to 1970.
const WINDOWS_EPOCH: f64 = 11_644_473_600_000.0;

/// Parses a cookie's domain. Returns the host, and whether the text had a leading dot.
///
/// A scheme or a port, which wget writes, is dropped.
pub(crate) fn domain(text: &str) -> Result<(Host, bool), Flaw> {
    let mut name = text.trim();
    if let Some((_scheme, rest)) = name.split_once("://") {
        name = rest.split('/').next().unwrap_or(rest);
    }
    let has_leading_dot = name.starts_with('.');
    name = name.strip_prefix('.').unwrap_or(name);
    // Python adds `.local` to a host with no dot, even to an IPv6 address.
    if let Some(address) = name.strip_suffix(".local")
        && address.ends_with(']')
    {
        name = address;
    }
    // The end of an IPv6 address without brackets would pass for a port, so addresses come first.
    if let Ok(address) = name.parse::<IpAddr>() {
        return Ok((address.into(), has_leading_dot));
    }
    if let Some((host, port)) = name.rsplit_once(':')
        && port.parse::<u16>().is_ok()
    {
        name = host;
    }
    let host = name.parse().map_err(|_| "Its domain is not a host name.")?;
    Ok((host, has_leading_dot))
}

/// Parses a word for true or false.
pub(super) fn flag(text: &str) -> Option<bool> {
    match text.trim().to_lowercase().as_str() {
        "true" | "yes" | "1" => Some(true),
        "false" | "no" | "0" => Some(false),
        // A spreadsheet writes these in its user's language.
        "wahr" | "vrai" | "verdadero" | "verdadeiro" | "vero" | "waar" | "prawda" | "истина" => {
            Some(true)
        }
        "falsch" | "faux" | "falso" | "onwaar" | "fałsz" | "ложь" => Some(false),
        _ => None,
    }
}

/// True if `field` is a word for true or false.
pub(super) fn is_flag(field: &[u8]) -> bool {
    flag(&String::from_utf8_lossy(field)).is_some()
}

/// Parses an expiry, as a number or as a date. Returns `None` for a session cookie.
pub(super) fn expiry(text: &str) -> Result<Option<Timestamp>, Flaw> {
    let text = text.trim();
    if text.is_empty()
        || ["session", "none", "null"].iter().any(|word| text.eq_ignore_ascii_case(word))
    {
        return Ok(None);
    }
    let time = match number(text) {
        Some(number) => from_number(number),
        None => parse_time(text).ok_or("Its expiry is neither a number nor a date.")?,
    };
    // A session is 0 or -1, which Chromium's HAR writes as a date.
    Ok((time.unix_millis() > 0).then_some(time))
}

/// Reads a number in any locale: with a decimal comma, or with its millions and thousands set off.
pub(super) fn number(text: &str) -> Option<f64> {
    let groups: Vec<_> = text.split([',', '.', ' ', '\'', '\u{a0}', '\u{202f}']).take(8).collect();
    let is_grouped = groups.len() > 2 && groups[1..].iter().all(|group| group.len() == 3);
    let plain = if is_grouped { groups.concat() } else { text.replacen(',', ".", 1) };
    plain.parse().ok().filter(|number: &f64| !number.is_nan())
}

/// Converts a time in an unknown unit. The unit shows in the size: any plausible date in one unit
/// is implausible in the others.
fn from_number(number: f64) -> Timestamp {
    let millis = match number {
        // Seconds.
        ..5e11 => number * 1e3,
        // Milliseconds.
        ..5e14 => number,
        // Microseconds since 1601.
        1.1e16..1e17 => number / 1e3 - WINDOWS_EPOCH,
        // Microseconds.
        ..5e17 => number / 1e3,
        // Nanoseconds.
        _ => number / 1e6,
    };
    // The cast saturates.
    Timestamp::from_unix_millis(millis as i64)
}

/// Parses an ISO 8601 date or time, or else an HTTP date. A time with no offset is in UTC.
pub(crate) fn parse_time(text: &str) -> Option<Timestamp> {
    let iso = text.trim().replacen(' ', "T", 1);
    // The parsers need a time and an offset, so whichever is missing is added.
    for missing in ["", "Z", "T00:00Z"] {
        let whole = format!("{iso}{missing}");
        let parsed = OffsetDateTime::parse(&whole, &Rfc3339)
            .or_else(|_| OffsetDateTime::parse(&whole, &Iso8601::DEFAULT));
        if let Ok(time) = parsed {
            let millis = time.unix_timestamp() * 1000 + i64::from(time.millisecond());
            return Some(Timestamp::from_unix_millis(millis));
        }
    }
    parse_date(text.as_bytes())
}

/// Corrects the SameSite that a file gives. Firefox says `None` for a cookie with no SameSite, but
/// a real `SameSite=None` cookie would be Secure.
pub(super) fn same_site(given: SameSite, secure: bool) -> SameSite {
    if given == SameSite::None && !secure { SameSite::Unset } else { given }
}

/// Parses a partition key.
pub(super) fn site(text: &str, rules: &Rules) -> Result<Site, Flaw> {
    let (host, _) = domain(text).map_err(|_| "Its partition key is not a site.")?;
    Ok(rules.suffixes.site(!text.starts_with("http://"), &host))
}
