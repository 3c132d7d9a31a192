//! Logging in as a person with a browser does: going to the form, filling it in and sending it.
//! `browsing.rs` decides what to do on each page.

use std::collections::BTreeSet;

use base64::prelude::{BASE64_STANDARD, Engine};
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderValue, Method};
use url::Url;

use super::browsing::{
    BrowsingAction, BrowsingEnd, BrowsingProgress, CurrentPage, PasswordState, next_action,
};
use super::navigation::{LoadedPage, Navigator, ReachedBy, Secrecy, Submission};
use crate::agent::attempt::Availability;
use crate::agent::login::error::LoginError;
use crate::agent::login::evidence::{FormId, Knowledge};
use crate::agent::login::now;
use crate::agent::login::outcome::SecretFate;
use crate::agent::page::{Form, Onward, Outline};
use crate::agent::request::shown;
use crate::agent::tokens::{Challenge, ChallengeResponse, NonceUse};
use crate::formats::header_text;
use crate::store::SessionRecord;
use crate::system::random;

const MAX_PAGES: usize = 15;
const HTML: HeaderValue = HeaderValue::from_static("text/html,application/xhtml+xml,*/*;q=0.8");

/// Whose cookies a login browses with. That decides which forms it may trust.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::agent::login) enum Visitor {
    /// The login has the jar's cookies, and so may be shown a form that only a session gets.
    WithOldCookies,
    /// The login started with no cookies, so the form that it is led to is the stranger's.
    Stranger,
    /// A stranger only looks for the forms, and types nothing but the user's name.
    Scout,
}

/// Which form a login may start with. The password goes only into the stranger's form.
pub(in crate::agent::login) struct FormPolicy<'k> {
    pub visitor: Visitor,
    pub knowledge: &'k mut Knowledge,
    /// A form whose shape the login's must have, if there is one.
    pub required_shape: Option<FormId>,
}

/// Where browsing ended, and what it found on the way.
pub(in crate::agent::login) struct Browsed {
    pub landing: LoadedPage,
    /// The form that the login started with.
    pub form: Option<FormId>,
    /// The link that led to that form, or else the form's action.
    pub entrance: Option<Url>,
    /// Why the login has failed, unless a check shows that it has not.
    pub doubt: Option<LoginError>,
}

/// One walk from a URL through the login's forms.
pub(super) struct FormLogin<'n, 'a> {
    navigator: &'n mut Navigator<'a>,
    policy: FormPolicy<'n>,
    /// Values for the login's forms, beside the credentials.
    fields: Vec<(String, String)>,
    progress: BrowsingProgress,
    /// The form that the login started with.
    form: Option<FormId>,
    /// The link that led to `form`, or else that form's action.
    entrance: Option<Url>,
    /// Why the login has failed, unless a check shows that it has not.
    doubt: Option<LoginError>,
    /// The page whose form got the password, if it has a script that may have been meant to send it.
    scripted_page: Option<ScriptedPage>,
}

/// A page with a script, by its URL for people and its words.
struct ScriptedPage {
    place: String,
    words: BTreeSet<String>,
}

/// The indexes of the controls in a form that are to get each credential.
#[derive(Clone, Copy, Default)]
struct CredentialFields {
    user: Option<usize>,
    password: Option<usize>,
    code: Option<usize>,
}

impl<'n, 'a> FormLogin<'n, 'a> {
    pub(super) fn new(
        navigator: &'n mut Navigator<'a>,
        policy: FormPolicy<'n>,
        fields: Vec<(String, String)>,
    ) -> Self {
        let progress = BrowsingProgress::default();
        Self {
            navigator,
            policy,
            fields,
            progress,
            form: None,
            entrance: None,
            doubt: None,
            scripted_page: None,
        }
    }

    /// Browses from the request `start` until no page asks for anything more.
    pub(super) async fn log_in(mut self, start: Submission) -> Result<Browsed, LoginError> {
        self.navigator.reached_by = ReachedBy::Site;
        let mut next = start;
        for _ in 0..MAX_PAGES {
            let page = self.load_page(next).await?;
            match self.next_from(&page).await? {
                Some(submission) => next = submission,
                None => {
                    let Self { form, entrance, doubt, .. } = self;
                    return Ok(Browsed { landing: page, form, entrance, doubt });
                }
            }
        }
        Err(LoginError::TooManyPages(MAX_PAGES))
    }

