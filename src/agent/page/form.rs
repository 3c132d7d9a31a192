//! A form: what it is for, which field is which, and what a browser would submit.

use std::collections::HashMap;

use encoding_rs::Encoding;
use scraper::ElementRef;
use url::Url;

use super::document::{Document, form_number};
use super::words::{is_about_login, is_about_signup, mentions};

const MAX_FORMS: usize = 1000;
const USER: [&str; 12] = [
    "user",
    "username",
    "userid",
    "login",
    "loginid",
    "email",
    "mail",
    "account",
    "identifier",
    "uid",
    "log",
    "u",
];
const CODE: [&str; 12] = [
    "otp",
    "totp",
    "code",
    "passcode",
    "otpcode",
    "token",
    "mfa",
    "2fa",
    "tfa",
    "onetime",
    "authcode",
    "verification",
];
const DECLINE: [&str; 7] = ["cancel", "back", "forgot", "reset", "deny", "search", "help"];

#[derive(Clone)]
pub(crate) struct Form {
    /// `None` if only a script could send it.
    pub action: Option<Url>,
    pub is_post: bool,
    pub is_multipart: bool,
    pub encoding: &'static Encoding,
    pub controls: Vec<Control>,
    /// Whether a script runs when it is sent.
    pub has_handler: bool,
    pub has_captcha: bool,
    /// Its id, name, class and action, and its buttons' labels.
    label: String,
}

#[derive(Clone)]
pub(crate) struct Control {
    pub name: String,
    pub value: String,
    kind: Kind,
    /// Its name, id, placeholder, label and autocomplete.
    label: String,
    autocomplete: String,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Text,
    Password,
    Hidden,
    /// A checkbox, an option or anything else that keeps the value that it has.
    Preset,
    Button,
}

/// The forms of a page at `url`, whose relative URLs start from `base`.
pub(super) fn forms_in(document: &Document, url: &Url, base: &Url) -> Vec<Form> {
    let elements: Vec<_> = document.all(&["form"]).take(MAX_FORMS).collect();
    let ids: HashMap<_, _> = elements
        .iter()
        .rev()
        .filter_map(|form| Some((form.attr("id")?, form_number(*form)?)))
        .collect();
    let mut controls: HashMap<_, Vec<_>> = HashMap::new();
    for control in document.all(&["input", "select", "textarea", "button"]).filter(is_enabled) {
        let owner = control.attr("form").map_or(form_number(control), |id| ids.get(id).copied());
        controls.entry(owner).or_default().push(control);
    }
    let form = |form| {
        let controls = controls.remove(&Some(form_number(form)?)).unwrap_or_default();
        Some(Form::new(form, &controls, document.encoding, [url, base]))
    };
    elements.into_iter().filter_map(form).collect()
}

impl Form {
    fn new(
        form: ElementRef,
        controls: &[ElementRef],
        encoding: &'static Encoding,
        [url, base]: [&Url; 2],
    ) -> Self {
        let buttons: Vec<_> = controls
            .iter()
            .copied()
            .filter(|control| kind_of(*control) == Some(Kind::Button))
            .collect();
        let willing = || {
            buttons.iter().filter(|button| {
                !mentions(&label_of(**button), &DECLINE) && !is_about_signup(&label_of(**button))
            })
        };
        let button = willing()
            .find(|button| is_about_login(&label_of(**button)))
            .or(willing().next())
            .or(buttons.first())
            .copied();
        let setting = |name: &str| {
            button
                .and_then(|button| button.attr(&format!("form{name}")))
                .or(form.attr(name))
                .unwrap_or_default()
                .trim()
        };
        let action = if setting("action").is_empty() {
            Some(url.clone())
        } else {
            base.join(setting("action")).ok()
        };
        let mut charsets = form.attr("accept-charset").unwrap_or_default().split([' ', ',']);
        let encoding = charsets
            .find_map(|label| Encoding::for_label(label.as_bytes()))
            .unwrap_or(encoding)
            .output_encoding();
        let is_sent = |control: &&ElementRef| {
            kind_of(**control) != Some(Kind::Button) || Some(**control) == button
        };
        let marks =
            ["id", "name", "class"].map(|name| form.attr(name).unwrap_or_default()).join(" ");
        let path = action.as_ref().map_or("", Url::path);
        let mut inside = form.descendent_elements().chain(controls.iter().copied());
        Self {
            label: format!("{marks} {path} {}", button.map(label_of).unwrap_or_default()),
            action: action.filter(|url| url.scheme().starts_with("http")),
            is_post: setting("method").eq_ignore_ascii_case("post"),
            is_multipart: setting("enctype").eq_ignore_ascii_case("multipart/form-data"),
            encoding,
            controls: controls
                .iter()
                .filter(is_sent)
                .flat_map(|control| entries(*control, encoding))
                .collect(),
            has_handler: form.attr("onsubmit").is_some()
                || controls.iter().any(|it| it.attr("onclick").is_some()),
            has_captcha: inside.any(is_captcha),
        }
    }

