//! What a person who wants to log in does next on a page. Nothing here does I/O.

use url::Url;

use crate::agent::login::evidence::{FormId, Hop, Knowledge};
use crate::agent::page::{CodeForm, Demand, Form, Onward, Outline};

/// How many links to a login are tried.
const MAX_ENTRANCES: usize = 3;

/// What a login has done so far. Each credential is sent once, so that a wrong one costs the
/// account one failure.
#[derive(Default)]
pub(super) struct BrowsingProgress {
    pub has_sent_user: bool,
    pub password: PasswordState,
    pub has_sent_code: bool,
    pub entrances_tried: Vec<Url>,
}

/// Whether a login has sent the password, and how.
#[derive(Default)]
pub(super) enum PasswordState {
    #[default]
    NotSent,
    SentToChallenge,
    SentInForm(FormId),
}

/// A page that browsing has come to.
pub(super) struct CurrentPage<'a, 'k> {
    pub outline: &'a Outline,
    /// True if the response is a 401 with a Basic or Digest challenge.
    pub has_challenge: bool,
    /// True if this is the rule's own `page`.
    pub is_home: bool,
    pub knowledge: &'k Knowledge,
}

/// What to do on the current page.
pub(super) enum BrowsingAction<'a> {
    /// Request the page again, with the password by Basic or Digest.
    AnswerChallenge,
    /// Type the user's name, the password and any code into this form.
    SendPassword(&'a Form),
    /// Type the user's name into this form, which comes before the password's.
    SendUser(&'a Form),
    /// Type the one-time code into this form.
    SendCode(&'a Form),
    /// Type the code into this form only if the rule's `page` is still refused. Nothing else shows
    /// that the form is for a code.
    SendCodeIfStillRefused(&'a Form),
    /// Go where the page goes by itself.
    GoOn(&'a Onward),
    /// Try a link or a button that looks like a way to the login.
    TryEntrance(&'a Onward),
    End(BrowsingEnd),
}

/// Why browsing stops on a page.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum BrowsingEnd {
    /// The password has been sent, and the page asks for nothing more.
    Landed,
    /// The password has been sent, and its form has come back.
    FormCameBack,
    /// The page asks for a one-time code, and the account has no key.
    NeedsCode,
    /// The page has two forms that are equally likely to be the login.
    TwoForms,
    /// The password has not been sent, and the page has no login form or way to one.
    NoForm,
}

impl BrowsingProgress {
    pub(super) fn has_sent_anything(&self) -> bool {
        self.has_sent_user || self.has_sent_code || !matches!(self.password, PasswordState::NotSent)
    }
}

/// Decides what to do on `page`. `has_totp` is true if the account has a key for one-time codes.
pub(super) fn next_action<'a>(
    page: &CurrentPage<'a, '_>,
    progress: &BrowsingProgress,
    has_totp: bool,
) -> BrowsingAction<'a> {
    if let Some(action) = password_action(page, progress, has_totp) {
        return action;
    }
    let has_started = progress.has_sent_anything();
    if has_started
        && !progress.has_sent_code
        && let Some(action) = code_action(page, has_totp)
    {
        return action;
    }
    if !has_started && let Some(form) = &page.outline.user_form {
        return BrowsingAction::SendUser(form);
    }
    if let Some(way) = &page.outline.onward {
        return BrowsingAction::GoOn(way);
    }
    if !has_started && let Some(way) = untried_entrance(page, progress) {
        return BrowsingAction::TryEntrance(way);
    }
    match progress.password {
        PasswordState::NotSent => BrowsingAction::End(BrowsingEnd::NoForm),
        PasswordState::SentToChallenge | PasswordState::SentInForm(_) => {
            BrowsingAction::End(BrowsingEnd::Landed)
        }
    }
}

/// Returns what to do if `page` asks for the login's password, and `None` if it does not.
fn password_action<'a>(
    page: &CurrentPage<'a, '_>,
    progress: &BrowsingProgress,
    has_totp: bool,
) -> Option<BrowsingAction<'a>> {
    let outline = page.outline;
    match (&progress.password, &outline.login_form) {
        (PasswordState::NotSent, _) if page.has_challenge => Some(BrowsingAction::AnswerChallenge),
        (PasswordState::NotSent, Some(_)) if outline.rival_form.is_some() => {
            Some(BrowsingAction::End(BrowsingEnd::TwoForms))
        }
        (PasswordState::NotSent, Some(form)) => Some(BrowsingAction::SendPassword(form)),
        (PasswordState::SentInForm(sent), Some(_)) => {
            // Any other form with a password is the session's own, such as one to delete the
            // account.
            let form =
                outline.password_forms.iter().find(|form| FormId::of(form).continues(sent))?;
            Some(after_form_came_back(form, progress, has_totp))
        }
        _ => None,
    }
}

