//! jarkeeper is a forward HTTP proxy that keeps the cookies of clients that have no cookie jar.
//!
//! The library offers the proxy's [`cookie`] engine, for programs that want a browser's cookie
//! rules with a reason for every decision. All else is private to the `jarkeeper` command.

pub mod cookie;

#[cfg(any(fuzzing, test))]
#[doc(hidden)]
pub mod fuzzing;

mod admin;
mod cli;
mod config;
mod files;
mod formats;
mod proxy;
mod reloadable;
mod secrets;
mod store;
mod stream;
mod text;
mod tls;
mod upstream;
mod variables;

#[doc(hidden)]
pub use cli::main;
