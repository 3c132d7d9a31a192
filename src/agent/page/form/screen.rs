//! What a real browser shows, as `screen.js` reports it. The forms on the screen are judged by the
//! same rules as the forms of a parsed page.

use encoding_rs::UTF_8;
use serde::Deserialize;
use url::Url;

use super::button::{ButtonPurpose, purpose_by_words};
use super::parts::{Control, ControlKind, Form, SubmitsBy};
use crate::agent::page::words::{
    is_about_declining, is_about_login, is_about_logout, is_about_signup, is_login_alone, mentions,
};

/// The most links and buttons on a page that is a step of a login. A page with more is the
/// application's own.
const FEW_CLICKABLES: usize = 12;

/// The words of a button that shows or hides the password that was typed.
const TOGGLE: [&str; 6] = ["show", "hide", "reveal", "toggle", "eye", "visibility"];

/// All the frames of all the open pages.
#[derive(Default)]
pub(crate) struct Screen {
    pub frames: Vec<Frame>,
}

/// What a person can see in one frame.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Frame {
    /// The frame's URL. A frame with no URL of its own, such as `about:blank`, gives its origin.
    pub url: String,
    pub is_loading: bool,
    title: String,
    has_captcha: bool,
    forms: Vec<SeenForm>,
    clickables: Vec<Clickable>,
}

/// A `<form>`, or fields that stand together without one.
#[derive(Default, Deserialize)]
#[serde(default)]
struct SeenForm {
    label: String,
    heading: String,
    action: String,
    fields: Vec<SeenField>,
    /// The buttons that follow the form's fields, the nearest first.
    buttons: Vec<Clickable>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct SeenField {
    id: u32,
    is_password: bool,
    is_filled: bool,
    marks: String,
    caption: String,
    autocomplete: String,
    max_length: Option<usize>,
}

/// A link or a button.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Clickable {
    id: u32,
    /// The words that a person reads on the element.
    caption: String,
    /// The element's id, class and other attributes that say what it is for.
    marks: String,
}

/// An element that `screen.js` has given an id.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Element {
    /// An index into the screen's frames.
    pub frame: usize,
    pub id: u32,
}

/// A form on the screen.
pub(crate) struct ScreenForm<'a> {
    pub form: Form,
    frame: usize,
    seen: &'a SeenForm,
}

/// The buttons that could send a form.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Buttons {
    /// A button whose words say that it sends the form.
    pub certain: Option<Element>,
    /// A button whose words we do not know, to be tried if Enter does not send the form.
    pub possible: Option<Element>,
}

impl Screen {
    /// Returns the forms that are likeliest to be the login with the password. With a
    /// `form_action`, only a form that goes there counts.
    pub(crate) fn login_forms(&self, form_action: Option<&str>) -> Vec<ScreenForm<'_>> {
        let mut forms = self.forms();
        // A device that knows us by our address shows its settings, with a field for some other
        // key.
        let is_logged_in = self.offers_logout();
        forms.retain(|candidate| {
            candidate.form.login_score().is_some()
                && form_action.is_none_or(|ending| candidate.form.goes_to(ending))
                && (!is_logged_in || is_about_login(&candidate.form.button))
        });
        let best_score = forms.iter().filter_map(|candidate| candidate.form.login_score()).max();
        forms.retain(|candidate| candidate.form.login_score() == best_score);
        forms
    }

    /// Returns the form that asks for the user's name, and leaves the password to the next page.
    pub(crate) fn user_form(&self) -> Option<ScreenForm<'_>> {
        self.forms().into_iter().find(|candidate| {
            let frame = &self.frames[candidate.frame];
            let is_on_login_page = is_about_login(&frame.title)
                || is_about_login(&frame.url)
                || candidate.form.is_named_login()
                || (candidate.form.user().is_some() && frame.clickables.len() <= FEW_CLICKABLES);
            candidate.form.asks_for_user(is_on_login_page)
        })
    }

    /// Returns the form that asks for a one-time code.
    pub(crate) fn code_form(&self) -> Option<ScreenForm<'_>> {
        self.forms().into_iter().find(|candidate| {
            let is_certain =
                candidate.form.surely_asks_for_code() || candidate.form.has_digit_boxes();
            let is_likely = candidate.form.code().is_some()
                && self.frames[candidate.frame].clickables.len() <= FEW_CLICKABLES
                && !self.offers_logout();
            (is_certain || is_likely) && !candidate.form.sets_up_second_factor()
        })
    }

    /// Returns the links and buttons that look like ways to a login, each with its words. The
    /// likeliest is first.
    pub(crate) fn entrances(&self) -> Vec<(Element, &str)> {
        let mut entrances = Vec::new();
        for (frame, Frame { clickables, forms, .. }) in self.frames.iter().enumerate() {
            for Clickable { id, caption, marks } in clickables {
                // The button of a form that we have passed over would try an empty password.
                if forms.iter().any(|form| form.sends_password_by(*id)) {
                    continue;
                }
                let words = if caption.is_empty() { marks } else { caption };
                if is_about_login(words) && !is_about_signup(words) && !is_about_declining(words) {
                    entrances.push((Element { frame, id: *id }, words.as_str()));
                }
            }
        }
        // "Log in with password" comes first, then a plain "Log in", and then the shortest words.
        entrances.sort_by_key(|(_, words)| {
            (!mentions(words, &["password", "email"]), !is_login_alone(words), words.len())
        });
        entrances
    }

    pub(crate) fn has_captcha(&self) -> bool {
        self.frames.iter().any(|frame| frame.has_captcha)
    }

    fn offers_logout(&self) -> bool {
        let mut clickables = self.frames.iter().flat_map(|frame| &frame.clickables);
        clickables.any(|clickable| is_about_logout(&clickable.caption))
    }

    fn forms(&self) -> Vec<ScreenForm<'_>> {
        let mut forms = Vec::new();
        for (index, frame) in self.frames.iter().enumerate() {
            for seen in &frame.forms {
                forms.push(ScreenForm { form: seen.to_form(), frame: index, seen });
            }
        }
        forms
    }
}

