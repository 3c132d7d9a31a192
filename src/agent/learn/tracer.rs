//! Turning a recorded value into a template, by following what is not constant back to its source.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde_json::Value;

use super::credentials::is_code;
use super::fields::{Field, Place};
use super::login::{RecordedLogin, Untraced};
use super::opaque::{is_one_word, is_opaque, is_separator, names_token};
use super::source::{Source, find_source};
use crate::agent::page::mentions;
use crate::agent::values::is_function;
use crate::cookie::Timestamp;
use crate::rules::GIVEN_NAMES;

/// A value under a token's name is traced even if it does not look random, unless it is this short.
const MIN_TOKEN: usize = 3;
/// A number that is this close to the request's time is that time.
const CLOCK_ERROR: Duration = Duration::from_hours(24);
/// A longer value is data, which no login sends.
const MAX_VALUE: usize = 16 << 10;
/// The names of values that a page draws at random.
const MADE_UP: [&str; 7] =
    ["state", "nonce", "cnonce", "deviceid", "clientid", "requestid", "rand"];
const RANDOM_UUID: &str = "{{ random_hex(8) }}-{{ random_hex(4) }}-4{{ random_hex(3) }}-\
                           8{{ random_hex(3) }}-{{ random_hex(12) }}";

/// The name of the token that a page gives against forged requests, where we only guess at that.
pub(super) const PAGE_TOKEN: &str = "page_token";

/// The values that a recipe needs, as far as they have been traced.
#[derive(Clone)]
pub(super) struct Tracer<'a> {
    pub login: &'a RecordedLogin<'a>,
    pub captures: Vec<Capture>,
    /// The recipe's `value` table, for what the page made up.
    pub values: BTreeMap<String, String>,
    /// The name that stands for each recorded value.
    names: BTreeMap<String, String>,
    taken_names: BTreeSet<String>,
}

#[derive(Clone)]
pub(super) struct Capture {
    pub name: String,
    /// The index of the response that holds the value.
    pub at: usize,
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

    /// The template that gives `field` of the request `at` its value in another login.
    pub(super) fn template(&mut self, field: &Field, at: usize) -> Result<String, Untraced> {
        let login = self.login;
        let Field { place, value } = field;
        if let Some(spelling) = login.credentials.password_in(field, &login.fields[at])
            && let Some((before, after)) = value.rsplit_once(&spelling.text)
        {
            // Inside JSON that is itself a value, a password with a quote in it needs escapes.
            let is_in_json = before.ends_with('"') && *place != Place::Body;
            let password = match spelling.template {
                "{{password}}" if is_in_json => "{{ (password | tojson)[1:-1] }}",
                template => template,
            };
            return Ok(self.words(before, place, at)?
                + password
                + &self.words(after, place, at)?);
        }
        if is_code(field) && login.start.is_some_and(|start| at >= start) {
            if !login.credentials.has_totp {
                return Err(Untraced::Code(login.describe(at)));
            }
            return Ok("{{totp}}".into());
        }
        if let Some(template) = self.proof_key(place) {
            return Ok(template);
        }

        let name = place.name();
        let may_be_token = names_token(name) || mentions(name, &["id", "code", "flow"]);
        let is_worth_tracing = (may_be_token && value.len() >= MIN_TOKEN && is_one_word(value))
            || (is_opaque(value) && !value.starts_with(['/', '{', '[']) && !value.contains("://"));
        if is_worth_tracing
            && !login.credentials.is_user(value)
            && let Some(template) = self.traced(value, place, at)
        {
            return Ok(template);
        }
        self.words(value, place, at)
    }

    /// The capture that gives `value`, if a template has needed it.
    pub(super) fn capture_of(&self, value: &str) -> Option<&Capture> {
        let name = self.names.get(value)?;
        self.captures.iter().find(|capture| capture.name == *name)
    }

    /// Returns a name that no other value has, and that is like `wanted`.
    pub(super) fn new_name(&mut self, wanted: &str) -> String {
        let mut stem = wanted.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
        stem = stem.trim_matches('_').trim_start_matches("x_").to_owned();
        if !stem.starts_with(char::is_alphabetic) || is_opaque(&stem) || is_function(&stem) {
            stem = "id".into();
        }
        let mut name = stem.clone();
        let mut number = 1;
        while !self.taken_names.insert(name.clone()) {
            number += 1;
            name = format!("{stem}{number}");
        }
        name
    }

