//! Telling a value that belongs to one session from one that is the same for everybody.

use crate::agent::page::mentions;

/// The length of the shortest value that can look random.
const MIN_OPAQUE: usize = 8;
/// The number of letters from which a value looks random, if upper and lower case are well mixed.
const MIN_OPAQUE_LETTERS: usize = 16;
/// The number of digits from which a number is taken for a time or an id.
const MIN_OPAQUE_DIGITS: usize = 9;

/// True if a value looks random, as a token, a hash or a UUID does.
pub(super) fn is_opaque(text: &str) -> bool {
    if text.len() < MIN_OPAQUE || text.contains(char::is_whitespace) {
        return false;
    }
    let bytes = text.as_bytes();
    if bytes.iter().all(u8::is_ascii_digit) {
        return bytes.len() >= MIN_OPAQUE_DIGITS;
    }
    let mut switches = 0;
    for pair in bytes.windows(2) {
        let is_within_word = pair.iter().all(u8::is_ascii_alphanumeric);
        if is_within_word && pair[0].is_ascii_digit() != pair[1].is_ascii_digit() {
            switches += 1;
        }
    }
    // A name such as `oauth2client` switches between letters and digits twice.
    if switches >= 3 || (switches > 0 && bytes.iter().all(u8::is_ascii_hexdigit)) {
        return true;
    }
    let upper = bytes.iter().filter(|byte| byte.is_ascii_uppercase()).count();
    let lower = bytes.iter().filter(|byte| byte.is_ascii_lowercase()).count();
    let letters = upper + lower;
    let is_long = letters + 2 * switches >= MIN_OPAQUE_LETTERS;
    // In a name such as `getUserInfoByLoginName`, less than a quarter of the letters are capitals.
    let has_mixed_case = 4 * upper.min(lower) >= letters;
    is_long && has_mixed_case
}

/// True if a value is one word, and no URL, list or sentence that may have opaque words in it.
pub(super) fn is_one_word(text: &str) -> bool {
    !text.contains(is_separator) && !text.starts_with('/')
}

/// True if a character stands between the words of a value. Base64's `/` and `=` do not.
pub(super) fn is_separator(character: char) -> bool {
    !character.is_ascii_alphanumeric() && !"._~+/=-$%|!*".contains(character)
}

/// True if a header or a field with this name takes a token.
pub(super) fn names_token(name: &str) -> bool {
    const PARTS: [&str; 7] = ["token", "auth", "session", "nonce", "ticket", "secret", "challenge"];
    let lower = name.to_ascii_lowercase();
    names_csrf_token(name)
        || PARTS.iter().any(|part| lower.contains(part))
        || mentions(name, &["sid", "jwt", "key", "apikey", "stok", "salt"])
}

/// True if a header or a field with this name takes a CSRF token.
pub(super) fn names_csrf_token(name: &str) -> bool {
    let lower = name.to_ascii_lowercase();
    ["csrf", "xsrf", "authenticity", "requestverification"].iter().any(|part| lower.contains(part))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tokens_are_opaque_and_names_are_not() {
        for token in [
            "6f1c2e0b9a7d4c58",
            "dead0000",
            "3b241101-e2bb-4255-8caf-4136c566a962",
            "QkZxWpLmnoRTyaVbcDEf",
            "eyJhbGciOiJIUzI1NiJ9.e30.ZRrHA1JJJW8",
            "1798171200000",
        ] {
            assert!(is_opaque(token), "{token}");
        }
        for name in [
            "authorization_code",
            "my-flow-editor",
            "getUserInfoByLoginName",
            "oauth2client",
            "XMLHttpRequest",
            "SESSION_LOGIN_REQUEST",
            "20261225",
            "2.14.0-beta1",
        ] {
            assert!(!is_opaque(name), "{name}");
        }
    }
}
