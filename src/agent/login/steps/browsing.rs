//! What a person who wants to log in does next on a page. Nothing here does I/O.

use url::Url;

use crate::agent::login::evidence::{FormId, Hop, Knowledge};
use crate::agent::page::{CodeForm, Demand, Form, Onward, Outline};

/// How many links to a login are tried.
const MAX_ENTRANCES: usize = 3;

/// What a login has done so far. Each credential is sent once, so that a wrong one costs the
/// account one failure.
#[derive(Default)]
pub(super) struct Progress {
    pub has_sent_user: bool,
    pub password: Password,
    pub has_sent_code: bool,
    pub entrances_tried: Vec<Url>,
}

#[derive(Default)]
pub(super) enum Password {
    #[default]
    NotSent,
    SentToChallenge,
    SentInForm(FormId),
}

/// A page that browsing has come to.
pub(super) struct Stop<'a, 'k> {
    pub outline: &'a Outline,
    /// True if it is a 401 with a Basic or Digest challenge.
    pub has_challenge: bool,
    /// True if it is the rule's own `page`.
    pub is_home: bool,
    pub knowledge: &'k Knowledge,
}

pub(super) enum Action<'a> {
    AnswerChallenge,
    /// Type the user's name, the password and any code into this form.
    SendPassword(&'a Form),
    SendUser(&'a Form),
    SendCode(&'a Form),
    /// Nothing shows that this form is for the code, unless `page` turns out to be still closed.
    SendCodeIfHeld(&'a Form),
    /// Go where the page goes by itself.
    GoOn(&'a Onward),
    /// Try a link or a button that looks like a way to the login.
    TryEntrance(&'a Onward),
    End(Ending),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Ending {
    /// The password has been sent, and the page asks for nothing more.
    Landed,
    /// The password has been sent, and its form has come back.
    FormCameBack,
    /// The page asks for a one-time code, and the account has no key.
    NeedsCode,
    /// The page has two forms that are equally likely to be the login.
    TwoForms,
    NoForm,
}

impl Progress {
    pub(super) fn has_sent_anything(&self) -> bool {
        self.has_sent_user || self.has_sent_code || !matches!(self.password, Password::NotSent)
    }
}

pub(super) fn next_action<'a>(
    stop: &Stop<'a, '_>,
    progress: &Progress,
    has_totp: bool,
) -> Action<'a> {
    let outline = stop.outline;
    match (&progress.password, &outline.login_form) {
        (Password::NotSent, _) if stop.has_challenge => return Action::AnswerChallenge,
        (Password::NotSent, Some(_)) if outline.rival_form.is_some() => {
            return Action::End(Ending::TwoForms);
        }
        (Password::NotSent, Some(form)) => return Action::SendPassword(form),
        (Password::SentInForm(sent), Some(_)) => {
            // Any other form with a password is the session's own, such as one to delete the account.
            let mut forms = outline.password_forms.iter();
            if let Some(form) = forms.find(|form| FormId::of(form).continues(sent)) {
                return after_form_came_back(form, progress, has_totp);
            }
        }
        _ => {}
    }

    if progress.has_sent_anything() && !progress.has_sent_code {
        // A field called `code` on the page that we came for is most likely no part of the login.
        let has_arrived =
            stop.is_home && outline.offers_logout && outline.demand != Demand::Certain;
        match (&outline.code_form, has_totp) {
            (Some(CodeForm::Likely(_) | CodeForm::Certain(_)), _) if has_arrived => {}
            (Some(CodeForm::Certain(form) | CodeForm::Likely(form)), true)
                if form.password().is_none() || form.lone_field().is_some() =>
            {
                return Action::SendCode(form);
            }
            (Some(CodeForm::Possible(form)), true)
                if !stop.is_home && form.password().is_none() =>
            {
                return Action::SendCodeIfHeld(form);
            }
            (Some(CodeForm::Certain(_) | CodeForm::Likely(_)), false) => {
                return Action::End(Ending::NeedsCode);
            }
            _ => {}
        }
    }
    if !progress.has_sent_anything()
        && let Some(form) = &outline.user_form
    {
        return Action::SendUser(form);
    }
    if let Some(way) = &outline.onward {
        return Action::GoOn(way);
    }
    if !progress.has_sent_anything() && progress.entrances_tried.len() < MAX_ENTRANCES {
        for way in &outline.entrances {
            let Some(url) = way.url() else { continue };
            let is_members = stop.knowledge.is_member_entrance(&Hop::to(url));
            if !is_members && !progress.entrances_tried.contains(url) {
                return Action::TryEntrance(way);
            }
        }
    }
    match progress.password {
        Password::NotSent => Action::End(Ending::NoForm),
        _ => Action::End(Ending::Landed),
    }
}

fn after_form_came_back<'a>(form: &'a Form, progress: &Progress, has_totp: bool) -> Action<'a> {
    // Some forms come again with a field for the code added, and want the password with it.
    let adds_code = form.code().is_some() && !progress.has_sent_code;
    match (adds_code, has_totp) {
        (true, true) => Action::SendPassword(form),
        (true, false) => Action::End(Ending::NeedsCode),
        (false, _) => Action::End(Ending::FormCameBack),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::agent::page::outline_of;

    const LOGIN: &str = "<form method=post action=/in><input name=u><input type=password name=p>";

    fn action_on(html: &str, progress: &Progress, has_totp: bool) -> String {
        let outline = outline_of(html, &"http://a.test/page".parse().unwrap());
        let knowledge = &Knowledge::default();
        let stop = Stop { outline: &outline, has_challenge: false, is_home: false, knowledge };
        match next_action(&stop, progress, has_totp) {
            Action::AnswerChallenge => "challenge".into(),
            Action::SendPassword(_) => "password".into(),
            Action::SendUser(_) => "user".into(),
            Action::SendCode(_) => "code".into(),
            Action::SendCodeIfHeld(_) => "code if held".into(),
            Action::GoOn(_) => "on".into(),
            Action::TryEntrance(way) => way.url().unwrap().to_string(),
            Action::End(ending) => format!("{ending:?}"),
        }
    }

    #[test]
    fn before_the_password_the_page_is_searched_for_the_login() {
        for (html, expected) in [
            (LOGIN, "password"),
            ("<form action=/login><input name=email></form>", "user"),
            ("<meta http-equiv=refresh content='0;url=/next'>", "on"),
            ("<a href=//b.test/login>Log in</a><a href=/login>Log in</a>", "http://a.test/login"),
            (&format!("{LOGIN}</form>{}", LOGIN.replace("/in", "/up")), "TwoForms"),
            ("Hello", "NoForm"),
        ] {
            assert_eq!(action_on(html, &Progress::default(), false), expected, "{html}");
        }
    }

    #[test]
    fn after_the_password_only_its_own_form_with_a_new_code_gets_it_again() {
        let form = outline_of(LOGIN, &"http://a.test/page".parse().unwrap()).login_form.unwrap();
        let progress =
            Progress { password: Password::SentInForm(FormId::of(&form)), ..Progress::default() };
        let delete = "<form method=post action=/delete><input type=password name=p>";
        for (html, has_totp, expected) in [
            (LOGIN.to_string(), true, "FormCameBack"),
            (format!("{LOGIN}<input name=otp>"), true, "password"),
            (format!("{LOGIN}<input name=otp>"), false, "NeedsCode"),
            ("<form method=post><input name=otp>".into(), true, "code"),
            ("<form method=post><input name=otp>".into(), false, "NeedsCode"),
            ("<form method=post><input name=kod>".into(), true, "code if held"),
            (delete.into(), false, "Landed"),
            (delete.into(), true, "Landed"),
            (format!("{delete}<input name=otp>"), true, "Landed"),
        ] {
            assert_eq!(action_on(&html, &progress, has_totp), expected, "{html}");
        }
    }
}
