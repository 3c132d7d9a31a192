//! The user agent. One fetch is jar read, origin, jar write; redirects and logins are made of
//! fetches. It knows no listener.

mod attempt;
mod context;
mod cookies;
mod csrf;
mod error;
mod fetch;
mod login;
mod redirect;
mod request;
mod session;
#[cfg(test)]
mod tests;
mod user_agent;

pub(crate) use login::check_login;

pub(crate) use attempt::LoginAttempt;
pub(crate) use context::CookieContext;
pub(crate) use context::Page;
pub(crate) use error::FetchError;
pub(crate) use login::CommandRunner;
pub(crate) use login::LoginCommand;
pub(crate) use login::LoginError;
pub(crate) use request::OutboundRequest;
pub(crate) use request::Requester;
pub(crate) use request::Target;
pub(crate) use user_agent::Agent;
pub(crate) use user_agent::AgentSettings;
