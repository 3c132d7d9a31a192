//! jarkeeper is a forward HTTP proxy that keeps the cookies of clients that have no cookie jar.
//!
//! The library offers the proxy's [`cookie`] engine, for programs that want a browser's cookie
//! rules with a reason for every decision. All else is private to the `jarkeeper` command.
//! With `default-features = false`, the engine is all that is built.

pub mod cookie;

#[cfg(any(fuzzing, test))]
#[doc(hidden)]
pub mod fuzzing;

#[cfg(feature = "cli")]
mod access;
#[cfg(feature = "cli")]
mod admin;
#[cfg(feature = "cli")]
mod agent;
#[cfg(feature = "cli")]
mod cli;
#[cfg(feature = "cli")]
mod config;
#[cfg(feature = "cli")]
mod formats;
#[cfg(feature = "cli")]
mod lint;
#[cfg(feature = "cli")]
mod listen;
#[cfg(feature = "cli")]
mod observe;
#[cfg(feature = "cli")]
mod rules;
#[cfg(feature = "cli")]
mod store;
#[cfg(feature = "cli")]
mod system;
#[cfg(feature = "cli")]
mod tls;
#[cfg(feature = "cli")]
mod upstream;
#[cfg(feature = "cli")]
mod wire;

#[cfg(feature = "cli")]
#[doc(hidden)]
pub use cli::main;
