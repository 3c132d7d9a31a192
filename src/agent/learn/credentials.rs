//! Spotting the account's name and password in a request, as typed or plainly encoded.

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use url::Url;

use super::fields::{Field, Place, decoded, fields_of};
use super::opaque::is_opaque;
use crate::agent::page::{is_about_code, is_about_password, is_about_user};
use crate::agent::request::shown;
use crate::formats::RecordedRequest;
use crate::system::text::hex;

/// A shorter password, such as `admin`, is also found in other words. So it counts only where it
/// stands alone.
const MIN_DISTINCT: usize = 9;

/// What a person typed, or we did.
#[derive(Clone, Default)]
pub(crate) struct Credentials {
    pub user: Option<String>,
    pub password: Option<String>,
    /// True if the account has the key of its one-time codes.
    pub has_totp: bool,
}

/// How a request carries the password.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Carriage {
    /// It is in a header, as a page may send it with every call.
    InHeader,
    /// It is in the URL or the body.
    InField,
}

/// One way to write the password.
pub(super) struct Spelling {
    pub text: String,
    /// The template that gives that text.
    pub template: &'static str,
}

impl Credentials {
    pub(crate) fn carriage_in(&self, request: &RecordedRequest) -> Option<Carriage> {
        let fields = fields_of(request);
        let mut holders = fields.iter().filter(|field| self.password_in(field, &fields).is_some());
        if holders.clone().any(|field| !matches!(field.place, Place::Header(_))) {
            return Some(Carriage::InField);
        }
        holders.next().map(|_| Carriage::InHeader)
    }

    /// Whether the password is anywhere in a request, by chance or not. This is for a request that
    /// must not have it.
    pub(crate) fn may_be_in(&self, request: &RecordedRequest) -> bool {
        let mut texts = vec![request.url[url::Position::BeforePath..].to_owned()];
        texts.push(String::from_utf8_lossy(&request.body).into());
        texts.extend(
            request.headers.values().map(|it| String::from_utf8_lossy(it.as_bytes()).into()),
        );
        let text = texts.join("\n");
        let views = [decoded(&decoded(&text)), decoded(&text.replace('+', " ")), text];
        self.spellings().iter().any(|it| views.iter().any(|view| view.contains(&it.text)))
    }

    /// A URL for people. It has no query, and no segment that could be the password or a token.
    pub(crate) fn shown(&self, url: &Url) -> String {
        let url = shown(url);
        let mut segments: Vec<&str> = url.split('/').collect();
        // The first three are the scheme and the host.
        for segment in segments.iter_mut().skip(3) {
            let text = decoded(segment);
            if is_opaque(&text) || self.spellings().iter().any(|it| text.contains(&it.text)) {
                *segment = "[secret]";
            }
        }
        segments.join("/")
    }

    /// The spelling of the password that `field` holds. `all` are the fields of its request.
    pub(super) fn password_in(&self, field: &Field, all: &[Field]) -> Option<Spelling> {
        let spelling = self.spellings().into_iter().find(|it| it.is_in(field))?;
        if spelling.text.len() >= MIN_DISTINCT || is_about_password(field.place.name()) {
            return Some(spelling);
        }
        // With `admin` as both the name and the password, the fields' names decide, or their order.
        let mut equals = all.iter().filter(|other| other.value == field.value);
        let has_better_field = equals.clone().any(|it| is_about_password(it.place.name()));
        let is_last = equals.next_back().is_none_or(|last| last.place == field.place);
        let is_user = self.user.as_ref() == Some(&field.value)
            && (is_about_user(field.place.name()) || !is_last);
        (!has_better_field && !is_user).then_some(spelling)
    }

    pub(super) fn is_user(&self, value: &str) -> bool {
        self.user.as_ref().is_some_and(|user| user.eq_ignore_ascii_case(value))
    }

    /// Whether `text` holds the name or the password, and so must stay out of a recipe.
    pub(super) fn are_in(&self, text: &str) -> bool {
        let mut words = text.split(|c: char| !c.is_alphanumeric() && !"@._-".contains(c));
        words.any(|word| self.is_user(word)) || self.is_password_in(text)
    }

    pub(super) fn is_password_in(&self, text: &str) -> bool {
        self.spellings().iter().any(|it| it.text.len() >= MIN_DISTINCT && text.contains(&it.text))
    }

    /// The longer spellings come first, since one may hold another.
    fn spellings(&self) -> Vec<Spelling> {
        let Some(password) = self.password.as_deref().filter(|it| !it.is_empty()) else {
            return Vec::new();
        };
        let mut spellings = Vec::new();
        if let Some(user) = &self.user {
            let pair = BASE64_STANDARD.encode(format!("{user}:{password}"));
            spellings.push((pair, "{{ base64(user ~ ':' ~ password) }}"));
        }
        let quoted = serde_json::Value::from(password).to_string();
        spellings.extend([
            (BASE64_STANDARD.encode(format!(":{password}")), "{{ base64(':' ~ password) }}"),
            (hex(password.as_bytes()), "{{ hex(password) }}"),
            (BASE64_STANDARD.encode(password), "{{ base64(password) }}"),
            (BASE64_URL_SAFE_NO_PAD.encode(password), "{{ base64url(password) }}"),
            (password.into(), "{{password}}"),
            (quoted[1..quoted.len() - 1].into(), "{{ (password | tojson)[1:-1] }}"),
            (quick_xml::escape::escape(password).into(), "{{password}}"),
        ]);
        spellings.into_iter().map(|(text, template)| Spelling { text, template }).collect()
    }
}

impl Spelling {
    fn is_in(&self, field: &Field) -> bool {
        if self.text.len() >= MIN_DISTINCT {
            return field.value.contains(&self.text);
        }
        if field.place == Place::Path {
            return false;
        }
        let is_after_scheme = matches!(field.place, Place::Header(_))
            && field.value.split_once(' ').is_some_and(|(_, rest)| rest == self.text);
        let is_enclosed = [('"', '"'), ('>', '<')]
            .iter()
            .any(|(before, after)| field.value.contains(&format!("{before}{}{after}", self.text)));
        field.value == self.text || is_after_scheme || is_enclosed
    }
}

/// Whether a field holds a one-time code.
pub(super) fn is_code(field: &Field) -> bool {
    (6..=9).contains(&field.value.len())
        && field.value.bytes().all(|byte| byte.is_ascii_digit())
        && is_about_code(field.place.name())
}
