//! Requests and headers that people copy from a browser or a terminal.

pub(super) mod curl;
pub(super) mod fetch;
pub(super) mod headers;
pub(super) mod powershell;
