//! Putting a field into a query, a form's body or a JSON document.

use indexmap::IndexMap;
use memchr::memmem;
use serde_json::value::{RawValue, to_raw_value};
use url::form_urlencoded;

use crate::agent::page::{multipart_field, urlencoded};
use crate::rules::json_keys;

/// The other fields keep their bytes. The new one comes last, as MediaWiki asks of its token.
pub(crate) fn with_pair(text: &[u8], name: &str, value: &[u8]) -> Vec<u8> {
    let is_other =
        |pair: &&[u8]| form_urlencoded::parse(pair).next().is_some_and(|(key, _)| key != name);
    let new = urlencoded(&[(name.into(), value.into())]);
    let pairs: Vec<_> =
        text.split(|&byte| byte == b'&').filter(is_other).chain([new.as_bytes()]).collect();
    pairs.join(&b'&')
}

/// `None` if the body is not of that boundary.
pub(crate) fn with_part(body: &[u8], boundary: &str, name: &str, value: &[u8]) -> Option<Vec<u8>> {
    let delimiter = format!("--{boundary}");
    let is_line_start = |at: &usize| *at == 0 || body[..*at].ends_with(b"\r\n");
    let starts: Vec<_> = memmem::find_iter(body, &delimiter).filter(is_line_start).collect();
    let mut new =
        [&body[..*starts.first()?], delimiter.as_bytes(), &multipart_field(name.as_bytes(), value)]
            .concat();
    let mark = format!("; name=\"{name}\"");
    for pair in starts.windows(2) {
        let part = &body[pair[0]..pair[1]];
        let head = &part[..memmem::find(part, b"\r\n\r\n")?];
        if memmem::find(head, mark.as_bytes()).is_none() {
            new.extend_from_slice(part);
        }
    }
    Some([&new, &body[*starts.last()?..]].concat())
}

/// Sets the value at `path`, such as `params[0]` or `auth.token`. Other values keep their spelling and order.
/// Returns `None` if the body is not JSON, or has no place for such a value.
pub(crate) fn with_json_value(body: &[u8], path: &str, value: &[u8]) -> Option<Vec<u8>> {
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
    let document: &RawValue = serde_json::from_slice(body).ok()?;
    let new = to_raw_value(&String::from_utf8_lossy(value)).ok()?;
    // A client that sends a member with the whole path as its name means that one.
    let is_member = members_of(document).is_some_and(|members| members.contains_key(path));
    let keys = if is_member { vec![path.into()] } else { json_keys(path) };
    Some(with_value_at(document, &keys, &new)?.get().into())
}

fn with_value_at(parent: &RawValue, keys: &[String], new: &RawValue) -> Option<Box<RawValue>> {
    let Some((key, rest)) = keys.split_first() else { return Some(new.to_owned()) };
    if let Some(mut members) = members_of(parent) {
        let is_index = rest.first().is_some_and(|key| key.parse::<usize>().is_ok());
        let empty = RawValue::from_string(if is_index { "[]" } else { "{}" }.into()).ok()?;
        let old = members.get(key).copied().filter(|member| member.get() != "null");
        let child = with_value_at(old.unwrap_or(&empty), rest, new)?;
        members.insert(key.clone(), &child);
        return to_raw_value(&members).ok();
    }
    let mut items: Vec<&RawValue> = serde_json::from_str(parent.get()).ok()?;
    let index: usize = key.parse().ok()?;
    if index == items.len() {
        items.push(RawValue::NULL);
    }
    let child = with_value_at(items.get(index)?, rest, new)?;
    items[index] = &child;
    to_raw_value(&items).ok()
}

fn members_of(value: &RawValue) -> Option<IndexMap<String, &RawValue>> {
    serde_json::from_str(value.get()).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_json_value_goes_where_its_path_leads() {
        for (body, path, expected) in [
            (
                r#"{"t": 1, "a": 1.10000000000000000001}"#,
                "t",
                r#"{"t":"T","a":1.10000000000000000001}"#,
            ),
            (r#"{"params": null}"#, "params.t", r#"{"params":{"t":"T"}}"#),
            (r#"{"params": ["0", 1]}"#, "params[0]", r#"{"params":["T",1]}"#),
            (r#"{"params": []}"#, "params[0]", r#"{"params":["T"]}"#),
            (r#"[{"a": {}}]"#, "[0].a.b", r#"[{"a":{"b":"T"}}]"#),
            ("{}", "auth.tokens[0]", r#"{"auth":{"tokens":["T"]}}"#),
            ("{}", r#"["auth.token"]"#, r#"{"auth.token":"T"}"#),
            (r#"{"a": {}, "a.b": 1}"#, "a.b", r#"{"a":{},"a.b":"T"}"#),
            (r#"{"params": []}"#, "params[1]", ""),
            ("a=1", "t", ""),
        ] {
            let new = with_json_value(body.as_bytes(), path, b"T").unwrap_or_default();
            assert_eq!(String::from_utf8(new).unwrap(), expected, "{body} {path}");
        }
    }

    #[test]
    fn a_field_replaces_its_namesake_and_leaves_the_others_their_bytes() {
        assert_eq!(with_pair(b"%74=old&a=%2f+&t=2", "t", b"+\\"), b"a=%2f+&t=%2B%5C");
        assert_eq!(with_pair(b"", "t", b"1"), b"t=1");
        let part = |name: &str, value: &str| {
            [&b"--b"[..], &multipart_field(name.as_bytes(), value.as_bytes())].concat()
        };
        let old = [part("a", "x--b"), part("t", "old"), b"--b--".to_vec()].concat();
        let expected = [part("t", "new"), part("a", "x--b"), b"--b--".to_vec()].concat();
        assert_eq!(with_part(&old, "b", "t", b"new").unwrap(), expected);
    }
}