    /// Goes through a value word by word, since a URL or a header may have a token in its middle.
    fn words(&mut self, text: &str, place: &Place, at: usize) -> Result<String, Untraced> {
        // A recipe has no way to write these as text, and a site must not get to write a template.
        if text.contains("{{") || text.contains("{%") || text.len() > MAX_VALUE {
            return Err(self.login.untraced(at, place));
        }
        if self.login.credentials.is_password_in(text) {
            return Err(self.login.untraced(at, place));
        }
        if self.is_user(text, place) {
            return Ok("{{user}}".into());
        }
        let mut template = String::new();
        for (word, separator) in split_keeping(text, |c| is_separator(c) && c != '@') {
            if is_opaque(word)
                && let Some(traced) = self.traced(word, place, at)
            {
                template += &traced;
            } else if self.is_user(word, place)
                && (template.ends_with(['"', '>']) || separator == ":")
            {
                template += "{{user}}";
            } else {
                template += &self.pieces(word, place, at)?;
            }
            template += separator;
        }
        // In a recipe, `${` starts the name of a secret.
        Ok(template.replace("${", "$${").replace("$${{", "${{"))
    }

    /// Goes through a word that is not a token as a whole, such as a path or `key=value`.
    fn pieces(&mut self, word: &str, place: &Place, at: usize) -> Result<String, Untraced> {
        if !is_opaque(word) || self.is_part_of_address(word) {
            return Ok(word.into());
        }
        let mut template = String::new();
        let mut has_token = false;
        for (piece, separator) in split_keeping(word, |c| c == '/' || c == '=') {
            if is_opaque(piece) && !self.is_part_of_address(piece) {
                let found =
                    self.traced(piece, place, at).or_else(|| self.made_up(piece, place, at));
                template += &found.ok_or_else(|| self.login.untraced(at, place))?;
                has_token = true;
            } else {
                template += piece;
            }
            template += separator;
        }
        // Base64 can be cut by its slashes into pieces that each look harmless.
        let is_address = word.starts_with('/');
        if has_token || is_address { Ok(template) } else { Err(self.login.untraced(at, place)) }
    }

    /// The template for a value that an earlier response held.
    pub(super) fn traced(&mut self, value: &str, place: &Place, before: usize) -> Option<String> {
        if let Some(name) = self.names.get(value) {
            return Some(format!("{{{{{name}}}}}"));
        }
        match find_source(self.login, value, before)? {
            Source::PublicScript => is_one_word(value).then(|| value.into()),
            Source::Response { at, capture } => {
                let key = capture["json"].as_str().and_then(|path| path.rsplit('.').next());
                let name = self.new_name(key.unwrap_or(place.name()));
                self.names.insert(value.into(), name.clone());
                self.captures.push(Capture { name: name.clone(), at, table: capture });
                Some(format!("{{{{{name}}}}}"))
            }
        }
    }

    /// The template for a value that the page took from its clock, or drew at random.
    fn made_up(&mut self, value: &str, place: &Place, at: usize) -> Option<String> {
        let sent_at = self.login.recording[at].request.time;
        if let Ok(number) = value.parse::<i64>() {
            if is_near(Timestamp::from_unix_millis(number), sent_at) {
                return Some("{{ time_ms() }}".into());
            }
            if is_near(Timestamp::from_unix_millis(number.saturating_mul(1000)), sent_at) {
                return Some("{{ time() }}".into());
            }
        }
        // A request that carries the session was given its values, even if the recording misses where.
        if names_token(place.name()) && !mentions(place.name(), &MADE_UP) {
            return None;
        }
        let definition = if value.split('-').map(str::len).eq([8, 4, 4, 4, 12]) {
            RANDOM_UUID.into()
        } else if mentions(place.name(), &MADE_UP) {
            format!("{{{{ random_hex({}) }}}}", value.len().min(128))
        } else {
            return None;
        };
        let name = self.new_name(place.name());
        self.names.insert(value.into(), name.clone());
        self.values.insert(name.clone(), definition);
        Some(format!("{{{{{name}}}}}"))
    }

    /// The template for one of the two halves of OAuth's proof key (RFC 7636).
    fn proof_key(&mut self, place: &Place) -> Option<String> {
        let template = match place.name() {
            "code_verifier" => "{{code_verifier}}",
            "code_challenge" => "{{ base64url(unhex(sha256(code_verifier))) }}",
            _ => return None,
        };
        self.values.insert("code_verifier".into(), "{{ random_hex(64) }}".into());
        Some(template.into())
    }

    /// A segment such as `admin` in `/admin/login` is not the name, even of a user called that.
    fn is_user(&self, text: &str, place: &Place) -> bool {
        self.login.credentials.is_user(text)
            && !(*place == Place::Path && self.is_part_of_address(text))
    }

    /// Whether `text` is in the URL that the browser was given, or is the name of a host.
    fn is_part_of_address(&self, text: &str) -> bool {
        let recording = self.login.recording;
        recording.first().is_some_and(|first| first.request.url.as_str().contains(text))
            || recording.iter().any(|it| it.request.url.host_str() == Some(text))
    }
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
