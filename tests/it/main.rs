//! End-to-end tests: the real binary, on real sockets. Every host name is mapped to loopback.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a test fails by panicking")]

mod certificates;
mod failures;
mod http1;
mod http2;
mod identity;
mod pooling;
mod sessions;
mod settings;
mod support;
mod tunnels;
