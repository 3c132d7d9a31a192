//! What a person who wants to log in does next in a browser. Nothing here does I/O.

use crate::agent::page::{Buttons, Element, Screen, ScreenForm};

/// How many links to a login are tried.
const MAX_ENTRANCES: usize = 3;

/// What a login has done so far. Each credential is typed once.
#[derive(Default)]
pub(super) struct TypingProgress {
    pub has_typed_user: bool,
    pub has_typed_password: bool,
    pub has_typed_code: bool,
    /// The words of the links that have been clicked.
    pub entrances_tried: Vec<String>,
}

/// What the account and the rule give a login to work with, beside the password.
#[derive(Clone, Copy)]
pub(super) struct LoginInputs<'a> {
    pub has_user: bool,
    pub has_totp: bool,
    /// The path that the login form must be sent to, if the rule names one.
    pub form_action: Option<&'a str>,
}

/// What to do on the current screen.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Move {
    /// Type the credentials into these fields, and send their form.
    Fill(ScreenFields),
    /// Click a link or a button with these words, which looks like a way to the login.
    ClickEntrance(Element, String),
    End(ScreenEnd),
}

/// The fields of one form that are to get each credential.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct ScreenFields {
    pub user: Option<Element>,
    pub password: Option<Element>,
    /// One field for the whole code, or one for each digit.
    pub code: Vec<Element>,
    pub buttons: Buttons,
}

/// Why a browser's login stops at a screen.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum ScreenEnd {
    /// The password has been typed, and nothing more is asked for.
    Landed,
    /// The password has been typed, and a form still asks for it or for the code.
    StillAsked,
    /// A form asks for a one-time code, and the account has no key.
    NeedsCode,
    /// The screen has a captcha, which we do not solve.
    Captcha,
    /// Two forms are equally likely to be the login.
    TwoForms,
    /// The screen has no login form, and no way to one that has not been tried.
    NoForm,
}

/// Decides what to do on `screen`.
pub(super) fn next_move(screen: &Screen, progress: &TypingProgress, inputs: LoginInputs) -> Move {
    let forms = screen.login_forms(inputs.form_action);
    if progress.has_typed_password {
        return after_password(screen, forms.first(), progress, inputs);
    }
    if !forms.is_empty() && screen.has_captcha() {
        return Move::End(ScreenEnd::Captcha);
    }
    match &forms[..] {
        [] => {}
        [form] => return Move::Fill(fields_of(form, inputs)),
        _ => return Move::End(ScreenEnd::TwoForms),
    }
    if inputs.has_user
        && !progress.has_typed_user
        && let Some(form) = screen.user_form()
    {
        let user = form.form.user().or(form.form.lone_field()).and_then(|index| form.field(index));
        return Move::Fill(ScreenFields {
            user,
            buttons: form.buttons(),
            ..ScreenFields::default()
        });
    }
    if progress.entrances_tried.len() < MAX_ENTRANCES {
        for (element, words) in screen.entrances() {
            if !progress.entrances_tried.iter().any(|tried| tried == words) {
                return Move::ClickEntrance(element, words.into());
            }
        }
    }
    Move::End(if screen.has_captcha() { ScreenEnd::Captcha } else { ScreenEnd::NoForm })
}

/// Decides what to do once the password has been typed. `password_form` is a login form that is
/// still shown.
fn after_password(
    screen: &Screen,
    password_form: Option<&ScreenForm>,
    progress: &TypingProgress,
    inputs: LoginInputs,
) -> Move {
    let code_form = screen.code_form();
    if let Some(form) = &code_form
        && !progress.has_typed_code
    {
        if !inputs.has_totp {
            return Move::End(ScreenEnd::NeedsCode);
        }
        // Some forms come again with a field for the code added, and want the password with it.
        if let Some(again) = password_form
            && !again.code_fields().is_empty()
        {
            return Move::Fill(fields_of(again, inputs));
        }
        let code = form.code_fields();
        return Move::Fill(ScreenFields {
            code,
            buttons: form.buttons(),
            ..ScreenFields::default()
        });
    }
    match (password_form, code_form) {
        (None, None) => Move::End(ScreenEnd::Landed),
        _ if screen.has_captcha() => Move::End(ScreenEnd::Captcha),
        _ => Move::End(ScreenEnd::StillAsked),
    }
}

