//! Speaking HTTP with a client, whichever way it came in.
//!
//! This folder relies on five things that hyper does but does not promise. The tests of limits and
//! of sloppy HTTP fail if an upgrade changes one of them.
//!
//! 1. An HTTP/1 connection calls `poll_flush` each time it is polled with an empty buffer. Our time
//!    limits are checked there, since hyper has no other call that comes in every state.
//! 2. hyper writes a response of its own only for a request that it cannot parse, and only while no
//!    other request is in hand. The first write of that response starts with its status line.
//! 3. An HTTP/1 connection has one request in hand at a time.
//! 4. hyper drops a response's future when its client has gone, and the body once it is written.
//! 5. A request's body sends `100 Continue` when it is first read, and not before.

mod activity;
mod body;
mod client_stream;
mod connection;
pub(super) mod headers;

pub(crate) use body::Body;
pub(crate) use client_stream::ClientStream;
pub(crate) use connection::{Handler, serve_http};
