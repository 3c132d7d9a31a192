//! The I/O around an account's gate: its note in the store, waiting for it, and a login's lease.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use super::gate::{
    Gate, GateBusy, GateLogin, Judgement, LEASE, LastLogin, LeaseRenewal, LoginAdmission,
    LoginCause, LoginOutcome, ReplayVerdict, SLOW_REPLAY,
};
use super::identity::Identity;
use super::lasting::{LastingValue, UnsavedValues};
use super::note::{GateNote, LegacyNote};
use super::pause::GateContext;
use crate::agent::shared::SharedWhileUsed;
use crate::cookie::Timestamp;
use crate::rules::{Account, LoginRule, SiteRule};
use crate::store::{JarName, LoginId, Store, StoreError};

/// How often the store is asked whether another process's login has ended.
const POLL_EVERY: Duration = Duration::from_millis(50);
/// A lease survives the loss of a few renewals.
const RENEW_EVERY: Duration = Duration::from_secs(LEASE.as_secs() / 5);

/// The gates of all accounts, as this process reaches them.
pub(crate) struct Gates {
    store: Arc<Store>,
    queues: SharedWhileUsed<String, GateQueue>,
    unsaved: UnsavedValues,
    /// When `serve` started or last got SIGHUP.
    started: parking_lot::Mutex<Option<Timestamp>>,
}

/// One account's gate in the store. Each method gives the gate one event, and waits if it must.
pub(crate) struct GateKeeper<'a> {
    store: &'a Store,
    unsaved: &'a UnsavedValues,
    identity: Identity,
    /// The key under which version 0.2.0 kept this account's note.
    legacy_key: String,
    backoff: Duration,
    min_interval: Duration,
    started: Option<Timestamp>,
    queue: Arc<GateQueue>,
}

/// The requests of this process that wait at one gate. Only the first of them watches the store.
#[derive(Default)]
struct GateQueue {
    first_in_line: tokio::sync::Mutex<FirstInLine>,
    /// Wakes the first in line when a login of this process gives the gate back.
    released: Notify,
}

/// What the first request in a queue has learnt. The next one takes it over.
#[derive(Default)]
struct FirstInLine {
    /// The gate's last reply, by which a holder's silence is measured.
    busy: Option<GateBusy>,
    /// The store's last failure, with its time. All who were waiting by then share it.
    failure: Option<(Instant, StoreError)>,
}

/// An account's last login and its pause, for people.
pub(crate) struct AccountStatus {
    pub last: Option<LastLogin>,
    /// How many logins in a row have failed, or have stayed unproven.
    pub failures: u32,
    pub paused_until: Option<Timestamp>,
}

/// The error when another process took our login for dead, and may be running its own.
pub(crate) struct LeaseLost;

impl Gates {
    pub(crate) fn new(store: Arc<Store>) -> Self {
        Self {
            store,
            queues: SharedWhileUsed::new(),
            unsaved: UnsavedValues::default(),
            started: None.into(),
        }
    }

    /// Allows each paused account one early try, since an operator may just have mended its login.
    pub(crate) fn note_start(&self) {
        *self.started.lock() = Some(SystemTime::now().into());
    }

    /// Returns when `serve` started or last got SIGHUP.
    pub(crate) fn started(&self) -> Option<Timestamp> {
        *self.started.lock()
    }

    /// Drops the lasting values that the store has failed to take.
    pub(crate) fn forget_unsaved_values(&self) {
        self.unsaved.clear();
    }

    /// Returns the gate of `account`. Rules that name the same site and user get the same gate.
    pub(crate) async fn of(
        &self,
        site: &SiteRule,
        rule: &LoginRule,
        account: &Account,
    ) -> GateKeeper<'_> {
        let identity = Identity::of(site, rule, account).await;
        GateKeeper {
            store: &self.store,
            unsaved: &self.unsaved,
            queue: self.queues.get(identity.key.clone()),
            identity,
            legacy_key: format!("login:{}", account.name),
            backoff: rule.backoff,
            min_interval: rule.min_interval,
            started: self.started(),
        }
    }
}

