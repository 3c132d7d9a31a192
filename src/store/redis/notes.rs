//! Notes in Redis. Each is one string key.

use redis::cmd;

use super::{Redis, scripts};
use crate::store::backend::Swap;
use crate::store::error::StoreError;

impl Redis {
    /// Returns the note's text, which is empty if there is no such note.
    pub(in crate::store) async fn note(&self, key: &str) -> Result<String, StoreError> {
        let note: Option<String> = self.link.query(cmd("GET").arg(self.keys.note(key))).await?;
        Ok(note.unwrap_or_default())
    }

    /// Sets the note to `new`, if it is still `old`.
    pub(in crate::store) async fn swap_note(
        &self,
        key: &str,
        old: &str,
        new: &str,
    ) -> Result<Swap, StoreError> {
        let command = scripts::swap_note(&self.keys.note(key), old, new);
        let was_old: bool = self.link.query(&command).await?;
        Ok(if was_old { Swap::Done } else { Swap::Conflict })
    }

    pub(in crate::store) async fn remove_notes(&self, prefix: &str) -> Result<(), StoreError> {
        let pattern = self.keys.note(&format!("{prefix}*"));
        // One at a time, since in a cluster they are on different nodes.
        for key in self.link.scan(&pattern).await? {
            self.link.query::<()>(cmd("DEL").arg(key)).await?;
        }
        Ok(())
    }

    /// Waits until as many Redis replicas as the URL asks for have the note.
    pub(in crate::store) async fn replicate_note(&self, key: &str) -> Result<(), StoreError> {
        if self.replicated_link.is_some() {
            // WAIT counts only the writes of its own connection, so we make one that changes nothing.
            self.run_durably(&scripts::rewrite_note(&self.keys.note(key))).await?;
        }
        Ok(())
    }
}
