//! Request targets with bytes that the `http` crate's `Uri` cannot hold.
//!
//! On its way through the proxy, each such byte is a private-use character: U+10FF00 plus the byte.
//! It becomes the byte again on the origin's connection.

use std::borrow::Cow;

const FIRST: u32 = 0x10_FF00;
/// The first byte of each such character in UTF-8.
const LEAD: u8 = 0xF4;

/// Returns the target with its stand-ins, or `None` if it needs none. A space or a tab, which no
/// origin could read, is percent-encoded.
pub(super) fn escape(target: &[u8]) -> Option<Vec<u8>> {
    // Unlike `any`, a fold has no early exit, so the compiler can look at many bytes at once.
    if !target.iter().fold(false, |found, &byte| found | is_unusual(byte)) {
        return None;
    }
    let mut escaped = String::new();
    let mut is_query = false;
    for chunk in target.utf8_chunks() {
        for character in chunk.valid().chars() {
            is_query |= character == '?';
            match (character, is_query) {
                ('<' | '>', _) | ('`', false) | ('"', true) => {
                    escaped.extend(stand_in(character as u8))
                }
                (' ', _) => escaped.push_str("%20"),
                ('\t', _) => escaped.push_str("%09"),
                _ => escaped.push(character),
            }
        }
        escaped.extend(chunk.invalid().iter().copied().filter_map(stand_in));
    }
    Some(escaped.into_bytes()).filter(|escaped| escaped != target)
}

fn is_unusual(byte: u8) -> bool {
    !(b'#'..0x7F).contains(&byte) | (byte == b'<') | (byte == b'>') | (byte == b'`')
}

fn stand_in(byte: u8) -> Option<char> {
    char::from_u32(FIRST + u32::from(byte))
}

/// Whether the target has a stand-in.
pub(crate) fn is_escaped(target: &str) -> bool {
    target.as_bytes().contains(&LEAD) && target.chars().any(|c| byte_of(c).is_some())
}

/// Returns the bytes that the client sent.
pub(crate) fn unescape(target: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    for character in target.chars() {
        match byte_of(character) {
            Some(byte) => bytes.push(byte),
            None => bytes.extend(character.encode_utf8(&mut [0; 4]).as_bytes()),
        }
    }
    bytes
}

/// Returns the target as text, with the bytes that are not UTF-8 percent-encoded.
pub(crate) fn as_text(target: &str) -> Cow<'_, str> {
    if !is_escaped(target) {
        return target.into();
    }
    let mut text = String::new();
    for character in target.chars() {
        match byte_of(character) {
            Some(byte) if byte.is_ascii() => text.push(char::from(byte)),
            Some(byte) => text.push_str(percent_encoding::percent_encode_byte(byte)),
            None => text.push(character),
        }
    }
    text.into()
}

/// Returns the byte that `character` stands for. A client may send these characters itself, so none
/// stands for a byte that could end a target.
fn byte_of(character: char) -> Option<u8> {
    let byte = u8::try_from(u32::from(character).checked_sub(FIRST)?).ok()?;
    (!byte.is_ascii() || b"\"<>`".contains(&byte)).then_some(byte)
}
