//! The last check of what a recipe will store: no text in it may hold the password.
//!
//! The tracer replaces each password that it recognises. This check catches one that it has missed.

use bytes::Bytes;
use memchr::memmem;
use serde_json::Value;

use super::credentials::readings_of;
use super::login::RecordedLogin;

/// The length from which a password counts even inside a word. A shorter one is inside many words
/// by chance.
const MIN_INSIDE_WORD: usize = 6;

/// Searches the tables of a recipe for the password.
pub(crate) struct PasswordGuard {
    /// The ways in which the password could be written.
    spellings: Vec<String>,
    /// The bodies that the site sent before it had the password. The site's own text, such as the
    /// path `/admin/in`, gives no password away.
    public_bodies: Vec<Bytes>,
}

impl PasswordGuard {
    pub(super) fn new(login: &RecordedLogin) -> Self {
        let credentials = login.credentials;
        let mut spellings: Vec<_> =
            credentials.spellings().into_iter().map(|spelling| spelling.text).collect();
        // A password that is also the user's name, or a word of the site's URLs, is expected in a
        // recipe.
        if let Some(password) = &credentials.password
            && (credentials.is_password_in_addresses || credentials.is_user(password))
        {
            spellings.retain(|text| text != password);
        }
        // A response to a try that was refused may echo the password.
        let first_try = (0..login.recording.len()).find(|&index| login.carriage(index).is_some());
        let earlier = &login.recording[..first_try.or(login.start).unwrap_or(0)];
        let public_bodies = earlier.iter().map(|recorded| recorded.response.body.clone()).collect();
        Self { spellings, public_bodies }
    }

    /// True if a key or a string in a recipe's table has the password outside its `{{…}}`.
    pub(super) fn finds_password_in(&self, table: &Value) -> bool {
        match table {
            Value::String(template) => self.is_in_template(template),
            Value::Number(number) => self.is_in_value(&number.to_string()),
            Value::Array(items) => items.iter().any(|item| self.finds_password_in(item)),
            Value::Object(members) => members.iter().any(|(key, member)| {
                (self.is_in_text(key) && !self.is_public(key)) || self.finds_password_in(member)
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

    /// True if `text` has the password, and is not a piece of the site's public text.
    fn is_in_value(&self, text: &str) -> bool {
        // A script may hold the bare password too, in a list of weak ones.
        let core = text.trim_matches('/');
        let is_bare = self.spellings.iter().any(|spelling| spelling == core);
        self.is_in_text(text) && (is_bare || !self.is_public(core))
    }

    /// True if the site sent `text` before it had the password.
    fn is_public(&self, text: &str) -> bool {
        self.public_bodies.iter().any(|body| memmem::find(body, text.as_bytes()).is_some())
    }

    /// True if `text` has any spelling of the password, as it is or after percent-decoding.
    fn is_in_text(&self, text: &str) -> bool {
        let readings = readings_of(text);
        self.spellings
            .iter()
            .any(|spelling| readings.iter().any(|reading| has_spelling(reading, spelling)))
    }
}

fn has_spelling(text: &str, spelling: &str) -> bool {
    text.match_indices(spelling).any(|(start, _)| {
        let is_inside_word = text[..start].ends_with(char::is_alphanumeric)
            || text[start + spelling.len()..].starts_with(char::is_alphanumeric);
        spelling.len() >= MIN_INSIDE_WORD || !is_inside_word
    })
}
