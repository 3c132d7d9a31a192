//! jarkeeper is a forward HTTP proxy that keeps the cookies of clients that have no cookie jar.
//!
//! The library offers the proxy's [`cookie`] engine, for programs that want a browser's cookie
//! rules with a reason for every decision. All else is private to the `jarkeeper` command.
//! With `default-features = false`, the engine is all that is built.

pub mod cookie;

#[cfg(any(fuzzing, test))]
#[doc(hidden)]
pub mod fuzzing;

cfg_if::cfg_if! {
    if #[cfg(feature = "cli")] {
        mod access;
        mod admin;
        mod agent;
        mod cli;
        mod config;
        mod formats;
        mod listen;
        mod observe;
        mod rules;
        mod store;
        mod system;
        mod tls;
        mod upstream;
        mod wire;

        #[doc(hidden)]
        pub use cli::main;
    }
}
