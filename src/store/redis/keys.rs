//! The names of our keys in Redis. They are a released format.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::fields::FORMAT;
use crate::store::name::JarName;

/// The characters of a jar's name that are percent-encoded in a key.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');

/// Makes the key names under one prefix.
///
/// An owner's name stands in braces, which keeps all of that owner's keys on one node of a cluster.
pub(super) struct KeyNames {
    /// What every key starts with: `PREFIX:v1`.
    start: String,
}

impl KeyNames {
    pub(super) fn new(prefix: &str) -> Self {
        Self { start: format!("{prefix}:v{FORMAT}") }
    }

    /// Returns the key of a jar's hash: `…:jar:{OWNER}`, or `…:jar:{OWNER}/NAME`.
    pub(super) fn jar(&self, name: &JarName) -> String {
        let (owner, member) = name.split();
        let owner = utf8_percent_encode(owner, ESCAPED);
        let start = &self.start;
        match member {
            Some(member) => {
                format!("{start}:jar:{{{owner}}}/{}", utf8_percent_encode(member, ESCAPED))
            }
            None => format!("{start}:jar:{{{owner}}}"),
        }
    }

    /// Returns the SCAN pattern that matches the key of every jar.
    pub(super) fn any_jar(&self) -> String {
        format!("{}:jar:*", self.start)
    }

    /// Returns the name of the jar that has `key`, or `None` if that is no jar's key.
    pub(super) fn parse_jar(&self, key: &str) -> Option<JarName> {
        let with_braces = key.strip_prefix(&self.start)?.strip_prefix(":jar:")?;
        let encoded = with_braces.replace(['{', '}'], "");
        let name = percent_decode_str(&encoded).decode_utf8().ok()?;
        name.parse().ok()
    }

    /// Returns the key of the index of the jars inside `owner`: a sorted set, scored by expiry time.
    pub(super) fn jars_inside(&self, owner: &str) -> String {
        format!("{}:inside:{{{}}}", self.start, utf8_percent_encode(owner, ESCAPED))
    }

    pub(super) fn note(&self, key: &str) -> String {
        format!("{}:note:{key}", self.start)
    }

    /// Returns the key that a health check reads. Nothing is ever stored under it.
    pub(super) fn health_check(&self) -> String {
        format!("{}:check", self.start)
    }
}
