//! Which of a form's buttons a person presses.

use scraper::ElementRef;

use super::controls::marks_of;
use crate::agent::page::document::label_text;
use crate::agent::page::words::{
    is_about_declining, is_about_login, is_about_signup, is_login_alone, mentions,
    starts_with_login,
};

/// The words of a button that plainly sends its form.
const PROCEED: [&str; 10] =
    ["continue", "next", "submit", "ok", "go", "enter", "send", "verify", "confirm", "weiter"];
/// The words of a button that goes on to a login's next page.
const NEXT: [&str; 3] = ["continue", "next", "weiter"];
/// The words of a button that leads to another way in, as in "Sign in with Google".
const OTHER_WAY: [&str; 12] = [
    "sso",
    "saml",
    "oauth",
    "openid",
    "passkey",
    "webauthn",
    "google",
    "github",
    "microsoft",
    "facebook",
    "guest",
    "anonymous",
];

/// What a button is for. The variants are in order, with the best way to send a form first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum ButtonPurpose {
    /// The button sends the form, as "Log in" and "Next" do.
    Proceed,
    /// The button has no words that we know.
    Unknown,
    /// The button starts another kind of login.
    OtherWay,
    /// The button leaves the login, as "Cancel" and "Sign up" do.
    Decline,
}

/// Picks the button that sends a form. That is usually the default button, which is the first and
/// the one that Enter presses.
///
/// A later button is picked only if the default is plainly for something else, or if the default
/// has no words that we know and the later one says just "Log in".
pub(super) fn choose<'a>(buttons: &[ElementRef<'a>]) -> Option<ElementRef<'a>> {
    let default = *buttons.first()?;
    let mut all = buttons.iter().copied();
    match purpose_of(default, default) {
        ButtonPurpose::Proceed => Some(default),
        ButtonPurpose::Unknown => {
            let plain_login = all.find(|&button| {
                is_login_alone(&caption_of(button))
                    && purpose_of(button, default) == ButtonPurpose::Proceed
            });
            plain_login.or(Some(default))
        }
        // A script often enables the button once the fields are filled in, so a disabled one
        // counts.
        ButtonPurpose::OtherWay | ButtonPurpose::Decline => all.min_by_key(|&button| {
            let is_disabled = button.attr("disabled").is_some();
            (purpose_of(button, default), is_disabled)
        }),
    }
}

/// True if a button says that another page will follow.
pub(super) fn leads_to_next_page(button: ElementRef) -> bool {
    let caption = caption_of(button);
    mentions(&caption, &NEXT) && !is_about_login(&caption)
}

/// Returns all the words by which a button is known: its attributes, its value and its text.
pub(super) fn label_of(button: ElementRef) -> String {
    let value = button.attr("value").unwrap_or_default();
    format!("{} {value} {}", marks_of(button), label_text(button))
}

/// Returns the words that a person reads on a button.
fn caption_of(button: ElementRef) -> String {
    match button.value().name() {
        "input" => button.attr("value").unwrap_or_default().into(),
        _ => label_text(button),
    }
}

/// Returns what `button` is for, in a form whose default button is `default`.
fn purpose_of(button: ElementRef, default: ElementRef) -> ButtonPurpose {
    if button.attr("formmethod").is_some_and(|method| method.eq_ignore_ascii_case("dialog")) {
        return ButtonPurpose::Decline;
    }
    // A button with an action of its own would take the password elsewhere than Enter does.
    let keeps_action = button.id() == default.id() || button.attr("formaction").is_none();
    match purpose_by_words(&label_of(button), &caption_of(button)) {
        ButtonPurpose::Proceed if !keeps_action => ButtonPurpose::Unknown,
        purpose => purpose,
    }
}

/// Tells from a button's words what it is for. `caption` is what a person reads on the button, and
/// `label` is all the words by which it is known.
pub(super) fn purpose_by_words(label: &str, caption: &str) -> ButtonPurpose {
    // "Log in to the Help Desk" is a login, and "Forgot your login?" is not.
    if !starts_with_login(caption) && (is_about_declining(label) || is_about_signup(label)) {
        return ButtonPurpose::Decline;
    }
    if mentions(caption, &OTHER_WAY) && !mentions(caption, &["password", "email"]) {
        return ButtonPurpose::OtherWay;
    }
    // "Sign in with Acme" may be the form's own button, or another kind of login.
    let names_a_way = mentions(caption, &["with", "using", "via"]);
    if !names_a_way && (is_about_login(label) || mentions(label, &PROCEED)) {
        ButtonPurpose::Proceed
    } else {
        ButtonPurpose::Unknown
    }
}
