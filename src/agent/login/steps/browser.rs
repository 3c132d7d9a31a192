//! Logging in as a person with a browser does: going to the form, filling it in and sending it.
//! `browsing.rs` decides what to do on each page.

use std::collections::BTreeSet;
use std::time::SystemTime;

use base64::prelude::{BASE64_STANDARD, Engine};
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderValue, Method};
use tokio::time::Instant;
use url::Url;

use super::browsing::{Action, Ending, Password, Progress, Stop, next_action};
use super::navigation::{LoadedPage, Navigator, Secrecy, Submission};
use crate::agent::attempt::Availability;
use crate::agent::login::error::LoginError;
use crate::agent::login::evidence::{FormId, Knowledge};
use crate::agent::login::outcome::SecretFate;
use crate::agent::page::{Form, Onward, Outline};
use crate::agent::request::shown;
use crate::agent::tokens::{Challenge, ChallengeResponse, NonceUse};
use crate::formats::header_text;
use crate::store::SessionRecord;
use crate::system::random;

const MAX_PAGES: usize = 15;
const HTML: HeaderValue = HeaderValue::from_static("text/html,application/xhtml+xml,*/*;q=0.8");

/// Whose cookies the browser has.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::agent::login) enum Visitor {
    /// It has the jar's cookies, and so may be shown a form that only a session gets.
    WithOldCookies,
    /// It started with no cookies, so the form that it is led to is the stranger's.
    Stranger,
    /// It is a stranger that only looks for the forms, and types nothing but the user's name.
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
    pub way_in: Option<Url>,
    /// Why the login has failed, unless a check shows that it has not.
    pub doubt: Option<LoginError>,
}

pub(super) struct Browser<'n, 'a> {
    navigator: &'n mut Navigator<'a>,
    policy: FormPolicy<'n>,
    /// Values for the login's forms, beside the credentials.
    fields: Vec<(String, String)>,
    progress: Progress,
    form: Option<FormId>,
    way_in: Option<Url>,
    doubt: Option<LoginError>,
    /// The page whose form got the password, if it has a script that may have been meant to send it.
    scripted_page: Option<ScriptedPage>,
}

struct ScriptedPage {
    place: String,
    words: BTreeSet<String>,
}

/// The fields of a form that are to get each credential.
#[derive(Default)]
struct Entries {
    user: Option<usize>,
    password: Option<usize>,
    code: Option<usize>,
}

impl<'n, 'a> Browser<'n, 'a> {
    pub(super) fn new(
        navigator: &'n mut Navigator<'a>,
        policy: FormPolicy<'n>,
        fields: Vec<(String, String)>,
    ) -> Self {
        let progress = Progress::default();
        Self {
            navigator,
            policy,
            fields,
            progress,
            form: None,
            way_in: None,
            doubt: None,
            scripted_page: None,
        }
    }

    /// `is_protected` is true if `start` asks for a page that needs the login.
    pub(super) async fn log_in(
        mut self,
        start: Submission,
        is_protected: bool,
    ) -> Result<Browsed, LoginError> {
        // The origin will refuse this request, and save it in place of any write that it has saved.
        if is_protected {
            self.navigator.displaced_at = Some(Instant::now());
        }
        self.navigator.has_followed_foreign_link = false;
        let mut next = start;
        for _ in 0..MAX_PAGES {
            next.request.head.headers.insert(ACCEPT, HTML);
            let page = self.navigator.navigate(next).await?.pop().ok_or(LoginError::BadUrl)?;
            match self.next_from(&page).await? {
                Some(submission) => next = submission,
                None => {
                    let Self { form, way_in, doubt, .. } = self;
                    return Ok(Browsed { landing: page, form, way_in, doubt });
                }
            }
        }
        Err(LoginError::TooManyPages(MAX_PAGES))
    }

