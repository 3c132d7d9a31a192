//! A form: what it is for, which field is which, and what a browser would submit.

use std::collections::HashMap;

use encoding_rs::Encoding;
use scraper::ElementRef;
use url::Url;

use super::document::{Document, form_number};
use super::limit::{Limit, MAX_FORM_BYTES, MAX_FORMS};
use super::words::{MAX_LABEL, is_about_login, is_about_signup, is_about_user, mentions};

/// Names that mean a one-time code and nothing else.
const ONE_TIME_CODE: [&str; 7] = ["otp", "totp", "otpcode", "mfa", "2fa", "tfa", "onetime"];
/// Names that may mean a one-time code.
const CODE: [&str; 5] = ["code", "passcode", "token", "authcode", "verification"];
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
    /// The label of the button that sends it.
    pub button: String,
    /// Its id, name, class and action, and its button's label.
    label: String,
    /// The heading inside it, or else the one before it.
    heading: String,
}

#[derive(Clone)]
pub(crate) struct Control {
    pub name: String,
    pub value: String,
    pub kind: Kind,
    /// Its name, id, placeholder, label and autocomplete.
    label: String,
    autocomplete: String,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Text,
    Password,
    Hidden,
    /// A checkbox, an option or anything else that keeps the value that it has.
    Preset,
    Button,
}

/// The forms of a page, as far as the limits let them be read.
pub(super) struct Forms {
    pub forms: Vec<Form>,
    pub cut_by: Option<Limit>,
}

/// Reads the forms of a page at `url`, whose relative URLs start from `base`.
pub(super) fn forms_in(document: &Document, url: &Url, base: &Url) -> Forms {
    let elements: Vec<_> = document.all(&["form"]).take(MAX_FORMS + 1).collect();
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
    let headings = headings_of_forms(document);

    let mut forms = Vec::new();
    let mut room = Room(MAX_FORM_BYTES);
    for element in elements {
        let Some(number) = form_number(element) else { continue };
        let own_controls = controls.remove(&Some(number)).unwrap_or_default();
        let form = Form::new(element, &own_controls, document.encoding, [url, base], &mut room);
        match form {
            Some(mut form) if forms.len() < MAX_FORMS => {
                form.heading = headings.get(number).copied().map(label_text).unwrap_or_default();
                forms.push(form);
            }
            _ => return Forms { forms, cut_by: Some(Limit::Forms) },
        }
    }
    Forms { forms, cut_by: None }
}

/// Finds the heading of each form, by the form's number.
fn headings_of_forms(document: &Document) -> HashMap<&str, ElementRef<'_>> {
    let mut headings = HashMap::new();
    let mut last_outside = None;
    for element in document.all(&["form", "h1", "h2", "h3", "h4", "h5", "h6", "legend"]) {
        let heading = match element.value().name() {
            "form" => last_outside.take(),
            _ => Some(element),
        };
        match (form_number(element), heading) {
            (Some(number), Some(heading)) => drop(headings.insert(number, heading)),
            (None, Some(heading)) => last_outside = Some(heading),
            (_, None) => {}
        }
    }
    headings
}

/// How many more bytes a page's forms may take.
struct Room(usize);

impl Room {
    /// Returns `None` if there is no room for that many bytes.
    fn take(&mut self, bytes: usize) -> Option<()> {
        self.0 = self.0.checked_sub(bytes)?;
        Some(())
    }
}

impl Form {
    /// Returns `None` if the form does not fit into `room`.
    fn new(
        form: ElementRef,
        controls: &[ElementRef],
        encoding: &'static Encoding,
        [url, base]: [&Url; 2],
        room: &mut Room,
    ) -> Option<Self> {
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
        let mut entries = Vec::new();
        for &control in controls {
            if kind_of(control) != Some(Kind::Button) || Some(control) == button {
                add_entries(control, encoding, &mut entries, room)?;
            }
        }
        let marks =
            ["id", "name", "class"].map(|name| form.attr(name).unwrap_or_default()).join(" ");
        let path = action.as_ref().map_or("", Url::path);
        let button = button.map(label_of).unwrap_or_default();
        let label = format!("{marks} {path} {button}");
        room.take(label.len() + action.as_ref().map_or(0, |url| url.as_str().len()))?;
        let mut inside = form.descendent_elements().chain(controls.iter().copied());
        Some(Self {
            action: action.filter(|url| url.scheme().starts_with("http")),
            is_post: setting("method").eq_ignore_ascii_case("post"),
            is_multipart: setting("enctype").eq_ignore_ascii_case("multipart/form-data"),
            encoding,
            controls: entries,
            has_handler: form.attr("onsubmit").is_some()
                || controls.iter().any(|it| it.attr("onclick").is_some()),
            has_captcha: inside.any(is_captcha),
            button,
            label,
            heading: String::new(),
        })
    }

