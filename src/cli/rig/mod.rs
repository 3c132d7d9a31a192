//! The commands for test rigs.

pub(super) mod fault;
pub(super) mod history;
pub(super) mod state;
