//! Spotting the account's name and password in a request, as typed or plainly encoded.

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use url::{Url, form_urlencoded};

use super::fields::{FieldPlace, RequestField, decoded, fields_of};
use super::opaque::is_opaque;
use crate::agent::page::{is_about_code, is_about_password, is_about_user};
use crate::agent::request::shown;
use crate::formats::RecordedRequest;
use crate::system::text::hex;

/// The length from which a password counts anywhere in a value. A shorter one, such as `admin`, is
/// also found in other words, so it counts only where it stands alone.
const MIN_DISTINCT: usize = 9;
/// The characters with which a script joins a password to other values, as in `name:password`.
const JOINERS: [char; 6] = [':', '|', ';', ',', '&', '='];
/// The bytes that RFC 3986 §2.3 lets an encoder escape.
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
/// The bytes that JavaScript's `encodeURIComponent` escapes.
const NOT_IN_COMPONENT: &AsciiSet =
    &RESERVED.remove(b'!').remove(b'*').remove(b'\'').remove(b'(').remove(b')');

/// The name and the password that were typed during a recording, by a person or by us.
#[derive(Clone, Default)]
pub(crate) struct TypedCredentials {
    pub user: Option<String>,
    pub password: Option<String>,
    /// True if the account has the key of its one-time codes.
    pub has_totp: bool,
    /// True if the password is also a word of the site's addresses, as a default one often is.
    pub is_password_in_addresses: bool,
}

/// How a request carries the password.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum PasswordPlace {
    /// The password is in a header, which a page may send with every call.
    InHeader,
    /// The password is in the URL or the body.
    InField,
}

/// One way to write the password.
pub(super) struct Spelling {
    pub text: String,
    /// The template that gives `text`.
    pub template: &'static str,
    /// True if no request holds `text` by chance.
    is_distinct: bool,
}

impl TypedCredentials {
    /// Takes note of a URL, or a part of one, that cannot have come from what was typed.
    pub(crate) fn note_public_address(&mut self, address: &str) {
        if let Some(password) = &self.password {
            self.is_password_in_addresses |= decoded(address).contains(password);
        }
    }

    /// Returns how `request` carries the password, if it does. A field counts before a header.
    pub(crate) fn carriage_in(&self, request: &RecordedRequest) -> Option<PasswordPlace> {
        let fields = fields_of(request);
        let mut carriage = None;
        for field in fields.iter().filter(|field| self.password_in(field, &fields).is_some()) {
            match field.place {
                FieldPlace::Header(_) => carriage = Some(PasswordPlace::InHeader),
                _ => return Some(PasswordPlace::InField),
            }
        }
        carriage
    }

    /// True if the password is anywhere in a request, by chance or not. Use this for a request that
    /// must not have the password.
    pub(crate) fn may_be_in(&self, request: &RecordedRequest) -> bool {
        let mut texts = vec![request.url[url::Position::BeforePath..].to_owned()];
        texts.push(String::from_utf8_lossy(&request.body).into());
        for value in request.headers.values() {
            texts.push(String::from_utf8_lossy(value.as_bytes()).into());
        }
        let readings = readings_of(&texts.join("\n"));
        self.spellings()
            .iter()
            .any(|spelling| readings.iter().any(|text| text.contains(&spelling.text)))
    }

    /// Returns `url` for a message, with no query and no segment that could be the password or a
    /// token.
    pub(crate) fn shown(&self, url: &Url) -> String {
        let url = shown(url);
        let mut segments: Vec<&str> = url.split('/').collect();
        // The first three are the scheme and the host.
        for segment in segments.iter_mut().skip(3) {
            let text = decoded(segment);
            // To mask a word that the page's own address shows would point at the password.
            let is_public = self.is_password_in_addresses && self.password.as_ref() == Some(&text);
            let has_password =
                self.spellings().iter().any(|spelling| text.contains(&spelling.text));
            if is_opaque(&text) || (has_password && !is_public) {
                *segment = "[secret]";
            }
        }
        segments.join("/")
    }

