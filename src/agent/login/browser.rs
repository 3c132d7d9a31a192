//! Logging in as a person with a browser does: on to the form, fill it in, and send it.

use http::header::{ACCEPT, AUTHORIZATION};
use http::{HeaderValue, Method};
use url::Url;

use super::error::LoginError;
use super::navigation::{LoadedPage, Navigator, Submission, is_downgrade};
use super::variables::LoginVariables;
use crate::agent::page::{Form, Onward};
use crate::agent::request::shown;
use crate::agent::tokens::{CHALLENGE, URLENCODED, challenge_in, multipart, urlencoded};
use crate::store::StoreError;

const MAX_PAGES: usize = 15;
/// How many links to a login are tried.
const MAX_ENTRANCES: usize = 3;
const HTML: HeaderValue = HeaderValue::from_static("text/html,application/xhtml+xml,*/*;q=0.8");

pub(super) struct Browser<'n, 'a> {
    navigator: &'n mut Navigator<'a>,
    /// Values for the login's forms, beside the credentials.
    fields: Vec<(String, String)>,
    /// Each goes once at most, so that a wrong one costs the account one failure.
    sent: Vec<&'static str>,
    followed: Vec<Url>,
    findings: Findings,
}

/// What browsing found out.
#[derive(Default)]
pub(super) struct Findings {
    /// The page that asked for the credentials.
    pub form_page: Option<Url>,
    /// Where its form goes.
    pub action: Option<Url>,
    /// The first link that led towards it.
    pub link: Option<Url>,
    /// Why the login has failed, if it has. Only a check can tell: a provider may have asked for nothing.
    pub doubt: Option<LoginError>,
    /// Whether it is known to have failed.
    pub is_refused: bool,
}

impl<'n, 'a> Browser<'n, 'a> {
    pub(super) fn new(navigator: &'n mut Navigator<'a>, fields: Vec<(String, String)>) -> Self {
        Self {
            navigator,
            fields,
            sent: Vec::new(),
            followed: Vec::new(),
            findings: Findings::default(),
        }
    }

    /// Returns the last page too.
    pub(super) async fn log_in(
        mut self,
        start: Submission,
    ) -> Result<(LoadedPage, Findings), LoginError> {
        let mut next = start;
        for _ in 0..MAX_PAGES {
            next.request.head.headers.insert(ACCEPT, HTML);
            let page = self.navigator.navigate(next).await?.pop().ok_or(LoginError::BadUrl)?;
            // The origin has refused a request of ours, which has taken the place of any that it saved.
            if self.sent.is_empty() {
                self.navigator.saved.clear();
            }
            match self.next_from(&page).await? {
                Some(submission) => next = submission,
                None => return Ok((page, self.findings)),
            }
        }
        Err(LoginError::TooManyPages(MAX_PAGES))
    }

    async fn next_from(&mut self, page: &LoadedPage) -> Result<Option<Submission>, LoginError> {
        let outline = page.answer().outline().await;
        let place = page.request.shown();
        let has_sent_password = self.sent.contains(&"password");
        if let Some(challenge) = challenge_in(page.response.status(), page.response.headers()) {
            if has_sent_password {
                return Err(LoginError::StillRefused(place));
            }
            return self.answer(page, challenge).await.map(Some);
        }
        let has_totp = self.navigator.variables.account.totp.is_some();
        if let Some(form) = &outline.login_form {
            // Some forms come again, with a field for the code added.
            let adds_code = form.code().is_some() && !self.sent.contains(&"totp");
            if !has_sent_password || (adds_code && has_totp) {
                return self.fill(page, form, form.password()).await.map(Some);
            }
            self.findings.is_refused = true;
            if adds_code {
                self.findings.doubt = Some(LoginError::NeedsCode(place));
            }
            return Ok(None);
        }
        let is_alone = |form: &&Form| {
            has_totp
                && outline.forms.len() == 1
                && !outline.is_inside
                && form.lone_field().is_some()
        };
        let code_form = outline
            .forms
            .iter()
            .find(|form| form.code().is_some() && !outline.is_busy())
            .or(outline.forms.iter().find(is_alone));
        if let Some(form) =
            code_form.filter(|_| !self.sent.is_empty() && !self.sent.contains(&"totp"))
        {
            if has_totp {
                return self.fill(page, form, None).await.map(Some);
            }
            self.findings.doubt = Some(LoginError::NeedsCode(place));
            return Ok(None);
        }
        if let Some(form) = outline.user_form.as_ref().filter(|_| self.sent.is_empty()) {
            return self.fill(page, form, None).await.map(Some);
        }
        let is_new = |way: &&Onward| way.url().is_some_and(|url| !self.followed.contains(url));
        let is_searching = self.sent.is_empty() && self.followed.len() < MAX_ENTRANCES;
        let entrance = outline.entrances.iter().find(is_new).filter(|_| is_searching);
        let Some(way) = outline.onward.as_ref().or(entrance) else {
            if !has_sent_password {
                self.findings.doubt = Some(match () {
                    () if outline.is_cut => LoginError::TooComplex(place),
                    () if outline.needs_script => LoginError::NeedsScript(place),
                    () if page.response.status().is_server_error()
                        || page.response.status() == 404 =>
                    {
                        LoginError::Status(page.response.status())
                    }
                    () => LoginError::NoForm(place),
                });
            }
            return Ok(None);
        };
        if outline.onward.is_none() {
            self.followed.extend(way.url().cloned());
        }
        if self.sent.is_empty() && self.findings.link.is_none() {
            self.findings.link = way.url().cloned();
        }
        let why = if outline.onward.is_some() {
            "The page goes on by itself"
        } else {
            "It has no login form, but leads"
        };
        self.navigator
            .trace
            .note(format!("{why} to {}.", way.url().map(shown).unwrap_or_default()));
        Ok(Some(match way {
            Onward::Form(form) => self.submission(page, form)?,
            Onward::Link(url) => {
                let mut link = self.navigator.request_to(url, Method::GET)?;
                link.refer(&page.url);
                link
            }
        }))
    }