    /// Scores how much it looks like a login with a password. `None` if it is no such form.
    pub(super) fn login_score(&self) -> Option<i32> {
        let password = &self.controls[self.password()?];
        if is_about_signup(&self.label) && !is_about_login(&self.label) {
            return None;
        }
        let signs = [
            (is_about_login(&self.label), 10),
            (password.autocomplete == "current-password", 10),
            (is_about_login(&self.heading), 5),
            (is_about_signup(&self.heading), -5),
            // Logins say `new-password` too, to keep a browser from filling them in.
            (password.autocomplete == "new-password" || is_about_signup(&self.label), -15),
            // A registration asks for more than a name.
            (self.of_kind(Kind::Text).count() > 1, -1),
        ];
        Some(signs.into_iter().filter(|(holds, _)| *holds).map(|(_, points)| points).sum())
    }

    /// Whether its own words or its heading call it a login.
    pub(crate) fn is_named_login(&self) -> bool {
        is_about_login(&self.label) || is_about_login(&self.heading)
    }

    /// Whether the path of its action ends in the segments of `ending`.
    pub(super) fn goes_to(&self, ending: &str) -> bool {
        let Some(action) = &self.action else { return false };
        // Servlet containers add `;jsessionid=…` to a path.
        let path = action.path().split(';').next().unwrap_or_default().trim_end_matches('/');
        path.strip_suffix(ending.trim_matches('/')).is_some_and(|start| start.ends_with('/'))
    }

    /// The names of the fields that a person types in.
    pub(crate) fn typed_names(&self) -> impl Iterator<Item = &str> {
        let typed =
            self.controls.iter().filter(|it| matches!(it.kind, Kind::Text | Kind::Password));
        typed.map(|control| control.name.as_str()).filter(|name| !name.is_empty())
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
            self.password().and_then(before).filter(|(_, field)| is_about_user(&field.label))
        });
        let found = found.or_else(|| fields().find(|(_, field)| is_about_user(&field.label)));
        found
            .or_else(|| fields().next().filter(|_| self.password().is_some()))
            .map(|(index, _)| index)
    }

    /// The field that is, or may be, for a one-time code.
    pub(crate) fn code(&self) -> Option<usize> {
        let has_one_password = self.of_kind(Kind::Password).count() == 1;
        self.controls.iter().position(|field| {
            let is_the_password = field.kind == Kind::Password && has_one_password;
            let is_named = (mentions(&field.label, &ONE_TIME_CODE)
                || mentions(&field.label, &CODE))
                && !is_about_user(&field.label)
                && !is_the_password;
            matches!(field.kind, Kind::Text | Kind::Password)
                && (field.autocomplete == "one-time-code" || is_named)
        })
    }

    /// Whether it asks for a one-time code beyond doubt, and not for a voucher's or an area's.
    pub(super) fn surely_asks_for_code(&self) -> bool {
        self.code().is_some_and(|index| mentions(&self.controls[index].label, &ONE_TIME_CODE))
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
            label_text(control)
        ),
        _ => format!(
            "{} {}",
            attributes.join(" "),
            control.attr("type").filter(|kind| *kind == "email").unwrap_or_default()
        ),
    }
}

/// The start of an element's text, with single spaces between its words.
pub(super) fn label_text(element: ElementRef) -> String {
    let words = element.text().flat_map(str::split_whitespace);
    let spaced = words.flat_map(|word| std::iter::once(' ').chain(word.chars()));
    spaced.skip(1).take(MAX_LABEL).collect()
}

/// Adds what one control gives the form's data ("constructing the entry list" in HTML).
/// Returns `None` if that does not fit into `room`.
fn add_entries(
    element: ElementRef,
    encoding: &'static Encoding,
    entries: &mut Vec<Control>,
    room: &mut Room,
) -> Option<()> {
    let Some(kind) = kind_of(element) else { return Some(()) };
    let name = element.attr("name").unwrap_or_default();
    let label = label_of(element);
    let autocomplete = element.attr("autocomplete").unwrap_or_default().to_ascii_lowercase();
    let mut add = |name: &str, value: &str| {
        room.take(size_of::<Control>() + name.len() + value.len() + 2 * label.len())?;
        entries.push(Control {
            name: name.into(),
            value: value.into(),
            kind,
            label: label.clone(),
            autocomplete: autocomplete.clone(),
        });
        Some(())
    };
    match element.value().name() {
        "select" => {
            for option in selected(element) {
                add(name, option.attr("value").unwrap_or(&label_text(option)))?;
            }
            Some(())
        }
        "textarea" => add(name, &element.text().collect::<String>()),
        _ if element.attr("type").is_some_and(|kind| kind.eq_ignore_ascii_case("image")) => {
            add(format!("{name}.x").trim_start_matches('.'), "0")?;
            add(format!("{name}.y").trim_start_matches('.'), "0")
        }
        _ if kind == Kind::Hidden && name.eq_ignore_ascii_case("_charset_") => {
            add(name, encoding.name())
        }
        _ if element.attr("checked").is_some() => add(name, element.attr("value").unwrap_or("on")),
        _ => add(name, element.attr("value").unwrap_or_default()),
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