    /// Requests a page as a browser does, and returns where its redirects end.
    async fn load_page(&mut self, mut submission: Submission) -> Result<LoadedPage, LoginError> {
        submission.request.head.headers.insert(ACCEPT, HTML);
        let mut pages = self.navigator.navigate(submission).await?;
        pages.pop().ok_or(LoginError::BadUrl)
    }

    /// Returns the next request, or `None` if browsing ends on this page.
    async fn next_from(&mut self, page: &LoadedPage) -> Result<Option<Submission>, LoginError> {
        let rule = self.navigator.rule();
        let account = self.navigator.values.account;
        let status = page.response.status();
        let headers = page.response.headers();
        let availability = Availability::of(status, headers, now());
        if availability.is_outage {
            let outage = LoginError::Outage(status, availability.retry_after);
            // The page that a good login leads to may well be broken, so the check decides then.
            if self.navigator.secret != SecretFate::Sent {
                return Err(outage);
            }
            self.doubt = Some(outage);
            return Ok(None);
        }
        if matches!(self.progress.password, PasswordState::SentToChallenge)
            && self.navigator.secret == SecretFate::Refused
        {
            // Any further request would carry the wrong password again.
            return Err(LoginError::StillRefused(page.request.shown()));
        }

        let outline = page.view().outline(rule.form_action.as_deref()).await;
        let challenge = Challenge::of(status, headers);
        let is_home = rule.home.as_ref() == Some(&page.url);
        if rule.home.as_ref().is_some_and(|home| home.host() == page.url.host()) {
            self.navigator.reached_by = ReachedBy::Site;
        }
        let knowledge = &*self.policy.knowledge;
        let current = CurrentPage {
            outline: &outline,
            has_challenge: challenge.is_some(),
            is_home,
            knowledge,
        };
        match next_action(&current, &self.progress, account.totp.is_some()) {
            BrowsingAction::AnswerChallenge if self.policy.visitor == Visitor::Scout => Ok(None),
            BrowsingAction::AnswerChallenge => match &challenge {
                Some(challenge) => self.respond_to_challenge(page, challenge).await.map(Some),
                None => Ok(None),
            },
            BrowsingAction::SendPassword(form) => {
                if memchr::memmem::find(page.response.body(), b"<script").is_some() {
                    let place = page.request.shown();
                    self.scripted_page = Some(ScriptedPage { place, words: outline.words.clone() });
                }
                let credential_fields = CredentialFields {
                    user: if account.user.is_some() { form.user() } else { None },
                    password: form.password(),
                    code: if account.totp.is_some() { form.code() } else { None },
                };
                self.fill(page, form, credential_fields).await
            }
            BrowsingAction::SendUser(form) => {
                let user = form.user().or(form.lone_field());
                self.fill(page, form, CredentialFields { user, ..CredentialFields::default() })
                    .await
            }
            BrowsingAction::SendCode(form) => self.send_code(page, form).await,
            BrowsingAction::SendCodeIfStillRefused(form) => {
                self.send_code_if_still_refused(page, form).await
            }
            BrowsingAction::GoOn(way) => {
                self.follow(page, way, "The page goes on by itself").map(Some)
            }
            BrowsingAction::TryEntrance(way) => {
                if let Some(link) = way.url() {
                    self.progress.entrances_tried.push(link.clone());
                    if names_other_host(link, &page.url) {
                        self.navigator.reached_by = ReachedBy::ForeignLink;
                    }
                }
                self.follow(page, way, "It has no login form, but leads").map(Some)
            }
            BrowsingAction::End(ending) => {
                self.end(page, &outline, ending)?;
                Ok(None)
            }
        }
    }

    async fn send_code(
        &mut self,
        page: &LoadedPage,
        form: &Form,
    ) -> Result<Option<Submission>, LoginError> {
        let code = form.code().or(form.lone_field());
        self.fill(page, form, CredentialFields { code, ..CredentialFields::default() }).await
    }

