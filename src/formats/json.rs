//! Cookies as JSON objects: Playwright's, DevTools', Selenium's, browser extensions' and ours.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::value::RawValue;

use super::file::{CookieFile, FileEntry, FileError, ImportHints};
use super::har;
use super::object::{JsonObject, LineIndex, cookie, named_cookie, text_of};
use super::pasted::headers;
use crate::cookie::Rules;

/// The key that marks our own format. The key's value is the format's version.
pub(super) const OWN_KEY: &str = "jarkeeper";
pub(super) const OWN_VERSION: u64 = 1;
/// How deep the list may lie, as in `{"result": {"cookies": […]}}`.
const MAX_WRAPPERS: usize = 3;

pub(super) fn read(
    text: &str,
    hints: &ImportHints,
    rules: &Rules,
) -> Result<CookieFile, FileError> {
    let lines = LineIndex::of(text);
    let mut file = CookieFile::empty("cookie-list");
    // Several values in a row are JSON Lines, or files that were joined.
    for value in serde_json::Deserializer::from_str(text).into_iter() {
        let value: &RawValue = value?;
        if let Some(top) = JsonObject::new(value) {
            if let Some(log) = top.object("log") {
                return har::read(&log, &lines, rules);
            }
            file.format = format_of(&top)?;
        }
        let value = without_wrappers(value);
        match as_map(value) {
            Some(members) => add_map(&mut file, members, &lines, hints, rules)?,
            None => add_list(&mut file, value, &lines, hints, rules),
        }
    }
    Ok(file)
}

/// Adds a list of cookie objects to `file`. A `value` that is no list counts as a list of one.
fn add_list(
    file: &mut CookieFile,
    value: &RawValue,
    lines: &LineIndex,
    hints: &ImportHints,
    rules: &Rules,
) {
    let host = hints.host();
    let items: Vec<&RawValue> = serde_json::from_str(value.get()).unwrap_or_else(|_| vec![value]);
    for item in items.into_iter().take(file.room()) {
        let cookie = match JsonObject::new(item) {
            Some(object) => cookie(&object, host.as_ref(), rules),
            None => Err("It is not a JSON object.".into()),
        };
        file.entries.push(FileEntry { line: lines.find(item), cookie });
    }
}

/// Adds the members of a map from cookies' names to `file`.
///
/// A member is a bare value, or an object with the value and its attributes, as in HTTPie's older
/// sessions.
fn add_map(
    file: &mut CookieFile,
    members: Vec<(String, &RawValue)>,
    lines: &LineIndex,
    hints: &ImportHints,
    rules: &Rules,
) -> Result<(), FileError> {
    file.format = "cookie-map";
    let host = hints.host();
    let url = hints.url.clone().map(Arc::new);
    for (name, value) in members.into_iter().take(file.room()) {
        let name = name.as_bytes();
        let cookie = if let Some(object) = JsonObject::new(value) {
            if url.is_none() && !object.has(&["domain"]) {
                return Err(FileError::NeedsUrl);
            }
            named_cookie(name, &object, host.as_ref(), rules)
        } else {
            // A map of bare values is a request's cookies, as a pasted header is.
            if let Some(url) = &url {
                file.note_sent(url, name);
            }
            if value.get() == "null" {
                Err("It has no value.".into())
            } else {
                let url = url.as_ref().ok_or(FileError::NeedsUrl)?;
                headers::cookie_sent_to(url, name, text_of(value).as_bytes())
            }
        };
        file.entries.push(FileEntry { line: lines.find(value), cookie });
    }
    Ok(())
}

/// Returns the name of the format that a top-level object shows.
fn format_of(top: &JsonObject) -> Result<&'static str, FileError> {
    match top.parsed(&[OWN_KEY]).and_then(|version| version.as_u64()) {
        Some(OWN_VERSION) => Ok("json"),
        Some(version) => Err(FileError::Newer(version)),
        None if top.has(&["origins"]) => Ok("playwright"),
        None => Ok("cookie-list"),
    }
}

/// Returns the list or the map of cookies inside any objects that are wrapped around it.
fn without_wrappers(mut value: &RawValue) -> &RawValue {
    for _ in 0..MAX_WRAPPERS {
        let Some(inner) = wrapped_in(value) else { break };
        value = inner;
    }
    value
}

/// Returns the list or the object that `value` wraps, or `None` if `value` is no wrapper.
fn wrapped_in(value: &RawValue) -> Option<&RawValue> {
    let object = JsonObject::new(value)?;
    // A cookie has a `value` too.
    if object.has(&["name"]) {
        return None;
    }
    let inner = object.raw(&["cookies", "requestcookies", "result", "value", "data"])?;
    inner.get().starts_with(['[', '{']).then_some(inner)
}

/// Returns the members of `value` in the file's order, if its keys are the names of cookies.
fn as_map(value: &RawValue) -> Option<Vec<(String, &RawValue)>> {
    let object = JsonObject::new(value)?;
    let is_one_cookie = object.has(&["name", "nameraw", "key"])
        && object.has(&["value", "contentraw", "domain", "host", "url"]);
    if is_one_cookie {
        return None;
    }
    let members: BTreeMap<String, &RawValue> = serde_json::from_str(value.get()).ok()?;
    if members.is_empty() || !members.values().all(|member| may_be_cookie_value(member)) {
        return None;
    }
    let mut members: Vec<_> = members.into_iter().collect();
    // Each raw value is a slice of the file, so its address gives the file's order.
    members.sort_by_key(|(_, member)| member.get().as_ptr());
    Some(members)
}

/// True if `member` is a bare value, or an object that has a value.
fn may_be_cookie_value(member: &RawValue) -> bool {
    match JsonObject::new(member) {
        Some(object) => object.has(&["value"]),
        None => !member.get().starts_with('['),
    }
}
