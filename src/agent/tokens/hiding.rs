//! Keeping the tokens that we put into a request out of its response's headers.
//!
//! An origin that redirects, or links to the next page, often repeats the request's query. The token
//! in it would then reach the client, or follow the redirect to another origin.

use http::header::{LOCATION, SET_COOKIE};
use http::{HeaderMap, HeaderValue};
use memchr::memmem;
use percent_encoding::percent_decode;
use url::form_urlencoded;

use super::outgoing::Replacement;
use super::placing::TokenValue;
use crate::wire::take_headers;

/// The length from which a token is known by its value alone. A shorter one could be in a header by
/// chance.
const MIN_RECOGNISABLE: usize = 8;
/// How deeply URLs inside queries are searched, as in `/login?next=/docs%3Fkey%3D…`.
const MAX_NESTING: usize = 3;

/// Removes the tokens from all URLs in `headers`. Returns true if Location had one.
pub(crate) fn remove_from_urls(headers: &mut HeaderMap, tokens: &[TokenValue]) -> bool {
    let mut was_in_location = false;
    for token in tokens.iter().filter(|token| token.is_secret) {
        if token.query_name.is_none() && !token.is_in_header && token.replacements.is_empty() {
            continue;
        }
        let name = token.query_name.as_deref();
        let secret = if name.is_some() { &token.value } else { token.secret() };
        for (header, value) in headers.iter_mut() {
            if header == SET_COOKIE {
                continue;
            }
            // Unless the token replaced a part of the target, only a query can repeat it.
            if token.replacements.is_empty() && !value.as_bytes().contains(&b'?') {
                continue;
            }
            let mut cleaned = value.as_bytes().to_vec();
            for replacement in &token.replacements {
                cleaned = undo_replacement(&cleaned, replacement);
            }
            let cleaned = without_token(&cleaned, name, secret, MAX_NESTING);
            if cleaned != value.as_bytes()
                && let Ok(cleaned) = HeaderValue::from_bytes(&cleaned)
            {
                *value = cleaned;
                was_in_location |= header == LOCATION;
            }
        }
    }
    was_in_location
}

/// Removes the headers that repeat one of the tokens.
pub(crate) fn remove_echoes(headers: &mut HeaderMap, tokens: &[TokenValue]) {
    let mut echoes = Vec::new();
    for token in tokens {
        let secret = token.secret();
        if !token.is_secret || secret.len() < MIN_RECOGNISABLE {
            continue;
        }
        for (name, value) in headers.iter() {
            // Set-Cookie is here only if a setting lets it through, and a redirect is useless
            // without Location.
            if value.len() >= secret.len()
                && ![SET_COOKIE, LOCATION].contains(name)
                && memmem::find(value.as_bytes(), secret).is_some()
            {
                echoes.push(name.clone());
            }
        }
    }
    if !echoes.is_empty() {
        take_headers(headers, |name| echoes.contains(name));
    }
}

/// Puts the client's own part of the target back wherever `text` repeats the token that replaced
/// it.
fn undo_replacement(text: &[u8], replacement: &Replacement) -> Vec<u8> {
    let Replacement { original, substitute } = replacement;
    match str::from_utf8(text) {
        Ok(text) if substitute.len() >= MIN_RECOGNISABLE => {
            text.replace(substitute, original).into()
        }
        _ => text.into(),
    }
}

/// Removes the field `name=value` from each query in `text`, and a long `value` under any name. All
/// else keeps its bytes.
fn without_token(text: &[u8], name: Option<&str>, value: &[u8], nesting: usize) -> Vec<u8> {
    let mut cleaned = Vec::new();
    let mut rest = text;
    while let Some(question_mark) = memchr::memchr(b'?', rest) {
        let after = &rest[question_mark + 1..];
        // A query ends at a fragment, or where the URL ends in a header such as Link.
        let end = after.iter().position(|byte| b"#>\" ".contains(byte)).unwrap_or(after.len());
        let fields = after[..end].split(|&byte| byte == b'&');
        let kept: Vec<_> =
            fields.filter_map(|field| clean_field(field, name, value, nesting)).collect();
        cleaned.extend_from_slice(&rest[..question_mark]);
        if !kept.is_empty() {
            cleaned.push(b'?');
            cleaned.extend(kept.join(&b'&'));
        }
        rest = &after[end..];
    }
    cleaned.extend_from_slice(rest);
    cleaned
}

/// Returns `None` if a query's `field` is the token. Otherwise returns the field, with the token
/// removed from any URL in its value.
fn clean_field(field: &[u8], name: Option<&str>, value: &[u8], nesting: usize) -> Option<Vec<u8>> {
    let Some(equals) = memchr::memchr(b'=', field) else { return Some(field.into()) };
    let is_token = form_urlencoded::parse(field)
        .any(|(key, given)| Some(&*key) == name && given == String::from_utf8_lossy(value));
    let decoded: Vec<u8> = percent_decode(&field[equals + 1..]).collect();
    if is_token || (value.len() >= MIN_RECOGNISABLE && decoded == value) {
        return None;
    }
    if nesting == 0 {
        return Some(field.into());
    }
    let cleaned = without_token(&decoded, name, value, nesting - 1);
    if cleaned == decoded {
        return Some(field.into());
    }
    let encoded: String = form_urlencoded::byte_serialize(&cleaned).collect();
    Some([&field[..=equals], encoded.as_bytes()].concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_token_leaves_every_query_and_nothing_else_changes() {
        for (text, expected) in [
            ("/docs/?page=2&key=t%2F1", "/docs/?page=2"),
            ("/docs/?key=t/1#top", "/docs/#top"),
            ("</a?key=t%2f1&p=2>; rel=next, </a?p=9&key=t%2F1>", "</a?p=2>; rel=next, </a?p=9>"),
            ("/login?next=%2Fa%3Fkey%3Dt%252F1&b=%7e", "/login?next=%2Fa&b=%7e"),
            ("/docs/?key=other&&x", "/docs/?key=other&&x"),
            ("/docs/?", "/docs/?"),
        ] {
            let cleaned = without_token(text.as_bytes(), Some("key"), b"t/1", MAX_NESTING);
            assert_eq!(String::from_utf8(cleaned).unwrap(), expected);
        }
    }
}
