//! A form and its controls, as plain data.

use encoding_rs::Encoding;
use url::Url;

/// An HTML form, as a browser would submit it.
#[derive(Clone)]
pub(crate) struct Form {
    /// The URL that the form is sent to, or `None` if only a script could send the form.
    pub action: Option<Url>,
    pub submits_by: SubmitsBy,
    pub encoding: &'static Encoding,
    /// The fields that are submitted, in their order.
    pub controls: Vec<Control>,
    /// True if a script runs when the form is sent.
    pub has_handler: bool,
    pub has_captcha: bool,
    /// The label of the button that sends the form.
    pub button: String,
    /// The form's id, name, class and action, and its button's label.
    pub(super) label: String,
    /// The heading inside the form, or else the one before it.
    pub(super) heading: String,
    /// True if a person sees none of the form's fields until something reveals them.
    pub(super) is_concealed: bool,
}

/// Where a form's fields go in its request, by its `method` and `enctype`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum SubmitsBy {
    Query,
    UrlencodedBody,
    MultipartBody,
    PlainTextBody,
}

/// One name and value that a form submits, with the words that say what the field is for.
#[derive(Clone)]
pub(crate) struct Control {
    pub name: String,
    pub value: String,
    pub kind: ControlKind,
    /// The control's name, id, placeholder and other attributes that say what it is for.
    pub(super) marks: String,
    /// The text of the control's `<label>`.
    pub(super) caption: String,
    pub(super) autocomplete: String,
    /// How much a person can type into the control, in UTF-16 code units.
    pub(super) max_length: Option<usize>,
}

/// What a person does with a control.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ControlKind {
    Text,
    Password,
    /// A hidden input, or a field that a person cannot see.
    Hidden,
    /// A checkbox, an option, a read-only field or anything else that keeps the value that it has.
    Preset,
    /// A file input, which is sent empty.
    File,
    Button,
}

impl Form {
    pub(crate) fn is_post(&self) -> bool {
        self.submits_by != SubmitsBy::Query
    }

    /// Gives a field a value, and adds the field if the form has none of that name.
    pub(crate) fn set(&mut self, name: &str, value: String) {
        match self.controls.iter_mut().find(|control| control.name == name) {
            Some(control) => control.value = value,
            None => self.controls.push(Control::new(name, value, ControlKind::Preset)),
        }
    }
}

impl Control {
    pub(super) fn new(name: &str, value: String, kind: ControlKind) -> Self {
        Self {
            name: name.into(),
            value,
            kind,
            marks: String::new(),
            caption: String::new(),
            autocomplete: String::new(),
            max_length: None,
        }
    }

    /// Replaces the value as typing does. What is past `maxlength` is lost, and some devices count
    /// on that, since they keep only so much of a password.
    pub(crate) fn type_in(&mut self, text: &str) {
        self.value.clear();
        let mut length = 0;
        for character in text.chars() {
            length += character.len_utf16();
            if self.max_length.is_some_and(|max_length| length > max_length) {
                break;
            }
            self.value.push(character);
        }
    }

    /// True if a person types into this control.
    pub(super) fn is_typed(&self) -> bool {
        matches!(self.kind, ControlKind::Text | ControlKind::Password)
    }
}
