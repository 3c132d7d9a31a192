//! jarkeeper is a forward HTTP proxy that keeps the cookies of clients that have no cookie jar.
//!
//! The library offers the proxy's [`cookie`] engine, for programs that want a browser's cookie
//! rules with a reason for every decision.

pub mod cookie;