    /// How much it looks like a login with a password. `None` if it is no such form.
    pub(super) fn login_score(&self) -> Option<i32> {
        let password = &self.controls[self.password()?];
        let is_new = password.autocomplete == "new-password" || is_about_signup(&self.label);
        let texts = self.of_kind(Kind::Text).count().min(9) as i32;
        let score = 10 * i32::from(is_about_login(&self.label))
            + 10 * i32::from(password.autocomplete == "current-password");
        // Logins say `new-password` too, to keep a browser from filling them in.
        (is_about_login(&self.label) || !is_about_signup(&self.label))
            .then_some(score - 15 * i32::from(is_new) - texts)
    }

    /// Its one password field. With two, it sets a password.
    pub(crate) fn password(&self) -> Option<usize> {
        let code = self.code();
        let mut fields = self.of_kind(Kind::Password).filter(|(index, _)| Some(*index) != code);
        let first = fields.next()?;
        let is_decoy = |(_, field): &(usize, &Control)| field.name.is_empty();
        match fields.next() {
            None => Some(first.0),
            Some(second) if is_decoy(&first) => Some(second.0),
            Some(second) => is_decoy(&second).then_some(first.0),
        }
    }

    pub(crate) fn user(&self) -> Option<usize> {
        let code = self.code();
        let fields = || {
            self.of_kind(Kind::Text)
                .filter(|(index, field)| Some(*index) != code && !field.name.is_empty())
        };
        let before = |password| fields().take_while(|(index, _)| *index < password).last();
        let found = fields().find(|(_, field)| field.autocomplete.contains("username"));
        let found = found.or_else(|| {
            self.password().and_then(before).filter(|(_, field)| mentions(&field.label, &USER))
        });
        let found = found.or_else(|| fields().find(|(_, field)| mentions(&field.label, &USER)));
        found
            .or_else(|| fields().next().filter(|_| self.password().is_some()))
            .map(|(index, _)| index)
    }

    /// The field for a one-time code.
    pub(crate) fn code(&self) -> Option<usize> {
        let is_only_password = |field: &Control| {
            field.kind == Kind::Password && self.of_kind(Kind::Password).count() == 1
        };
        self.controls.iter().position(|field| {
            let is_named = mentions(&field.label, &CODE)
                && !mentions(&field.label, &USER)
                && !is_only_password(field);
            matches!(field.kind, Kind::Text | Kind::Password)
                && (field.autocomplete == "one-time-code" || is_named)
        })
    }

    /// Its one field to type in.
    pub(crate) fn lone_field(&self) -> Option<usize> {
        let mut fields = self.of_kind(Kind::Text).chain(self.of_kind(Kind::Password));
        let (index, field) = fields.next()?;
        (fields.next().is_none() && !mentions(&field.label, &["search", "q", "query"]))
            .then_some(index)
    }

    /// Whether it is the first page of a login that asks for the password on the next.
    pub(super) fn asks_for_user(&self, is_on_login_page: bool) -> bool {
        let is_login = is_on_login_page
            || is_about_login(&self.label)
            || self.controls.iter().any(|field| field.autocomplete.contains("username"));
        let is_other = is_about_signup(&self.label) || mentions(&self.label, &DECLINE);
        is_login
            && !is_other
            && self.of_kind(Kind::Password).count() == 0
            && self.user().or(self.lone_field()).is_some()
    }

    /// Whether a person has nothing to type or choose in it.
    pub(super) fn is_ready(&self) -> bool {
        self.action.is_some()
            && self.controls.iter().all(|field| matches!(field.kind, Kind::Hidden | Kind::Button))
    }

    pub(super) fn is_about(&self, topic: fn(&str) -> bool) -> bool {
        topic(&self.label)
    }

    pub(crate) fn set(&mut self, name: &str, value: String) {
        match self.controls.iter_mut().find(|control| control.name == name) {
            Some(control) => control.value = value,
            None => self.controls.push(Control {
                name: name.into(),
                value,
                kind: Kind::Preset,
                label: String::new(),
                autocomplete: String::new(),
            }),
        }
    }

    /// Its names and values, in its encoding.
    pub(crate) fn entries(&self) -> Vec<(Vec<u8>, Vec<u8>)> {
        let encode = |text: &str| {
            self.encoding.encode(&text.replace("\r\n", "\n").replace('\n', "\r\n")).0.into()
        };
        let named = self.controls.iter().filter(|control| !control.name.is_empty());
        named.map(|control| (encode(&control.name), encode(&control.value))).collect()
    }

