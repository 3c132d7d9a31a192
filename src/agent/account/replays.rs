//! What replays have shown of an account's requests, where no check can say if a session is good.

use serde::{Deserialize, Serialize};

use super::pause::{GateContext, SecretTag, grown_pause};
use crate::cookie::Timestamp;
use crate::store::millis;

const MAX_CURED: usize = 32;
const MAX_RESTING: usize = 16;

/// A refused request, by short digests that give away nothing of its URL.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct RefusedRequest {
    /// A digest of its method, its URL and the refusal's status.
    pub digest: u32,
    /// The refusal's status.
    pub status: u16,
    /// A digest of its origin, if that is the login's host on another port or scheme.
    pub other_origin: Option<u32>,
}

/// The likely cause of a refusal that came right after a login.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Suspect {
    Secret,
    Request,
    Either,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct ReplayMemory {
    /// The kinds of refusal that a login has cured, newest first.
    cured: Vec<Kind>,
    /// The kinds of refusal that a login did not cure, newest first.
    resting: Vec<Rest>,
}

/// A set of refusals that we expect to behave alike.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Kind {
    Request(u32),
    Status(u16),
    Origin(u32),
}

/// A time in which one kind of refusal causes no login.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Rest {
    kind: Kind,
    secret: SecretTag,
    /// How many rests of this kind came before this one.
    earlier: u32,
    #[serde(with = "millis")]
    until: Timestamp,
}

impl ReplayMemory {
    /// Decides what to suspect, now that `request` has been refused again after a login.
    pub(super) fn blame(
        &self,
        request: RefusedRequest,
        secret: SecretTag,
        is_proven: bool,
    ) -> Suspect {
        let kind = self.kind_of(request);
        match kind {
            // Another port may be another application, which knows nothing of this account.
            Kind::Origin(_) => Suspect::Request,
            _ if !is_proven || self.cured.contains(&kind) => Suspect::Secret,
            // A wrong password would lead to the status that a right one cures.
            Kind::Status(_) => Suspect::Request,
            Kind::Request(_) if self.rest_of(kind, secret).is_some() => Suspect::Request,
            Kind::Request(_) => Suspect::Either,
        }
    }

    /// The end of the latest rest for such a request, if it has had one.
    pub(super) fn rests_until(
        &self,
        request: RefusedRequest,
        secret: SecretTag,
    ) -> Option<Timestamp> {
        self.rest_of(self.kind_of(request), secret).map(|rest| rest.until)
    }

    /// Starts a rest for such a request, longer than its last.
    pub(super) fn rest(
        &mut self,
        request: RefusedRequest,
        secret: SecretTag,
        context: GateContext,
    ) {
        let kind = self.kind_of(request);
        let earlier = self.rest_of(kind, secret).map_or(0, |last| last.earlier.saturating_add(1));
        let until = context.now + grown_pause(context.backoff, earlier);
        self.resting.retain(|rest| (rest.kind, rest.secret) != (kind, secret));
        self.resting.insert(0, Rest { kind, secret, earlier, until });
        self.resting.truncate(MAX_RESTING);
    }

    pub(super) fn note_cured(&mut self, request: RefusedRequest) {
        let kinds = [Kind::Request(request.digest), Kind::Status(request.status)];
        for kind in kinds.into_iter().chain(request.other_origin.map(Kind::Origin)) {
            self.resting.retain(|rest| rest.kind != kind);
            self.cured.retain(|known| *known != kind);
            self.cured.insert(0, kind);
        }
        self.cured.truncate(MAX_CURED);
    }

    /// The widest kind that `request` belongs to and that no login has ever cured.
    fn kind_of(&self, request: RefusedRequest) -> Kind {
        if let Some(origin) = request.other_origin
            && !self.cured.contains(&Kind::Origin(origin))
        {
            return Kind::Origin(origin);
        }
        let status = Kind::Status(request.status);
        if !self.cured.is_empty() && !self.cured.contains(&status) {
            return status;
        }
        Kind::Request(request.digest)
    }

    fn rest_of(&self, kind: Kind, secret: SecretTag) -> Option<&Rest> {
        self.resting.iter().find(|rest| rest.kind == kind && rest.secret == secret)
    }
}