    /// Returns the spelling of the password that `field` holds. `all` are the fields of its
    /// request.
    pub(super) fn password_in(
        &self,
        field: &RequestField,
        all: &[RequestField],
    ) -> Option<Spelling> {
        let spelling = self.spellings().into_iter().find(|spelling| spelling.is_in(field))?;
        if spelling.is_distinct || is_about_password(field.place.name()) {
            return Some(spelling);
        }
        // With `admin` as both the name and the password, the fields' names decide, or their order.
        let has_better_field = all
            .iter()
            .any(|other| other.value == spelling.text && is_about_password(other.place.name()));
        let last_with_value = all.iter().rfind(|other| other.value == field.value);
        let is_last = last_with_value.is_none_or(|last| last.place == field.place);
        let is_user = self.user.as_ref() == Some(&field.value)
            && (is_about_user(field.place.name()) || !is_last);
        if has_better_field || is_user { None } else { Some(spelling) }
    }

    pub(super) fn is_user(&self, value: &str) -> bool {
        self.user.as_ref().is_some_and(|user| user.eq_ignore_ascii_case(value))
    }

    /// True if `text` holds the name or the password, and so must stay out of a recipe.
    pub(super) fn are_in(&self, text: &str) -> bool {
        let mut words = text.split(|c: char| !c.is_alphanumeric() && !"@._-".contains(c));
        words.any(|word| self.is_user(word)) || self.is_password_in(text)
    }

    /// True if `text` has a spelling of the password that cannot be there by chance.
    pub(super) fn is_password_in(&self, text: &str) -> bool {
        self.spellings()
            .iter()
            .any(|spelling| spelling.is_distinct && text.contains(&spelling.text))
    }

    /// Lists the ways in which a page may write the password. The longer spellings come first,
    /// since one may hold another.
    pub(super) fn spellings(&self) -> Vec<Spelling> {
        let Some(password) = self.password.as_deref().filter(|password| !password.is_empty())
        else {
            return Vec::new();
        };
        let mut spellings = Vec::new();
        if let Some(user) = &self.user {
            let pair = BASE64_STANDARD.encode(format!("{user}:{password}"));
            spellings.push((pair, "{{ base64(user ~ ':' ~ password) }}"));
        }
        for encoded in [
            utf8_percent_encode(password, NOT_IN_COMPONENT).to_string(),
            utf8_percent_encode(password, RESERVED).to_string(),
            form_urlencoded::byte_serialize(password.as_bytes()).collect(),
        ] {
            if encoded != password {
                spellings.push((encoded, "{{ password | urlencode }}"));
            }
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
        spellings
            .into_iter()
            .map(|(text, template)| {
                let is_public = self.is_password_in_addresses && decoded(&text) == password;
                Spelling { is_distinct: text.len() >= MIN_DISTINCT && !is_public, text, template }
            })
            .collect()
    }
}

impl Spelling {
    /// True if `field` holds this spelling. A spelling that is not distinct must stand alone there.
    fn is_in(&self, field: &RequestField) -> bool {
        if self.is_distinct {
            return field.value.contains(&self.text);
        }
        if field.place == FieldPlace::Path {
            return false;
        }
        let is_header = matches!(field.place, FieldPlace::Header(_));
        field.value.match_indices(&self.text).any(|(start, text)| {
            let before = field.value[..start].chars().next_back();
            let after = field.value[start + text.len()..].chars().next();
            let is_enclosed =
                matches!((before, after), (Some('"'), Some('"')) | (Some('>'), Some('<')));
            // In a header, a space comes after a scheme such as `Bearer`.
            let starts_value =
                before.is_none_or(|c| JOINERS.contains(&c) || (is_header && c == ' '));
            let ends_value = after.is_none_or(|c| JOINERS.contains(&c));
            is_enclosed || (starts_value && ends_value)
        })
    }
}

/// Returns the ways to read `text`: percent-decoded twice, decoded as a form's value, and
/// unchanged.
pub(super) fn readings_of(text: &str) -> [String; 3] {
    [decoded(&decoded(text)), decoded(&text.replace('+', " ")), text.into()]
}

/// True if a field holds a one-time code.
pub(super) fn is_code(field: &RequestField) -> bool {
    (6..=9).contains(&field.value.len())
        && field.value.bytes().all(|byte| byte.is_ascii_digit())
        && is_about_code(field.place.name())
}
