//! Which of a browser's requests may go once we have typed the password. Nothing here does I/O.
//!
//! The page's scripts can read what we type, and may hash it before they send it. So from then on,
//! any request may have the password in it.

use bytes::Bytes;
use http::StatusCode;
use url::Url;

use crate::agent::attempt::Availability;
use crate::agent::learn::{PasswordPlace, TypedCredentials};
use crate::agent::login::outcome::SecretFate;
use crate::formats::{RecordedRequest, Resource};

/// A login sends its password to no more paths than this, as to look at it first and then to use it.
const MAX_PATHS: usize = 2;

/// Follows the password through a browser's requests, so that the page cannot try it twice.
#[derive(Default)]
pub(super) struct PasswordWatch {
    /// The credentials, or `None` until the password has been typed.
    typed: Option<TypedCredentials>,
    /// The URLs that were requested before the password was typed.
    earlier_urls: Vec<Url>,
    /// The requests since the last typing that had the password, or may have.
    tries: Vec<PasswordRequest>,
    pub fate: SecretFate,
    /// How the origin dealt with the request that decided the fate.
    pub availability: Availability,
}

/// What a request has of the password.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum PasswordContent {
    Nothing,
    /// The request is a call or a page, and none has shown the password yet. So it may have it as a
    /// hash.
    PerhapsPassword,
    Password(PasswordPlace),
}

/// Why a browser's request is not sent.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum BlockReason {
    /// The request's host must not get the password.
    ForeignHost,
    /// The request would be a second try of a password that may be wrong.
    Repeat,
}

/// A request that had the password, or may have.
struct PasswordRequest {
    content: PasswordContent,
    path: String,
    body: Bytes,
    is_safe: bool,
    was_refused: bool,
}

impl PasswordContent {
    /// True if the password itself can be seen in the request.
    fn shows_password(self) -> bool {
        matches!(self, Self::Password(_))
    }
}

impl PasswordWatch {
    /// Records that the password or a code is about to be typed. Earlier tries are forgotten, since
    /// a form that asks again, with a field for a code, may have the password again.
    pub(super) fn note_typed(&mut self, credentials: &TypedCredentials) {
        let typed = self.typed.get_or_insert_with(|| credentials.clone());
        for url in self.earlier_urls.drain(..) {
            typed.note_public_address(url.as_str());
        }
        self.tries.clear();
        // Some sites ask for the code with a 401.
        if self.fate == SecretFate::Refused {
            self.fate = SecretFate::Sent;
        }
    }

    /// Returns the typed credentials, with what the requests before them have shown.
    pub(super) fn typed(&self) -> Option<&TypedCredentials> {
        self.typed.as_ref()
    }

    /// Returns what `request` has of the password.
    pub(super) fn content_of(
        &self,
        request: &RecordedRequest,
        resource: Resource,
    ) -> PasswordContent {
        let Some(credentials) = &self.typed else { return PasswordContent::Nothing };
        if matches!(resource, Resource::Script | Resource::Decoration) && request.method.is_safe() {
            return PasswordContent::Nothing;
        }
        match credentials.carriage_in(request) {
            Some(carriage) => PasswordContent::Password(carriage),
            None if self.has_seen_password() => PasswordContent::Nothing,
            None => PasswordContent::PerhapsPassword,
        }
    }

    /// Judges a request to a host that must not get the password. It may still have the page's scripts.
    pub(super) fn admit_foreign(
        &self,
        request: &RecordedRequest,
        resource: Resource,
    ) -> Result<(), BlockReason> {
        let Some(credentials) = &self.typed else { return Ok(()) };
        if resource == Resource::Script && !credentials.may_be_in(request) {
            Ok(())
        } else {
            Err(BlockReason::ForeignHost)
        }
    }

    /// Judges a request to a host that may get the password, and counts it as sent. Those that show
    /// the password must come one at a time, each after the response to the last.
    pub(super) fn admit(
        &mut self,
        request: &RecordedRequest,
        content: PasswordContent,
    ) -> Result<(), BlockReason> {
        if self.typed.is_none() {
            self.earlier_urls.push(request.url.clone());
        }
        if content == PasswordContent::Nothing {
            return Ok(());
        }
        if self.is_repeat(request, content) {
            return Err(BlockReason::Repeat);
        }
        // The first request that shows the password overrules those that only may have had it.
        let is_first_sight = content.shows_password() && !self.has_seen_password();
        if self.fate == SecretFate::NotSent || is_first_sight {
            self.fate = SecretFate::Unanswered;
            self.availability = Availability::NO_RESPONSE;
        }
        self.tries.push(PasswordRequest {
            content,
            path: request.url.path().into(),
            body: request.body.clone(),
            is_safe: request.method.is_safe(),
            was_refused: false,
        });
        Ok(())
    }

