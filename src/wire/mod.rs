//! Bytes on a connection, below hyper: one stream type, and the repair of sloppy HTTP.
//!
//! hyper remains the parser. The repairs only follow where its messages begin and end, and rewrite
//! the lines that it would refuse and that curl and browsers read.

mod frames;
mod framing;
mod repair;
mod request;
mod response;
mod stream;
pub(crate) mod target;
#[cfg(test)]
mod tests;

#[cfg(any(fuzzing, test))]
pub(crate) use frames::Frames;
pub(crate) use frames::{HEADER_TABLE_SIZE, Http2Stream, PREFACE_LENGTH};
pub(crate) use repair::Repairer;
#[cfg(any(fuzzing, test))]
pub(crate) use repair::{Repairs, repair_in_pieces};
pub(crate) use request::{Requests, starts_request};
pub(crate) use response::Response;
pub(crate) use stream::{Stream, Transport, forward_writes, tune, write_gathered};

/// The most that an HTTP head may take, in either direction: room for a hundred full-size cookies.
pub(crate) const MAX_HEAD_BYTES: u32 = 408 << 10;
pub(crate) const MAX_HEADERS: usize = 512;
