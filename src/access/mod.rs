//! Who may connect, whose jar a request gets, and what a client may take.

mod admission;
mod error;
mod failed_passwords;
mod limits;
mod users;

pub(crate) use admission::{Admission, Caller, JarBy, ProxyCredentials, X_COOKIE_JAR};
pub(crate) use error::AccessError;
pub(crate) use limits::{ConnectionCounts, ConnectionPermit, Limits, MAX_STREAMS};
pub(crate) use users::Users;
