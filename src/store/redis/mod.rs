//! Jars in Redis, for replicas.
//!
//! Each jar is one hash with a version. A read sends the version that it has in memory, and gets
//! the jar back only if that is stale: one round trip either way. An edit runs here, on a copy, and
//! its changes are applied only if the version still stands. If not, it runs again on the new jar.
//! The reads of one jar that wait together share a round trip, and so do its edits.

mod catalogue;
mod connect;
mod fields;
mod link;
mod queue;
mod url;

use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use redis::{Cmd, cmd};
use tokio::sync::{Notify, oneshot};
use tokio::time::Instant;

use super::backend::{Edit, Listing, SWEEP_EVERY};
use super::budget::{CacheBudget, SaveBudget, Weight};
use super::error::StoreError;
use super::idle::Idle;
use super::job::{Job, Pending, Reply};
use super::name::JarName;
use super::seal::Sealer;
use crate::cookie::{Change, Jar, SharedTimestamp, Timestamp};
use catalogue::Catalogue;
use fields::FORMAT;
use link::Link;
use queue::Queue;

pub(crate) use self::url::RedisUrl;

/// How long an edit may go on losing to those of other replicas.
const PATIENCE: Duration = Duration::from_secs(5);
const IN_KEY: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');

const READ: &str = include_str!("read.lua");
const WRITE: &str = include_str!("write.lua");
const NOTE_INSIDE: &str = include_str!("inside.lua");
const WRITE_INSIDE: &str = concat!(include_str!("write.lua"), include_str!("inside.lua"));
const SAVE_USES: &str = "if redis.call('HGET', KEYS[1], 'version') == ARGV[1] then
    for i = 2, #ARGV, 2 do
        if (tonumber(redis.call('HGET', KEYS[1], ARGV[i])) or 0) < tonumber(ARGV[i + 1]) then
            redis.call('HSET', KEYS[1], ARGV[i], ARGV[i + 1])
        end
    end end";
const SWAP_NOTE: &str = "local note = redis.call('GET', KEYS[1]) or ''
    if note == ARGV[1] then redis.call('SET', KEYS[1], ARGV[2]) end
    return note == ARGV[1]";
/// WAIT counts only the writes of its own connection, so this makes one that changes nothing.
const REWRITE_NOTE: &str = "redis.call('SET', KEYS[1], redis.call('GET', KEYS[1]) or '')";

type Fields = HashMap<String, String>;

pub(super) struct Redis {
    link: Arc<Link>,
    /// For writes that wait for replicas, which would hold up the reads behind them.
    replicated: Option<Arc<Link>>,
    budget: CacheBudget,
    catalogue: Catalogue,
    sealer: Arc<Sealer>,
    /// With whether we are a server, which brings the keys' lifetimes into line with its setting.
    idle: Mutex<(Idle, bool)>,
    slots: Mutex<HashMap<JarName, Arc<Slot>>>,
    crowded: Arc<Notify>,
}

struct Slot {
    latest: Mutex<Arc<Snapshot>>,
    reads: Queue<Reply<Arc<Snapshot>>>,
    /// Our own edits go one group at a time, and so lose only to other replicas'.
    edits: Queue<Box<dyn Job>>,
    used: AtomicBool,
}

/// A jar as Redis had it. One that does not exist has the empty version.
struct Snapshot {
    jar: Jar,
    version: String,
    /// The `--jar-idle` that its key's lifetime was set by.
    idle: String,
    uses_saved: SharedTimestamp,
    _weight: Weight,
}

impl Redis {
    /// It must be called on the runtime.
    pub(super) fn start(
        url: RedisUrl,
        sealer: Arc<Sealer>,
        idle: Idle,
        budget: CacheBudget,
    ) -> Arc<Self> {
        let redis = Arc::new(Self {
            replicated: (url.replicas > 0).then(|| Link::start(url.clone())),
            link: Link::start(url),
            budget,
            catalogue: Catalogue::default(),
            sealer,
            idle: Mutex::new((idle, false)),
            slots: Mutex::default(),
            crowded: Arc::default(),
        });
        tokio::spawn(sweep_often(Arc::downgrade(&redis), redis.crowded.clone()));
        redis
    }

