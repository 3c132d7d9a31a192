//! Reading and changing a message's headers, which keep their order.

use std::ops::Range;

use http::{HeaderMap, HeaderName, HeaderValue};

/// The header in which a proxy says what it did with a request (RFC 9209).
pub(crate) const PROXY_STATUS: HeaderName = HeaderName::from_static("proxy-status");

/// There are several of a header that a message may have once.
pub(crate) struct Repeated;

/// Returns the value of a header that a message may have once.
pub(crate) fn single(
    headers: &HeaderMap,
    name: HeaderName,
) -> Result<Option<&HeaderValue>, Repeated> {
    let mut values = headers.get_all(name).into_iter();
    let first = values.next();
    if values.next().is_some() {
        return Err(Repeated);
    }
    Ok(first)
}

/// Removes a header. Unlike `HeaderMap::remove`, this keeps the order of the others.
pub(crate) fn remove_header(headers: &mut HeaderMap, unwanted: HeaderName) {
    take_headers(headers, |name| *name == unwanted);
}

/// Removes the headers that `is_taken` picks, and returns their lines. All keep their order.
pub(crate) fn take_headers(
    headers: &mut HeaderMap,
    is_taken: impl Fn(&HeaderName) -> bool,
) -> Vec<(HeaderName, HeaderValue)> {
    let mut taken = Vec::new();
    let mut leaves_gap = false;
    for (name, value) in headers.iter() {
        if is_taken(name) {
            taken.push((name.clone(), value.clone()));
        } else if !taken.is_empty() {
            leaves_gap = true;
        }
    }
    if leaves_gap {
        // `remove` would fill the gap with the last header, so the others move to a new map.
        *headers = without(std::mem::take(headers), is_taken);
    } else {
        for (name, _) in taken.iter().rev() {
            headers.remove(name);
        }
    }
    taken
}

fn without(headers: HeaderMap, is_unwanted: impl Fn(&HeaderName) -> bool) -> HeaderMap {
    let mut remaining = HeaderMap::with_capacity(headers.keys_len());
    let mut is_wanted = true;
    remaining.extend(headers.into_iter().filter(|(name, _)| {
        // A line with no name is a further value of the header before it.
        if let Some(name) = name {
            is_wanted = !is_unwanted(name);
        }
        is_wanted
    }));
    remaining
}

/// A Refresh header with a URL, such as `5; url='/next'`. The `;`, the `url=` and the quotes are
/// optional ("shared declarative refresh steps" in HTML).
pub(crate) struct Refresh {
    pub seconds: u64,
    /// Where the URL is in the header's value.
    pub url: Range<usize>,
}

impl Refresh {
    pub(crate) fn parse(value: &[u8]) -> Option<Self> {
        let text = value.trim_ascii_start();
        let time_length = text.iter().take_while(|byte| matches!(byte, b'0'..=b'9' | b'.')).count();
        let (time, rest) = text.split_at(time_length);
        if time.is_empty() || !b";, \t\n\r".contains(rest.first()?) {
            return None;
        }
        let mut seconds: u64 = 0;
        for digit in time.iter().take_while(|byte| byte.is_ascii_digit()) {
            seconds = seconds.saturating_mul(10).saturating_add(u64::from(digit - b'0'));
        }

        let mut rest = rest.trim_ascii_start();
        if let [b';' | b',', after @ ..] = rest {
            rest = after.trim_ascii_start();
        }
        if let Some((key, after)) = rest.split_at_checked(3)
            && let Some(url) = after.trim_ascii_start().strip_prefix(b"=")
            && key.eq_ignore_ascii_case(b"url")
        {
            rest = url.trim_ascii_start();
        }
        let start = value.len() - rest.len();
        let url = match rest.split_first()? {
            (quote @ (b'\'' | b'"'), after_quote) => {
                let length = memchr::memchr(*quote, after_quote).unwrap_or(after_quote.len());
                start + 1..start + 1 + length
            }
            _ => start..value.len(),
        };
        Some(Self { seconds, url })
    }
}

/// The most that an HTTP head may take, in either direction: room for a hundred full-size cookies.
pub(crate) const MAX_HEAD_BYTES: u32 = 408 << 10;
pub(crate) const MAX_HEADERS: usize = 512;
