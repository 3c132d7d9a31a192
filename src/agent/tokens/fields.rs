//! Putting a field into a query, a form's body or a JSON document.

use std::collections::BTreeMap;

use memchr::memmem;
use serde_json::value::RawValue;
use url::form_urlencoded;

use crate::agent::page::{multipart_field, urlencoded};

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

/// `None` if the body is no object. The other members keep their spelling.
pub(crate) fn with_member(body: &[u8], name: &str, value: &[u8]) -> Option<Vec<u8>> {
    let mut members: BTreeMap<String, &RawValue> = serde_json::from_slice(body).ok()?;
    let new = serde_json::value::to_raw_value(&String::from_utf8_lossy(value)).ok()?;
    members.insert(name.into(), &new);
    serde_json::to_vec(&members).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_field_replaces_its_namesake_and_leaves_the_others_their_bytes() {
        assert_eq!(with_pair(b"%74=old&a=%2f+&t=2", "t", b"+\\"), b"a=%2f+&t=%2B%5C");
        assert_eq!(with_pair(b"", "t", b"1"), b"t=1");
        let new = with_member(br#"{"t": 1, "a": 1.10000000000000000001}"#, "t", b"\"").unwrap();
        assert_eq!(new, br#"{"a":1.10000000000000000001,"t":"\""}"#);
        let part = |name: &str, value: &str| {
            [&b"--b"[..], &multipart_field(name.as_bytes(), value.as_bytes())].concat()
        };
        let old = [part("a", "x--b"), part("t", "old"), b"--b--".to_vec()].concat();
        let expected = [part("t", "new"), part("a", "x--b"), b"--b--".to_vec()].concat();
        assert_eq!(with_part(&old, "b", "t", b"new").unwrap(), expected);
    }
}
