//! Reading the Basic and Digest challenges of a 401 (RFC 9110 §11.6.1).
//!
//! Devices bend the grammar: they leave out commas, quotes and the realm. We read whatever curl does.

use http::header::WWW_AUTHENTICATE;
use http::{HeaderMap, HeaderName, StatusCode};

use super::digest::Algorithm;
use crate::system::random;

/// Some devices use this name, so that a browser shows no dialog.
const X_WWW_AUTHENTICATE: HeaderName = HeaderName::from_static("x-www-authenticate");
const AUTHENTICATION_INFO: HeaderName = HeaderName::from_static("authentication-info");

/// A challenge of WWW-Authenticate, which asks for a name and a password.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Challenge {
    pub(super) scheme: Scheme,
    /// The parameters, with their names in lower case. In a value, each character stands for one
    /// byte.
    parameters: Vec<(String, String)>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Scheme {
    Basic,
    Digest,
    Other,
}

impl Challenge {
    /// Returns the challenge to respond to, if a response is a 401 that has one.
    pub(crate) fn of(status: StatusCode, headers: &HeaderMap) -> Option<Self> {
        if status != StatusCode::UNAUTHORIZED {
            return None;
        }
        [WWW_AUTHENTICATE, X_WWW_AUTHENTICATE]
            .iter()
            .find_map(|name| best_challenge(&joined_values(headers, name)))
    }

    /// Parses the text that `to_stored` made.
    pub(crate) fn from_stored(text: &str) -> Option<Self> {
        best_challenge(text.split_once(' ')?.1)
    }

    /// Returns the text that a jar stores for this challenge. The text starts with a random word,
    /// so that no two jars share a count of the nonce's uses.
    pub(crate) fn to_stored(&self) -> String {
        let parameters =
            self.parameters.iter().map(|(name, value)| format!("{name}={}", quoted(value)));
        let scheme = if self.is_digest() { "Digest" } else { "Basic" };
        format!("{:016x} {scheme} {}", random::number(), parameters.collect::<Vec<_>>().join(", "))
    }

    /// Returns this challenge with a new nonce, if a response's Authentication-Info names one (RFC
    /// 7616 §3.5).
    pub(super) fn with_next_nonce(&self, headers: &HeaderMap) -> Option<Self> {
        // With a scheme before them, the header's parameters can be parsed as a challenge.
        let info = parse(&format!("Digest {}", joined_values(headers, &AUTHENTICATION_INFO)));
        let nonce = info.first()?.get("nextnonce")?;
        if !self.is_digest() || self.get("nonce") == Some(nonce) {
            return None;
        }
        let mut next = self.clone();
        next.parameters.retain(|(name, _)| name != "nonce");
        next.parameters.push(("nonce".into(), nonce.into()));
        Some(next)
    }

    pub(crate) fn is_digest(&self) -> bool {
        self.scheme == Scheme::Digest
    }

    /// True if the challenge says that the password was right, and only the nonce was too old (RFC
    /// 7616 §3.3).
    pub(crate) fn is_stale(&self) -> bool {
        self.get("stale").is_some_and(|value| value.eq_ignore_ascii_case("true"))
    }

    pub(crate) fn has_realm_of(&self, other: &Self) -> bool {
        self.get("realm").unwrap_or_default() == other.get("realm").unwrap_or_default()
    }

    /// Returns the value of the parameter `name`, which must be in lower case.
    pub(super) fn get(&self, name: &str) -> Option<&str> {
        self.parameters.iter().find(|(given, _)| given == name).map(|(_, value)| value.as_str())
    }
}

/// Writes `text` as a quoted string.
pub(super) fn quoted(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
}

/// Gives each byte the character with its number, so that any bytes can be handled as text.
pub(super) fn from_latin1(bytes: &[u8]) -> String {
    bytes.iter().copied().map(char::from).collect()
}

/// Undoes `from_latin1`.
pub(super) fn to_latin1(text: &str) -> Vec<u8> {
    text.chars().map(|character| character as u8).collect()
}

/// Joins the values of all headers called `name` into one list.
fn joined_values(headers: &HeaderMap, name: &HeaderName) -> String {
    let values = headers.get_all(name).iter().map(|value| from_latin1(value.as_bytes()));
    values.collect::<Vec<_>>().join(", ")
}

