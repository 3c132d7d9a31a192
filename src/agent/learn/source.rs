//! Finding the response that held a value, and the capture that would take it from there again.

use http::header::{CONTENT_TYPE, ETAG, LAST_MODIFIED, SET_COOKIE};
use memchr::memmem;
use regex_lite::Regex;
use serde_json::{Value, json};

use super::fields::{cookies_set, decoded, find_leaf, json_path};
use super::login::RecordedLogin;
use super::opaque::{is_opaque, is_separator};
use crate::agent::page::element_holding;
use crate::formats::{Recorded, Resource, header_text};

/// How many bytes before a value a pattern may use to find the value.
const MAX_CONTEXT: usize = 60;
/// How many occurrences of a value in one text are tried for a pattern.
const MAX_OCCURRENCES: usize = 5;
/// The length from which a value is looked for inside a text. A shorter value could be there by
/// chance, so it counts only where it stands alone.
const MIN_IN_TEXT: usize = 8;

/// Where the page got a value from.
pub(super) enum ValueSource {
    /// A response held the value, and `capture` is the recipe's table that takes it.
    Response { index: usize, capture: Value },
    /// The value is written in a script that everybody gets, so it is the same for each login.
    PublicScript,
}

/// Finds the first response that held `value`, among those before the request at `before`. Later
/// responses only repeat the value.
pub(super) fn find_source(
    login: &RecordedLogin,
    value: &str,
    before: usize,
) -> Option<ValueSource> {
    for (index, recorded) in login.recording[..before].iter().enumerate() {
        let is_echo = login.fields[index].iter().any(|field| field.value == value);
        if is_echo && value.len() >= MIN_IN_TEXT {
            // The page had the value before this response came, so it has made it up or computed
            // it.
            return None;
        }
        let is_in_body = memmem::find(&recorded.response.body, value.as_bytes()).is_some();
        if is_in_body && is_static_script(recorded) && !login.is_in_session(index) {
            if value.len() >= MIN_IN_TEXT {
                return Some(ValueSource::PublicScript);
            }
            continue;
        }
        if let Some(capture) = capture_in(login, recorded, value) {
            return Some(ValueSource::Response { index, capture });
        }
    }
    None
}

/// Returns the recipe's table that takes `value` from one of `cookies`.
pub(super) fn cookie_capture(cookies: &[(String, String)], value: &str) -> Option<Value> {
    for (name, stored) in cookies {
        if stored == value {
            return Some(json!({"cookie": name}));
        }
        if decoded(stored) == value {
            return Some(json!({"cookie": name, "decode": true}));
        }
    }
    None
}

/// True if the response is a script that is served as a file, and so is the same for everybody.
fn is_static_script(recorded: &Recorded) -> bool {
    let headers = &recorded.response.headers;
    recorded.resource() == Resource::Script
        && (headers.contains_key(ETAG) || headers.contains_key(LAST_MODIFIED))
        && !headers.contains_key(SET_COOKIE)
}

/// Returns the recipe's table that takes `value` from a response. The surest ways are tried first:
/// a whole value under a name before a pattern.
fn capture_in(login: &RecordedLogin, recorded: &Recorded, value: &str) -> Option<Value> {
    let response = &recorded.response;
    if let Some(capture) = json_capture(&response.body, value) {
        return Some(capture);
    }
    if let Some(capture) = cookie_capture(&cookies_set(response), value) {
        return Some(capture);
    }
    for (name, header) in &response.headers {
        let Ok(text) = header.to_str() else { continue };
        if text == value {
            return Some(json!({"header": name.as_str()}));
        }
        if let Some(pattern) = pattern_for(login, text, value) {
            return Some(json!({"header": name.as_str(), "pattern": pattern}));
        }
        if let Some(pattern) = pattern_for(login, &decoded(text), value) {
            return Some(json!({"header": name.as_str(), "pattern": pattern, "decode": true}));
        }
    }

    let text = String::from_utf8_lossy(&response.body);
    if text.trim() == value {
        return Some(json!({"body": true}));
    }
    let content_type = header_text(&response.headers, &CONTENT_TYPE);
    if content_type.contains("html")
        && let Some(selector) = element_holding(&response.body, content_type, value)
    {
        return Some(json!({"html": selector}));
    }
    pattern_for(login, &text, value).map(|pattern| json!({"pattern": pattern}))
}

/// Returns the recipe's table that takes `value` from a JSON body.
fn json_capture(body: &[u8], value: &str) -> Option<Value> {
    let document: Value = serde_json::from_slice(body).ok()?;
    find_leaf(&document, |path, leaf| {
        let is_equal = match leaf {
            Value::String(text) => text == value,
            Value::Number(number) => number.to_string() == value,
            _ => false,
        };
        // A key that is random belongs to one session too.
        if !is_equal || path.is_empty() || path.iter().any(|key| is_opaque(key)) {
            return None;
        }
        Some(json!({"json": json_path(path)}))
    })
}

/// Returns a regular expression whose first match in `text` has `value` as its group. The
/// expression goes by the words just before the value, as in `csrfToken = "`.
fn pattern_for(login: &RecordedLogin, text: &str, value: &str) -> Option<String> {
    if value.len() < MIN_IN_TEXT {
        return None;
    }
    for (start, _) in text.match_indices(value).take(MAX_OCCURRENCES) {
        // The group takes everything up to the character that ends the value here.
        let group = match text[start + value.len()..].chars().next() {
            Some(next) if next.is_alphanumeric() => continue,
            Some(next) if !next.is_whitespace() => {
                format!(r"([^{}\s]+)", regex_lite::escape(&next.to_string()))
            }
            _ => r"([^&\s]+)".into(),
        };
        let before = &text[text.ceil_char_boundary(start.saturating_sub(MAX_CONTEXT))..start];
        // Each try takes in one more word.
        for (word_start, _) in before.char_indices().rev() {
            let context = &before[word_start..];
            let starts_word = context.starts_with(char::is_alphabetic)
                && !before[..word_start].ends_with(|c: char| c.is_alphanumeric() || c == '_');
            if !starts_word {
                continue;
            }
            // The pattern goes into the recipe, so it must hold no secret.
            if context.split(is_separator).any(is_opaque) || login.credentials.are_in(context) {
                break;
            }
            let pattern = regex_lite::escape(context) + &group;
            let groups = Regex::new(&pattern).ok()?.captures(text);
            if groups.and_then(|groups| groups.get(1)).is_some_and(|found| found.as_str() == value)
            {
                return Some(pattern);
            }
        }
    }
    None
}
