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

/// What a button offers, with the most fitting first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Offer {
    Proceed,
    Unknown,
    OtherWay,
    Decline,
}

/// Picks the default button, which is the first and the one that Enter presses. A later one is
/// picked only where the first is plainly for something else, or says nothing that we know while the
/// later one says just "Log in".
pub(super) fn choose<'a>(buttons: &[ElementRef<'a>]) -> Option<ElementRef<'a>> {
    let default = *buttons.first()?;
    let mut all = buttons.iter().copied();
    match offer_of(default, true) {
        Offer::Proceed => Some(default),
        Offer::Unknown => {
            let plain_login = all.find(|&button| {
                is_login_alone(&caption_of(button)) && offer_of(button, false) == Offer::Proceed
            });
            plain_login.or(Some(default))
        }
        // A script often enables the button once the fields are filled in, so a disabled one counts.
        Offer::OtherWay | Offer::Decline => all.min_by_key(|&button| {
            (offer_of(button, button == default), button.attr("disabled").is_some())
        }),
    }
}

/// Whether a button says that another page will follow.
pub(super) fn leads_to_next_page(button: ElementRef) -> bool {
    let caption = caption_of(button);
    mentions(&caption, &NEXT) && !is_about_login(&caption)
}

/// All the words by which a button is known.
pub(super) fn label_of(button: ElementRef) -> String {
    let value = button.attr("value").unwrap_or_default();
    format!("{} {value} {}", marks_of(button), label_text(button))
}

/// The words that a person reads on a button.
fn caption_of(button: ElementRef) -> String {
    match button.value().name() {
        "input" => button.attr("value").unwrap_or_default().into(),
        _ => label_text(button),
    }
}

fn offer_of(button: ElementRef, is_default: bool) -> Offer {
    if button.attr("formmethod").is_some_and(|it| it.eq_ignore_ascii_case("dialog")) {
        return Offer::Decline;
    }
    // A button with an action of its own would take the password elsewhere than Enter does.
    let keeps_action = is_default || button.attr("formaction").is_none();
    match offer_by_words(&label_of(button), &caption_of(button)) {
        Offer::Proceed if !keeps_action => Offer::Unknown,
        offer => offer,
    }
}

/// `caption` is what a person reads on the button, and `label` is all the words by which it is known.
pub(super) fn offer_by_words(label: &str, caption: &str) -> Offer {
    // "Log in to the Help Desk" is a login, and "Forgot your login?" is not.
    if !starts_with_login(caption) && (is_about_declining(label) || is_about_signup(label)) {
        return Offer::Decline;
    }
    if mentions(caption, &OTHER_WAY) && !mentions(caption, &["password", "email"]) {
        return Offer::OtherWay;
    }
    let names_a_way = mentions(caption, &["with", "using", "via"]);
    if !names_a_way && (is_about_login(label) || mentions(label, &PROCEED)) {
        Offer::Proceed
    } else {
        Offer::Unknown
    }
}
