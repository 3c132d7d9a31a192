//! Jars in Redis, which jarkeeper processes on several machines may share.
//!
//! Each jar is one hash with a version. A read sends the version that it has in memory, and gets
//! the jar back only if that is stale: one round trip either way. An edit runs here, on a copy, and
//! its changes are applied only if the version still stands. If not, it runs again on the new jar.
//! The reads of one jar that wait together share a round trip, and so do its edits.

mod connect;
mod fields;
mod keys;
mod link;
mod listing;
mod notes;
mod queue;
mod scripts;
mod sweep;
mod url;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use redis::Cmd;
use tokio::sync::{Notify, oneshot};
use tokio::time::Instant;

use super::backend::Edit;
use super::budget::{CacheBudget, Weight};
use super::error::StoreError;
use super::idle::IdleLimits;
use super::job::{Job, PendingEdit, ResultSender};
use super::name::JarName;
use super::seal::Sealer;
use crate::cookie::{Change, Jar, SharedTimestamp, Timestamp};
use fields::{IdleMark, JarFields, JarVersion};
use keys::KeyNames;
use link::Link;
use listing::ScanCache;
use queue::{GroupQueue, Joined};
use scripts::{CookieWrite, JarWrite, VersionCheck};

pub(crate) use self::url::RedisUrl;

/// How long an edit is retried while the edits of other processes keep getting in first.
const CONFLICT_TIMEOUT: Duration = Duration::from_secs(5);

/// The store that keeps jars in Redis, with a copy in memory of each jar that is in use.
pub(super) struct Redis {
    link: Arc<Link>,
    /// A second link, for writes that wait for Redis replicas. On `link` they would hold up the
    /// reads behind them. It is `None` unless the URL has `replicas`.
    replicated_link: Option<Arc<Link>>,
    keys: KeyNames,
    budget: CacheBudget,
    last_scan: ScanCache,
    sealer: Arc<Sealer>,
    idle: Mutex<IdleSetting>,
    slots: Mutex<HashMap<JarName, Arc<JarSlot>>>,
    /// Wakes the sweeping task when the copies in memory exceed `budget`.
    over_budget: Arc<Notify>,
}

/// The idle limits from which this process works out the lifetimes of keys.
#[derive(Clone, Copy)]
struct IdleSetting {
    limits: IdleLimits,
    /// True for a server, which resets the lifetime of a key that was set under other limits.
    is_server: bool,
}

/// What this process holds for one jar: its copy, and the callers that wait for Redis.
struct JarSlot {
    latest: Mutex<Arc<JarSnapshot>>,
    reads: GroupQueue<ResultSender<Arc<JarSnapshot>>>,
    /// Our own edits go one group at a time, so they conflict only with those of other processes.
    edits: GroupQueue<Box<dyn Job>>,
    /// True if the jar has been read or edited since a sweep last visited it.
    was_used: AtomicBool,
}

/// A jar as Redis had it at one version.
struct JarSnapshot {
    jar: Jar,
    version: JarVersion,
    idle_mark: IdleMark,
    /// Times of use up to this one have been sent to Redis.
    uses_saved: SharedTimestamp,
    _weight: Weight,
}

impl Redis {
    /// Starts the store's background tasks, so it must be called on a Tokio runtime.
    pub(super) fn start(
        url: RedisUrl,
        sealer: Arc<Sealer>,
        idle: IdleLimits,
        budget: CacheBudget,
    ) -> Arc<Self> {
        let replicated_link = if url.replicas > 0 { Some(Link::start(url.clone())) } else { None };
        let redis = Arc::new(Self {
            keys: KeyNames::new(&url.prefix),
            replicated_link,
            link: Link::start(url),
            budget,
            last_scan: ScanCache::default(),
            sealer,
            idle: Mutex::new(IdleSetting { limits: idle, is_server: false }),
            slots: Mutex::default(),
            over_budget: Arc::default(),
        });
        tokio::spawn(sweep::run(Arc::downgrade(&redis), redis.over_budget.clone()));
        redis
    }

    pub(super) async fn read<T>(
        self: &Arc<Self>,
        name: &JarName,
        look: impl FnOnce(&Jar) -> T,
    ) -> Result<T, StoreError> {
        let slot = self.slot(name);
        let (sender, receiver) = oneshot::channel();
        if slot.reads.join(sender) == Joined::MustStartTask {
            tokio::spawn(self.clone().serve_reads(name.clone(), slot));
        }
        let snapshot = receiver.await.map_err(|_| StoreError::Closed)??;
        if self.must_reset_lifetime(&snapshot) {
            // Any write sets the key's lifetime. If this one fails, the next read tries again.
            Box::pin(self.update(name, |jar: &mut Jar| jar.save_use(jar.last_used()))).await.ok();
        }
        Ok(look(&snapshot.jar))
    }

