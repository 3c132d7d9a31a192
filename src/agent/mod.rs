//! The user agent. One fetch is jar read, origin, jar write; redirects, tokens and logins are made
//! of fetches. It knows no listener.

mod attempt;
mod context;
mod cookies;
mod error;
mod fetch;
mod lanes;
mod login;
mod page;
mod redirect;
mod request;
mod session;
#[cfg(test)]
mod tests;
mod tokens;
mod user_agent;

pub(crate) use attempt::LoginAttempt;
pub(crate) use context::{CookieContext, Page};
pub(crate) use error::FetchError;
pub(crate) use login::{
    CommandRunner, LoginCommand, LoginError, Trace, TraceLine, account_state, check_secrets,
};
#[cfg(any(fuzzing, test))]
pub(crate) use page::read_any_page;
pub(crate) use request::{OutboundRequest, Requester, Target};
pub(crate) use user_agent::{Agent, AgentSettings};