    /// True if `request` would try the password a second time.
    fn is_repeat(&self, request: &RecordedRequest, content: PasswordContent) -> bool {
        let path = request.url.path();
        let mut with_password = self.tries.iter().filter(|sent| sent.content.shows_password());
        match content {
            PasswordContent::Nothing => false,
            // Some applications put the password into every call, which is fine until one is
            // refused.
            PasswordContent::Password(PasswordPlace::InHeader) => {
                with_password.any(|sent| sent.was_refused)
            }
            PasswordContent::Password(PasswordPlace::InField) => {
                with_password.clone().count() >= MAX_PATHS
                    || with_password.any(|sent| sent.was_refused || sent.path == path)
            }
            PasswordContent::PerhapsPassword => {
                let mut to_same_path = self.tries.iter().filter(|sent| sent.path == path);
                to_same_path.any(|sent| {
                    let is_same_write = !sent.is_safe && sent.body == request.body;
                    sent.was_refused || is_same_write
                })
            }
        }
    }

    /// Records what the response to an admitted request says of the password.
    pub(super) fn note_response(
        &mut self,
        request: &RecordedRequest,
        content: PasswordContent,
        status: StatusCode,
        availability: Availability,
    ) {
        let is_denied = match status.as_u16() {
            401 | 403 => true,
            // Many APIs take a wrong password for invalid input.
            400 | 422 => content == PasswordContent::Password(PasswordPlace::InField),
            _ => false,
        };
        let has_seen_password = self.has_seen_password();
        let path = request.url.path();
        let own = self.tries.iter_mut().rfind(|sent| sent.content == content && sent.path == path);
        // A request that had nothing of the password was never counted.
        let Some(own) = own else { return };
        own.was_refused = match content {
            // A call that any session would fail says nothing of the password in its header.
            PasswordContent::Password(PasswordPlace::InHeader) => is_denied,
            _ => status.as_u16() >= 400,
        };
        // Another request has shown the password, so this one did not have it.
        if content == PasswordContent::PerhapsPassword && has_seen_password {
            return;
        }
        // Once the origin has judged the password, its later troubles change nothing. A hash may be
        // in any write, though, as in the one after a challenge.
        let may_have_hash = !has_seen_password && !own.is_safe && self.fate == SecretFate::Sent;
        if is_denied {
            self.fate = SecretFate::Refused;
            self.availability = availability;
        } else if self.fate == SecretFate::Unanswered || may_have_hash {
            self.fate =
                if availability.is_outage { SecretFate::Unanswered } else { SecretFate::Sent };
            self.availability = availability;
        }
    }

    /// Returns `url` for people, with nothing that could be the password or a token.
    pub(super) fn shown(&self, url: &Url) -> String {
        self.typed.clone().unwrap_or_default().shown(url)
    }

    /// True if a request since the last typing has shown the password itself.
    fn has_seen_password(&self) -> bool {
        self.tries.iter().any(|sent| sent.content.shows_password())
    }
}

#[cfg(test)]
mod tests {
    use http::{HeaderMap, Method};

    use super::*;
    use crate::cookie::Timestamp;

    const PASSWORD: &str = "correct horse";

    fn watch() -> PasswordWatch {
        let mut watch = PasswordWatch::default();
        watch.note_typed(&TypedCredentials {
            password: Some(PASSWORD.into()),
            ..TypedCredentials::default()
        });
        watch
    }

    fn request(target: &str, body: &str) -> RecordedRequest {
        RecordedRequest {
            time: Timestamp::EARLIEST,
            method: if body.is_empty() { Method::GET } else { Method::POST },
            url: format!("http://a.test{target}").parse().unwrap(),
            headers: HeaderMap::new(),
            body: body.to_owned().into(),
        }
    }

