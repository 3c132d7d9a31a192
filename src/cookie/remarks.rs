//! Remarks for a user whose cookie is not stored quite as they wrote it.

use super::parse::split_at_equals;
use super::{Access, Rules, SameSite, SetCookie, Timestamp, parse_date};
use crate::system::text::Printable;

const DAY_SECONDS: u64 = 24 * 60 * 60;
/// The most bytes of an unknown attribute's name that a remark shows.
const MAX_SHOWN_NAME: usize = 32;

/// Returns a sentence for each part of a Set-Cookie line that is ignored or shortened. No sentence
/// quotes a value.
pub(crate) fn remarks_on_line(line: &[u8], access: &Access, rules: &Rules) -> Vec<String> {
    let Ok(cookie) = SetCookie::parse(line, access, rules) else { return Vec::new() };
    let expiry = cookie.max_age.or(cookie.expires);
    let consequence = if expiry.is_none() { ", so this is a session cookie" } else { "" };

    let mut remarks = Vec::new();
    for attribute in line.split(|&byte| byte == b';').skip(1) {
        let (name, value) = split_at_equals(attribute).unwrap_or((attribute.trim_ascii(), b""));
        match &name.to_ascii_lowercase()[..] {
            b"expires" if parse_date(value).is_none() => remarks.push(format!(
                "Its Expires is no date such as Wed, 21 Oct 2026 07:28:00 GMT, and was ignored{consequence}."
            )),
            b"max-age" if cookie.max_age.is_none() => remarks.push(format!(
                "Its Max-Age is no number of seconds, and was ignored{consequence}."
            )),
            b"samesite" if SameSite::from_attribute(value) == SameSite::Unset => {
                remarks.push("Its SameSite is not Strict, Lax or None, and was ignored.".into());
            }
            // These attributes are known, and call for no remark.
            b"" | b"expires" | b"max-age" | b"samesite" | b"domain" | b"path" | b"secure"
            | b"httponly" | b"partitioned" | b"priority" => {}
            _ => remarks.push(format!(
                "“{}” is no attribute, and was ignored. A line sets only one cookie.",
                Printable(&name[..name.len().min(MAX_SHOWN_NAME)])
            )),
        }
    }
    if exceeds_max_lifetime(expiry, access.now, rules) {
        remarks.push(remark_on_cut_expiry(rules));
    }
    remarks
}

/// True if `expiry` lies beyond the longest lifetime that `rules` allow, and so is cut short.
pub(crate) fn exceeds_max_lifetime(
    expiry: Option<Timestamp>,
    now: Timestamp,
    rules: &Rules,
) -> bool {
    expiry.is_some_and(|expiry| expiry > now + rules.max_lifetime)
}

/// Returns the sentence that tells the user of an expiry that was cut short.
pub(crate) fn remark_on_cut_expiry(rules: &Rules) -> String {
    let seconds = rules.max_lifetime.as_secs();
    let limit = if seconds.is_multiple_of(DAY_SECONDS) {
        format!("{} days", seconds / DAY_SECONDS)
    } else {
        humantime::format_duration(rules.max_lifetime).to_string()
    };
    format!("The expiry was cut to {limit} from now, which is the longest that a cookie may live.")
}

/// Returns the Domain attribute of a Set-Cookie line, if the line is valid and has one.
pub(crate) fn domain_of_line<'a>(
    line: &'a [u8],
    access: &Access<'a>,
    rules: &Rules,
) -> Option<&'a [u8]> {
    let domain = SetCookie::parse(line, access, rules).ok()?.domain;
    (!domain.is_empty()).then_some(domain)
}
