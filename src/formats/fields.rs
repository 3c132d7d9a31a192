//! The ways in which tools spell a domain, a flag and a time.

use std::net::IpAddr;

use time::OffsetDateTime;
use time::format_description::well_known::{Iso8601, Rfc3339};

use super::file::Flaw;
use crate::cookie::{Host, Rules, SameSite, Site, Timestamp, parse_date};

/// Milliseconds from 1601, where Chromium's database starts to count, to 1970.
const WINDOWS_EPOCH: f64 = 11_644_473_600_000.0;

/// The host, and whether it had a leading dot. A scheme or a port, which wget writes, is dropped.
pub(crate) fn domain(text: &str) -> Result<(Host, bool), Flaw> {
    let text = text.trim();
    let text =
        text.split_once("://").map_or(text, |(_, rest)| rest.split('/').next().unwrap_or(rest));
    let name = text.strip_prefix('.').unwrap_or(text);
    // Python adds this to an IPv6 address too.
    let name = name.strip_suffix(".local").filter(|name| name.ends_with(']')).unwrap_or(name);
    let without_port = name.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok());
    let host = name.parse::<IpAddr>().map(Host::from);
    let host = host.or_else(|_| without_port.map_or(name, |(host, _)| host).parse());
    Ok((host.map_err(|_| "Its domain is not a host name.")?, text.starts_with('.')))
}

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

/// `None` for a session cookie.
pub(super) fn expiry(text: &str) -> Result<Option<Timestamp>, Flaw> {
    let text = text.trim();
    if text.is_empty()
        || ["session", "none", "null"].iter().any(|word| text.eq_ignore_ascii_case(word))
    {
        return Ok(None);
    }
    let time = match number(text) {
        Some(number) => from_number(number),
        _ => parse_time(text).ok_or("Its expiry is neither a number nor a date.")?,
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

/// The unit shows in the size: any plausible date in one unit is implausible in the others.
fn from_number(number: f64) -> Timestamp {
    let millis = match number {
        ..5e11 => number * 1e3,
        ..5e14 => number,
        1.1e16..1e17 => number / 1e3 - WINDOWS_EPOCH,
        ..5e17 => number / 1e3,
        _ => number / 1e6,
    };
    // The cast saturates.
    Timestamp::from_unix_millis(millis as i64)
}

/// Reads an ISO 8601 date or time, in UTC if it has no offset, or else an HTTP date.
pub(crate) fn parse_time(text: &str) -> Option<Timestamp> {
    let iso = text.trim().replacen(' ', "T", 1);
    let time = ["", "Z", "T00:00Z"].iter().find_map(|missing| {
        let text = format!("{iso}{missing}");
        OffsetDateTime::parse(&text, &Rfc3339)
            .or_else(|_| OffsetDateTime::parse(&text, &Iso8601::DEFAULT))
            .ok()
    });
    let millis =
        |time: OffsetDateTime| time.unix_timestamp() * 1000 + i64::from(time.millisecond());
    time.map(millis).map(Timestamp::from_unix_millis).or_else(|| parse_date(text.as_bytes()))
}

/// Firefox says `None` for a cookie with no SameSite. A real one would be Secure.
pub(super) fn same_site(given: SameSite, secure: bool) -> SameSite {
    if given == SameSite::None && !secure { SameSite::Unset } else { given }
}

/// A partition's key.
pub(super) fn site(text: &str, rules: &Rules) -> Result<Site, Flaw> {
    let (host, _) = domain(text).map_err(|_| "Its partition key is not a site.")?;
    Ok(rules.suffixes.site(!text.starts_with("http://"), &host))
}
