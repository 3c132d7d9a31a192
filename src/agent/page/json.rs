//! Finding one value in JSON.
//!
//! A tree of the whole document can take eighty times the document's size. So each level is only
//! split into pieces of the original text, and one piece is opened further.

use std::collections::{BTreeMap, HashMap};

use serde_json::Value;
use serde_json::value::RawValue;

/// An array or object up to this size is given without white space. A larger one stays as it came.
const MAX_COMPACTED: usize = 64 << 10;

/// Returns the value at `path`, whose parts are keys and indexes. A null counts as absent.
pub(super) fn value_at(body: &[u8], path: &[String]) -> Option<String> {
    // Some servers put a byte-order mark or a guard such as `)]}'` before the document.
    let start = body.iter().take(16).position(|byte| b"{[".contains(byte))?;
    let mut value: &RawValue = serde_json::from_slice(&body[start..]).ok()?;
    for key in path {
        value = child(value, key)?;
    }
    let text = value.get();
    if text.len() > MAX_COMPACTED && text.starts_with(['{', '[']) {
        return Some(text.into());
    }
    match serde_json::from_str(text).ok()? {
        Value::Null => None,
        Value::String(text) => Some(text),
        other => Some(other.to_string()),
    }
}

/// Returns the keys of a JSON object, sorted by name. Any other body has none.
pub(crate) fn keys_of(body: &[u8]) -> Vec<String> {
    let members: BTreeMap<String, &RawValue> = serde_json::from_slice(body).unwrap_or_default();
    members.into_keys().collect()
}

/// Returns an object's member called `key`, or an array's item with `key` as its index.
fn child<'a>(parent: &'a RawValue, key: &str) -> Option<&'a RawValue> {
    if parent.get().starts_with('[') {
        let items: Vec<&RawValue> = serde_json::from_str(parent.get()).ok()?;
        return items.get(key.parse::<usize>().ok()?).copied();
    }
    let members: HashMap<Box<str>, &RawValue> = serde_json::from_str(parent.get()).ok()?;
    members.get(key).copied()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_leads_through_objects_and_arrays() {
        let body = br#")]}' {"a": [0, {"b\u0021": "x\ny", "c": null, "0": [1, true]}]}"#;
        for (path, expected) in [
            ("a.1.b!", Some("x\ny")),
            ("a.1.0", Some("[1,true]")),
            ("a.0", Some("0")),
            ("a.1.c", None),
            ("a.2", None),
            ("a.0.b", None),
        ] {
            let keys: Vec<String> = path.split('.').map(Into::into).collect();
            assert_eq!(value_at(body, &keys).as_deref(), expected, "{path}");
        }
    }
}
