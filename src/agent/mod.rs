//! The user agent. One fetch is jar read, origin, jar write; redirects, tokens and logins are made
//! of fetches. It knows no listener.

mod account;
mod attempt;
mod context;
mod cookies;
mod error;
mod fault;
mod fetch;
mod lane;
mod learn;
mod login;
mod page;
mod reading;
mod record;
mod redirect;
mod request;
mod session;
mod shared;
#[cfg(test)]
mod tests;
mod tokens;
mod user_agent;
mod values;

pub(crate) use account::{AccountStatus, LoginResult};
pub(crate) use attempt::LoginAttempt;
pub(crate) use context::{CookieContext, Page};
pub(crate) use error::FetchError;
pub(crate) use fault::{Fault, FaultEffect, FaultScope, MAX_FAULTS};
#[cfg(any(fuzzing, test))]
pub(crate) use learn::learn_from_any_har;
pub(crate) use learn::quoted;
pub(crate) use login::{
    BrowserSettings, CommandRunner, Lesson, LoginCommand, LoginError, PastAttempt, PersonsLogin,
    Proof, Teacher, Trace, TraceLine,
};
#[cfg(any(fuzzing, test))]
pub(crate) use page::read_any_page;
pub(crate) use request::{ClientPresence, OutboundRequest, Requester, Target};
pub(crate) use user_agent::{Agent, AgentSettings, NOTES_OF_LOGINS};
pub(crate) use values::{ValueError, check_secrets, compile, is_function};
