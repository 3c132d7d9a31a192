//! The limits on reading a page. Together they keep any page under 64 MiB of memory.

use std::time::Duration;

/// How much of a page a login reads, before and after its Content-Encoding.
pub(crate) const MAX_PAGE_BYTES: usize = 2 << 20;
/// The parser's work grows with the square of the depth. Browsers stop nesting here too.
pub(super) const MAX_DEPTH: usize = 512;
/// The parser copies an unclosed element with all its attributes into each later paragraph, so
/// a small page can make a large tree. Attributes therefore count as nodes.
pub(super) const MAX_NODES: usize = 120_000;
/// Each copy of a long attribute has to be read, so it counts as one more node for this many bytes.
pub(super) const BYTES_PER_NODE: usize = 128;
pub(super) const MAX_PARSE_TIME: Duration = Duration::from_secs(2);
pub(super) const MAX_FORMS: usize = 1000;
/// Each option of a list is submitted with the list's name, so forms can outgrow their page too.
pub(super) const MAX_FORM_BYTES: usize = 4 << 20;

/// The limit that left part of a page unread.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Limit {
    #[error("it has more than {} MiB", MAX_PAGE_BYTES >> 20)]
    Bytes,
    #[error("its elements are nested more than {MAX_DEPTH} deep")]
    Depth,
    #[error("it has more than {MAX_NODES} elements, texts and attributes")]
    Nodes,
    #[error("parsing it took more than {} seconds", MAX_PARSE_TIME.as_secs())]
    Time,
    #[error("it has more than {MAX_FORMS} forms, or {} MiB of fields", MAX_FORM_BYTES >> 20)]
    Forms,
}
