//! What a request asks of its connection.

#[derive(Clone, Copy)]
pub(in crate::upstream) struct Needs {
    /// True if the request cannot go over HTTP/2.
    pub http1: bool,
    /// True if no other request may share the request's HTTP/2 connection.
    pub alone: bool,
    pub reuse: Reuse,
}

/// Which used connections will do for a request.
///
/// A server may close an idle HTTP/1 connection just as a request goes out on it. We then cannot
/// tell whether the request was run, so the risk is taken only where somebody can deal with that.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::upstream) enum Reuse {
    /// Any will do, since we can send the request again.
    Any,
    /// HTTP/2 will do, and HTTP/1 that the server has been seen to hold open for as long.
    Trusted,
    /// Only HTTP/2 will do, which says whether a request was begun.
    Http2,
    Never,
}
