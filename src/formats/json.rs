//! Cookies as JSON objects: Playwright's, DevTools', Selenium's, browser extensions' and ours.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::value::RawValue;

use super::file::{CookieFile, Entry, FileError, Flaw, Hints, MAX_ENTRIES};
use super::har;
use super::object::{Lines, Object, cookie, named_cookie};
use super::pasted::headers;
use crate::cookie::{Cookie, Rules};

/// The key that marks our own format, and its version.
pub(super) const OWN_KEY: &str = "jarkeeper";
pub(super) const OWN_VERSION: u64 = 1;
/// How deep the list may lie, as in `{"result": {"cookies": […]}}`.
const MAX_WRAPPERS: usize = 3;

pub(super) fn read(text: &str, hints: &Hints, rules: &Rules) -> Result<CookieFile, FileError> {
    let lines = Lines::of(text);
    let host = hints.host();
    let mut file = CookieFile::of("cookie-list", std::iter::empty());
    let url = hints.url.clone().map(Arc::new);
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
        let value = unwrap(value);
        if let Some(members) = as_map(value) {
            file.format = "cookie-map";
            for (name, value) in members.into_iter().take(room) {
                // A map of bare values is a request's cookies, as a pasted header is.
                if let Some(url) = url.as_ref().filter(|_| Object::new(value).is_none()) {
                    file.note_sent(url, name.as_bytes());
                }
                file.entries.push(Entry {
                    line: lines.find(value),
                    cookie: member(&name, value, hints, rules)?,
                });
            }
            continue;
        }
        let items: Vec<&RawValue> =
            serde_json::from_str(value.get()).unwrap_or_else(|_| vec![value]);
        file.entries.extend(items.into_iter().take(room).map(|item| {
            let object = Object::new(item).ok_or_else(|| Flaw::from("It is not a JSON object."));
            Entry {
                line: lines.find(item),
                cookie: object.and_then(|object| cookie(&object, host.as_ref(), rules)),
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

/// The list or map inside any objects around it.
fn unwrap(mut value: &RawValue) -> &RawValue {
    for _ in 0..MAX_WRAPPERS {
        let wrapper = Object::new(value).filter(|object| object.raw(&["name"]).is_none());
        let inner = wrapper.and_then(|object| {
            object.raw(&["cookies", "requestcookies", "result", "value", "data"])
        });
        match inner.filter(|inner| inner.get().starts_with(['[', '{'])) {
            Some(inner) => value = inner,
            None => break,
        }
    }
    value
}

/// The members, in their order, of an object that has cookies' names for keys.
fn as_map(value: &RawValue) -> Option<Vec<(String, &RawValue)>> {
    let object = Object::new(value)?;
    let is_cookie = object.raw(&["name", "nameraw", "key"]).is_some()
        && object.raw(&["value", "contentraw", "domain", "host", "url"]).is_some();
    let members: BTreeMap<String, &RawValue> = serde_json::from_str(value.get()).ok()?;
    let fits = |member: &&RawValue| {
        !member.get().starts_with('[')
            && Object::new(member).is_none_or(|inner| inner.raw(&["value"]).is_some())
    };
    let is_map = !is_cookie && !members.is_empty() && members.values().all(fits);
    let mut members: Vec<_> = members.into_iter().collect();
    members.sort_by_key(|(_, member)| member.get().as_ptr());
    is_map.then_some(members)
}

/// A value alone, or with its attributes, as in HTTPie's older sessions.
fn member(
    name: &str,
    value: &RawValue,
    hints: &Hints,
    rules: &Rules,
) -> Result<Result<Cookie, Flaw>, FileError> {
    let url = hints.url.as_ref().ok_or(FileError::NeedsUrl);
    Ok(match Object::new(value) {
        Some(object) if object.raw(&["domain"]).is_none() && url.is_err() => {
            return Err(FileError::NeedsUrl);
        }
        Some(object) => named_cookie(name.as_bytes(), &object, hints.host().as_ref(), rules),
        None if value.get() == "null" => Err("It has no value.".into()),
        None => {
            let text: String =
                serde_json::from_str(value.get()).unwrap_or_else(|_| value.get().into());
            headers::for_url(url?, name.as_bytes(), text.as_bytes())
        }
    })
}
