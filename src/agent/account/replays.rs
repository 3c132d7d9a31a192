//! What replays have shown of an account's requests, where no check can say if a session is good.

use serde::{Deserialize, Serialize};

use super::pause::{GateContext, SecretTag, grown_pause};
use crate::cookie::Timestamp;
use crate::store::millis;

/// How many kinds of refusal are remembered as cured.
const MAX_CURED: usize = 32;
const MAX_COOLDOWNS: usize = 16;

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
pub(super) enum Blame {
    /// The password may be wrong.
    Secret,
    /// The request is refused whatever the session.
    Request,
    /// Nothing tells the two causes apart yet.
    Either,
}

/// Which refusals a login has cured, and which it has not. It is a stored format.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct ReplayMemory {
    /// The kinds of refusal that a login has cured, newest first.
    cured: Vec<RefusalKind>,
    /// The cooldowns of the kinds of refusal that a login did not cure, newest first.
    resting: Vec<Cooldown>,
}

/// A set of refusals that we expect to behave alike.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum RefusalKind {
    Request(u32),
    Status(u16),
    Origin(u32),
}

/// A time in which one kind of refusal causes no login.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Cooldown {
    kind: RefusalKind,
    secret: SecretTag,
    /// How many cooldowns of this kind came before this one.
    earlier: u32,
    #[serde(with = "millis")]
    until: Timestamp,
}

impl ReplayMemory {
    /// Decides what to suspect, now that `request` has been refused again after a login.
    /// `is_proven` is true if `secret` has worked before.
    pub(super) fn blame(
        &self,
        request: RefusedRequest,
        secret: SecretTag,
        is_proven: bool,
    ) -> Blame {
        let kind = self.kind_of(request);
        match kind {
            // Another port may be another application, which knows nothing of this account.
            RefusalKind::Origin(_) => Blame::Request,
            _ if !is_proven || self.cured.contains(&kind) => Blame::Secret,
            // A wrong password would lead to the status that a right one cures.
            RefusalKind::Status(_) => Blame::Request,
            RefusalKind::Request(_) if self.cooldown_of(kind, secret).is_some() => Blame::Request,
            RefusalKind::Request(_) => Blame::Either,
        }
    }

    /// Returns the end of the latest cooldown for such a request, if it has had one.
    pub(super) fn cooldown_until(
        &self,
        request: RefusedRequest,
        secret: SecretTag,
    ) -> Option<Timestamp> {
        self.cooldown_of(self.kind_of(request), secret).map(|cooldown| cooldown.until)
    }

    /// Starts a cooldown for such a request, longer than its last.
    pub(super) fn start_cooldown(
        &mut self,
        request: RefusedRequest,
        secret: SecretTag,
        context: GateContext,
    ) {
        let kind = self.kind_of(request);
        let earlier =
            self.cooldown_of(kind, secret).map_or(0, |last| last.earlier.saturating_add(1));
        let until = context.now + grown_pause(context.backoff, earlier);
        self.resting.retain(|cooldown| (cooldown.kind, cooldown.secret) != (kind, secret));
        self.resting.insert(0, Cooldown { kind, secret, earlier, until });
        self.resting.truncate(MAX_COOLDOWNS);
    }

    /// Records that a login has cured the refusal of `request`, and ends the cooldowns of its
    /// kinds.
    pub(super) fn note_cured(&mut self, request: RefusedRequest) {
        let mut kinds =
            vec![RefusalKind::Request(request.digest), RefusalKind::Status(request.status)];
        if let Some(origin) = request.other_origin {
            kinds.push(RefusalKind::Origin(origin));
        }
        for kind in kinds {
            self.resting.retain(|cooldown| cooldown.kind != kind);
            self.cured.retain(|known| *known != kind);
            self.cured.insert(0, kind);
        }
        self.cured.truncate(MAX_CURED);
    }

    /// Returns the widest kind that `request` belongs to and that no login has ever cured.
    fn kind_of(&self, request: RefusedRequest) -> RefusalKind {
        if let Some(origin) = request.other_origin
            && !self.cured.contains(&RefusalKind::Origin(origin))
        {
            return RefusalKind::Origin(origin);
        }
        let status = RefusalKind::Status(request.status);
        if !self.cured.is_empty() && !self.cured.contains(&status) {
            return status;
        }
        RefusalKind::Request(request.digest)
    }

    fn cooldown_of(&self, kind: RefusalKind, secret: SecretTag) -> Option<&Cooldown> {
        self.resting.iter().find(|cooldown| cooldown.kind == kind && cooldown.secret == secret)
    }
}