    pub(super) async fn update<E: Edit>(
        self: &Arc<Self>,
        name: &JarName,
        edit: E,
    ) -> Result<E::Output, StoreError> {
        let slot = self.slot(name);
        let (sender, receiver) = oneshot::channel();
        if slot.edits.join(PendingEdit::boxed(edit, sender)) == Joined::MustStartTask {
            tokio::spawn(self.clone().serve_edits(name.clone(), slot));
        }
        receiver.await.map_err(|_| StoreError::Closed)?
    }

    /// Sets a server's idle limits. From now on, a read brings its key's lifetime into line.
    pub(super) fn serve_with(&self, limits: IdleLimits) {
        *self.idle.lock() = IdleSetting { limits, is_server: true };
    }

    /// Returns a number that changes whenever there may be other data behind the connection.
    pub(super) fn generation(&self) -> u64 {
        self.link.generation()
    }

    /// Checks that Redis is up. It reads a jar that does not exist, which only a master allows.
    pub(super) async fn check(&self) -> Result<(), StoreError> {
        self.link.query(&scripts::read_jar(&self.keys.health_check(), &JarVersion::Absent)).await
    }

    /// Serves a jar's reads, one round trip for each group, until none is waiting.
    async fn serve_reads(self: Arc<Self>, name: JarName, slot: Arc<JarSlot>) {
        let mut reads = slot.reads.serve();
        while let Some(readers) = reads.next_group() {
            let known = slot.latest.lock().clone();
            let snapshot = match self.link.query(&self.read_command(&name, &known)).await {
                Ok(VersionCheck::Matched) => Ok(known),
                Ok(VersionCheck::Stale(fields)) => self.catch_up(&name, &slot, fields),
                Err(error) => Err(error),
            };
            for reader in readers {
                reader.send(snapshot.clone()).ok();
            }
        }
    }

    /// Serves a jar's edits, one commit for each group, until none is waiting.
    async fn serve_edits(self: Arc<Self>, name: JarName, slot: Arc<JarSlot>) {
        let mut edits = slot.edits.serve();
        while let Some(mut jobs) = edits.next_group() {
            let committed = self.commit(&name, &slot, &mut jobs).await;
            for job in jobs {
                job.finish(committed.clone());
            }
        }
    }

    /// Applies `jobs` to a copy of the jar, and saves the result. If Redis turns out to have another
    /// version than the copy, it starts again from that version.
    async fn commit(
        &self,
        name: &JarName,
        slot: &JarSlot,
        jobs: &mut [Box<dyn Job>],
    ) -> Result<(), StoreError> {
        let start = Instant::now();
        let mut known = slot.latest.lock().clone();
        while start.elapsed() < CONFLICT_TIMEOUT {
            let mut jar = known.jar.clone();
            for job in jobs.iter_mut() {
                job.apply(&mut jar);
            }
            let changes = jar.take_changes();
            let version = self.version_after(&known.version, &jar, &changes)?;
            let must_write = version != known.version;

            let check = if must_write {
                let write = self.prepare_write(name, &known.version, &version, &jar, &changes)?;
                self.write(name, &write).await?
            } else {
                // The edits changed nothing, but they might have changed a newer jar.
                self.link.query(&self.read_command(name, &known)).await?
            };
            match check {
                VersionCheck::Matched => {
                    let idle_mark =
                        if must_write { self.idle_mark() } else { known.idle_mark.clone() };
                    let uses_saved = known.uses_saved.clone();
                    *slot.latest.lock() = self.snapshot(jar, version, idle_mark, uses_saved);
                    return Ok(());
                }
                VersionCheck::Stale(fields) => {
                    tracing::debug!(jar = %name, "Redis has a newer jar, so its edits run again");
                    known = self.catch_up(name, slot, fields)?;
                }
            }
        }
        Err(StoreError::Busy)
    }

    /// Returns the version for a jar that has been edited. It is `known` if nothing need be written.
    fn version_after(
        &self,
        known: &JarVersion,
        edited: &Jar,
        changes: &[Change],
    ) -> Result<JarVersion, StoreError> {
        if edited.is_empty() {
            return Ok(JarVersion::Absent);
        }
        // With Redis replicas even an unchanged jar is written: `known` may have reached none of
        // them.
        if changes.is_empty() && self.replicated_link.is_none() {
            return Ok(known.clone());
        }
        JarVersion::random()
    }

