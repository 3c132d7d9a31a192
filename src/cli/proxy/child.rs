//! The program that `run` runs: our signals go to it, and its exit status becomes ours.

use std::ffi::OsString;
use std::io;
use std::process::{ExitCode, ExitStatus};

use tokio::process::Command;

use crate::cli::output::CommandResult;
use crate::listen::Variables;
use crate::system::process::{cannot_run, raise_file_limit};

/// How the program has ended.
pub(in crate::cli) enum Ending {
    /// An exit status. As in a shell, it is 127 for a program that is not found, 126 for one that cannot
    /// be run, and 128 plus the signal's number for one that a signal killed.
    Status(ExitCode),
    /// The program has died of Ctrl-C.
    Interrupted,
}

impl Ending {
    /// True unless the program was not found, or could not be run.
    pub(super) fn has_run(&self) -> bool {
        match self {
            Self::Status(status) => {
                *status != ExitCode::from(126) && *status != ExitCode::from(127)
            }
            Self::Interrupted => true,
        }
    }

    /// Ends this process as the program ended, or returns the status for that. Call it after tidying up.
    ///
    /// After Ctrl-C, a shell stops its script only if the command itself has died of the signal. It
    /// takes any exit status to mean that the command has dealt with it.
    pub(in crate::cli) fn propagate(self) -> ExitCode {
        match self {
            Self::Status(status) => status,
            Self::Interrupted => {
                signals::die_of_interrupt();
                ExitCode::from(130)
            }
        }
    }
}

/// Runs `command` with the proxy's variables, and passes our signals on to it until it ends.
pub(super) async fn supervise(
    command: &[OsString],
    variables: &Variables,
) -> CommandResult<Ending> {
    let (program, arguments) = command.split_first().ok_or("there is no command to run")?;
    let mut signals = signals::catch()?;
    let mut command = Command::new(program);
    // The program must not inherit the passwords that the proxy keeps for it.
    for name in crate::system::secrets::variables().iter() {
        command.env_remove(name);
    }
    let mut child = match variables.apply(command.args(arguments)).spawn() {
        Ok(child) => child,
        Err(error) => return Ok(Ending::Status(cannot_run(program, &error))),
    };
    // This comes after the start, so that the program keeps the limit that it would have had.
    raise_file_limit();
    loop {
        tokio::select! {
            status = child.wait() => return Ok(signals::ending(status?)),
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

    /// Catches the signals that are to be passed on to the child, and returns a channel of their numbers.
    pub(super) fn catch() -> io::Result<mpsc::UnboundedReceiver<i32>> {
        let wanted = [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2];
        let wanted = wanted.into_iter().filter(|&signal| signal != SIGHUP || !ignores_hangup());
        let mut caught = SignalsInfo::<WithOrigin>::new(wanted)?;
        let (sender, receiver) = mpsc::unbounded_channel();
        std::thread::Builder::new().spawn(move || {
            for origin in &mut caught {
                // The terminal sends Ctrl-C and Ctrl-\ to the child as well, which must not get them twice.
                let is_from_terminal =
                    origin.process.is_none() && [SIGINT, SIGQUIT].contains(&origin.signal);
                if !is_from_terminal {
                    sender.send(origin.signal).ok();
                }
            }
        })?;
        Ok(receiver)
    }

    /// True if this process ignores SIGHUP, as under `nohup`. Catching the signal would then take that
    /// protection away from the child.
    fn ignores_hangup() -> bool {
        /// The bit for SIGHUP, which is signal 1, in the mask of ignored signals.
        const SIGHUP_BIT: u64 = 1;
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        let Some(mask) = status.lines().find_map(|line| line.strip_prefix("SigIgn:")) else {
            return false;
        };
        u64::from_str_radix(mask.trim(), 16).is_ok_and(|mask| mask & SIGHUP_BIT != 0)
    }

    pub(super) fn pass_on(signal: i32, child: &tokio::process::Child) {
        if let Some(id) = child.id()
            && let Some(pid) = Pid::from_raw(id.cast_signed())
            && let Some(signal) = Signal::from_named_raw(signal)
        {
            kill_process(pid, signal).ok();
        }
    }

    pub(super) fn ending(status: ExitStatus) -> Ending {
        if status.signal() == Some(SIGINT) {
            return Ending::Interrupted;
        }
        let code = status.code().or(status.signal().map(|signal| 128 + signal));
        Ending::Status(code.and_then(|code| u8::try_from(code).ok()).unwrap_or(1).into())
    }

    pub(super) fn die_of_interrupt() {
        // signal-hook aborts if the signal has no effect, as it has none on the first process.
        if !rustix::process::getpid().is_init() {
            signal_hook::low_level::emulate_default_handler(SIGINT).ok();
        }
    }
}

/// The console sends Ctrl-C to the child as well. We have only to outlive it.
#[cfg(windows)]
mod signals {
    pub(super) use tokio::signal::windows::ctrl_c as catch;

    use super::*;

    pub(super) fn pass_on((): (), _: &tokio::process::Child) {}

    pub(super) fn ending(status: ExitStatus) -> Ending {
        Ending::Status(status.code().and_then(|code| u8::try_from(code).ok()).unwrap_or(1).into())
    }

    pub(super) fn die_of_interrupt() {}
}
