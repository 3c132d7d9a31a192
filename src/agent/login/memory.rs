//! What this process has learnt from replays, for an account with no page to ask.
//!
//! A request that is refused after a login may have met a wrong password, or may be forbidden
//! whatever the session. Requests of the second kind must not stop the logins that others need.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use http::StatusCode;
use tokio::time::Instant;

use crate::agent::request::OutboundRequest;
use crate::store::JarName;

const REMEMBERED: usize = 64;
/// So many kinds of request may go on being refused with no pause for the account.
const MAX_FORBIDDEN: usize = 3;
const GROWTH: u32 = 4;
const MAX_REST: Duration = Duration::from_hours(1);

#[derive(Default)]
pub(super) struct ReplayMemory {
    hasher: RandomState,
    /// Requests whose answer would show that the session is good, with whether it is awaited.
    telling: VecDeque<(u64, bool)>,
    /// The status of the last refusal that a login cured.
    cured: Option<StatusCode>,
    forbidden: Vec<Forbidden>,
}

/// A request, or a status, that a login did not help.
struct Forbidden {
    key: u64,
    credentials: u8,
    rest: Duration,
    until: Instant,
}

/// One jar's request, as far as it can be told from others.
#[derive(Clone, Copy)]
pub(super) struct Asked<'a> {
    pub jar: &'a JarName,
    pub request: &'a OutboundRequest,
}

impl ReplayMemory {
    /// Whether a login is known not to help, for now.
    pub(super) fn is_forbidden(&self, asked: Asked, status: StatusCode, credentials: u8) -> bool {
        let key = self.forbidden_key(asked, status);
        self.forbidden
            .iter()
            .any(|it| it.key == key && it.credentials == credentials && Instant::now() < it.until)
    }

    pub(super) fn note_cured(&mut self, asked: Asked, status: StatusCode) {
        let key = self.forbidden_key(asked, status);
        self.forbidden.retain(|it| it.key != key);
        self.cured = Some(status);
        self.remember(asked, false);
    }

    /// The replay could not tell whether the login helped. The client's next try may.
    pub(super) fn note_unknown(&mut self, asked: Asked) {
        self.remember(asked, true);
    }

    /// Returns whether the refusal is known to say nothing of the credentials.
    pub(super) fn note_refused(
        &mut self,
        asked: Asked,
        status: StatusCode,
        credentials: u8,
        backoff: Duration,
    ) -> bool {
        self.telling.iter_mut().for_each(|(_, is_awaited)| *is_awaited = true);
        let key = self.forbidden_key(asked, status);
        self.forbidden.retain(|it| it.credentials == credentials);
        let known = self
            .forbidden
            .iter()
            .position(|it| it.key == key)
            .map(|index| self.forbidden.remove(index));
        let rest = match &known {
            // Many requests that were refused together count once.
            Some(known) if Instant::now() < known.until => known.rest,
            Some(known) => known.rest.saturating_mul(GROWTH).min(MAX_REST),
            None => backoff,
        };
        self.forbidden
            .insert(0, Forbidden { key, credentials, rest, until: Instant::now() + rest });
        self.forbidden.truncate(REMEMBERED);
        self.is_other_status(status)
            || (known.is_some_and(|it| it.rest < rest) && self.forbidden.len() <= MAX_FORBIDDEN)
    }

    /// For a request that was not refused: whether that shows a doubted login to have helped.
    pub(super) fn is_proof(&mut self, asked: Asked) -> bool {
        if !self.telling.iter().any(|(_, is_awaited)| *is_awaited) {
            return false;
        }
        let key = self.key(asked);
        self.telling.iter_mut().any(|known| known.0 == key && std::mem::take(&mut known.1))
    }

    fn remember(&mut self, asked: Asked, is_awaited: bool) {
        let key = self.key(asked);
        self.telling.retain(|known| known.0 != key);
        self.telling.push_front((key, is_awaited));
        self.telling.truncate(REMEMBERED);
    }

    /// A wrong password would give the status that a good one cures.
    fn is_other_status(&self, status: StatusCode) -> bool {
        self.cured.is_some_and(|cured| cured != status)
    }

    fn forbidden_key(&self, asked: Asked, status: StatusCode) -> u64 {
        match self.is_other_status(status) {
            true => self.hasher.hash_one((status, asked.request.head.method.is_safe())),
            false => self.key(asked),
        }
    }

    fn key(&self, Asked { jar, request }: Asked) -> u64 {
        self.hasher.hash_one((jar, &request.host, &request.head.method, &request.head.uri))
    }
}