    /// The next request, or `None` if browsing ends on this page.
    async fn next_from(&mut self, page: &LoadedPage) -> Result<Option<Submission>, LoginError> {
        let rule = self.navigator.rule();
        let account = self.navigator.values.account;
        let (status, headers) = (page.response.status(), page.response.headers());
        let availability = Availability::of(status, headers, SystemTime::now().into());
        if availability.is_outage {
            let outage = LoginError::Outage(status, availability.retry_after);
            // The page that a good login leads to may well be broken, so the check decides then.
            if self.navigator.secret != SecretFate::Sent {
                return Err(outage);
            }
            self.doubt = Some(outage);
            return Ok(None);
        }
        if matches!(self.progress.password, Password::SentToChallenge)
            && self.navigator.secret == SecretFate::Refused
        {
            // Any further request would carry the wrong password again.
            return Err(LoginError::StillRefused(page.request.shown()));
        }

        let outline = page.view().outline(rule.form_action.as_deref()).await;
        let challenge = Challenge::of(status, headers);
        let is_home = rule.home.as_ref() == Some(&page.url);
        if rule.home.as_ref().is_some_and(|home| home.host() == page.url.host()) {
            self.navigator.has_followed_foreign_link = false;
        }
        let knowledge = &*self.policy.knowledge;
        let stop =
            Stop { outline: &outline, has_challenge: challenge.is_some(), is_home, knowledge };
        match next_action(&stop, &self.progress, account.totp.is_some()) {
            Action::AnswerChallenge if self.policy.visitor == Visitor::Scout => Ok(None),
            Action::AnswerChallenge => match &challenge {
                Some(challenge) => self.answer(page, challenge).await.map(Some),
                None => Ok(None),
            },
            Action::SendPassword(form) => {
                if memchr::memmem::find(page.response.body(), b"<script").is_some() {
                    let (place, words) = (page.request.shown(), outline.words.clone());
                    self.scripted_page = Some(ScriptedPage { place, words });
                }
                let entries = Entries {
                    user: account.user.as_ref().and(form.user()),
                    password: form.password(),
                    code: account.totp.as_ref().and(form.code()),
                };
                self.fill(page, form, entries).await
            }
            Action::SendUser(form) => {
                let user = form.user().or(form.lone_field());
                self.fill(page, form, Entries { user, ..Entries::default() }).await
            }
            Action::SendCode(form) => self.send_code(page, form).await,
            Action::SendCodeIfHeld(form) => self.send_code_if_held(page, form).await,
            Action::GoOn(way) => self.follow(page, way, "The page goes on by itself").map(Some),
            Action::TryEntrance(way) => {
                self.progress.entrances_tried.extend(way.url().cloned());
                // Anybody who can write in a page can put a link there, and own the host it leads to.
                self.navigator.has_followed_foreign_link |=
                    way.url().is_some_and(|link| names_other_host(link, &page.url));
                self.follow(page, way, "It has no login form, but leads").map(Some)
            }
            Action::End(ending) => self.end(page, &outline, ending).map(|()| None),
        }
    }

    async fn send_code(
        &mut self,
        page: &LoadedPage,
        form: &Form,
    ) -> Result<Option<Submission>, LoginError> {
        let code = form.code().or(form.lone_field());
        self.fill(page, form, Entries { code, ..Entries::default() }).await
    }