impl<'a> GateKeeper<'a> {
    /// Returns the account's lasting value `name`, which is `first_value` until a login has
    /// captured another.
    pub(crate) fn lasting_value(&self, name: &str, first_value: String) -> LastingValue<'a> {
        LastingValue::new(self.store, self.unsaved, self.lasting_key(), name, first_value)
    }

    /// Encrypts the lasting values that were stored before the store had a key.
    pub(crate) async fn encrypt_lasting_values(&self) -> Result<(), StoreError> {
        self.store.encrypt_lasting_values(&self.lasting_key()).await
    }

    /// Asks whether a login may start, and waits while another one holds the gate.
    pub(crate) async fn ask(
        &self,
        id: LoginId,
        jar: &JarName,
        cause: LoginCause,
    ) -> Result<LoginAdmission, StoreError> {
        let login = GateLogin { id, jar: jar.as_str().into(), secret: self.identity.secret, cause };
        let admission =
            self.wait_in_line(|gate, busy, context| gate.ask(&login, busy, context)).await?;
        tracing::debug!(%jar, ?admission, "the gate has decided on a login");
        Ok(admission)
    }

    /// Asks whether a request may carry the account's password for a Basic or Digest challenge.
    pub(crate) async fn allows_password(&self) -> Result<bool, StoreError> {
        let secret = self.identity.secret;
        // The gate is nearly always free, and then requests need not queue.
        match self.change(|gate, context| gate.allows_secret(secret, None, context)).await? {
            Ok(is_allowed) => Ok(is_allowed),
            Err(GateBusy { .. }) => {
                self.wait_in_line(|gate, busy, context| gate.allows_secret(secret, busy, context))
                    .await
            }
        }
    }

    /// True if no login holds the gate now.
    pub(crate) async fn is_free(&self) -> Result<bool, StoreError> {
        self.change(|gate, context| gate.wait_for_holder(None, context).is_ok()).await
    }

    /// Waits until no login holds the gate.
    pub(crate) async fn wait_until_free(&self) -> Result<(), StoreError> {
        self.wait_in_line(Gate::wait_for_holder).await
    }

    /// Runs `work` while renewing the lease of the login `id`. It is cut short if the lease is lost.
    pub(crate) async fn hold<T>(
        &self,
        id: LoginId,
        work: impl Future<Output = T>,
    ) -> Result<T, LeaseLost> {
        let renew_until_lost = async {
            loop {
                sleep(RENEW_EVERY).await;
                match self.change(|gate, context| gate.renew_lease(id, context.now)).await {
                    Ok(LeaseRenewal::Renewed) => {}
                    Ok(LeaseRenewal::Lost) => return,
                    Err(error) => tracing::debug!(%error, "cannot renew a login's lease"),
                }
            }
        };
        tokio::select! {
            output = work => Ok(output),
            () = renew_until_lost => Err(LeaseLost),
        }
    }

    /// Records how the login `id` ended, and wakes the requests that wait at the gate.
    pub(crate) async fn finish(
        &self,
        id: LoginId,
        outcome: LoginOutcome,
        error: Option<&str>,
    ) -> Result<(), StoreError> {
        self.change(|gate, context| gate.finish(id, outcome, error, context)).await?;
        self.queue.released.notify_waiters();
        Ok(())
    }

    /// Waits for the replay that is to prove the login `id`, and tells the gate if it is slow.
    pub(crate) async fn await_replay<T>(&self, id: LoginId, replay: impl Future<Output = T>) -> T {
        let note_if_slow = async {
            sleep(SLOW_REPLAY).await;
            // If this fails, the others only wait a little longer.
            self.change(|gate, context| gate.note_slow_replay(id, context)).await.ok();
            self.queue.released.notify_waiters();
            std::future::pending().await
        };
        tokio::select! {
            output = replay => output,
            never = note_if_slow => never,
        }
    }

    /// Records what the replay showed of the login `id`, and wakes the requests that wait at the
    /// gate.
    pub(crate) async fn judge(
        &self,
        id: LoginId,
        verdict: ReplayVerdict,
    ) -> Result<Judgement, StoreError> {
        let judgement = self.change(|gate, context| gate.judge(id, verdict, context)).await?;
        self.queue.released.notify_waiters();
        tracing::debug!(?verdict, ?judgement, "a replay has judged a login");
        Ok(judgement)
    }

    pub(crate) async fn status(&self) -> Result<AccountStatus, StoreError> {
        self.change(|gate, context| AccountStatus {
            last: gate.last.clone(),
            failures: gate.failures(),
            paused_until: gate.paused_until(self.identity.secret, context),
        })
        .await
    }

    /// Puts `question` to the gate again and again, until the gate is not busy.
    async fn wait_in_line<T>(
        &self,
        question: impl Fn(&mut Gate, Option<GateBusy>, GateContext) -> Result<T, GateBusy>,
    ) -> Result<T, StoreError> {
        let arrived = Instant::now();
        let mut line = self.queue.first_in_line.lock().await;
        if let Some((failed_at, error)) = &line.failure
            && *failed_at > arrived
        {
            return Err(error.clone());
        }
        loop {
            // This is made before the store is asked, so that a release in between is not missed.
            let released = pin!(self.queue.released.notified());
            let earlier = line.busy;
            match self.change(|gate, context| question(gate, earlier, context)).await {
                Ok(Ok(decision)) => return Ok(decision),
                Ok(Err(busy)) => line.busy = Some(busy),
                Err(error) => {
                    line.failure = Some((Instant::now(), error.clone()));
                    return Err(error);
                }
            }
            timeout(POLL_EVERY, released).await.ok();
        }
    }

    /// Applies `event` to the stored gate, atomically among all processes. The store may run
    /// `event` more than once.
    async fn change<T>(
        &self,
        event: impl Fn(&mut Gate, GateContext) -> T,
    ) -> Result<T, StoreError> {
        loop {
            let apply = |note: &mut GateNote| match note {
                GateNote::Current(gate) => Some(event(gate, self.context())),
                GateNote::Missing => None,
            };
            match self.store.update_note(&self.identity.key, apply).await? {
                Some(output) => return Ok(output),
                None => self.create_note().await?,
            }
        }
    }

    /// Starts the account's note from the one that version 0.2.0 left, if there is one.
    async fn create_note(&self) -> Result<(), StoreError> {
        let legacy =
            self.store.update_note(&self.legacy_key, |note: &mut LegacyNote| note.clone()).await?;
        let gate = legacy.into_gate(self.identity.secret);
        let create = |note: &mut GateNote| {
            if *note == GateNote::Missing {
                *note = GateNote::Current(gate.clone().into());
            }
        };
        self.store.update_note(&self.identity.key, create).await
    }

    fn lasting_key(&self) -> String {
        format!("lasting:{}", self.identity.key)
    }

    fn context(&self) -> GateContext {
        GateContext {
            now: SystemTime::now().into(),
            backoff: self.backoff,
            min_interval: self.min_interval,
            started: self.started,
        }
    }
}
