//! The program that `run` runs: our signals go to it, and its exit status becomes ours.

use std::ffi::OsString;
use std::io;
use std::process::{ExitCode, ExitStatus};

use tokio::process::Command;

use crate::cli::output::Outcome;
use crate::listen::Variables;
use crate::system::process::{cannot_run, raise_file_limit};

/// As in a shell: 127 for a program that is not found, 126 for one that cannot be run, and 128
/// plus the number of a signal that killed it.
pub(super) async fn supervise(command: &[OsString], variables: &Variables) -> Outcome {
    let (program, arguments) = command.split_first().ok_or("there is no command to run")?;
    let mut signals = signals::catch()?;
    let mut command = Command::new(program);
    crate::system::secrets::variables().iter().fold(&mut command, Command::env_remove);
    let mut child = match variables.apply(command.args(arguments)).spawn() {
        Ok(child) => child,
        Err(error) => return Ok(cannot_run(program, &error)),
    };
    // This comes after the start, so that the program keeps the limit that it would have had.
    raise_file_limit();
    loop {
        tokio::select! {
            status = child.wait() => return Ok(ExitCode::from(signals::code(status?))),
            Some(signal) = signals.recv() => signals::pass_on(signal, &child),
        }
    }
}

#[cfg(unix)]
mod signals {
    use std::os::unix::process::ExitStatusExt;

    use rustix::process::{Pid, Signal, kill_process};
    use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
    use signal_hook::iterator::SignalsInfo;
    use signal_hook::iterator::exfiltrator::WithOrigin;
    use tokio::sync::mpsc;

    use super::*;

    pub(super) fn catch() -> io::Result<mpsc::UnboundedReceiver<i32>> {
        let wanted = [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2];
        let wanted = wanted.into_iter().filter(|&signal| signal != SIGHUP || !ignores_hangup());
        let mut caught = SignalsInfo::<WithOrigin>::new(wanted)?;
        let (sender, receiver) = mpsc::unbounded_channel();
        std::thread::Builder::new().spawn(move || {
            for origin in &mut caught {
                // The terminal sends Ctrl-C and Ctrl-\ to the child as well.
                if origin.process.is_some() || ![SIGINT, SIGQUIT].contains(&origin.signal) {
                    sender.send(origin.signal).ok();
                }
            }
        })?;
        Ok(receiver)
    }

    /// Under `nohup`, catching SIGHUP would take the protection away from the child.
    fn ignores_hangup() -> bool {
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
        mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok())
            .is_some_and(|mask| mask & 1 == 1)
    }

    pub(super) fn pass_on(signal: i32, child: &tokio::process::Child) {
        let pid = child.id().and_then(|id| Pid::from_raw(id.cast_signed()));
        if let Some((pid, signal)) = pid.zip(Signal::from_named_raw(signal)) {
            kill_process(pid, signal).ok();
        }
    }

    pub(super) fn code(status: ExitStatus) -> u8 {
        let code = status.code().or(status.signal().map(|signal| 128 + signal));
        code.and_then(|code| code.try_into().ok()).unwrap_or(1)
    }
}

/// The console sends Ctrl-C to the child as well. We have only to outlive it.
#[cfg(windows)]
mod signals {
    pub(super) use tokio::signal::windows::ctrl_c as catch;

    use super::*;

    pub(super) fn pass_on((): (), _: &tokio::process::Child) {}

    pub(super) fn code(status: ExitStatus) -> u8 {
        status.code().and_then(|code| code.try_into().ok()).unwrap_or(1)
    }
}
