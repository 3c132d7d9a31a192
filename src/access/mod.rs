//! Who may connect, whose jar a request gets, and what a client may take.

mod admission;
mod error;
mod failed_passwords;
mod limits;
mod users;

pub(crate) use admission::Admission;
pub(crate) use admission::Caller;
pub(crate) use admission::JarBy;
pub(crate) use admission::X_COOKIE_JAR;
pub(crate) use error::AccessError;
pub(crate) use limits::ConnectionCounts;
pub(crate) use limits::ConnectionPermit;
pub(crate) use limits::Limits;
pub(crate) use limits::MAX_STREAMS;
pub(crate) use users::Users;
