//! Cookies as JSON objects: Playwright's, DevTools', Selenium's, browser extensions' and ours.

use serde_json::value::RawValue;

use super::file::{CookieFile, Entry, FileError, Flaw, MAX_ENTRIES};
use super::har;
use super::object::{Lines, Object, cookie};
use crate::cookie::Rules;

/// The key that marks our own format, and its version.
pub(super) const OWN_KEY: &str = "jarkeeper";
pub(super) const OWN_VERSION: u64 = 1;
/// How deep the list may lie, as in `{"result": {"cookies": […]}}`.
const MAX_WRAPPERS: usize = 3;

pub(super) fn read(text: &str, rules: &Rules) -> Result<CookieFile, FileError> {
    let lines = Lines::of(text);
    let mut file = CookieFile { format: "cookie-list", entries: Vec::new(), hint: None };
    // Several values in a row are JSON Lines, or files that were joined.
    for value in serde_json::Deserializer::from_str(text).into_iter() {
        let value: &RawValue = value?;
        if let Some(top) = Object::new(value) {
            if let Some(log) = top.object("log") {
                return har::read(&log, &lines, rules);
            }
            file.format = format_of(&top)?;
        }
        let room = (MAX_ENTRIES + 1).saturating_sub(file.entries.len());
        file.entries.extend(unwrap(value).into_iter().take(room).map(|item| {
            let object = Object::new(item).ok_or_else(|| Flaw::from("It is not a JSON object."));
            Entry {
                line: lines.find(item),
                cookie: object.and_then(|object| cookie(&object, None, rules)),
            }
        }));
    }
    Ok(file)
}

fn format_of(top: &Object) -> Result<&'static str, FileError> {
    match top.get(&[OWN_KEY]).and_then(|version| version.as_u64()) {
        Some(OWN_VERSION) => Ok("json"),
        Some(version) => Err(FileError::Newer(version)),
        None if top.raw(&["origins"]).is_some() => Ok("playwright"),
        None => Ok("cookie-list"),
    }
}

/// The cookies in a list, in an object around a list, or standing alone.
fn unwrap(mut value: &RawValue) -> Vec<&RawValue> {
    for _ in 0..MAX_WRAPPERS {
        let wrapper = Object::new(value).filter(|object| object.raw(&["name"]).is_none());
        match wrapper.and_then(|object| object.raw(&["cookies", "result", "value", "data"])) {
            Some(inner) => value = inner,
            None => break,
        }
    }
    serde_json::from_str(value.get()).unwrap_or_else(|_| vec![value])
}
