//! The limits on reading a page. Together they keep any page under 64 MiB of memory.

use std::time::Duration;

/// How much of a page a login reads, before and after its Content-Encoding.
pub(crate) const MAX_PAGE_BYTES: usize = 2 << 20;
/// How deeply elements may nest. The parser's work grows with the square of the depth, and browsers
/// have the same limit.
pub(super) const MAX_DEPTH: usize = 512;
/// How many nodes a page's tree may have. The parser copies an unclosed element with all its
/// attributes into each later paragraph, so a small page can make a large tree. Attributes
/// therefore count as nodes.
pub(super) const MAX_NODES: usize = 120_000;
/// A long attribute counts as one more node for every so many bytes, since each copy of it has to
/// be read.
pub(super) const BYTES_PER_NODE: usize = 128;
pub(super) const MAX_PARSE_TIME: Duration = Duration::from_secs(2);
pub(super) const MAX_FORMS: usize = 1000;
/// How many bytes a page's forms may take together. Each option of a list is submitted with the
/// list's name, so forms can outgrow their page.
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