    /// Sends the code if the rule's `page` is still refused. A form with one field may also be the
    /// session's own, as for a note.
    async fn send_code_if_still_refused(
        &mut self,
        page: &LoadedPage,
        form: &Form,
    ) -> Result<Option<Submission>, LoginError> {
        let Some(home) = &self.navigator.rule().home else { return Ok(None) };
        self.navigator
            .trace
            .note("That form may be for a code, if the session is still held back.");
        let request = self.navigator.request_to(home, Method::GET)?;
        let seen = self.load_page(request).await?;
        let outline = seen.view().outline(None).await;
        // If the form has come again, its new copy has the token that counts.
        let id = FormId::of(form);
        if let Some(again) = outline.forms.iter().find(|other| FormId::of(other).is_like(&id)) {
            return self.send_code(&seen, again).await;
        }
        if outline.prompt().is_some() || !seen.response.status().is_success() {
            return self.send_code(page, form).await;
        }
        Ok(None)
    }

    /// Records why browsing has ended. Fails if no check could show that the login has worked.
    fn end(
        &mut self,
        page: &LoadedPage,
        outline: &Outline,
        ending: BrowsingEnd,
    ) -> Result<(), LoginError> {
        let place = page.request.shown();
        if matches!(ending, BrowsingEnd::FormCameBack | BrowsingEnd::NeedsCode)
            && self.navigator.secret == SecretFate::Sent
        {
            self.navigator.secret = SecretFate::AskedAgain;
        }
        match ending {
            // The form's action takes no form, so a script must be what sends the fields.
            BrowsingEnd::Landed if was_not_taken(page) => {
                self.doubt = Some(LoginError::NeedsScript(place))
            }
            // A wrong password may look the same, so no browser sends it again unless a person says so.
            BrowsingEnd::Landed | BrowsingEnd::FormCameBack => {
                if let Some(scripted) = self.scripted_page.take()
                    && (is_error_for_script(page) || scripted.words == outline.words)
                {
                    self.doubt = Some(LoginError::StillRefusedWithScript(scripted.place));
                }
            }
            BrowsingEnd::NeedsCode => self.doubt = Some(LoginError::NeedsCode(place)),
            // A session may be shown two forms where a stranger is shown one.
            BrowsingEnd::TwoForms if self.policy.visitor == Visitor::WithOldCookies => {
                return Err(LoginError::UnknownForm(place));
            }
            BrowsingEnd::TwoForms => {
                let actions = [
                    action_of(outline.login_form.as_deref()),
                    action_of(outline.rival_form.as_deref()),
                ];
                return Err(LoginError::TwoForms(place, actions));
            }
            BrowsingEnd::NoForm => self.doubt = Some(why_no_form(page, outline)),
        }
        Ok(())
    }

    /// Returns the request that follows `way`. `why` starts the sentence about it in the trace.
    fn follow(
        &mut self,
        page: &LoadedPage,
        way: &Onward,
        why: &str,
    ) -> Result<Submission, LoginError> {
        if !self.progress.has_sent_anything() && self.entrance.is_none() {
            self.entrance = way.url().cloned();
        }
        self.navigator
            .trace
            .note(format!("{why} to {}.", way.url().map(shown).unwrap_or_default()));
        match way {
            Onward::Form(form) => self.submission(page, form),
            Onward::Link(url) => {
                let mut link = self.navigator.request_to(url, Method::GET)?;
                link.refer(&page.url);
                Ok(link)
            }
        }
    }