/// Returns the fields of `form` for each credential that the account has.
fn fields_of(form: &ScreenForm, inputs: LoginInputs) -> ScreenFields {
    let user = if inputs.has_user { form.form.user() } else { None };
    ScreenFields {
        user: user.and_then(|index| form.field(index)),
        password: form.form.password().and_then(|index| form.field(index)),
        code: if inputs.has_totp { form.code_fields() } else { Vec::new() },
        buttons: form.buttons(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    const INPUTS: LoginInputs = LoginInputs { has_user: true, has_totp: true, form_action: None };

    /// A form whose fields have these marks. Their ids count up from `first_id`, and its button's is 99.
    fn form(first_id: u32, marks: &[&str], button: &str) -> Value {
        let fields = marks.iter().zip(first_id..).map(
            |(marks, id)| json!({"id": id, "marks": marks, "isPassword": marks.contains("pass")}),
        );
        json!({"fields": fields.collect::<Vec<_>>(), "buttons": [{"id": 99, "caption": button}]})
    }

    fn move_on(frame: &Value, progress: &TypingProgress, inputs: LoginInputs) -> String {
        let screen = Screen { frames: vec![serde_json::from_value(frame.clone()).unwrap()] };
        let id =
            |element: Option<Element>| element.map_or("-".into(), |element| element.id.to_string());
        match next_move(&screen, progress, inputs) {
            Move::Fill(ScreenFields { user, password, code, .. }) => {
                format!("{} {} {}", id(user), id(password), id(code.first().copied()))
            }
            Move::ClickEntrance(_, words) => words,
            Move::End(ending) => format!("{ending:?}"),
        }
    }

    #[test]
    fn before_the_password_the_screen_is_searched_for_the_login() {
        let login = form(1, &["user", "pass"], "Log in");
        let links =
            ["Sign up", "Sign in with Google", "Log in"].map(|caption| json!({"caption": caption}));
        for (frame, expected) in [
            (json!({"forms": [login]}), "1 2 -"),
            (json!({"forms": [form(1, &["pass"], "")]}), "- 1 -"),
            (json!({"forms": [form(1, &["email"], "Next")]}), "1 - -"),
            (json!({"forms": [form(5, &["email", "pass"], "Sign up"), login]}), "1 2 -"),
            (json!({"forms": [form(1, &["pass", "pass again"], "Save")]}), "NoForm"),
            (json!({"forms": [login, form(5, &["user", "pass"], "Log in")]}), "TwoForms"),
            (json!({"forms": [login], "hasCaptcha": true}), "Captcha"),
            (json!({"clickables": links}), "Log in"),
        ] {
            assert_eq!(move_on(&frame, &TypingProgress::default(), INPUTS), expected, "{frame}");
        }
    }

    #[test]
    fn a_page_that_offers_a_logout_does_not_get_the_password_as_its_wifi_key() {
        let wifi = form(1, &["ssid", "passphrase"], "Apply");
        let frame = json!({"forms": [wifi], "clickables": [{"caption": "Log out"}]});
        assert_eq!(move_on(&frame, &TypingProgress::default(), INPUTS), "NoForm");
    }

    #[test]
    fn after_the_password_only_a_form_with_a_new_code_gets_it_again() {
        let progress = TypingProgress { has_typed_password: true, ..TypingProgress::default() };
        for (marks, has_totp, expected) in [
            (&["user", "pass"][..], true, "StillAsked"),
            (&["user", "pass", "otp"], true, "1 2 3"),
            (&["otp"], true, "- - 1"),
            (&["otp"], false, "NeedsCode"),
            (&["title"], true, "Landed"),
        ] {
            let frame = json!({"forms": [form(1, marks, "OK")]});
            assert_eq!(
                move_on(&frame, &progress, LoginInputs { has_totp, ..INPUTS }),
                expected,
                "{marks:?}"
            );
        }
    }
}
