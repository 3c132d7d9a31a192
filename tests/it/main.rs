//! End-to-end tests: the real binary, on real sockets. Every host name is mapped to loopback.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a test fails by panicking")]

mod admin;
mod certificates;
mod commands;
mod devices;
mod digest;
mod evidence;
mod expressions;
mod failures;
mod forms;
mod help;
mod http1;
mod http2;
mod http2_faults;
mod identity;
mod learning;
mod limits;
mod login;
mod login_faults;
mod logout;
mod manual;
mod policy;
mod pooling;
mod reasons;
mod redirects;
mod refresh;
mod reload;
mod replicas;
mod reverse;
mod rig;
mod run;
mod sessions;
mod settings;
mod signing;
mod sloppy;
mod socks;
mod steps;
mod structure;
mod support;
mod tunnels;
mod upstream_proxy;
