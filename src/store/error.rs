//! Why a store failed. No message holds a cookie, a key or a password.

use std::path::PathBuf;

use super::name::JarName;

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum StoreError {
    #[error(
        "{path} is damaged ({detail}) and was left untouched. \
         Restore it from a backup, or move it away to start with empty jars"
    )]
    Damaged { path: PathBuf, detail: String },
    #[error(
        "{path} has format {found}, from a newer jarkeeper, and was left untouched. \
         Upgrade jarkeeper, or use another --state-dir"
    )]
    Newer { path: PathBuf, found: i64 },
    #[error("{path} is locked by another program. Close that program's transaction")]
    Locked { path: PathBuf },
    #[error("cannot use {path}: {detail}. Check its permissions and the free disk space")]
    Unusable { path: PathBuf, detail: String },
    #[error("the store has been closed. Try again once jarkeeper has restarted")]
    Closed,
    #[error(
        "Redis at {hosts} failed ({detail}). Check that it is up and has room, and the URL in --store"
    )]
    Redis { hosts: String, detail: String },
    #[error("the Redis cluster is moving the jar's slot. Try again")]
    SlotIsMoving,
    #[error(
        "the keys under {0} in Redis are from a newer jarkeeper, and were left untouched. Upgrade \
         jarkeeper, or use another prefix"
    )]
    NewerRedis(String),
    #[error(
        "the write reached {reached} of the {wanted} replicas that --store asks for. Check that they are up"
    )]
    Unreplicated { reached: u64, wanted: u8 },
    #[error(
        "the jar {0} is damaged, and was left untouched. Restore its key in Redis, or delete it"
    )]
    DamagedJar(JarName),
    #[error("the store's note {0} is damaged, and was left untouched. Restore it, or delete it")]
    BadNote(String),
    /// An edit kept conflicting with the edits of other processes, until its time ran out.
    #[error("too many requests are changing this jar at once. Try again")]
    Busy,
    #[error("the cookies are encrypted, and there is no key. Give it with --encryption-key-file")]
    NoKey,
    #[error(
        "the encryption key is not the one that the cookies were stored with. Nothing was changed. Give the right key"
    )]
    WrongKey,
    /// Random numbers, or the encryption that needs them, failed.
    #[error("the system has no random numbers")]
    Cipher,
}
