//! The operations on one jar.

pub(super) mod cookies;
pub(super) mod edit;
pub(super) mod explain;
mod learnt_settings;
pub(super) mod login;
pub(super) mod transfer;