    /// A form with one field may be the session's own, as for a note. So `page` is asked first.
    async fn send_code_if_held(
        &mut self,
        page: &LoadedPage,
        form: &Form,
    ) -> Result<Option<Submission>, LoginError> {
        let Some(home) = &self.navigator.rule().home else { return Ok(None) };
        self.navigator
            .trace
            .note("That form may be for a code, if the session is still held back.");
        let mut request = self.navigator.request_to(home, Method::GET)?;
        request.request.head.headers.insert(ACCEPT, HTML);
        let seen = self.navigator.navigate(request).await?.pop().ok_or(LoginError::BadUrl)?;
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

    fn end(
        &mut self,
        page: &LoadedPage,
        outline: &Outline,
        ending: Ending,
    ) -> Result<(), LoginError> {
        let place = page.request.shown();
        if matches!(ending, Ending::FormCameBack | Ending::NeedsCode)
            && self.navigator.secret == SecretFate::Sent
        {
            self.navigator.secret = SecretFate::AskedAgain;
        }
        match ending {
            // The form's action takes no form, so a script must be what sends the fields.
            Ending::Landed if was_not_taken(page) => {
                self.doubt = Some(LoginError::NeedsScript(place))
            }
            // A wrong password may look the same, so no browser sends it again unless a person says so.
            Ending::Landed | Ending::FormCameBack => {
                if let Some(scripted) = self.scripted_page.take()
                    && (is_error_for_script(page) || scripted.words == outline.words)
                {
                    self.doubt = Some(LoginError::StillRefusedWithScript(scripted.place));
                }
            }
            Ending::NeedsCode => self.doubt = Some(LoginError::NeedsCode(place)),
            // A session may be shown two forms where a stranger is shown one.
            Ending::TwoForms if self.policy.visitor == Visitor::WithOldCookies => {
                return Err(LoginError::UnknownForm(place));
            }
            Ending::TwoForms => {
                let actions = [&outline.login_form, &outline.rival_form].map(|form| {
                    form.as_ref().and_then(|it| it.action.as_ref()).map(shown).unwrap_or_default()
                });
                return Err(LoginError::TwoForms(place, actions));
            }
            Ending::NoForm => {
                self.doubt = Some(if let Some(limit) = page.cut_by.or(outline.cut_by) {
                    LoginError::TooLarge(place, limit)
                } else if outline.needs_script {
                    LoginError::NeedsScript(place)
                } else if page.response.status() == 404 {
                    LoginError::Status(page.response.status())
                } else if matches!(page.response.status().as_u16(), 401 | 403) {
                    LoginError::RefusesWithoutForm(place)
                } else {
                    LoginError::NoForm(place)
                });
            }
        }
        Ok(())
    }

    fn follow(
        &mut self,
        page: &LoadedPage,
        way: &Onward,
        why: &str,
    ) -> Result<Submission, LoginError> {
        if !self.progress.has_sent_anything() && self.way_in.is_none() {
            self.way_in = way.url().cloned();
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

    async fn answer(
        &mut self,
        page: &LoadedPage,
        challenge: &Challenge,
    ) -> Result<Submission, LoginError> {
        self.navigator.guard(&page.url, &page.url)?;
        // A page may echo its request, with the password as Basic spells it.
        let password = self.navigator.values.get("password").await?;
        let user = self.navigator.values.get("user").await.unwrap_or_default();
        self.navigator.trace.hide(&BASE64_STANDARD.encode(format!("{user}:{password}")));
        self.navigator.trace.hide(&password);
        self.navigator.trace.note("It asks for HTTP authentication.");
        self.progress.password = Password::SentToChallenge;
        let mut again = self.navigator.request_to(&page.url, Method::GET)?;
        again.secrecy = Secrecy::Challenge;

        let rule = self.navigator.rule();
        let account = self.navigator.values.account;
        let fetcher = self.navigator.fetcher;
        let is_home_origin = rule.home.as_ref().is_some_and(|it| it.origin() == page.url.origin());
        if is_home_origin && fetcher.is_under(rule, &again.request) {
            // From now on every request of the jar to this origin answers the challenge.
            let stored = challenge.to_stored();
            let keep = move |record: &mut SessionRecord| record.challenge = Some(stored.clone());
            fetcher.jar.edit_session(&rule.session_key, keep).await?;
        } else {
            let answer = ChallengeResponse { challenge, nonce_use: NonceUse::first(), body: &[] };
            answer.add_to(&mut again.request.head, account, &rule.folder).await;
            again.private.push(AUTHORIZATION);
        }
        Ok(again)
    }

    /// Returns `None` for a scout that has come to the password's form.
    async fn fill(
        &mut self,
        page: &LoadedPage,
        form: &Form,
        entries: Entries,
    ) -> Result<Option<Submission>, LoginError> {
        let place = page.request.shown();
        let id = FormId::of(form);
        // A form that comes back with a field for the code follows from the one that was admitted.
        let is_first_password =
            entries.password.is_some() && matches!(self.progress.password, Password::NotSent);
        if self.form.is_none() || is_first_password {
            self.admit(&id, &place)?;
        }
        if self.form.is_none() {
            self.form = Some(id.clone());
            self.way_in = self.way_in.take().or(form.action.clone());
        }
        if self.policy.visitor == Visitor::Scout && (entries.password.or(entries.code)).is_some() {
            return Ok(None);
        }
        if form.has_captcha {
            return Err(LoginError::Captcha(place));
        }
        let is_nameless = entries.password.is_some_and(|it| form.controls[it].name.is_empty());
        let may_be_scripted = form.has_handler || !form.is_post();
        let is_for_browser = may_be_scripted && self.navigator.rule().leaves_scripted_forms;
        let (Some(action), false) = (&form.action, is_nameless || is_for_browser) else {
            return Err(LoginError::NeedsScript(place));
        };
        self.navigator.guard(&page.url, &page.url)?;
        self.navigator.guard(&page.url, action)?;

        let is_in_url = !form.is_post();
        let mut form = form.clone();
        let mut roles = Vec::new();
        let Entries { user, password, code } = entries;
        for (variable, index) in [("user", user), ("password", password), ("totp", code)] {
            let Some(control) = index.and_then(|index| form.controls.get_mut(index)) else {
                continue;
            };
            control.type_in(&self.navigator.values.get(variable).await?);
            if variable != "user" {
                self.navigator.trace.hide(&control.value);
            }
            if variable != "user" && is_in_url {
                self.navigator.note_secret_in_url(&form.encoding.encode(&control.value).0);
            }
            roles.push(format!("`{variable}` in {}", control.name));
        }
        for (name, value) in &self.fields {
            form.set(name, value.clone());
        }
        self.trace_form(&form, action, &roles);

        self.progress.has_sent_user |= user.is_some();
        self.progress.has_sent_code |= code.is_some();
        if password.is_some() {
            self.progress.password = Password::SentInForm(id);
        }
        if form.has_handler {
            self.doubt = Some(LoginError::StillRefusedWithScript(place));
        }
        let mut submission = self.submission(page, &form)?;
        if password.is_some() || code.is_some() {
            submission.secrecy = Secrecy::Form;
        }
        Ok(Some(submission))
    }

    /// Succeeds if a login may start with this form, or may type the password into it.
    fn admit(&mut self, form: &FormId, place: &str) -> Result<(), LoginError> {
        let FormPolicy { visitor, knowledge, required_shape } = &mut self.policy;
        // The shape is that of the login's first form.
        let has_other_shape = required_shape.take().is_some_and(|it| !it.has_shape_of(form));
        if *visitor == Visitor::WithOldCookies {
            if !knowledge.login_forms().iter().any(|known| known.is(form)) || has_other_shape {
                return Err(LoginError::UnknownForm(place.into()));
            }
        } else if has_other_shape || knowledge.is_member_form(form) {
            return Err(LoginError::UnknownForm(place.into()));
        }
        knowledge.learn_login_form(form.clone());
        Ok(())
    }

    fn trace_form(&self, form: &Form, action: &Url, roles: &[String]) {
        let names = form.controls.iter().map(|control| control.name.as_str());
        let names: Vec<_> = names.filter(|name| !name.is_empty()).collect();
        self.navigator.trace.note(format!(
            "The form for {} gets {}. Its fields are {}.",
            shown(action),
            roles.join(", "),
            names.join(", ")
        ));
    }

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

/// Whether `page` says that the form which was posted for it has gone to the wrong place.
fn was_not_taken(page: &LoadedPage) -> bool {
    page.request.head.method == Method::POST && matches!(page.response.status().as_u16(), 405 | 415)
}

/// Whether `page` is an error that was written for a script to read.
fn is_error_for_script(page: &LoadedPage) -> bool {
    page.response.status().is_client_error()
        && header_text(page.response.headers(), &CONTENT_TYPE).contains("json")
}

/// Whether a link on `page` goes to another host, or names one in its query, as a link through the
/// site's own redirector does.
pub(in crate::agent::login) fn names_other_host(link: &Url, page: &Url) -> bool {
    let mut named = link.query_pairs().filter_map(|(_, value)| page.join(&value).ok());
    link.host() != page.host() || named.any(|url| url.has_host() && url.host() != page.host())
}
