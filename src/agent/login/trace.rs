//! What a login did, step by step, for a person to read. It holds no secret and no query.

use serde::{Deserialize, Serialize};

const MAX_LINES: usize = 200;
const MAX_BODY: usize = 16 << 10;
const MASK: &str = "[secret]";

#[derive(Default)]
pub(crate) struct Trace {
    lines: Vec<TraceLine>,
    secrets: Vec<String>,
    shows_bodies: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct TraceLine {
    /// `request`, `note` or `body`.
    pub kind: String,
    pub text: String,
}

impl Trace {
    pub(crate) fn new(shows_bodies: bool) -> Self {
        Self { shows_bodies, ..Self::default() }
    }

    pub(super) fn request(&mut self, text: String) {
        self.add("request", text);
    }

    pub(super) fn note(&mut self, text: impl Into<String>) {
        self.add("note", text.into());
    }

    pub(super) fn body(&mut self, bytes: &[u8]) {
        if self.shows_bodies && !bytes.is_empty() {
            self.add("body", String::from_utf8_lossy(bytes).into());
        }
    }

    /// Has it masked in every body, earlier ones too, however a page or a form would spell it.
    pub(super) fn hide(&mut self, secret: &str) {
        let quoted = serde_json::Value::from(secret).to_string();
        let in_json = quoted.get(1..quoted.len() - 1).unwrap_or_default();
        let in_html = secret
            .replace('&', "&amp;")
            .replace('<', "&lt;")
            .replace('>', "&gt;")
            .replace('"', "&quot;");
        let in_form: String = url::form_urlencoded::byte_serialize(secret.as_bytes()).collect();
        let spellings = [
            secret.into(),
            in_json.into(),
            in_json.replace('/', "\\/"),
            in_html,
            in_form.replace('+', "%20"),
            in_form,
        ];
        self.secrets.extend(spellings.into_iter().filter(|spelling| !spelling.is_empty()));
    }

    pub(crate) fn finish(mut self) -> Vec<TraceLine> {
        self.secrets.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
        self.secrets.dedup();
        for line in self.lines.iter_mut().filter(|line| line.kind == "body") {
            line.text = self
                .secrets
                .iter()
                .fold(std::mem::take(&mut line.text), |text, secret| text.replace(secret, MASK));
            line.text.truncate(line.text.floor_char_boundary(MAX_BODY));
        }
        self.lines
    }

    fn add(&mut self, kind: &str, text: String) {
        if self.lines.len() < MAX_LINES {
            self.lines.push(TraceLine { kind: kind.into(), text });
        }
    }
}
