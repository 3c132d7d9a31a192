//! Turning a recorded value into a template, by following what is not constant back to its source.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde_json::Value;

use super::credentials::is_code;
use super::fields::{FieldPlace, RequestField};
use super::login::{RecordedLogin, Untraced};
use super::opaque::{is_one_word, is_opaque, is_separator, names_token};
use super::source::{ValueSource, find_source};
use crate::agent::page::mentions;
use crate::agent::values::is_function;
use crate::cookie::Timestamp;
use crate::rules::GIVEN_NAMES;

/// The length from which a value under a token's name is traced, even if it does not look random.
const MIN_TOKEN: usize = 3;
/// How far a number may be from the request's time, and still be taken for that time.
const CLOCK_ERROR: Duration = Duration::from_hours(24);
/// The length of the longest value that is traced. A longer one is data, which no login sends.
const MAX_VALUE: usize = 16 << 10;
/// The names of values that a page draws at random.
const RANDOM_NAMES: [&str; 7] =
    ["state", "nonce", "cnonce", "deviceid", "clientid", "requestid", "rand"];
const RANDOM_UUID: &str = "{{ random_hex(8) }}-{{ random_hex(4) }}-4{{ random_hex(3) }}-\
                           8{{ random_hex(3) }}-{{ random_hex(12) }}";

/// The name of a page's CSRF token that we only guess is needed.
pub(super) const PAGE_TOKEN: &str = "page_token";

/// The values that a recipe needs, as far as they have been traced.
#[derive(Clone)]
pub(super) struct Tracer<'a> {
    pub login: &'a RecordedLogin<'a>,
    pub captures: Vec<StepCapture>,
    /// The recipe's `value` table, for what the page made up.
    pub values: BTreeMap<String, String>,
    /// The name that stands for each recorded value.
    names: BTreeMap<String, String>,
    taken_names: BTreeSet<String>,
}

/// A value that a step takes from its response, for later requests.
#[derive(Clone)]
pub(super) struct StepCapture {
    pub name: String,
    /// The index of the response that holds the value.
    pub index: usize,
    /// The recipe's table that takes the value from the response.
    pub table: Value,
}

impl<'a> Tracer<'a> {
    pub(super) fn new(login: &'a RecordedLogin<'a>) -> Self {
        let reserved = GIVEN_NAMES.into_iter().chain(["request", "code_verifier", PAGE_TOKEN]);
        Self {
            login,
            captures: Vec::new(),
            values: BTreeMap::new(),
            names: BTreeMap::new(),
            taken_names: reserved.map(String::from).collect(),
        }
    }

    /// Returns the template that gives `field` of the request at `index` its value in another
    /// login.
    pub(super) fn template(
        &mut self,
        field: &RequestField,
        index: usize,
    ) -> Result<String, Untraced> {
        let login = self.login;
        let RequestField { place, value } = field;
        if let Some(spelling) = login.credentials.password_in(field, &login.fields[index])
            && let Some((before, after)) = value.rsplit_once(&spelling.text)
        {
            // Inside JSON that is itself a value, a password with a quote in it needs escapes.
            let is_in_json = before.ends_with('"') && *place != FieldPlace::Body;
            let password = match spelling.template {
                "{{password}}" if is_in_json => "{{ (password | tojson)[1:-1] }}",
                template => template,
            };
            let before = self.template_by_words(before, place, index)?;
            let after = self.template_by_words(after, place, index)?;
            return Ok(format!("{before}{password}{after}"));
        }
        if is_code(field) && login.start.is_some_and(|start| index >= start) {
            if !login.credentials.has_totp {
                return Err(Untraced::Code(login.describe(index)));
            }
            return Ok("{{totp}}".into());
        }
        if let Some(template) = self.proof_key(place) {
            return Ok(template);
        }

        let name = place.name();
        let has_token_name = names_token(name) || mentions(name, &["id", "code", "flow"]);
        let is_named_token = has_token_name && value.len() >= MIN_TOKEN && is_one_word(value);
        let is_url_or_json = value.starts_with(['/', '{', '[']) || value.contains("://");
        let looks_like_token = is_opaque(value) && !is_url_or_json;
        if (is_named_token || looks_like_token)
            && !login.credentials.is_user(value)
            && let Some(template) = self.trace(value, place, index)
        {
            return Ok(template);
        }
        self.template_by_words(value, place, index)
    }

    /// Returns the capture that gives `value`, if a template has needed that value.
    pub(super) fn capture_of(&self, value: &str) -> Option<&StepCapture> {
        let name = self.names.get(value)?;
        self.captures.iter().find(|capture| capture.name == *name)
    }

    /// Reserves and returns a name that is like `wanted`, and that no other value has.
    pub(super) fn new_name(&mut self, wanted: &str) -> String {
        let mut stem = wanted.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
        stem = stem.trim_matches('_').trim_start_matches("x_").to_owned();
        if !stem.starts_with(char::is_alphabetic) || is_opaque(&stem) || is_function(&stem) {
            stem = "id".into();
        }
        let mut name = stem.clone();
        let mut number = 1;
        while self.taken_names.contains(&name) {
            number += 1;
            name = format!("{stem}{number}");
        }
        self.taken_names.insert(name.clone());
        name
    }

