//! Finding the login in a recording.

use http::header::{CONTENT_TYPE, COOKIE, SET_COOKIE};

use super::credentials::{PasswordPlace, TypedCredentials, is_code};
use super::fields::{FieldPlace, RequestField, fields_of};
use super::opaque::{is_opaque, names_token};
use crate::agent::page::{is_about_login, is_about_password};
use crate::formats::{Recorded, Resource, header_text};

/// A recording, with the place of its login.
pub(super) struct RecordedLogin<'a> {
    pub recording: &'a [Recorded],
    pub credentials: &'a TypedCredentials,
    /// The fields of each request.
    pub fields: Vec<Vec<RequestField>>,
    /// The index of the request that sent the password, in whatever form. All earlier requests had
    /// no session. This is `None` if the browser did not log in while it recorded.
    pub start: Option<usize>,
    /// True for a HAR with no cookies at all. Browsers strip them unless they are told not to.
    pub may_hide_cookies: bool,
}

/// Where a recording comes from.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Recorder {
    OurBrowser,
    /// A HAR file, which may have been stripped of its cookies, and whose session may be over.
    File,
}

/// Why a recording gives no steps. A message names a value's place, and never the value.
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
    /// Takes each request of `recording` apart, and finds the one that logged in.
    pub(super) fn find(
        recording: &'a [Recorded],
        credentials: &'a TypedCredentials,
        recorder: Recorder,
    ) -> Self {
        let fields = recording.iter().map(|recorded| fields_of(&recorded.request)).collect();
        let shows_cookies = recording.iter().any(|Recorded { request, response }| {
            request.headers.contains_key(COOKIE) || response.headers.contains_key(SET_COOKIE)
        });
        let may_hide_cookies = recorder == Recorder::File && !shows_cookies;
        let mut login = Self { recording, credentials, fields, start: None, may_hide_cookies };
        login.start = login.find_start();
        login
    }

    /// Finds the request that logged in. The surest sign is tried first.
    fn find_start(&self) -> Option<usize> {
        if let Some(index) = self.accepted().find(|&index| self.carriage(index).is_some()) {
            return Some(index);
        }
        if let Some(index) = self.accepted().find(|&index| self.password_field(index).is_some()) {
            return Some(index);
        }
        if let Some(index) = self.accepted().rfind(|&index| self.sends_user(index)) {
            return Some(index);
        }
        self.accepted().find(|&index| self.is_named_login(index))
    }

    /// Returns the part of the recording before the password was sent. That is empty if the
    /// recording has no login.
    pub(super) fn before_password(&self) -> &'a [Recorded] {
        &self.recording[..self.start.unwrap_or(0)]
    }

    /// Returns the requests that send the name, the password or a one-time code. Every login needs
    /// these, whatever else their values need.
    pub(super) fn credential_requests(&self) -> Result<Vec<usize>, Untraced> {
        let start = self.start.ok_or(Untraced::NoPassword)?;
        if self.carriage(start).is_none() {
            return Err(self.why_no_password(start));
        }
        let mut requests = vec![start];
        for index in self.accepted() {
            let path = self.recording[index].request.url.path();
            let is_new_path =
                requests.iter().all(|&known| self.recording[known].request.url.path() != path);
            let is_needed = if index < start {
                self.sends_user(index) && is_new_path
            } else {
                let has_password = self.carriage(index) == Some(PasswordPlace::InField);
                index > start && (self.has_code(index) || (has_password && is_new_path))
            };
            if is_needed && self.chain_head(index) == index {
                requests.push(index);
            }
        }
        Ok(requests)
    }

    /// Returns how the request at `index` carries the password, if it does.
    pub(super) fn carriage(&self, index: usize) -> Option<PasswordPlace> {
        self.credentials.carriage_in(&self.recording[index].request)
    }

    /// True if the request at `index` was sent after the password.
    pub(super) fn is_in_session(&self, index: usize) -> bool {
        self.start.is_none_or(|start| index > start)
    }

    /// Returns the first request of the chain of redirects that led to the request at `index`. A
    /// step follows redirects by itself, so only that first request becomes one.
    pub(super) fn chain_head(&self, index: usize) -> usize {
        let mut head = index;
        while let Some(earlier) = self.redirected_from(head) {
            head = earlier;
        }
        head
    }

    /// Returns the request whose response redirected to the request at `index`.
    fn redirected_from(&self, index: usize) -> Option<usize> {
        /// How many requests may come between a redirect and the request that follows it.
        const MAX_GAP: usize = 20;
        let url = &self.recording[index].request.url;
        (index.saturating_sub(MAX_GAP)..index)
            .rfind(|&earlier| self.recording[earlier].redirect().as_ref() == Some(url))
    }

    /// Explains why the value at `place` in the request at `index` has no source.
    pub(super) fn untraced(&self, index: usize, place: &FieldPlace) -> Untraced {
        for earlier in self.start.unwrap_or(index)..index {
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
        Untraced::Value { field: place.to_string(), request: self.describe(index) }
    }

    /// Returns the method and the URL of a request, with nothing that could be a secret.
    pub(super) fn describe(&self, index: usize) -> String {
        let request = &self.recording[index].request;
        format!("{} {}", request.method, self.credentials.shown(&request.url))
    }

    /// Returns the indexes of the pages and calls that were not refused.
    pub(super) fn accepted(&self) -> impl DoubleEndedIterator<Item = usize> {
        (0..self.recording.len()).filter(|&index| {
            let recorded = &self.recording[index];
            recorded.response.status.as_u16() < 400
                && matches!(recorded.resource(), Resource::Document | Resource::Call)
        })
    }

    pub(super) fn has_code(&self, index: usize) -> bool {
        self.fields[index].iter().any(is_code)
    }

    fn sends_user(&self, index: usize) -> bool {
        !self.recording[index].request.method.is_safe()
            && self.fields[index].iter().any(|field| self.credentials.is_user(&field.value))
    }

    fn is_named_login(&self, index: usize) -> bool {
        let request = &self.recording[index].request;
        !request.method.is_safe() && is_about_login(request.url.path())
    }

    /// Returns the field that is named for a password, whether or not we recognise the password in
    /// it.
    fn password_field(&self, index: usize) -> Option<&RequestField> {
        self.fields[index].iter().find(|field| is_about_password(field.place.name()))
    }

    /// Explains why the login's request at `start` lacks the password. If possible, the error names
    /// the value that most likely stands for the password.
    fn why_no_password(&self, start: usize) -> Untraced {
        if self.credentials.password.is_none() {
            return Untraced::NoPassword;
        }
        if let Some(field) = self.password_field(start) {
            if !is_opaque(&field.value) {
                // That is somebody's password as it was typed, but not the one that we were given.
                return Untraced::OtherPassword;
            }
            return self.untraced(start, &field.place);
        }
        // A hash of the password looks random, was not received, and is not named as a token.
        let opaque = self.fields[start].iter().filter(|field| is_opaque(&field.value));
        let suspect = opaque
            .min_by_key(|field| (self.was_received(field, start), names_token(field.place.name())));
        match suspect {
            Some(field) => self.untraced(start, &field.place),
            None => Untraced::NoPassword,
        }
    }

    /// True if the body of a response before the request at `before` held the field's value.
    fn was_received(&self, field: &RequestField, before: usize) -> bool {
        let mut bodies = self.recording[..before].iter().map(|recorded| &recorded.response.body);
        bodies.any(|body| memchr::memmem::find(body, field.value.as_bytes()).is_some())
    }
}
