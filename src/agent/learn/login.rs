//! Finding the login in a recording.

use http::header::{CONTENT_TYPE, COOKIE, SET_COOKIE};

use super::credentials::{Carriage, Credentials, is_code};
use super::fields::{Field, Place, fields_of};
use super::opaque::{is_opaque, names_token};
use crate::agent::page::{is_about_login, is_about_password};
use crate::formats::{Recorded, Resource, header_text};

/// A recording, with the place of its login.
pub(super) struct RecordedLogin<'a> {
    pub recording: &'a [Recorded],
    pub credentials: &'a Credentials,
    /// The fields of each request.
    pub fields: Vec<Vec<Field>>,
    /// The index of the request that sent the password, in whatever form. All before it was sent with
    /// no session. It is `None` if the browser did not log in while it recorded.
    pub start: Option<usize>,
    /// True for a HAR with no cookies at all. Browsers strip them unless they are told not to.
    pub may_hide_cookies: bool,
}

/// Where a recording comes from.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Recorder {
    OurBrowser,
    /// It may have been stripped of its cookies, and its session may be over.
    File,
}

/// Why a recording gives no steps. It names a value's place, and never the value.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Untraced {
    #[error("the recording has no request that carries the password")]
    NoPassword,
    #[error("the recording has another password than the one that was given")]
    OtherPassword,
    /// Chromium's developer tools drop a response's body when the page goes on to the next.
    #[error("the recording lacks the body of the response to {0}")]
    MissingBody(String),
    #[error("{field} of {request} could not be traced, so the page's script must compute it")]
    Value { field: String, request: String },
    #[error("{0} has a one-time code, and the account has no key for those")]
    Code(String),
    #[error("the login needs the response to {0}, which may be a write of the application's own")]
    OwnWrite(String),
    #[error("they would have the password in their text")]
    PasswordInText,
    #[error("it would take more than {0} steps")]
    TooManySteps(usize),
}

impl<'a> RecordedLogin<'a> {
    pub(super) fn find(
        recording: &'a [Recorded],
        credentials: &'a Credentials,
        recorder: Recorder,
    ) -> Self {
        let fields = recording.iter().map(|it| fields_of(&it.request)).collect();
        let shows_cookies = recording.iter().any(|Recorded { request, response }| {
            request.headers.contains_key(COOKIE) || response.headers.contains_key(SET_COOKIE)
        });
        let may_hide_cookies = recorder == Recorder::File && !shows_cookies;
        let mut login = Self { recording, credentials, fields, start: None, may_hide_cookies };
        let mut accepted = login.accepted();
        let start = (accepted.clone().find(|&at| login.carriage(at).is_some()))
            .or_else(|| accepted.clone().find(|&at| login.hidden_password(at).is_some()))
            .or_else(|| accepted.clone().rfind(|&at| login.sends_user(at)))
            .or_else(|| accepted.find(|&at| login.is_named_login(at)));
        drop(accepted);
        login.start = start;
        login
    }

    /// The requests that a login is made of, whatever their values need: those with the name, the
    /// password or a code.
    pub(super) fn credential_requests(&self) -> Result<Vec<usize>, Untraced> {
        let start = self.start.ok_or(Untraced::NoPassword)?;
        if self.carriage(start).is_none() {
            return Err(self.why_no_password(start));
        }
        let mut requests = vec![start];
        for at in self.accepted() {
            let path = self.recording[at].request.url.path();
            let is_new_path =
                requests.iter().all(|&it| self.recording[it].request.url.path() != path);
            let is_needed = if at < start {
                self.sends_user(at) && is_new_path
            } else {
                let has_password = self.carriage(at) == Some(Carriage::InField);
                at > start && (self.has_code(at) || (has_password && is_new_path))
            };
            if is_needed && self.chain_head(at) == at {
                requests.push(at);
            }
        }
        Ok(requests)
    }

    pub(super) fn carriage(&self, at: usize) -> Option<Carriage> {
        self.credentials.carriage_in(&self.recording[at].request)
    }

    /// Whether the request at `at` was sent after the password.
    pub(super) fn is_in_session(&self, at: usize) -> bool {
        self.start.is_none_or(|start| at > start)
    }

    /// The request whose redirects led to the one at `at`. A step follows those by itself.
    pub(super) fn chain_head(&self, at: usize) -> usize {
        /// Other requests may come between a redirect and the request that follows it.
        const MAX_GAP: usize = 20;
        let mut head = at;
        while let Some(earlier) = (head.saturating_sub(MAX_GAP)..head).rfind(|&earlier| {
            self.recording[earlier].redirect().as_ref() == Some(&self.recording[head].request.url)
        }) {
            head = earlier;
        }
        head
    }

    /// Why the value at `place` in the request `at` has no source.
    pub(super) fn untraced(&self, at: usize, place: &Place) -> Untraced {
        for earlier in self.start.unwrap_or(at)..at {
            let Recorded { request, response } = &self.recording[earlier];
            let is_json = header_text(&response.headers, &CONTENT_TYPE).contains("json");
            if is_json
                && response.status == 200
                && response.body.is_empty()
                && !request.method.is_safe()
            {
                return Untraced::MissingBody(self.describe(earlier));
            }
        }
        Untraced::Value { field: place.to_string(), request: self.describe(at) }
    }

    /// The method and the URL of a request, with nothing that could be a secret.
    pub(super) fn describe(&self, at: usize) -> String {
        let request = &self.recording[at].request;
        format!("{} {}", request.method, self.credentials.shown(&request.url))
    }

    /// The indexes of the pages and calls that were not refused.
    pub(super) fn accepted(&self) -> impl DoubleEndedIterator<Item = usize> + Clone {
        (0..self.recording.len()).filter(|&at| {
            let recorded = &self.recording[at];
            recorded.response.status.as_u16() < 400
                && matches!(recorded.resource(), Resource::Document | Resource::Call)
        })
    }

    pub(super) fn has_code(&self, at: usize) -> bool {
        self.fields[at].iter().any(is_code)
    }

    fn sends_user(&self, at: usize) -> bool {
        !self.recording[at].request.method.is_safe()
            && self.fields[at].iter().any(|field| self.credentials.is_user(&field.value))
    }

    fn is_named_login(&self, at: usize) -> bool {
        let request = &self.recording[at].request;
        !request.method.is_safe() && is_about_login(request.url.path())
    }

    /// The field that is named for a password, though the password is not in it as we know it.
    fn hidden_password(&self, at: usize) -> Option<&Field> {
        self.fields[at].iter().find(|field| is_about_password(field.place.name()))
    }

    /// Names the value that most likely stands for the password.
    fn why_no_password(&self, start: usize) -> Untraced {
        let opaque = self.fields[start].iter().filter(|field| is_opaque(&field.value));
        let suspect = match self.hidden_password(start) {
            // That is somebody's password as it was typed, but not the one that we were given.
            Some(field) if !is_opaque(&field.value) && self.credentials.password.is_some() => {
                return Untraced::OtherPassword;
            }
            Some(field) => Some(field),
            None => {
                opaque.min_by_key(|it| (self.was_received(it, start), names_token(it.place.name())))
            }
        };
        match suspect {
            Some(field) if self.credentials.password.is_some() => {
                self.untraced(start, &field.place)
            }
            _ => Untraced::NoPassword,
        }
    }

    fn was_received(&self, field: &Field, before: usize) -> bool {
        let mut bodies = self.recording[..before].iter().map(|it| &it.response.body);
        bodies.any(|body| memchr::memmem::find(body, field.value.as_bytes()).is_some())
    }
}
