//! Speaking HTTP with a client, whichever way it came in.

mod body;
mod client_stream;
mod connection;
pub(super) mod headers;

pub(crate) use body::Body;
pub(crate) use client_stream::ClientStream;
pub(crate) use connection::{Handler, serve_http};
