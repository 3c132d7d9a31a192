//! This process, and the programs that it runs.

use std::ffi::OsStr;
use std::io::{self, Write};
use std::process::ExitCode;

use super::text::Printable;

/// Prints why `program` cannot be run, and returns the status that a shell would: 127 for a program
/// that is not found, and otherwise 126.
pub(crate) fn cannot_run(program: &OsStr, error: &io::Error) -> ExitCode {
    writeln!(io::stderr(), "error: cannot run {}: {error}", Printable(program.as_encoded_bytes()))
        .ok();
    ExitCode::from(if error.kind() == io::ErrorKind::NotFound { 127 } else { 126 })
}

/// Raises our limit on open files as far as it goes. A request takes two sockets, and the usual soft
/// limit is 1,024.
pub(crate) fn raise_file_limit() {
    #[cfg(unix)]
    {
        use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
        let maximum = getrlimit(Resource::Nofile).maximum;
        setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).ok();
    }
}

/// Kills `leader` and every process that it has started. `leader` must have been given a process
/// group of its own.
pub(crate) fn kill_group(leader: &tokio::process::Child) {
    #[cfg(unix)]
    {
        use rustix::process::{Pid, Signal, kill_process_group};
        if let Some(group) = leader.id().and_then(|id| Pid::from_raw(id.cast_signed())) {
            kill_process_group(group, Signal::KILL).ok();
        }
    }
}
