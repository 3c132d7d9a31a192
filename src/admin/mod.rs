//! Seeing and steering the jars. The operations are the handlers of one API, which the web page
//! and the commands both call: on the admin address, on a control socket, or in the same process.

mod client;
mod control;
mod error;
mod input;
mod jar;
mod jars;
mod lint;
mod listener;
mod live;
mod logins;
mod metrics;
mod page;
mod rig;
mod routes;
mod state;
mod token;

pub(crate) use client::{Api, Call, relay};
pub(crate) use control::{ControlSocket, Peer, Role};
pub(crate) use jar::cookies::{CookiePage, CookieView, Filter, Removed, SessionEnded, names_of};
pub(crate) use jar::edit::VerdictList;
pub(crate) use jar::explain::{ExplainRequest, Explanation};
pub(crate) use jar::login::{LoginReport, LoginRequest};
pub(crate) use jar::transfer::{Imported, LEFT_OUT, LOSSES, Mode, Skipped};
pub(crate) use jars::{JarPage, JarView};
pub(crate) use lint::LintReport;
pub(crate) use listener::serve;
pub(crate) use live::ServerInfo;
pub(crate) use rig::clock::Advanced;
pub(crate) use rig::faults::{FaultList, FaultSpec, FaultView};
pub(crate) use rig::history::{HistoryPage, HistoryQuery};
pub(crate) use rig::reset::WasReset;
pub(crate) use rig::snapshot::Restored;
pub(crate) use state::{Admin, Live};
pub(crate) use token::Token;
