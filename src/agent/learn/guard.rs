//! The last look at what is to be kept: nothing may have the password in its own text.
//!
//! The tracer replaces a password that it recognises. This is for one that it has missed.

use bytes::Bytes;
use memchr::memmem;
use serde_json::Value;

use super::credentials::readings_of;
use super::login::RecordedLogin;

/// A shorter text is inside many words, so it counts only as a word of its own.
const MIN_INSIDE_WORD: usize = 6;

pub(crate) struct PasswordGuard {
    spellings: Vec<String>,
    /// What the site sent before it had the password. Text of its own, such as the path `/admin/in`,
    /// gives no password away.
    public_bodies: Vec<Bytes>,
}

impl PasswordGuard {
    pub(super) fn new(login: &RecordedLogin) -> Self {
        let credentials = login.credentials;
        let mut spellings: Vec<_> = credentials.spellings().into_iter().map(|it| it.text).collect();
        if let Some(password) = &credentials.password
            && (credentials.is_password_in_addresses || credentials.is_user(password))
        {
            spellings.retain(|text| text != password);
        }
        // A response to a try that was refused may echo the password.
        let first_try = (0..login.recording.len()).find(|&at| login.carriage(at).is_some());
        let earlier = &login.recording[..first_try.or(login.start).unwrap_or(0)];
        let public_bodies = earlier.iter().map(|it| it.response.body.clone()).collect();
        Self { spellings, public_bodies }
    }

    /// Whether a key or a string in a recipe's table has the password outside its `{{…}}`.
    pub(super) fn finds_password_in(&self, table: &Value) -> bool {
        match table {
            Value::String(template) => self.is_in_template(template),
            Value::Number(number) => self.is_in_value(&number.to_string()),
            Value::Array(items) => items.iter().any(|item| self.finds_password_in(item)),
            Value::Object(members) => members.iter().any(|(key, it)| {
                (self.is_in_text(key) && !self.is_public(key)) || self.finds_password_in(it)
            }),
            Value::Null | Value::Bool(_) => false,
        }
    }

    fn is_in_template(&self, template: &str) -> bool {
        let mut rest = template;
        while let Some((text, after)) = rest.split_once("{{") {
            if self.is_in_value(text) {
                return true;
            }
            rest = after.split_once("}}").map_or(after, |(_, rest)| rest);
        }
        self.is_in_value(rest)
    }

    fn is_in_value(&self, text: &str) -> bool {
        // A script may hold the bare password too, in a list of weak ones.
        let core = text.trim_matches('/');
        let is_bare = self.spellings.iter().any(|spelling| spelling == core);
        self.is_in_text(text) && (is_bare || !self.is_public(core))
    }

    fn is_public(&self, text: &str) -> bool {
        self.public_bodies.iter().any(|body| memmem::find(body, text.as_bytes()).is_some())
    }

    fn is_in_text(&self, text: &str) -> bool {
        let readings = readings_of(text);
        self.spellings.iter().any(|spelling| readings.iter().any(|it| holds(it, spelling)))
    }
}

fn holds(text: &str, spelling: &str) -> bool {
    text.match_indices(spelling).any(|(start, _)| {
        let is_inside_word = text[..start].ends_with(char::is_alphanumeric)
            || text[start + spelling.len()..].starts_with(char::is_alphanumeric);
        spelling.len() >= MIN_INSIDE_WORD || !is_inside_word
    })
}
