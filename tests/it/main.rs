//! End-to-end tests: the real binary, on real sockets. Every host name is mapped to loopback.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a test fails by panicking")]

mod admin;
mod certificates;
mod commands;
mod failures;
mod http1;
mod http2;
mod identity;
mod policy;
mod pooling;
mod run;
mod sessions;
mod settings;
mod support;
mod tunnels;