    async fn answer(
        &mut self,
        page: &LoadedPage,
        challenge: String,
    ) -> Result<Submission, LoginError> {
        self.guard(&page.url, &page.url)?;
        self.navigator.variables.get("password").await?;
        self.navigator.trace.note("It asks for HTTP authentication.");
        self.sent.push("password");
        self.navigator.has_sent_credentials = true;
        let mut again = self.navigator.request_to(&page.url, Method::GET)?;
        again.answers_challenge = true;
        let LoginVariables { rule, account, .. } = self.navigator.variables;
        let fetcher = self.navigator.fetcher;
        if rule.home.as_ref().is_some_and(|home| home.origin() == page.url.origin())
            && fetcher.is_under(rule, &again.request)
        {
            fetcher.jar.set_tokens(&rule.scope, vec![(CHALLENGE.into(), challenge)]).await?;
        } else if let Some(value) =
            fetcher.challenges.answer(&challenge, account, &rule.folder, &again.request.head)
        {
            again.request.head.headers.insert(AUTHORIZATION, value);
            again.private.push(AUTHORIZATION);
        }
        Ok(again)
    }

    /// `password` is the field for it, if this form is to get it.
    async fn fill(
        &mut self,
        page: &LoadedPage,
        form: &Form,
        password: Option<usize>,
    ) -> Result<Submission, LoginError> {
        let place = page.request.shown();
        if form.has_captcha {
            return Err(LoginError::Captcha(place));
        }
        let is_nameless = password.is_some_and(|index| form.controls[index].name.is_empty());
        let Some(action) = form.action.as_ref().filter(|_| !is_nameless) else {
            return Err(LoginError::NeedsScript(place));
        };
        self.guard(&page.url, action)?;

        let account = self.navigator.variables.account;
        let (user, code) = match password {
            Some(_) => (
                form.user().filter(|_| account.user.is_some()),
                form.code().filter(|_| account.totp.is_some()),
            ),
            None if self.sent.is_empty() => (form.user().or(form.lone_field()), None),
            None => (None, form.code().or(form.lone_field())),
        };
        let mut form = form.clone();
        let mut roles = Vec::new();
        for (variable, index) in [("user", user), ("password", password), ("totp", code)] {
            let Some(control) = index.and_then(|index| form.controls.get_mut(index)) else {
                continue;
            };
            control.value = self.navigator.variables.get(variable).await?;
            if variable != "user" {
                self.navigator.trace.hide(&control.value);
                self.navigator.trace.hide(
                    &urlencoded(&[(Vec::new(), form.encoding.encode(&control.value).0.into())])
                        [1..],
                );
                self.navigator.has_sent_credentials = true;
            }
            roles.push(format!("`{variable}` in {}", control.name));
            self.sent.push(variable);
        }
        self.fields.iter().for_each(|(name, value)| form.set(name, value.clone()));
        let names: Vec<_> = form
            .controls
            .iter()
            .map(|control| control.name.as_str())
            .filter(|name| !name.is_empty())
            .collect();
        let note = format!(
            "The form for {} gets {}. Its fields are {}.",
            shown(action),
            roles.join(", "),
            names.join(", ")
        );
        self.navigator.trace.note(note);
        if self.findings.form_page.is_none() {
            self.findings.form_page = Some(page.url.clone());
            self.findings.action = Some(action.clone());
        }
        if form.has_handler {
            self.findings.doubt = Some(LoginError::StillRefusedWithScript(place));
        }
        self.submission(page, &form)
    }

    /// The form's page and its action must both be fit for the credentials.
    fn guard(&self, page: &Url, action: &Url) -> Result<(), LoginError> {
        let is_unfit =
            |url: &&Url| !self.navigator.may_have_credentials(url) || is_downgrade(page, url);
        match [page, action].into_iter().find(is_unfit) {
            Some(url) => Err(LoginError::ForeignOrigin(url.origin().ascii_serialization())),
            None => Ok(()),
        }
    }

    fn submission(&self, page: &LoadedPage, form: &Form) -> Result<Submission, LoginError> {
        let mut action = form.action.clone().ok_or(LoginError::BadUrl)?;
        let entries = form.entries();
        if !form.is_post {
            action.set_query(Some(&urlencoded(&entries)));
        }
        let mut submission = self
            .navigator
            .request_to(&action, if form.is_post { Method::POST } else { Method::GET })?;
        if form.is_post && form.is_multipart {
            let boundary = format!("{:.32}", crate::tls::secret().map_err(|_| StoreError::Cipher)?);
            submission.set_body(
                Some(&format!("multipart/form-data; boundary={boundary}")),
                multipart(&entries, &boundary),
            );
        } else if form.is_post {
            submission.set_body(Some(URLENCODED), urlencoded(&entries).into());
        }
        submission.refer(&page.url);
        Ok(submission)
    }
}