    pub(super) async fn read<T>(
        self: &Arc<Self>,
        name: &JarName,
        look: impl FnOnce(&Jar) -> T,
    ) -> Result<T, StoreError> {
        let slot = self.slot(name);
        let (reply, answer) = oneshot::channel();
        if slot.reads.join(reply) {
            tokio::spawn(self.clone().serve_reads(name.clone(), slot));
        }
        let snapshot = answer.await.map_err(|_| StoreError::Closed)??;
        let is_server = self.idle.lock().1;
        if is_server && !snapshot.jar.is_empty() && snapshot.idle != self.idle_mark() {
            // If this fails, the next read tries again.
            Box::pin(self.update(name, |jar: &mut Jar| jar.save_use(jar.last_used()))).await.ok();
        }
        Ok(look(&snapshot.jar))
    }

    pub(super) fn serve_with(&self, idle: Idle) {
        *self.idle.lock() = (idle, true);
    }

    /// Another number whenever there may be other data behind the connection.
    pub(super) fn generation(&self) -> u64 {
        self.link.generation()
    }

    pub(super) async fn update<E: Edit>(
        self: &Arc<Self>,
        name: &JarName,
        edit: E,
    ) -> Result<E::Output, StoreError> {
        let slot = self.slot(name);
        let (reply, answer) = oneshot::channel();
        if slot.edits.join(Pending::boxed(edit, reply)) {
            tokio::spawn(self.clone().serve_edits(name.clone(), slot));
        }
        answer.await.map_err(|_| StoreError::Closed)?
    }

    async fn serve_reads(self: Arc<Self>, name: JarName, slot: Arc<Slot>) {
        let mut reads = slot.reads.serve();
        while let Some(replies) = reads.next_group() {
            let known = slot.latest.lock().clone();
            let newer = self.link.ask(&self.read_command(&name, &known)).await;
            let snapshot = newer.and_then(|newer| self.catch_up(&name, &slot, known, newer));
            for reply in replies {
                reply.send(snapshot.clone()).ok();
            }
        }
    }

    async fn serve_edits(self: Arc<Self>, name: JarName, slot: Arc<Slot>) {
        let mut edits = slot.edits.serve();
        while let Some(mut jobs) = edits.next_group() {
            let committed = self.commit(&name, &slot, &mut jobs).await;
            jobs.into_iter().for_each(|job| job.finish(committed.clone()));
        }
    }

    async fn commit(
        &self,
        name: &JarName,
        slot: &Slot,
        jobs: &mut [Box<dyn Job>],
    ) -> Result<(), StoreError> {
        let start = Instant::now();
        let mut known = slot.latest.lock().clone();
        while start.elapsed() < PATIENCE {
            let mut jar = known.jar.clone();
            jobs.iter_mut().for_each(|job| job.apply(&mut jar));
            let changes = jar.take_changes();
            let version = match changes[..] {
                _ if jar.is_empty() => String::new(),
                // The version that we know may be one that no replica has.
                [] if self.replicated.is_none() => known.version.clone(),
                _ => new_version()?,
            };
            let answer = if version == known.version {
                self.link.ask(&self.read_command(name, &known)).await?
            } else {
                let arguments =
                    self.write_arguments(name, [&known.version, &version], &jar, &changes)?;
                self.write(name, &arguments).await?
            };
            match answer {
                None => {
                    let uses_saved = known.uses_saved.clone();
                    let idle = if version == known.version {
                        known.idle.clone()
                    } else {
                        self.idle_mark()
                    };
                    *slot.latest.lock() = self.snapshot(jar, version, idle, uses_saved);
                    return Ok(());
                }
                newer => known = self.catch_up(name, slot, known, newer)?,
            }
        }
        Err(StoreError::Busy)
    }

