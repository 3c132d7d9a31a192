//! What a person who wants to log in does next in a browser. Nothing here does I/O.

use crate::agent::page::{Buttons, Element, Screen, ScreenForm};

/// How many links to a login are tried.
const MAX_ENTRANCES: usize = 3;

/// What a login has done so far. Each credential is typed once.
#[derive(Default)]
pub(super) struct Progress {
    pub has_typed_user: bool,
    pub has_typed_password: bool,
    pub has_typed_code: bool,
    /// The words of the links that have been clicked.
    pub entrances_tried: Vec<String>,
}

/// What the login has to type with.
#[derive(Clone, Copy)]
pub(super) struct Means<'a> {
    pub has_user: bool,
    pub has_totp: bool,
    pub form_action: Option<&'a str>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Move {
    Fill(Entries),
    /// Click a link or a button with these words, which looks like a way to the login.
    Enter(Element, String),
    End(Ending),
}

/// The fields of one form that are to get each credential.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Entries {
    pub user: Option<Element>,
    pub password: Option<Element>,
    /// One field for the whole code, or one for each digit.
    pub code: Vec<Element>,
    pub buttons: Buttons,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Ending {
    /// The password has been typed, and nothing more is asked for.
    Landed,
    /// The password has been typed, and a form still asks for it or for the code.
    StillAsked,
    /// A form asks for a one-time code, and the account has no key.
    NeedsCode,
    Captcha,
    /// Two forms are equally likely to be the login.
    TwoForms,
    NoForm,
}

pub(super) fn next_move(screen: &Screen, progress: &Progress, means: Means) -> Move {
    let forms = screen.login_forms(means.form_action);
    if progress.has_typed_password {
        return after_password(screen, forms.first(), progress, means);
    }
    match &forms[..] {
        [] => {}
        _ if screen.has_captcha() => return Move::End(Ending::Captcha),
        [form] => return Move::Fill(entries_of(form, means)),
        _ => return Move::End(Ending::TwoForms),
    }
    if means.has_user
        && !progress.has_typed_user
        && let Some(form) = screen.user_form()
    {
        let user = form.form.user().or(form.form.lone_field()).and_then(|index| form.field(index));
        return Move::Fill(Entries { user, buttons: form.buttons(), ..Entries::default() });
    }
    if progress.entrances_tried.len() < MAX_ENTRANCES {
        for (element, words) in screen.entrances() {
            if !progress.entrances_tried.iter().any(|tried| tried == words) {
                return Move::Enter(element, words.into());
            }
        }
    }
    Move::End(if screen.has_captcha() { Ending::Captcha } else { Ending::NoForm })
}

fn after_password(
    screen: &Screen,
    password_form: Option<&ScreenForm>,
    progress: &Progress,
    means: Means,
) -> Move {
    let code_form = screen.code_form();
    if let Some(form) = &code_form
        && !progress.has_typed_code
    {
        if !means.has_totp {
            return Move::End(Ending::NeedsCode);
        }
        // Some forms come again with a field for the code added, and want the password with it.
        return Move::Fill(match password_form {
            Some(again) if !again.code_fields().is_empty() => entries_of(again, means),
            _ => {
                Entries { code: form.code_fields(), buttons: form.buttons(), ..Entries::default() }
            }
        });
    }
    match (password_form, code_form) {
        (None, None) => Move::End(Ending::Landed),
        _ if screen.has_captcha() => Move::End(Ending::Captcha),
        _ => Move::End(Ending::StillAsked),
    }
}

fn entries_of(form: &ScreenForm, means: Means) -> Entries {
    let user = if means.has_user { form.form.user() } else { None };
    Entries {
        user: user.and_then(|index| form.field(index)),
        password: form.form.password().and_then(|index| form.field(index)),
        code: if means.has_totp { form.code_fields() } else { Vec::new() },
        buttons: form.buttons(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    const MEANS: Means = Means { has_user: true, has_totp: true, form_action: None };

    /// A form whose fields have these marks. Their ids count up from `first_id`, and its button's is 99.
    fn form(first_id: u32, marks: &[&str], button: &str) -> Value {
        let fields = marks.iter().zip(first_id..).map(
            |(marks, id)| json!({"id": id, "marks": marks, "isPassword": marks.contains("pass")}),
        );
        json!({"fields": fields.collect::<Vec<_>>(), "buttons": [{"id": 99, "caption": button}]})
    }

    fn move_on(frame: &Value, progress: &Progress, means: Means) -> String {
        let screen = Screen { frames: vec![serde_json::from_value(frame.clone()).unwrap()] };
        let id = |element: Option<Element>| element.map_or("-".into(), |it| it.id.to_string());
        match next_move(&screen, progress, means) {
            Move::Fill(Entries { user, password, code, .. }) => {
                format!("{} {} {}", id(user), id(password), id(code.first().copied()))
            }
            Move::Enter(_, words) => words,
            Move::End(ending) => format!("{ending:?}"),
        }
    }

    #[test]
    fn before_the_password_the_screen_is_searched_for_the_login() {
        let login = form(1, &["user", "pass"], "Log in");
        let links = ["Sign up", "Sign in with Google", "Log in"].map(|it| json!({"caption": it}));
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
            assert_eq!(move_on(&frame, &Progress::default(), MEANS), expected, "{frame}");
        }
    }

    #[test]
    fn a_page_that_offers_a_logout_does_not_get_the_password_as_its_wifi_key() {
        let wifi = form(1, &["ssid", "passphrase"], "Apply");
        let frame = json!({"forms": [wifi], "clickables": [{"caption": "Log out"}]});
        assert_eq!(move_on(&frame, &Progress::default(), MEANS), "NoForm");
    }

    #[test]
    fn after_the_password_only_a_form_with_a_new_code_gets_it_again() {
        let progress = Progress { has_typed_password: true, ..Progress::default() };
        for (marks, has_totp, expected) in [
            (&["user", "pass"][..], true, "StillAsked"),
            (&["user", "pass", "otp"], true, "1 2 3"),
            (&["otp"], true, "- - 1"),
            (&["otp"], false, "NeedsCode"),
            (&["title"], true, "Landed"),
        ] {
            let frame = json!({"forms": [form(1, marks, "OK")]});
            assert_eq!(
                move_on(&frame, &progress, Means { has_totp, ..MEANS }),
                expected,
                "{marks:?}"
            );
        }
    }
}
