//! Named jars, in memory, SQLite or Redis, behind one interface.
//!
//! The rules stay in the cookie engine: a store lends out a [`Jar`] to read, or runs an [`Edit`]
//! on one and saves what that changed. Beside jars it keeps notes, by which processes agree.

mod backend;
mod budget;
mod encryption;
mod error;
mod idle;
mod jars;
mod job;
mod lasting;
mod memory;
pub(crate) mod millis;
mod name;
mod reaper;
mod redis;
mod seal;
mod session;
mod sqlite;

pub(crate) use self::redis::RedisUrl;
pub(crate) use backend::{Edit, Listing};
pub(crate) use budget::DEFAULT_CACHE_SIZE;
pub(crate) use error::StoreError;
pub(crate) use idle::IdleLimits;
pub(crate) use jars::{Store, StoreLocation};
pub(crate) use name::{InvalidName, JarName};
pub(crate) use seal::Sealer;
pub(crate) use session::{
    Landmarks, LoginId, SavedSession, SessionKey, SessionRecord, SessionState, count_cookies,
    count_tokens, is_session_entry,
};

#[cfg(test)]
mod tests;