    /// Runs write.lua. Returns the jar if it has another version than the write was made on.
    async fn write(
        &self,
        name: &JarName,
        arguments: &[String],
    ) -> Result<Option<Fields>, StoreError> {
        let jar = self.jar_key(name);
        let (owner, member) = name.split();
        if member.is_none() {
            return self.run_durably(WRITE, &[&jar], arguments).await;
        }
        let inside = self.siblings_key(owner);
        match self.run_durably(WRITE_INSIDE, &[&jar, &inside], arguments).await {
            Err(StoreError::SlotIsMoving) => {}
            result => return result,
        }
        // While a cluster moves a slot, two of its keys may be on different nodes.
        let newer = self.run_durably(WRITE, &[&jar], arguments).await?;
        if newer.is_none() {
            self.run_durably(NOTE_INSIDE, &[&inside], &arguments[..6]).await?;
        }
        Ok(newer)
    }

    /// Runs a script that writes, and waits for as many replicas as the URL asks for.
    async fn run_durably(
        &self,
        script: &str,
        keys: &[&String],
        arguments: &[String],
    ) -> Result<Option<Fields>, StoreError> {
        let command = cmd("EVAL").arg(script).arg(keys.len()).arg(keys).arg(arguments).take();
        match &self.replicated {
            Some(link) => link.ask_and_replicate(&command).await,
            None => self.link.ask(&command).await,
        }
    }

    pub(super) async fn names(&self, listing: &Listing) -> Result<Vec<JarName>, StoreError> {
        if listing.last_used_before.is_some() {
            return Ok(Vec::new());
        }
        let start = listing.start();
        let all = match (&listing.inside, self.catalogue.resume(listing)) {
            (Some(owner), _) => self.names_inside(owner).await?,
            (None, Some(all)) => all,
            (None, None) => self.scan_names().await?,
        };
        let later = &all[all.partition_point(|name| name.as_str() <= start.as_str())..];
        let page = later[..later.len().min(listing.limit)].to_vec();
        if listing.inside.is_none() {
            self.catalogue.keep(all, &page);
        }
        Ok(page)
    }

    async fn scan_names(&self) -> Result<Arc<[JarName]>, StoreError> {
        let start = self.key("jar:");
        let name = |key: String| {
            percent_decode_str(&key.strip_prefix(&start)?.replace(['{', '}'], ""))
                .decode_utf8()
                .ok()?
                .parse()
                .ok()
        };
        let names: BTreeSet<_> =
            self.link.scan(&format!("{start}*")).await?.into_iter().filter_map(name).collect();
        Ok(names.into_iter().collect())
    }

    async fn names_inside(&self, owner: &JarName) -> Result<Arc<[JarName]>, StoreError> {
        let living = cmd("ZRANGEBYSCORE")
            .arg(self.siblings_key(owner.as_str()))
            .arg(now().unix_millis())
            .arg("inf")
            .take();
        let members: BTreeSet<String> = self.link.ask(&living).await?;
        Ok(members
            .iter()
            .filter_map(|member| format!("{}/{member}", owner.as_str()).parse().ok())
            .collect())
    }

    pub(super) async fn count_inside(
        &self,
        owner: &str,
        now: Timestamp,
    ) -> Result<usize, StoreError> {
        self.link
            .ask(cmd("ZCOUNT").arg(self.siblings_key(owner)).arg(now.unix_millis()).arg("inf"))
            .await
    }

    pub(super) async fn note(&self, key: &str) -> Result<String, StoreError> {
        let note: Option<String> =
            self.link.ask(cmd("GET").arg(self.key(&format!("note:{key}")))).await?;
        Ok(note.unwrap_or_default())
    }

    pub(super) async fn swap_note(
        &self,
        key: &str,
        old: &str,
        new: &str,
    ) -> Result<bool, StoreError> {
        self.link
            .ask(
                cmd("EVAL")
                    .arg(SWAP_NOTE)
                    .arg(1)
                    .arg(self.key(&format!("note:{key}")))
                    .arg(old)
                    .arg(new),
            )
            .await
    }

    pub(super) async fn remove_notes(&self, prefix: &str) -> Result<(), StoreError> {
        // One at a time, since in a cluster they are on different nodes.
        for key in self.link.scan(&self.key(&format!("note:{prefix}*"))).await? {
            self.link.ask::<()>(cmd("DEL").arg(key)).await?;
        }
        Ok(())
    }

