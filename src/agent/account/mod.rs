//! An account is a site and a user name, however many rules, jars and replicas use it. Every way of
//! sending its secret asks the account's gate first.
//!
//! `gate`, `pause` and `replays` decide, and do no I/O. `keeper` is the I/O around them.

mod gate;
mod identity;
mod keeper;
mod lasting;
mod note;
mod pause;
mod replays;
#[cfg(test)]
mod tests;

#[cfg(test)]
pub(crate) use gate::{Gate, GateBusy, GateLogin, LeaseRenewal, SLOW_REPLAY};
pub(crate) use gate::{
    Judgement, LoginAdmission, LoginCause, LoginOutcome, LoginResult, ReplayVerdict, SHORT_SESSION,
};
pub(crate) use keeper::{AccountStatus, GateKeeper, Gates, LeaseLost};
pub(crate) use lasting::LastingValue;
pub(crate) use pause::MAX_RETRY_AFTER;
#[cfg(test)]
pub(crate) use pause::{GateContext, SecretTag};
pub(crate) use replays::RefusedRequest;
