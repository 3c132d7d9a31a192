//! Bytes on a connection, below hyper: one stream type, and the repair of sloppy HTTP.
//!
//! hyper remains the parser. The repairs only follow where its messages begin and end, and rewrite
//! the lines that it would refuse and that curl and browsers read.

mod frames;
mod framing;
mod headers;
mod repair;
mod request;
mod response;
pub(crate) mod socks;
pub(crate) mod stream;
pub(crate) mod target;
#[cfg(test)]
mod tests;
mod timer;
mod version;

#[cfg(any(fuzzing, test))]
pub(crate) use frames::Frames;
pub(crate) use frames::{HEADER_TABLE_SIZE, Http2Stream, PREFACE_LENGTH};
pub(crate) use headers::{
    MAX_HEAD_BYTES, MAX_HEADERS, PROXY_STATUS, Refresh, Repeated, remove_header, single,
    take_headers,
};
pub(crate) use repair::Repairer;
#[cfg(any(fuzzing, test))]
pub(crate) use repair::{Repairs, repair_in_pieces};
pub(crate) use request::{RequestRepairs, starts_request};
pub(crate) use response::ResponseRepairs;
pub(crate) use stream::{Stream, Transport, forward_writes, tune};
pub(crate) use timer::LazyTimer;
pub(crate) use version::HttpVersion;