    /// Waits until as many replicas as the URL asks for have the note.
    pub(super) async fn replicate_note(&self, key: &str) -> Result<(), StoreError> {
        if self.replicated.is_some() {
            self.run_durably(REWRITE_NOTE, &[&self.key(&format!("note:{key}"))], &[]).await?;
        }
        Ok(())
    }

    /// A read, since that shows a master.
    pub(super) async fn check(&self) -> Result<(), StoreError> {
        self.link.ask(cmd("EVAL").arg(READ).arg(1).arg(self.key("check")).arg("")).await
    }

    /// Saves times of use, and lets go of the jars that nobody has read lately.
    pub(super) async fn sweep(&self, mut saves: SaveBudget) {
        let commands = self.evict(&mut saves, || true);
        self.send_all(commands).await;
    }

    /// The jars that were read lately get a second chance, so it takes up to two rounds.
    async fn make_room(&self, saves: &mut SaveBudget) {
        for _ in 0..2 {
            if !self.budget.has_room() {
                let commands = self.evict(saves, || !self.budget.has_room());
                self.send_all(commands).await;
            }
        }
    }

    /// Visits jars while `goes_on`. Returns the commands that save their times of use.
    fn evict(&self, saves: &mut SaveBudget, goes_on: impl Fn() -> bool) -> Vec<Cmd> {
        let mut commands = Vec::new();
        self.slots.lock().retain(|name, slot| {
            if !goes_on() {
                return true;
            }
            commands.extend(self.uses_command(name, &slot.latest.lock(), saves));
            slot.used.swap(false, Relaxed) || Arc::strong_count(slot) > 1
        });
        commands
    }

    async fn send_all(&self, commands: Vec<Cmd>) {
        let saves: Vec<_> =
            commands.into_iter().map(async |command| self.link.ask::<()>(&command).await).collect();
        let mut answers = stream::iter(saves).buffer_unordered(64);
        while let Some(answer) = answers.next().await {
            if let Err(error) = answer {
                return tracing::warn!("could not save when cookies were last used: {error}");
            }
        }
    }

    fn slot(&self, name: &JarName) -> Arc<Slot> {
        let mut slots = self.slots.lock();
        let slot = slots.entry(name.clone()).or_insert_with(|| {
            let none = self.snapshot(
                Jar::restore([]),
                String::new(),
                String::new(),
                Timestamp::EARLIEST.into(),
            );
            Arc::new(Slot {
                latest: none.into(),
                reads: Queue::new(),
                edits: Queue::new(),
                used: true.into(),
            })
        });
        slot.used.store(true, Relaxed);
        slot.clone()
    }

    fn snapshot(
        &self,
        jar: Jar,
        version: String,
        idle: String,
        uses_saved: SharedTimestamp,
    ) -> Arc<Snapshot> {
        let weight = self.budget.weigh(&jar);
        if self.budget.is_exceeded() {
            self.crowded.notify_one();
        }
        Arc::new(Snapshot { jar, version, idle, uses_saved, _weight: weight })
    }

    /// `newer` is what Redis gave in place of `known`, if anything.
    fn catch_up(
        &self,
        name: &JarName,
        slot: &Slot,
        known: Arc<Snapshot>,
        newer: Option<Fields>,
    ) -> Result<Arc<Snapshot>, StoreError> {
        let Some(mut fields) = newer else { return Ok(known) };
        let latest = slot.latest.lock().clone();
        // An edit of ours was just ahead.
        if fields.get("version") == Some(&latest.version) {
            return Ok(latest);
        }
        let jar = fields::read(name, &fields, &self.sealer)?;
        let version = fields.remove("version").unwrap_or_default();
        let uses_saved = jar.last_used().into();
        let snapshot =
            self.snapshot(jar, version, fields.remove("idle").unwrap_or_default(), uses_saved);
        *slot.latest.lock() = snapshot.clone();
        Ok(snapshot)
    }

    fn read_command(&self, name: &JarName, known: &Snapshot) -> Cmd {
        cmd("EVAL").arg(READ).arg(1).arg(self.jar_key(name)).arg(&known.version).take()
    }

