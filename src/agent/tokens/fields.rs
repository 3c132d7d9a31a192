//! Putting a field into a query, a form's body or a JSON document.

use indexmap::IndexMap;
use memchr::memmem;
use serde_json::value::{RawValue, to_raw_value};
use url::form_urlencoded;

use crate::agent::page::{multipart_field, urlencoded};
use crate::rules::json_keys;

/// Sets the field `name` in a query or a URL-encoded body. The other fields keep their bytes.
///
/// The new field comes last, as MediaWiki asks of its token.
pub(crate) fn with_pair(text: &[u8], name: &str, value: &[u8]) -> Vec<u8> {
    let new_pair = urlencoded(&[(name.into(), value.into())]);
    let mut pairs: Vec<&[u8]> = text
        .split(|&byte| byte == b'&')
        .filter(|pair| form_urlencoded::parse(pair).next().is_some_and(|(key, _)| key != name))
        .collect();
    pairs.push(new_pair.as_bytes());
    pairs.join(&b'&')
}

/// Sets the field `name` in a multipart body, as its first part. Returns `None` if the body is not
/// made of parts with that boundary.
pub(crate) fn with_part(body: &[u8], boundary: &str, name: &str, value: &[u8]) -> Option<Vec<u8>> {
    let delimiter = format!("--{boundary}");
    // A delimiter counts only at the start of a line.
    let starts: Vec<usize> = memmem::find_iter(body, &delimiter)
        .filter(|&start| start == 0 || body[..start].ends_with(b"\r\n"))
        .collect();
    let preamble = &body[..*starts.first()?];
    let closing = &body[*starts.last()?..];

    let new_part = multipart_field(name.as_bytes(), value);
    let mut new_body = [preamble, delimiter.as_bytes(), &new_part].concat();
    let name_parameter = format!("; name=\"{name}\"");
    for bounds in starts.windows(2) {
        let part = &body[bounds[0]..bounds[1]];
        let head = &part[..memmem::find(part, b"\r\n\r\n")?];
        let has_same_name = memmem::find(head, name_parameter.as_bytes()).is_some();
        if !has_same_name {
            new_body.extend_from_slice(part);
        }
    }
    new_body.extend_from_slice(closing);
    Some(new_body)
}

/// Sets the value at `path`, such as `params[0]` or `auth.token`. Other values keep their spelling
/// and order. Returns `None` if the body is not JSON, or has no place for such a value.
pub(crate) fn with_json_value(body: &[u8], path: &str, value: &[u8]) -> Option<Vec<u8>> {
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
    let document: &RawValue = serde_json::from_slice(body).ok()?;
    let new = to_raw_value(&String::from_utf8_lossy(value)).ok()?;
    // A client that sends a member with the whole path as its name means that one.
    let is_member = members_of(document).is_some_and(|members| members.contains_key(path));
    let keys = if is_member { vec![path.into()] } else { json_keys(path) };
    Some(with_value_at(document, &keys, &new)?.get().into())
}

/// Returns `parent` with `new` at the end of `keys`. Missing members are created on the way, and an
/// array may grow by one item.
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

/// Splits a JSON object into its members, in their order. Returns `None` for any other value.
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
