//! Helpers around the operating system: text files, private files, secrets, settings that a signal
//! replaces, threads, and a browser.

pub(crate) mod browser;
pub(crate) mod files;
pub(crate) mod ownership;
pub(crate) mod process;
pub(crate) mod random;
pub(crate) mod reloadable;
pub(crate) mod secrets;
pub(crate) mod text;
pub(crate) mod workers;
