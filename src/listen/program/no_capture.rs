//! Where there are no namespaces, capture is an error.

use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;

use crate::listen::server::Server;

#[derive(Debug, thiserror::Error)]
#[error("--capture needs Linux. Leave it out, and the program gets the proxy in its variables")]
pub(crate) struct CaptureError;

pub(crate) enum Capture {}

impl Capture {
    pub(crate) async fn start(_: &Arc<Server>, _: &Path) -> Result<Self, CaptureError> {
        Err(CaptureError)
    }

    pub(crate) fn wrap(&self, _: &[OsString]) -> Vec<OsString> {
        match *self {}
    }
}

pub(crate) fn take_over() -> Option<std::process::ExitCode> {
    None
}