    /// Returns the request for `page` again, this time with the password by Basic or Digest. Fails
    /// if the host of `page` must not get the password.
    async fn respond_to_challenge(
        &mut self,
        page: &LoadedPage,
        challenge: &Challenge,
    ) -> Result<Submission, LoginError> {
        self.navigator.require_trusted(&page.url, &page.url)?;
        // A page may echo its request, with the password as Basic spells it.
        let password = self.navigator.values.get("password").await?;
        let user = self.navigator.values.get("user").await.unwrap_or_default();
        self.navigator.trace.hide(&BASE64_STANDARD.encode(format!("{user}:{password}")));
        self.navigator.trace.hide(&password);
        self.navigator.trace.note("It asks for HTTP authentication.");
        self.progress.password = PasswordState::SentToChallenge;
        let mut again = self.navigator.request_to(&page.url, Method::GET)?;
        again.secrecy = Secrecy::Challenge;

        let rule = self.navigator.rule();
        let account = self.navigator.values.account;
        let fetcher = self.navigator.fetcher;
        let is_home_origin =
            rule.home.as_ref().is_some_and(|home| home.origin() == page.url.origin());
        if is_home_origin && fetcher.is_under(rule, &again.request) {
            // From now on every request of the jar to this origin carries the password.
            let stored = challenge.to_stored();
            let save = move |record: &mut SessionRecord| record.challenge = Some(stored.clone());
            fetcher.jar.edit_session(&rule.session_key, save).await?;
        } else {
            // A provider's challenge gets the password only in this one request.
            let response = ChallengeResponse { challenge, nonce_use: NonceUse::first(), body: &[] };
            response.add_to(&mut again.request.head, account, &rule.folder).await;
            again.private.push(AUTHORIZATION);
        }
        Ok(again)
    }

    /// Types the credentials into `form`, and returns the request that submits it. Returns `None`
    /// for a scout that has come to the form for the password or the code.
    async fn fill(
        &mut self,
        page: &LoadedPage,
        form: &Form,
        credential_fields: CredentialFields,
    ) -> Result<Option<Submission>, LoginError> {
        let CredentialFields { user, password, code } = credential_fields;
        let has_secret = password.is_some() || code.is_some();
        let place = page.request.shown();
        let id = FormId::of(form);
        // A form that comes back with a field for the code follows from the one that was admitted.
        let is_first_password =
            password.is_some() && matches!(self.progress.password, PasswordState::NotSent);
        if self.form.is_none() || is_first_password {
            self.admit(&id, &place)?;
        }
        if self.form.is_none() {
            self.form = Some(id.clone());
            if self.entrance.is_none() {
                self.entrance.clone_from(&form.action);
            }
        }
        if self.policy.visitor == Visitor::Scout && has_secret {
            return Ok(None);
        }

        let action = self.usable_action(page, form, password)?;
        let mut form = form.clone();
        let typed = self.type_credentials(&mut form, credential_fields).await?;
        for (name, value) in &self.fields {
            form.set(name, value.clone());
        }
        self.trace_form(&form, action, &typed);

        self.progress.has_sent_user |= user.is_some();
        self.progress.has_sent_code |= code.is_some();
        if password.is_some() {
            self.progress.password = PasswordState::SentInForm(id);
        }
        if form.has_handler {
            self.doubt = Some(LoginError::StillRefusedWithScript(place));
        }
        let mut submission = self.submission(page, &form)?;
        if has_secret {
            submission.secrecy = Secrecy::Form;
        }
        Ok(Some(submission))
    }