    fn of_kind(&self, kind: Kind) -> impl Iterator<Item = (usize, &Control)> {
        self.controls.iter().enumerate().filter(move |(_, control)| control.kind == kind)
    }
}

fn is_enabled(control: &ElementRef) -> bool {
    let mut fieldsets = control
        .ancestors()
        .filter_map(ElementRef::wrap)
        .filter(|it| it.value().name() == "fieldset");
    // A script often enables the button once the fields are filled in.
    (control.attr("disabled").is_none() || kind_of(*control) == Some(Kind::Button))
        && fieldsets.all(|it| it.attr("disabled").is_none())
}

fn is_captcha(element: ElementRef) -> bool {
    let marks = ["class", "name"]
        .map(|name| element.attr(name).unwrap_or_default())
        .join(" ")
        .to_lowercase();
    let is_widget = ["g-recaptcha", "h-captcha", "cf-turnstile"]
        .iter()
        .any(|class| marks.split(' ').any(|mark| mark == *class));
    is_widget || (marks.contains("captcha") && kind_of(element) == Some(Kind::Text))
}

/// `None` for what is never sent.
fn kind_of(control: ElementRef) -> Option<Kind> {
    let kind = control.attr("type").unwrap_or_default().trim().to_ascii_lowercase();
    let style = control.attr("style").unwrap_or_default().replace(' ', "").to_ascii_lowercase();
    // A field that a person cannot see is a trap for programs, and stays as it is.
    let is_unseen = control.attr("hidden").is_some() || style.contains("display:none");
    Some(match (control.value().name(), kind.as_str()) {
        ("input" | "button", "reset" | "button" | "file") => return None,
        ("button", _) | ("input", "submit" | "image") => Kind::Button,
        ("input", "checkbox" | "radio") => return control.attr("checked").map(|_| Kind::Preset),
        ("input", _) if kind == "hidden" || is_unseen => Kind::Hidden,
        ("input", "password") => Kind::Password,
        ("input", "search") | ("select" | "textarea", _) => Kind::Preset,
        ("input", _) => Kind::Text,
        _ => return None,
    })
}

fn label_of(control: ElementRef) -> String {
    let attributes = ["name", "id", "placeholder", "aria-label", "alt", "autocomplete"]
        .map(|name| control.attr(name).unwrap_or_default());
    match kind_of(control) {
        Some(Kind::Button) => format!(
            "{} {} {}",
            attributes.join(" "),
            control.attr("value").unwrap_or_default(),
            text_of(control)
        ),
        _ => format!(
            "{} {}",
            attributes.join(" "),
            control.attr("type").filter(|kind| *kind == "email").unwrap_or_default()
        ),
    }
}

pub(super) fn text_of(element: ElementRef) -> String {
    element.text().flat_map(str::split_whitespace).take(50).collect::<Vec<_>>().join(" ")
}

/// What one control adds to the form's data ("constructing the entry list" in HTML).
fn entries(element: ElementRef, encoding: &'static Encoding) -> Vec<Control> {
    let Some(kind) = kind_of(element) else { return Vec::new() };
    let name = element.attr("name").unwrap_or_default();
    let autocomplete = element.attr("autocomplete").unwrap_or_default().to_ascii_lowercase();
    let entry = |name: &str, value: &str| Control {
        name: name.into(),
        value: value.into(),
        kind,
        label: label_of(element),
        autocomplete: autocomplete.clone(),
    };
    match element.value().name() {
        "select" => selected(element)
            .into_iter()
            .map(|option| entry(name, option.attr("value").unwrap_or(&text_of(option))))
            .collect(),
        "textarea" => vec![entry(name, &element.text().collect::<String>())],
        _ if element.attr("type").is_some_and(|kind| kind.eq_ignore_ascii_case("image")) => {
            ["x", "y"]
                .map(|axis| entry(format!("{name}.{axis}").trim_start_matches('.'), "0"))
                .into()
        }
        _ if kind == Kind::Hidden && name.eq_ignore_ascii_case("_charset_") => {
            vec![entry(name, encoding.name())]
        }
        _ if element.attr("checked").is_some() => {
            vec![entry(name, element.attr("value").unwrap_or("on"))]
        }
        _ => vec![entry(name, element.attr("value").unwrap_or_default())],
    }
}

fn selected(select: ElementRef) -> Vec<ElementRef> {
    let options = || {
        select
            .descendent_elements()
            .filter(|it| it.value().name() == "option" && it.attr("disabled").is_none())
    };
    let chosen = options().filter(|option| option.attr("selected").is_some());
    match select.attr("multiple") {
        Some(_) => chosen.collect(),
        None => Vec::from_iter(chosen.last().or(options().next())),
    }
}
