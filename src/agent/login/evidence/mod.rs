//! What responses prove. Nothing here does I/O.
//!
//! A refusal is what a stranger gets: a request with no cookies and no tokens. So we keep what the
//! site shows a stranger, and compare other responses with it. That needs no list of words.

mod form_id;
mod knowledge;
mod signature;
#[cfg(test)]
pub(super) mod tests;
mod view;
mod weigh;

pub(super) use form_id::FormId;
pub(super) use knowledge::{Knowledge, Moment, Standing};
pub(super) use signature::{Signature, digest};
pub(super) use view::{End, Hop, PageView, View, is_refusing_status, marker_of};
pub(super) use weigh::{RefusalEvidence, Sign, Suspicion, is_own_login, may_show_the_write, weigh};