/// Picks the first Digest challenge that we support. Basic is the last resort, since it gives the
/// password away.
fn best_challenge(text: &str) -> Option<Challenge> {
    let challenges = parse(text);
    let digest = challenges.iter().find(|challenge| {
        challenge.is_digest()
            && challenge.get("nonce").is_some()
            && Algorithm::named(challenge.get("algorithm")).is_some()
    });
    digest.or(challenges.iter().find(|challenge| challenge.scheme == Scheme::Basic)).cloned()
}

/// Parses a list of challenges. A word before `=` names a parameter, and a bare word a scheme.
fn parse(text: &str) -> Vec<Challenge> {
    let mut challenges: Vec<Challenge> = Vec::new();
    let mut rest = text.trim_start_matches(is_separator);
    while !rest.is_empty() {
        let end = rest.find(|c| is_separator(c) || c == '=').unwrap_or(rest.len());
        let (word, after) = rest.split_at(end);
        let word = word.to_ascii_lowercase();
        rest = after;
        if let Some(after) = after.trim_ascii_start().strip_prefix('=') {
            let (value, after_value) = take_value(after.trim_ascii_start());
            rest = after_value;
            if let Some(challenge) = challenges.last_mut() {
                challenge.parameters.push((word, value));
            }
        } else if !word.starts_with("auth") {
            // A bare `auth` or `auth-int` is no scheme, but the rest of an unquoted list of `qop`.
            let scheme = match word.as_str() {
                "basic" => Scheme::Basic,
                "digest" => Scheme::Digest,
                _ => Scheme::Other,
            };
            challenges.push(Challenge { scheme, parameters: Vec::new() });
        }
        rest = rest.trim_start_matches(is_separator);
    }
    challenges
}

/// Splits `text` into the value that it starts with, and the rest.
fn take_value(text: &str) -> (String, &str) {
    let Some(inside) = text.strip_prefix('"') else { return take_unquoted_value(text) };
    let mut value = String::new();
    let mut characters = inside.chars();
    while let Some(character) = characters.next() {
        match character {
            '"' => break,
            '\\' => value.extend(characters.next()),
            _ => value.push(character),
        }
    }
    (value, characters.as_str())
}

/// Splits `text` after a value with no quotes, which ends at a comma or before the next parameter.
fn take_unquoted_value(text: &str) -> (String, &str) {
    let mut end = text.find(is_separator).unwrap_or(text.len());
    while text[end..].starts_with(' ') {
        let next_word = text[end + 1..].split(is_separator).next().unwrap_or_default();
        if next_word.contains('=') {
            break;
        }
        end += 1 + next_word.len();
    }
    (text[..end].trim_ascii_end().into(), &text[end..])
}

fn is_separator(character: char) -> bool {
    matches!(character, ',' | ' ' | '\t')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_best_challenge_is_read_however_it_is_spelt() {
        for (header, expected) in [
            ("Basic", Some("Basic ")),
            (r#"BASIC realm = "a \"b\", c""#, Some(r#"Basic realm="a \"b\", c""#)),
            (r#"Basic realm="r", Digest nonce="n""#, Some(r#"Digest nonce="n""#)),
            (
                r#"Negotiate YQ==, Digest realm="r"nonce=n= qop=auth"#,
                Some(r#"Digest realm="r", nonce="n=", qop="auth""#),
            ),
            (
                "Digest realm=My Camera, qop=auth,auth-int, nonce=n",
                Some(r#"Digest realm="My Camera", qop="auth", nonce="n""#),
            ),
            ("Digest nonce=a, algorithm=SHA-3, Digest nonce=b", Some(r#"Digest nonce="b""#)),
            (r#"Bearer error="use Basic""#, None),
            (r#"Digest realm="no nonce"#, None),
            ("= \"", None),
        ] {
            let stored = best_challenge(header).map(|challenge| challenge.to_stored());
            assert_eq!(stored.as_deref().map(|text| &text[17..]), expected, "{header}");
            assert_eq!(stored.as_deref().and_then(Challenge::from_stored), best_challenge(header));
        }
    }
}