impl ScreenForm<'_> {
    /// Returns the element of the form's field with this index.
    pub(crate) fn field(&self, index: usize) -> Option<Element> {
        Some(Element { frame: self.frame, id: self.seen.fields.get(index)?.id })
    }

    /// Returns the field for a one-time code, or the box for each of its digits.
    pub(crate) fn code_fields(&self) -> Vec<Element> {
        let controls = &self.form.controls;
        let indexes: Vec<usize> = if self.form.has_digit_boxes() {
            (0..controls.len()).filter(|&index| controls[index].max_length == Some(1)).collect()
        } else {
            self.form.code().into_iter().collect()
        };
        indexes.into_iter().filter_map(|index| self.field(index)).collect()
    }

    pub(crate) fn buttons(&self) -> Buttons {
        Buttons {
            certain: self.button(ButtonPurpose::Proceed),
            possible: self.button(ButtonPurpose::Unknown),
        }
    }

    fn button(&self, purpose: ButtonPurpose) -> Option<Element> {
        Some(Element { frame: self.frame, id: self.seen.button_for(purpose)?.id })
    }
}

impl SeenForm {
    /// Converts the form so that the rules for parsed forms apply. The result is never submitted.
    fn to_form(&self) -> Form {
        let mut controls = Vec::new();
        for field in &self.fields {
            let kind = if field.is_password { ControlKind::Password } else { ControlKind::Text };
            // The rules only ask whether a field is empty, so any text can stand for its value.
            let value = if field.is_filled { "filled".into() } else { String::new() };
            controls.push(Control {
                marks: field.marks.clone(),
                caption: field.caption.clone(),
                autocomplete: field.autocomplete.clone(),
                max_length: field.max_length,
                // A script can send a field that has no name, so each gets one.
                ..Control::new(&field.id.to_string(), value, kind)
            });
        }
        let button = self.button_for(ButtonPurpose::Proceed).or(self.buttons.first());
        let button = button.map(|button| button.caption.clone()).unwrap_or_default();
        Form {
            action: Url::parse(&self.action).ok(),
            submits_by: SubmitsBy::UrlencodedBody,
            encoding: UTF_8,
            controls,
            has_handler: true,
            has_captcha: false,
            label: format!("{} {button}", self.label),
            button,
            heading: self.heading.clone(),
            is_concealed: false,
        }
    }

    /// True if the form has a password field, and `button` is the id of its nearest button.
    fn sends_password_by(&self, button: u32) -> bool {
        self.fields.iter().any(|field| field.is_password)
            && self.buttons.first().is_some_and(|first| first.id == button)
    }

    fn button_for(&self, purpose: ButtonPurpose) -> Option<&Clickable> {
        self.buttons.iter().find(|button| button.purpose() == purpose)
    }
}

impl Clickable {
    fn purpose(&self) -> ButtonPurpose {
        let Self { caption, marks, .. } = self;
        // A button beside a password's field only shows what was typed.
        if mentions(&format!("{marks} {caption}"), &TOGGLE) && !is_about_login(caption) {
            return ButtonPurpose::Decline;
        }
        if !caption.is_empty() {
            return purpose_by_words(caption, caption);
        }
        // An icon with nothing to say for it could do anything.
        match purpose_by_words(marks, caption) {
            ButtonPurpose::Proceed => ButtonPurpose::Proceed,
            _ => ButtonPurpose::Decline,
        }
    }
}
