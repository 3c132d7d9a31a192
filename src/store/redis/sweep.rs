//! The background task that saves times of use to Redis, and evicts jars from memory.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use futures_util::{StreamExt, stream};
use redis::Cmd;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::{JarSlot, Redis, scripts};
use crate::store::backend::SWEEP_EVERY;
use crate::store::budget::{EVICTION_ROUNDS, Eviction, SaveBudget};

const MAX_CONCURRENT_SAVES: usize = 64;

/// Sweeps at regular times, and makes room whenever `over_budget` is notified. It ends with the
/// store.
pub(super) async fn run(redis: Weak<Redis>, over_budget: Arc<Notify>) {
    let mut sweep_at = Instant::now() + SWEEP_EVERY;
    let mut saves = SaveBudget::FOR_SWEEP;
    loop {
        tokio::time::timeout_at(sweep_at, over_budget.notified()).await.ok();
        let Some(redis) = redis.upgrade() else { return };
        if Instant::now() < sweep_at {
            redis.make_room(&mut saves).await;
        } else {
            sweep_at = Instant::now() + SWEEP_EVERY;
            redis.last_scan.forget_if_stale();
            redis.sweep(saves).await;
            saves = SaveBudget::FOR_SWEEP;
        }
    }
}

impl Redis {
    /// Saves times of use, and evicts the jars that nobody has used since the last sweep.
    pub(in crate::store) async fn sweep(&self, mut saves: SaveBudget) {
        let commands = self.evict(Eviction::AllUnused, &mut saves);
        self.save_uses(commands).await;
    }

    async fn make_room(&self, saves: &mut SaveBudget) {
        for _ in 0..EVICTION_ROUNDS {
            if self.budget.has_room() {
                return;
            }
            let commands = self.evict(Eviction::UntilRoom, saves);
            self.save_uses(commands).await;
        }
    }

    /// Visits the jars in memory, and evicts each that has not been used since the last visit.
    /// Returns the commands that save the visited jars' times of use.
    fn evict(&self, eviction: Eviction, saves: &mut SaveBudget) -> Vec<Cmd> {
        let mut commands = Vec::new();
        self.slots.lock().retain(|name, slot| {
            if eviction.is_done(&self.budget) {
                return true;
            }
            let snapshot = slot.latest.lock();
            if let Some(uses) = saves.spend_on(&snapshot.jar, snapshot.uses_saved.get()) {
                snapshot.uses_saved.set(uses.latest);
                commands.push(scripts::save_uses(&self.keys.jar(name), &snapshot.version, &uses));
            }
            drop(snapshot);
            let was_used = slot.was_used.swap(false, Relaxed);
            was_used || is_in_use(slot)
        });
        commands
    }

    /// Sends the commands that `evict` returned. It gives up at the first failure.
    async fn save_uses(&self, commands: Vec<Cmd>) {
        let saves: Vec<_> = commands
            .into_iter()
            .map(async |command| self.link.query::<()>(&command).await)
            .collect();
        let mut results = stream::iter(saves).buffer_unordered(MAX_CONCURRENT_SAVES);
        while let Some(result) = results.next().await {
            if let Err(error) = result {
                tracing::warn!("could not save when cookies were last used: {error}");
                return;
            }
        }
    }
}

/// True if a caller or a serving task holds the slot, beside the map of all slots.
#[expect(clippy::disallowed_methods, reason = "every holder of a clone needs the slot to stay")]
fn is_in_use(slot: &Arc<JarSlot>) -> bool {
    Arc::strong_count(slot) > 1
}