    /// Builds a template word by word, since a URL or a header may have a token in its middle.
    fn template_by_words(
        &mut self,
        text: &str,
        place: &FieldPlace,
        index: usize,
    ) -> Result<String, Untraced> {
        // A recipe has no way to write these as text, and a site must not get to write a template.
        if text.contains("{{") || text.contains("{%") || text.len() > MAX_VALUE {
            return Err(self.login.untraced(index, place));
        }
        if self.login.credentials.is_password_in(text) {
            return Err(self.login.untraced(index, place));
        }
        if self.is_user(text, place) {
            return Ok("{{user}}".into());
        }
        let mut template = String::new();
        for (word, separator) in split_keeping(text, |c| is_separator(c) && c != '@') {
            if is_opaque(word)
                && let Some(traced) = self.trace(word, place, index)
            {
                template += &traced;
            } else if self.is_user(word, place)
                && (template.ends_with(['"', '>']) || separator == ":")
            {
                template += "{{user}}";
            } else {
                template += &self.template_by_pieces(word, place, index)?;
            }
            template += separator;
        }
        // In a recipe, `${` starts the name of a secret, so it is escaped. A `$` before one of our
        // own `{{…}}` needs no escape.
        Ok(template.replace("${", "$${").replace("$${{", "${{"))
    }

    /// Builds the template for a word that is not a token as a whole, such as a path or
    /// `key=value`.
    fn template_by_pieces(
        &mut self,
        word: &str,
        place: &FieldPlace,
        index: usize,
    ) -> Result<String, Untraced> {
        if !is_opaque(word) || self.is_part_of_address(word) {
            return Ok(word.into());
        }
        let mut template = String::new();
        let mut has_token = false;
        for (piece, separator) in split_keeping(word, |c| c == '/' || c == '=') {
            if is_opaque(piece) && !self.is_part_of_address(piece) {
                let found =
                    self.trace(piece, place, index).or_else(|| self.generated(piece, place, index));
                template += &found.ok_or_else(|| self.login.untraced(index, place))?;
                has_token = true;
            } else {
                template += piece;
            }
            template += separator;
        }
        // Base64 can be cut by its slashes into pieces that each look harmless.
        let is_address = word.starts_with('/');
        if has_token || is_address { Ok(template) } else { Err(self.login.untraced(index, place)) }
    }

    /// Returns the template for a value that a response before the request at `before` held. The
    /// first call for a value adds its capture.
    pub(super) fn trace(
        &mut self,
        value: &str,
        place: &FieldPlace,
        before: usize,
    ) -> Option<String> {
        if let Some(name) = self.names.get(value) {
            return Some(reference_to(name));
        }
        match find_source(self.login, value, before)? {
            ValueSource::PublicScript if is_one_word(value) => Some(value.into()),
            ValueSource::PublicScript => None,
            ValueSource::Response { index, capture } => {
                let key = capture["json"].as_str().and_then(|path| path.rsplit('.').next());
                let name = self.new_name(key.unwrap_or(place.name()));
                self.names.insert(value.into(), name.clone());
                self.captures.push(StepCapture { name: name.clone(), index, table: capture });
                Some(reference_to(&name))
            }
        }
    }

    /// Returns the template for a value that the page took from its clock, or drew at random.
    fn generated(&mut self, value: &str, place: &FieldPlace, index: usize) -> Option<String> {
        let sent_at = self.login.recording[index].request.time;
        if let Ok(number) = value.parse::<i64>() {
            if is_near(Timestamp::from_unix_millis(number), sent_at) {
                return Some("{{ time_ms() }}".into());
            }
            if is_near(Timestamp::from_unix_millis(number.saturating_mul(1000)), sent_at) {
                return Some("{{ time() }}".into());
            }
        }
        // A request that carries the session was given its values, even if the recording misses
        // where.
        if names_token(place.name()) && !mentions(place.name(), &RANDOM_NAMES) {
            return None;
        }
        let is_uuid = value.split('-').map(str::len).eq([8, 4, 4, 4, 12]);
        let definition = if is_uuid {
            RANDOM_UUID.into()
        } else if mentions(place.name(), &RANDOM_NAMES) {
            format!("{{{{ random_hex({}) }}}}", value.len().min(128))
        } else {
            return None;
        };
        let name = self.new_name(place.name());
        self.names.insert(value.into(), name.clone());
        self.values.insert(name.clone(), definition);
        Some(reference_to(&name))
    }

    /// Returns the template for either half of OAuth's proof key (RFC 7636), if `place` takes one.
    fn proof_key(&mut self, place: &FieldPlace) -> Option<String> {
        let template = match place.name() {
            "code_verifier" => "{{code_verifier}}",
            "code_challenge" => "{{ base64url(unhex(sha256(code_verifier))) }}",
            _ => return None,
        };
        self.values.insert("code_verifier".into(), "{{ random_hex(64) }}".into());
        Some(template.into())
    }

    /// True if `text` stands for the user's name. A segment such as `admin` in `/admin/login` does
    /// not, even for a user of that name.
    fn is_user(&self, text: &str, place: &FieldPlace) -> bool {
        self.login.credentials.is_user(text)
            && !(*place == FieldPlace::Path && self.is_part_of_address(text))
    }

    /// True if `text` is in the URL that the browser was given, or is the name of a host.
    fn is_part_of_address(&self, text: &str) -> bool {
        let recording = self.login.recording;
        recording.first().is_some_and(|first| first.request.url.as_str().contains(text))
            || recording.iter().any(|recorded| recorded.request.url.host_str() == Some(text))
    }
}

/// Returns the template `{{name}}`.
pub(super) fn reference_to(name: &str) -> String {
    ["{{", name, "}}"].concat()
}

fn is_near(time: Timestamp, other: Timestamp) -> bool {
    time.since(other).max(other.since(time)) < CLOCK_ERROR
}

/// Splits `text`, and gives each piece with the separator after it.
fn split_keeping(
    text: &str,
    is_separator: impl Fn(char) -> bool + Copy,
) -> impl Iterator<Item = (&str, &str)> {
    text.split_inclusive(is_separator).map(move |piece| {
        let word = piece.strip_suffix(is_separator).unwrap_or(piece);
        piece.split_at(word.len())
    })
}
