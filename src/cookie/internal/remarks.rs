//! Where a cookie that a person has given is stored otherwise than they may think.

use crate::cookie::parse::split_at_equals;
use crate::cookie::{Access, Rules, SameSite, SetCookie, Timestamp, parse_date};
use crate::system::text::Printable;

const DAY_SECONDS: u64 = 24 * 60 * 60;
/// How much of an unknown attribute's name is shown.
const MAX_NAME: usize = 32;

/// A sentence for each part of a Set-Cookie line that is ignored or cut. None has a value in it.
pub(crate) fn remarks_on_line(line: &[u8], access: &Access, rules: &Rules) -> Vec<String> {
    let Ok(cookie) = SetCookie::parse(line, access, rules) else { return Vec::new() };
    let expiry = cookie.max_age.or(cookie.expires);
    let so = if expiry.is_none() { ", so this is a session cookie" } else { "" };

    let mut remarks = Vec::new();
    for attribute in line.split(|&byte| byte == b';').skip(1) {
        let (name, value) = split_at_equals(attribute).unwrap_or((attribute.trim_ascii(), b""));
        match &name.to_ascii_lowercase()[..] {
            b"expires" if parse_date(value).is_none() => remarks.push(format!(
                "Its Expires is no date such as Wed, 21 Oct 2026 07:28:00 GMT, and was ignored{so}."
            )),
            b"max-age" if cookie.max_age.is_none() => {
                remarks.push(format!("Its Max-Age is no number of seconds, and was ignored{so}."));
            }
            b"samesite" if SameSite::from_attribute(value) == SameSite::Unset => {
                remarks.push("Its SameSite is not Strict, Lax or None, and was ignored.".into());
            }
            b"" | b"expires" | b"max-age" | b"samesite" | b"domain" | b"path" | b"secure"
            | b"httponly" | b"partitioned" | b"priority" => {}
            _ => remarks.push(format!(
                "“{}” is no attribute, and was ignored. A line sets only one cookie.",
                Printable(&name[..name.len().min(MAX_NAME)])
            )),
        }
    }
    if is_cut(expiry, access.now, rules) {
        remarks.push(remark_on_cut_expiry(rules));
    }
    remarks
}

/// Whether a cookie that asks to live until `expiry` will live less long.
pub(crate) fn is_cut(expiry: Option<Timestamp>, now: Timestamp, rules: &Rules) -> bool {
    expiry.is_some_and(|expiry| expiry > now + rules.max_lifetime)
}

pub(crate) fn remark_on_cut_expiry(rules: &Rules) -> String {
    let limit = match rules.max_lifetime.as_secs() {
        seconds if seconds % DAY_SECONDS == 0 => format!("{} days", seconds / DAY_SECONDS),
        _ => humantime::format_duration(rules.max_lifetime).to_string(),
    };
    format!("The expiry was cut to {limit} from now, which is the longest that a cookie may live.")
}

/// The Domain attribute of a line, if it has one.
pub(crate) fn domain_of_line<'a>(
    line: &'a [u8],
    access: &Access<'a>,
    rules: &Rules,
) -> Option<&'a [u8]> {
    let domain = SetCookie::parse(line, access, rules).ok()?.domain;
    (!domain.is_empty()).then_some(domain)
}