    /// Returns the action of `form`. Fails if the form needs a person or a script, or if its page
    /// or its action must not get the credentials. `password` is the index of its password field.
    fn usable_action<'f>(
        &self,
        page: &LoadedPage,
        form: &'f Form,
        password: Option<usize>,
    ) -> Result<&'f Url, LoginError> {
        let place = page.request.shown();
        if form.has_captcha {
            return Err(LoginError::Captcha(place));
        }
        let Some(action) = &form.action else { return Err(LoginError::NeedsScript(place)) };
        // A browser submits no field that lacks a name, so only a script could send this one.
        let is_password_nameless =
            password.is_some_and(|index| form.controls[index].name.is_empty());
        let may_be_scripted = form.has_handler || !form.is_post();
        let is_for_browser = may_be_scripted && self.navigator.rule().leaves_scripted_forms;
        if is_password_nameless || is_for_browser {
            return Err(LoginError::NeedsScript(place));
        }
        self.navigator.require_trusted(&page.url, &page.url)?;
        self.navigator.require_trusted(&page.url, action)?;
        Ok(action)
    }

    /// Types each credential into its field. Returns a phrase for the trace about each.
    async fn type_credentials(
        &mut self,
        form: &mut Form,
        CredentialFields { user, password, code }: CredentialFields,
    ) -> Result<Vec<String>, LoginError> {
        let goes_into_url = !form.is_post();
        let mut typed = Vec::new();
        for (variable, index) in [("user", user), ("password", password), ("totp", code)] {
            let Some(control) = index.and_then(|index| form.controls.get_mut(index)) else {
                continue;
            };
            control.type_in(&self.navigator.values.get(variable).await?);
            if variable != "user" {
                self.navigator.trace.hide(&control.value);
                if goes_into_url {
                    let (encoded, ..) = form.encoding.encode(&control.value);
                    self.navigator.note_secret_in_url(&encoded);
                }
            }
            typed.push(format!("`{variable}` in {}", control.name));
        }
        Ok(typed)
    }

    /// Succeeds if a login may start with this form, or may type the password into it.
    fn admit(&mut self, form: &FormId, place: &str) -> Result<(), LoginError> {
        let FormPolicy { visitor, knowledge, required_shape } = &mut self.policy;
        // The shape is that of the login's first form, so it is required only once.
        let has_other_shape = required_shape.take().is_some_and(|shape| !shape.has_shape_of(form));
        let is_strangers_form = match visitor {
            // Old cookies may open a session's own forms, so a stranger must have seen this very
            // one.
            Visitor::WithOldCookies => knowledge.login_forms().iter().any(|known| known.is(form)),
            Visitor::Stranger | Visitor::Scout => !knowledge.is_member_form(form),
        };
        if has_other_shape || !is_strangers_form {
            return Err(LoginError::UnknownForm(place.into()));
        }
        knowledge.learn_login_form(form.clone());
        Ok(())
    }

    fn trace_form(&self, form: &Form, action: &Url, typed: &[String]) {
        let names = form.controls.iter().map(|control| control.name.as_str());
        let names: Vec<_> = names.filter(|name| !name.is_empty()).collect();
        self.navigator.trace.note(format!(
            "The form for {} gets {}. Its fields are {}.",
            shown(action),
            typed.join(", "),
            names.join(", ")
        ));
    }

    /// Returns the request that a browser makes when `form` on `page` is submitted.
    fn submission(&self, page: &LoadedPage, form: &Form) -> Result<Submission, LoginError> {
        let target = form.target().ok_or(LoginError::BadUrl)?;
        let method = if form.is_post() { Method::POST } else { Method::GET };
        let mut submission = self.navigator.request_to(&target, method)?;
        if let Some(body) = form.body(&random::boundary()) {
            submission.set_body(Some(&body.content_type), body.bytes);
        }
        submission.refer(&page.url);
        Ok(submission)
    }
}

/// Returns the action of `form` as a URL for people, or nothing if there is none.
fn action_of(form: Option<&Form>) -> String {
    form.and_then(|form| form.action.as_ref()).map(shown).unwrap_or_default()
}

/// Returns the likeliest cause why `page` has no login form.
fn why_no_form(page: &LoadedPage, outline: &Outline) -> LoginError {
    let place = page.request.shown();
    if let Some(limit) = page.cut_by.or(outline.cut_by) {
        return LoginError::TooLarge(place, limit);
    }
    if outline.needs_script {
        return LoginError::NeedsScript(place);
    }
    let status = page.response.status();
    match status.as_u16() {
        404 => LoginError::Status(status),
        401 | 403 => LoginError::RefusesWithoutForm(place),
        _ => LoginError::NoForm(place),
    }
}

/// True if `page` says that the form which was posted for it has gone to the wrong place.
fn was_not_taken(page: &LoadedPage) -> bool {
    page.request.head.method == Method::POST && matches!(page.response.status().as_u16(), 405 | 415)
}

/// True if `page` is an error that was written for a script to read.
fn is_error_for_script(page: &LoadedPage) -> bool {
    page.response.status().is_client_error()
        && header_text(page.response.headers(), &CONTENT_TYPE).contains("json")
}

/// True if a link on `page` goes to another host, or names one in its query, as a link through the
/// site's own redirector does.
pub(in crate::agent::login) fn names_other_host(link: &Url, page: &Url) -> bool {
    let mut named = link.query_pairs().filter_map(|(_, value)| page.join(&value).ok());
    link.host() != page.host() || named.any(|url| url.has_host() && url.host() != page.host())
}
