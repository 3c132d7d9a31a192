//! Cookie dates (§5.1.1).

use std::ops::RangeInclusive;

use time::{Date, Month};

use super::Timestamp;

/// Parses a cookie-date. Returns `None` where the algorithm of §5.1.1 fails.
pub(crate) fn parse(text: &[u8]) -> Option<Timestamp> {
    let mut time = None;
    let mut day = None;
    let mut month = None;
    let mut year = None;
    // Each token fills the first missing part that it fits.
    for token in text.split(|&byte| is_delimiter(byte)).filter(|token| !token.is_empty()) {
        if time.is_none()
            && let Some(found) = hms_time(token)
        {
            time = Some(found);
        } else if day.is_none()
            && let Some((found, _)) = digits(token, 1..=2)
        {
            day = Some(u8::try_from(found).ok()?);
        } else if month.is_none()
            && let Some(found) = month_name(token)
        {
            month = Some(found);
        } else if year.is_none()
            && let Some((found, _)) = digits(token, 2..=4)
        {
            year = Some(found);
        }
    }
    let year = match year? {
        year @ 0..=69 => year + 2000,
        year @ 70..=99 => year + 1900,
        year @ 1601.. => year,
        _ => return None,
    };
    let [hour, minute, second] = time?;
    let date = Date::from_calendar_date(year.into(), month?, day?).ok()?;
    let seconds = date.with_hms(hour, minute, second).ok()?.assume_utc().unix_timestamp();
    Some(Timestamp::from_unix_millis(seconds * 1000))
}

fn is_delimiter(byte: u8) -> bool {
    matches!(byte, 0x09 | 0x20..=0x2F | 0x3B..=0x40 | 0x5B..=0x60 | 0x7B..=0x7E)
}

/// Returns the hour, minute and second that `token` starts with, as in `10:18:14`.
fn hms_time(token: &[u8]) -> Option<[u8; 3]> {
    let (hour, rest) = digits(token, 1..=2)?;
    let (minute, rest) = digits(rest.strip_prefix(b":")?, 1..=2)?;
    let (second, _) = digits(rest.strip_prefix(b":")?, 1..=2)?;
    Some([hour.try_into().ok()?, minute.try_into().ok()?, second.try_into().ok()?])
}

/// Splits `token` into the number that it starts with and the rest. Returns `None` unless the
/// number's count of digits is `allowed`.
fn digits(token: &[u8], allowed: RangeInclusive<usize>) -> Option<(u16, &[u8])> {
    let count = token.iter().take_while(|byte| byte.is_ascii_digit()).count();
    if !allowed.contains(&count) {
        return None;
    }
    let (digits, rest) = token.split_at(count);
    let number = digits.iter().fold(0, |sum, digit| sum * 10 + u16::from(digit - b'0'));
    Some((number, rest))
}

/// Returns the month whose first three letters `token` starts with, in any letter case.
fn month_name(token: &[u8]) -> Option<Month> {
    const NAMES: [&str; 12] =
        ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];
    let start = token.first_chunk::<3>()?.map(|byte| byte.to_ascii_lowercase());
    let (_, number) = NAMES.iter().zip(1..).find(|(name, _)| name.as_bytes() == start)?;
    Month::try_from(number).ok()
}
