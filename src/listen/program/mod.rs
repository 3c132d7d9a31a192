//! A program that we start, and what sends it through us: variables, or namespaces of its own.

#[cfg_attr(not(target_os = "linux"), path = "no_capture.rs")]
pub(crate) mod capture;
mod command;
mod java;
mod variables;

pub(super) use command::LoginPorts;
pub(crate) use variables::{Route, Variables, own_roots};