/// Returns what to do if `page` asks for a one-time code, and `None` if it does not.
fn code_action<'a>(page: &CurrentPage<'a, '_>, has_totp: bool) -> Option<BrowsingAction<'a>> {
    let outline = page.outline;
    match outline.code_form.as_ref()? {
        CodeForm::Certain(form) | CodeForm::Likely(form) => {
            // A field called `code` on the page that we came for is most likely no part of the
            // login.
            if page.is_home && outline.offers_logout && outline.demand != Demand::Certain {
                return None;
            }
            if !has_totp {
                return Some(BrowsingAction::End(BrowsingEnd::NeedsCode));
            }
            // A lone password field is for the code. One beside other fields wants the password.
            let wants_only_code = form.password().is_none() || form.lone_field().is_some();
            wants_only_code.then_some(BrowsingAction::SendCode(form))
        }
        CodeForm::Possible(form) => {
            let may_be_for_code = has_totp && !page.is_home && form.password().is_none();
            may_be_for_code.then_some(BrowsingAction::SendCodeIfStillRefused(form))
        }
    }
}

/// Returns the first entrance of `page` that has not been tried, and that no session was shown.
fn untried_entrance<'a>(
    page: &CurrentPage<'a, '_>,
    progress: &BrowsingProgress,
) -> Option<&'a Onward> {
    if progress.entrances_tried.len() >= MAX_ENTRANCES {
        return None;
    }
    page.outline.entrances.iter().find(|way| {
        let Some(url) = way.url() else { return false };
        !page.knowledge.is_member_entrance(&Hop::to(url)) && !progress.entrances_tried.contains(url)
    })
}

/// Decides what to do when the form that got the password is shown again.
fn after_form_came_back<'a>(
    form: &'a Form,
    progress: &BrowsingProgress,
    has_totp: bool,
) -> BrowsingAction<'a> {
    // Some forms come again with a field for the code added, and want the password with it.
    let adds_code = form.code().is_some() && !progress.has_sent_code;
    if !adds_code {
        BrowsingAction::End(BrowsingEnd::FormCameBack)
    } else if has_totp {
        BrowsingAction::SendPassword(form)
    } else {
        BrowsingAction::End(BrowsingEnd::NeedsCode)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::agent::page::outline_of;

    const LOGIN: &str = "<form method=post action=/in><input name=u><input type=password name=p>";

    fn action_on(html: &str, progress: &BrowsingProgress, has_totp: bool) -> String {
        let outline = outline_of(html, &"http://a.test/page".parse().unwrap());
        let knowledge = &Knowledge::default();
        let page =
            CurrentPage { outline: &outline, has_challenge: false, is_home: false, knowledge };
        match next_action(&page, progress, has_totp) {
            BrowsingAction::AnswerChallenge => "challenge".into(),
            BrowsingAction::SendPassword(_) => "password".into(),
            BrowsingAction::SendUser(_) => "user".into(),
            BrowsingAction::SendCode(_) => "code".into(),
            BrowsingAction::SendCodeIfStillRefused(_) => "code if still refused".into(),
            BrowsingAction::GoOn(_) => "on".into(),
            BrowsingAction::TryEntrance(way) => way.url().unwrap().to_string(),
            BrowsingAction::End(ending) => format!("{ending:?}"),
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
            assert_eq!(action_on(html, &BrowsingProgress::default(), false), expected, "{html}");
        }
    }

    #[test]
    fn after_the_password_only_its_own_form_with_a_new_code_gets_it_again() {
        let form = outline_of(LOGIN, &"http://a.test/page".parse().unwrap()).login_form.unwrap();
        let progress = BrowsingProgress {
            password: PasswordState::SentInForm(FormId::of(&form)),
            ..BrowsingProgress::default()
        };
        let delete = "<form method=post action=/delete><input type=password name=p>";
        for (html, has_totp, expected) in [
            (LOGIN.to_string(), true, "FormCameBack"),
            (format!("{LOGIN}<input name=otp>"), true, "password"),
            (format!("{LOGIN}<input name=otp>"), false, "NeedsCode"),
            ("<form method=post><input name=otp>".into(), true, "code"),
            ("<form method=post><input name=otp>".into(), false, "NeedsCode"),
            ("<form method=post><input name=kod>".into(), true, "code if still refused"),
            (delete.into(), false, "Landed"),
            (delete.into(), true, "Landed"),
            (format!("{delete}<input name=otp>"), true, "Landed"),
        ] {
            assert_eq!(action_on(&html, &progress, has_totp), expected, "{html}");
        }
    }
}
