//! `run --capture`: a program in namespaces of its own, where every TCP connection comes to us.
//!
//! A process with threads can neither make nor enter a user namespace, so this binary is run twice
//! more. The `helper` makes the namespaces, stays in them, and hands us each connection. The program
//! then enters them, and so is our own child, with our terminal.

mod channel;
mod dns;
mod error;
mod helper;
mod mounts;
mod namespaces;
mod netlink;
mod network;
mod outside;

pub(crate) use outside::{Capture, take_over};
