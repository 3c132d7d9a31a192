//! What a login did, step by step, for a person to read. It holds no secret and no query.

use parking_lot::Mutex;
use regex_lite::RegexBuilder;
use serde::{Deserialize, Serialize};

const MAX_LINES: usize = 200;
const MAX_BODY: usize = 16 << 10;
/// Only this many of a long secret's characters are matched in every spelling.
const MAX_SPELLED: usize = 256;
const MASK: &str = "[secret]";
/// Stands for the mask until all secrets are found, since one may be a part of the word "secret".
const PLACEHOLDER: &str = "\u{E000}";

/// Any way to escape one character in HTML, a URL, JSON or a script, whichever character it is.
const ANY_ESCAPE: &str =
    r"&(?:amp;)*#?\w+;|(?:%(?:25)*[0-9A-Fa-f]{2})+|(?:\\u[0-9A-Fa-f]{4})+|\\x..|\\+.|\+|\x{FFFD}+";

/// The lines that one login writes for a person, and the secrets to mask in them.
#[derive(Default)]
pub(crate) struct Trace {
    lines: Mutex<Vec<TraceLine>>,
    secrets: Mutex<Vec<String>>,
    shows_bodies: bool,
}

/// One line of a trace, as the API gives it.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct TraceLine {
    /// The kind of line: `request`, `note` or `body`.
    pub kind: String,
    pub text: String,
}

impl Trace {
    /// Makes an empty trace. With `shows_bodies`, it also keeps the bodies of requests and
    /// responses.
    pub(crate) fn new(shows_bodies: bool) -> Self {
        Self { shows_bodies, ..Self::default() }
    }

    /// Adds a line for one request, or a heading for the requests that follow.
    pub(super) fn request(&self, text: String) {
        self.add("request", text);
    }

    /// Adds a sentence about the last request.
    pub(super) fn note(&self, text: impl Into<String>) {
        self.add("note", text.into());
    }

    /// Adds the start of a body, if the trace shows bodies.
    pub(super) fn body(&self, bytes: &[u8]) {
        if self.shows_bodies && !bytes.is_empty() {
            // More is kept than will be shown, so that a secret at the cut is still found whole.
            let start = &bytes[..bytes.len().min(2 * MAX_BODY)];
            self.add("body", String::from_utf8_lossy(start).into());
        }
    }

    /// Has `secret` masked in every body, earlier ones too.
    pub(super) fn hide(&self, secret: &str) {
        if self.shows_bodies && !secret.is_empty() {
            self.secrets.lock().push(secret.into());
        }
    }

    /// Returns the lines so far. Bodies are left out, since only `finish` masks them.
    pub(super) fn without_bodies(&self) -> Vec<TraceLine> {
        self.lines.lock().iter().filter(|line| line.kind != "body").cloned().collect()
    }

    /// Returns all lines, with the secrets in their bodies masked.
    pub(crate) fn finish(self) -> Vec<TraceLine> {
        let mut lines = self.lines.into_inner();
        let mut secrets = self.secrets.into_inner();
        // The longest goes first, since it may hold a shorter one.
        secrets.sort_by(|a, b| b.len().cmp(&a.len()).then(a.cmp(b)));
        secrets.dedup();
        for line in lines.iter_mut().filter(|line| line.kind == "body") {
            line.text = masked(&line.text, &secrets);
            line.text.truncate(line.text.floor_char_boundary(MAX_BODY));
        }
        lines
    }

    fn add(&self, kind: &str, text: String) {
        let mut lines = self.lines.lock();
        if lines.len() < MAX_LINES {
            lines.push(TraceLine { kind: kind.into(), text });
        }
    }
}

/// Masks `secrets` in `text`, however a page or a form spells them.
fn masked(text: &str, secrets: &[String]) -> String {
    let mut text = text.to_string();
    for secret in secrets {
        text = with_placeholders(&text, secret);
    }
    text.replace(PLACEHOLDER, MASK)
}

/// Replaces every spelling of `secret` in `text` with `PLACEHOLDER`.
fn with_placeholders(text: &str, secret: &str) -> String {
    let mut pattern = String::new();
    for character in secret.chars().take(MAX_SPELLED) {
        let itself = regex_lite::escape(character.encode_utf8(&mut [0; 4]));
        let code = u32::from(character);
        if character.is_ascii_alphanumeric() {
            pattern += &format!(r"(?:{itself}|&#0*{code};|(?i:&#x0*{code:x};|%{code:x}))");
        } else {
            pattern += &format!("(?:{ANY_ESCAPE}|{itself})");
        }
    }
    if secret.chars().count() > MAX_SPELLED {
        // The rest of a long secret is taken to run to the next space, quote or bracket.
        pattern += r#"[^\s"'<>]*"#;
    }
    let text = text.replace(secret, PLACEHOLDER);
    match RegexBuilder::new(&pattern).build() {
        Ok(spellings) => spellings.replace_all(&text, PLACEHOLDER).into_owned(),
        // Rather no body than one that may show the secret.
        Err(_) => PLACEHOLDER.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_is_masked_in_any_spelling() {
        let secrets = ["it's ü/1".into(), "secret".into()];
        for spelling in [
            "it's ü/1",
            "it&#39;s &uuml;&#x2F;1",
            "it&amp;apos;s ü/1",
            "it%27s+%C3%BC%2f1",
            "it%2527s%2520%25FC%252F1",
            r"it\'s \u00fc\/1",
            "&#105;t's \u{FFFD}/%31",
        ] {
            assert_eq!(masked(&format!("<{spelling}>"), &secrets), "<[secret]>", "{spelling}");
        }
        assert_eq!(masked("it is ü/2", &secrets), "it is ü/2");
    }
}