    fn write_arguments(
        &self,
        name: &JarName,
        [old_version, new_version]: [&String; 2],
        jar: &Jar,
        changes: &[Change],
    ) -> Result<Vec<String>, StoreError> {
        let (_, member) = name.split();
        let now = now();
        let lifetime =
            self.end_of(jar).map(|end| end.since(now).as_millis().clamp(1, 1 << 48).to_string());
        let mut arguments = vec![
            old_version.clone(),
            new_version.clone(),
            jar.last_used().unix_millis().to_string(),
            member.unwrap_or_default().into(),
            now.unix_millis().to_string(),
            lifetime.unwrap_or_default(),
            self.idle_mark(),
        ];
        for change in changes {
            match change {
                Change::Put(cookie) => {
                    let fields = fields::write(name, cookie, &self.sealer)?;
                    arguments.extend([cookie.sequence.to_string(), fields]);
                }
                Change::Delete { sequence } => {
                    arguments.extend([sequence.to_string(), String::new()])
                }
                Change::Jar => {}
            }
        }
        Ok(arguments)
    }

    fn uses_command(
        &self,
        name: &JarName,
        snapshot: &Snapshot,
        saves: &mut SaveBudget,
    ) -> Option<Cmd> {
        let Snapshot { jar, version, uses_saved, .. } = snapshot;
        let mut command = cmd("EVAL");
        let (latest, accesses) = saves.spend_on(jar, uses_saved.get())?;
        uses_saved.set(latest);
        command
            .arg(SAVE_USES)
            .arg(1)
            .arg(self.jar_key(name))
            .arg(version)
            .arg("used")
            .arg(latest.unix_millis());
        for (sequence, time) in accesses {
            command.arg(format!("access:{sequence}")).arg(time.unix_millis());
        }
        Some(command)
    }

    fn idle_mark(&self) -> String {
        self.idle.lock().0.jar.map(|time| time.as_millis().to_string()).unwrap_or_default()
    }

    /// When the jar will be empty, unless it is used or changed.
    fn end_of(&self, jar: &Jar) -> Option<Timestamp> {
        let last_expiry = jar
            .iter()
            .try_fold(Timestamp::EARLIEST, |last, cookie| Some(last.max(cookie.expires?)));
        last_expiry.into_iter().chain(self.idle.lock().0.deadline(jar)).min()
    }

    /// The braces keep an owner's keys on one node of a cluster.
    fn jar_key(&self, name: &JarName) -> String {
        let (owner, member) = name.split();
        let member = member.map(|member| format!("/{}", utf8_percent_encode(member, IN_KEY)));
        self.key(&format!(
            "jar:{{{}}}{}",
            utf8_percent_encode(owner, IN_KEY),
            member.unwrap_or_default()
        ))
    }

    fn siblings_key(&self, owner: &str) -> String {
        self.key(&format!("inside:{{{}}}", utf8_percent_encode(owner, IN_KEY)))
    }

    fn key(&self, rest: &str) -> String {
        format!("{}:v{FORMAT}:{rest}", self.link.url.prefix)
    }
}

async fn sweep_often(redis: Weak<Redis>, crowded: Arc<Notify>) {
    let mut sweep_at = Instant::now() + SWEEP_EVERY;
    let mut saves = SaveBudget::FOR_SWEEP;
    loop {
        tokio::time::timeout_at(sweep_at, crowded.notified()).await.ok();
        let Some(redis) = redis.upgrade() else { return };
        if Instant::now() < sweep_at {
            redis.make_room(&mut saves).await;
            continue;
        }
        sweep_at = Instant::now() + SWEEP_EVERY;
        redis.catalogue.forget_if_stale();
        redis.sweep(std::mem::replace(&mut saves, SaveBudget::FOR_SWEEP)).await;
    }
}

fn now() -> Timestamp {
    SystemTime::now().into()
}

fn new_version() -> Result<String, StoreError> {
    let mut bytes = [0; 8];
    aws_lc_rs::rand::fill(&mut bytes).map_err(|_| StoreError::Cipher)?;
    Ok(crate::system::text::hex(&bytes))
}