    fn send(
        watch: &mut PasswordWatch,
        request: &RecordedRequest,
        status: u16,
    ) -> Result<(), BlockReason> {
        let content = watch.content_of(request, Resource::Call);
        watch.admit(request, content)?;
        let status = StatusCode::from_u16(status).unwrap();
        let availability = Availability::of(status, &HeaderMap::new(), Timestamp::EARLIEST);
        watch.note_response(request, content, status, availability);
        Ok(())
    }

    #[test]
    fn a_page_cannot_send_the_password_again_whatever_the_response() {
        for (status, fate) in [
            (200, SecretFate::Sent),
            (401, SecretFate::Refused),
            (422, SecretFate::Refused),
            (503, SecretFate::Unanswered),
        ] {
            let mut watch = watch();
            let login = request("/login", r#"{"password": "correct horse"}"#);
            assert_eq!(send(&mut watch, &login, status), Ok(()));
            assert_eq!(send(&mut watch, &login, status), Err(BlockReason::Repeat), "{status}");
            assert_eq!(send(&mut watch, &request("/other", "a=1"), 500), Ok(()));
            assert_eq!(watch.fate, fate);
        }
    }

    #[test]
    fn a_password_in_every_call_goes_on_until_one_is_refused() {
        let mut watch = watch();
        let mut call = request("/api", "");
        call.headers.insert("authorization", "Basic Y29ycmVjdCBob3JzZQ==".parse().unwrap());
        for status in [200, 404, 401] {
            assert_eq!(send(&mut watch, &call, status), Ok(()), "{status}");
        }
        assert_eq!(send(&mut watch, &call, 401), Err(BlockReason::Repeat));
    }

    #[test]
    fn a_short_or_percent_encoded_password_in_a_header_is_refused_once() {
        for (password, header) in [("hunter22", "alice:hunter22"), ("p@ss word", "p%40ss%20word")] {
            let mut watch = PasswordWatch::default();
            watch.note_typed(&TypedCredentials {
                password: Some(password.into()),
                ..Default::default()
            });
            for (path, expected) in [("/first", Ok(())), ("/second", Err(BlockReason::Repeat))] {
                let mut call = request(path, "");
                call.headers.insert("x-auth", header.parse().unwrap());
                assert_eq!(send(&mut watch, &call, 401), expected, "{header}");
            }
        }
    }

    #[test]
    fn a_word_of_an_earlier_url_is_not_the_password_in_a_later_one() {
        let mut watch = PasswordWatch::default();
        assert_eq!(send(&mut watch, &request("/warehouse/", ""), 200), Ok(()));
        watch.note_typed(&TypedCredentials {
            password: Some("warehouse".into()),
            ..Default::default()
        });
        for path in ["/warehouse/a", "/warehouse/b", "/warehouse/c"] {
            assert_eq!(send(&mut watch, &request(path, ""), 200), Ok(()), "{path}");
        }
        let login = request("/warehouse/in", r#"{"password": "warehouse"}"#);
        assert_eq!(
            watch.content_of(&login, Resource::Call),
            PasswordContent::Password(PasswordPlace::InField)
        );
    }

    #[test]
    fn a_hash_that_was_refused_is_not_tried_again_with_a_new_nonce() {
        let mut watch = watch();
        assert_eq!(send(&mut watch, &request("/rpc", "challenge"), 200), Ok(()));
        assert_eq!(send(&mut watch, &request("/rpc", "hash=1"), 403), Ok(()));
        assert_eq!(send(&mut watch, &request("/rpc", "hash=2"), 403), Err(BlockReason::Repeat));
        assert_eq!(watch.fate, SecretFate::Refused);
    }

    #[test]
    fn another_host_gets_only_requests_for_scripts_once_the_password_is_typed() {
        let beacon = request("/pixel?h=5f4dcc3b", "");
        assert_eq!(PasswordWatch::default().admit_foreign(&beacon, Resource::Call), Ok(()));
        for (target, resource, expected) in [
            ("/app.js", Resource::Script, Ok(())),
            ("/app.js?p=correct%2520horse", Resource::Script, Err(BlockReason::ForeignHost)),
            ("/pixel?h=5f4dcc3b", Resource::Decoration, Err(BlockReason::ForeignHost)),
            ("/", Resource::Document, Err(BlockReason::ForeignHost)),
        ] {
            assert_eq!(watch().admit_foreign(&request(target, ""), resource), expected, "{target}");
        }
    }
}
