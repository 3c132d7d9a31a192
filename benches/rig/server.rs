//! A process under test, and what `/proc` says of it.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process_group};

use super::{Kind, Result, Wire};

/// A server's ports on loopback.
#[derive(Clone, Copy)]
pub struct Ports {
    pub plain: u16,
    pub tls: u16,
}

impl Ports {
    /// Returns the ports of a server that takes everything on one port.
    pub fn single(port: u16) -> Self {
        Self { plain: port, tls: port }
    }

    pub fn for_wire(self, wire: Wire) -> u16 {
        match wire {
            Wire::Plain => self.plain,
            Wire::Tls | Wire::Http2 => self.tls,
        }
    }
}

/// A process group. Dropping it is a `kill -9`.
pub struct Server {
    pub kind: Kind,
    pub ports: Ports,
    /// The CA that clients of this server must trust.
    pub ca: PathBuf,
    process: Child,
}

impl Server {
    pub(super) fn start(
        kind: Kind,
        command: &mut Command,
        ports: Ports,
        ca: PathBuf,
    ) -> Result<Self> {
        let process = command.process_group(0).stdout(Stdio::null()).spawn();
        let process = process.map_err(|error| format!("{command:?}: {error}"))?;
        let mut server = Self { kind, ports, ca, process };
        let start = Instant::now();
        while TcpStream::connect(("127.0.0.1", ports.plain)).is_err() {
            if server.process.try_wait()?.is_some() || start.elapsed() > Duration::from_secs(60) {
                return Err(format!("{kind:?} did not start; see benches/README.md").into());
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        Ok(server)
    }

    /// Ends the server with SIGTERM, so that a tracer writes its report.
    pub fn stop(mut self) -> Result {
        kill_process_group(Pid::from_child(&self.process), Signal::TERM)?;
        self.process.wait()?;
        Ok(())
    }

    pub fn kill(&mut self) {
        if self.process.try_wait().is_ok_and(|status| status.is_none()) {
            kill_process_group(Pid::from_child(&self.process), Signal::KILL).ok();
        }
        self.process.wait().ok();
    }

    /// Returns the user and system time of all the server's threads.
    pub fn cpu_time(&self) -> Result<Duration> {
        let mut nanos = 0;
        for thread in fs::read_dir(format!("/proc/{}/task", self.process.id()))? {
            // A thread may have ended since the folder was listed.
            let figures =
                fs::read_to_string(thread?.path().join("schedstat")).unwrap_or("0".into());
            nanos += figures.split(' ').next().unwrap_or_default().parse::<u64>()?;
        }
        Ok(Duration::from_nanos(nanos))
    }

    pub fn peak_mib(&self) -> Result<f64> {
        self.mib("VmHWM:")
    }

    pub fn resident_mib(&self) -> Result<f64> {
        self.mib("VmRSS:")
    }

    fn mib(&self, field: &str) -> Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.process.id()))?;
        let line =
            status.lines().find_map(|line| line.strip_prefix(field)).ok_or("it has exited")?;
        Ok(line.trim_end_matches("kB").trim().parse::<f64>()? / 1024.0)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}

pub fn free_port() -> Result<u16> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?.port())
}