    fn prepare_write<'a>(
        &self,
        name: &'a JarName,
        old_version: &'a JarVersion,
        new_version: &'a JarVersion,
        jar: &Jar,
        changes: &[Change],
    ) -> Result<JarWrite<'a>, StoreError> {
        let (_, member) = name.split();
        let now = Timestamp::from(SystemTime::now());
        let mut write = JarWrite {
            old_version,
            new_version,
            last_used: jar.last_used(),
            member,
            now,
            lifetime: self.end_of_life(jar).map(|end| end.since(now)),
            idle_mark: self.idle_mark(),
            cookies: Vec::new(),
        };
        for change in changes {
            match change {
                Change::Put(cookie) => {
                    let record = fields::encode_cookie(name, cookie, &self.sealer)?;
                    write.cookies.push(CookieWrite::Put { sequence: cookie.sequence, record });
                }
                Change::Delete { sequence } => {
                    write.cookies.push(CookieWrite::Delete { sequence: *sequence });
                }
                // The jar's own fields go with every write.
                Change::Jar => {}
            }
        }
        Ok(write)
    }

    /// Sends a write. A jar inside an owner's is also entered in the index of that owner's jars.
    async fn write(
        &self,
        name: &JarName,
        write: &JarWrite<'_>,
    ) -> Result<VersionCheck, StoreError> {
        let jar_key = self.keys.jar(name);
        let (owner, member) = name.split();
        if member.is_none() {
            return self.run_durably(&write.to_jar(&jar_key)).await;
        }
        let index_key = self.keys.jars_inside(owner);
        match self.run_durably(&write.to_jar_and_index(&jar_key, &index_key)).await {
            Err(StoreError::SlotIsMoving) => {}
            result => return result,
        }
        // While a cluster moves a slot, two of its keys may be on different nodes.
        tracing::debug!(jar = %name, "the jar's slot is moving, so its keys are written one by one");
        let check = self.run_durably(&write.to_jar(&jar_key)).await?;
        if matches!(check, VersionCheck::Matched) {
            self.run_durably(&write.to_index(&index_key)).await?;
        }
        Ok(check)
    }

    /// Runs a script that writes, and waits for as many Redis replicas as the URL asks for.
    async fn run_durably(&self, script: &Cmd) -> Result<VersionCheck, StoreError> {
        match &self.replicated_link {
            Some(link) => link.query_and_replicate(script).await,
            None => self.link.query(script).await,
        }
    }

    fn read_command(&self, name: &JarName, known: &JarSnapshot) -> Cmd {
        scripts::read_jar(&self.keys.jar(name), &known.version)
    }

    /// Makes the jar that Redis has sent as `fields` the slot's latest, and returns it.
    fn catch_up(
        &self,
        name: &JarName,
        slot: &JarSlot,
        mut fields: JarFields,
    ) -> Result<Arc<JarSnapshot>, StoreError> {
        let latest = slot.latest.lock().clone();
        if fields.has_version(&latest.version) {
            // An edit of ours was just ahead, and has put this version in the slot.
            return Ok(latest);
        }
        let jar = fields.decode_jar(name, &self.sealer)?;
        let uses_saved = jar.last_used().into();
        let snapshot =
            self.snapshot(jar, fields.take_version(), fields.take_idle_mark(), uses_saved);
        *slot.latest.lock() = snapshot.clone();
        Ok(snapshot)
    }

    /// Returns the jar's slot, and marks it as used. A new slot assumes that Redis has no such jar.
    fn slot(&self, name: &JarName) -> Arc<JarSlot> {
        let mut slots = self.slots.lock();
        let slot = slots.entry(name.clone()).or_insert_with(|| self.empty_slot());
        slot.was_used.store(true, Relaxed);
        slot.clone()
    }

    fn empty_slot(&self) -> Arc<JarSlot> {
        let never = Timestamp::EARLIEST.into();
        let empty = self.snapshot(Jar::restore([]), JarVersion::Absent, IdleMark::default(), never);
        Arc::new(JarSlot {
            latest: Mutex::new(empty),
            reads: GroupQueue::new(),
            edits: GroupQueue::new(),
            was_used: AtomicBool::new(true),
        })
    }

    /// Makes a snapshot, and counts it against the memory budget.
    fn snapshot(
        &self,
        jar: Jar,
        version: JarVersion,
        idle_mark: IdleMark,
        uses_saved: SharedTimestamp,
    ) -> Arc<JarSnapshot> {
        let weight = self.budget.weigh(&jar);
        if self.budget.is_exceeded() {
            self.over_budget.notify_one();
        }
        Arc::new(JarSnapshot { jar, version, idle_mark, uses_saved, _weight: weight })
    }

    /// True if we are a server, and the jar's key got its lifetime under another `--jar-idle`.
    fn must_reset_lifetime(&self, snapshot: &JarSnapshot) -> bool {
        let IdleSetting { limits, is_server } = *self.idle.lock();
        is_server && !snapshot.jar.is_empty() && snapshot.idle_mark != IdleMark::of(limits)
    }

    fn idle_mark(&self) -> IdleMark {
        IdleMark::of(self.idle.lock().limits)
    }

    /// Returns when the jar will be empty, unless it is used or changed before.
    fn end_of_life(&self, jar: &Jar) -> Option<Timestamp> {
        let idle_deadline = self.idle.lock().limits.deadline(jar);
        [last_expiry(jar), idle_deadline].into_iter().flatten().min()
    }
}

/// Returns when the jar's last cookie expires, or `None` if some cookie never does.
fn last_expiry(jar: &Jar) -> Option<Timestamp> {
    let mut last = Timestamp::EARLIEST;
    for cookie in jar.iter() {
        last = last.max(cookie.expires?);
    }
    Some(last)
}
