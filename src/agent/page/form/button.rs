//! Which of a form's buttons a person presses.

use scraper::ElementRef;

use super::controls::marks_of;
use crate::agent::page::document::label_text;
use crate::agent::page::words::{is_about_declining, is_about_login, is_about_signup, mentions};

/// The words of a button that plainly sends its form.
const PROCEED: [&str; 10] =
    ["continue", "next", "submit", "ok", "go", "enter", "send", "verify", "confirm", "weiter"];
/// The words of a button that leads to another way in, as in "Sign in with Google".
const OTHER_WAY: [&str; 11] = [
    "with",
    "using",
    "via",
    "sso",
    "saml",
    "oauth",
    "openid",
    "passkey",
    "webauthn",
    "guest",
    "anonymous",
];

/// What a button offers, with the most fitting first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Offer {
    Proceed,
    Unknown,
    OtherWay,
    Decline,
}

/// Picks the default button, which is the first and the one that Enter presses. A later one is
/// picked only where the first is plainly for something else, or says nothing and the later one does.
pub(super) fn choose<'a>(buttons: &[ElementRef<'a>]) -> Option<ElementRef<'a>> {
    let default = *buttons.first()?;
    // A script often enables the button once the fields are filled in, so a disabled one counts.
    buttons.iter().copied().min_by_key(|&button| {
        (offer_of(button, button == default), button.attr("disabled").is_some())
    })
}

/// All the words by which a button is known.
pub(super) fn label_of(button: ElementRef) -> String {
    format!("{} {}", marks_of(button), caption_of(button))
}

fn caption_of(button: ElementRef) -> String {
    format!("{} {}", button.attr("value").unwrap_or_default(), label_text(button))
}

fn offer_of(button: ElementRef, is_default: bool) -> Offer {
    let label = label_of(button);
    let closes_dialog =
        button.attr("formmethod").is_some_and(|it| it.eq_ignore_ascii_case("dialog"));
    if is_about_declining(&label) || is_about_signup(&label) || closes_dialog {
        return Offer::Decline;
    }
    let caption = caption_of(button);
    if mentions(&caption, &OTHER_WAY) && !mentions(&caption, &["password", "email"]) {
        return Offer::OtherWay;
    }
    // A button with an action of its own would take the password elsewhere than Enter does.
    let keeps_action = is_default || button.attr("formaction").is_none();
    if keeps_action && (is_about_login(&label) || mentions(&label, &PROCEED)) {
        Offer::Proceed
    } else {
        Offer::Unknown
    }
}
