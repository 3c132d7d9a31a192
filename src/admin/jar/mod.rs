//! The operations on one jar.

pub(super) mod cookies;
pub(super) mod edit;
pub(super) mod explain;
pub(super) mod transfer;
