//! The binary under test, as a running server.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::sync::Arc;

use base64::prelude::*;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::{NamedTempFile, TempDir};

use super::{Cli, Message, TEST_CA, Wire, eventually, output_of};

/// `jarkeeper serve` on a free port. Dropping it is a `kill -9`.
pub struct Jarkeeper {
    pub address: SocketAddr,
    pub dir: Arc<TempDir>,
    process: Child,
    log: NamedTempFile,
}

/// Returns a command for the binary, with its state in `dir`, every host on loopback and trust in the tests' origins.
pub fn command(dir: &Path) -> Command {
    let origin_ca = dir.join("origin-ca.pem");
    if !origin_ca.exists() {
        fs::write(&origin_ca, TEST_CA.pem()).unwrap();
    }
    let mut command = Command::new(env!("CARGO_BIN_EXE_jarkeeper"));
    command.env_clear();
    if let Some(path) = std::env::var_os("PATH") {
        command.env("PATH", path);
    }
    command.current_dir(dir).envs([
        ("JARKEEPER_STATE_DIR", "state"),
        ("JARKEEPER_LISTEN", "127.0.0.1:0"),
        ("JARKEEPER_ADMIN", "off"),
        ("JARKEEPER_RESOLVE", "*=127.0.0.1"),
        ("JARKEEPER_UPSTREAM_CA", "origin-ca.pem"),
    ]);
    command
}

/// Runs a command that must fail, and returns its exit status and its stderr.
pub fn failure_of(command: &mut Command) -> (i32, String) {
    let log = NamedTempFile::new().unwrap();
    let mut process = command.stderr(log.reopen().unwrap()).spawn().unwrap();
    let text = || fs::read_to_string(log.path()).unwrap();
    let status = eventually("an exit", || {
        // A server that has started would never exit by itself.
        if text().contains("INFO listening") {
            process.kill().unwrap();
        }
        process.try_wait().unwrap()
    });
    match status.code() {
        Some(0) | None => panic!("the command did not fail: {}", text()),
        Some(code) => (code, text()),
    }
}

impl Jarkeeper {
    pub fn start(flags: &[&str]) -> Self {
        Self::start_in(Arc::new(TempDir::new().unwrap()), flags)
    }

    pub fn with_settings(toml: &str) -> Self {
        let dir = Arc::new(TempDir::new().unwrap());
        Self::spawn(command(dir.path()).env("JARKEEPER_CONFIG_TOML", toml), dir)
    }

    pub fn start_in(dir: Arc<TempDir>, flags: &[&str]) -> Self {
        Self::spawn(command(dir.path()).args(flags), dir)
    }

    /// Runs `command`, and waits until the proxy listens.
    pub fn spawn(command: &mut Command, dir: Arc<TempDir>) -> Self {
        let log = NamedTempFile::new().unwrap();
        let file = File::options().append(true).open(log.path()).unwrap();
        let mut process = command.stdout(file.try_clone().unwrap()).stderr(file).spawn().unwrap();
        let address = eventually("the proxy to listen", || {
            let text = fs::read_to_string(log.path()).unwrap();
            assert!(process.try_wait().unwrap().is_none(), "the proxy exited: {text}");
            // The log has `address=… ` as text, and `"address":"…"` as JSON.
            let (_, rest) = text.split_once("address")?;
            let (address, _) = rest.trim_start_matches(['=', '"', ':']).split_once([' ', '"'])?;
            address.parse().ok()
        });
        Self { address, dir, process, log }
    }

    /// Returns the path of a file in the state directory.
    pub fn state(&self, file: &str) -> PathBuf {
        self.dir.path().join("state").join(file)
    }

    /// Returns the address of the `reverse`, `transparent` or `metrics` listener.
    pub fn listener(&self, kind: &str) -> SocketAddr {
        let line = self.logged(&format!("{kind} listener address="));
        line.split(' ').find_map(|word| word.strip_prefix("address=")).unwrap().parse().unwrap()
    }

    pub fn cli(&self) -> Cli {
        Cli(self.dir.clone())
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.log.path()).unwrap()
    }

    /// Waits for a line of the log that contains `text`, and returns the first.
    pub fn logged(&self, text: &str) -> String {
        eventually(text, || self.log().lines().find(|line| line.contains(text)).map(Into::into))
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.process)
    }

    pub fn terminate(&self) {
        kill_process(self.pid(), Signal::TERM).unwrap();
    }

    pub fn exit_status(&mut self) -> ExitStatus {
        eventually("the proxy to exit", || self.process.try_wait().unwrap())
    }

    pub fn connect(&self) -> Wire {
        Wire::connect(self.address)
    }

    /// Opens a tunnel to `authority`. `headers` go with the CONNECT.
    pub fn tunnel(&self, authority: &str, headers: &[&str]) -> Wire {
        let mut wire = self.connect();
        wire.send_head(&format!("CONNECT {authority} HTTP/1.1"), headers);
        assert_eq!(wire.head().unwrap().status(), 200);
        wire
    }

    /// Opens a tunnel with TLS inside, verified as `name` against the proxy's CA.
    pub fn tls_tunnel(&self, authority: &str, name: &str, headers: &[&str]) -> Wire {
        self.tunnel(authority, headers).into_tls(name, &self.ca(), &[])
    }

    pub fn ca(&self) -> String {
        fs::read_to_string(self.state("ca.pem")).unwrap()
    }

    /// Sends a GET in absolute form, on a connection of its own.
    pub fn get(&self, url: &str, headers: &[&str]) -> Message {
        self.connect().get(url, headers)
    }

    /// Sends a GET, and returns the Cookie header that an echoing origin sees.
    pub fn cookies(&self, url: &str, headers: &[&str]) -> String {
        self.get(url, headers).echo().header("cookie")
    }

    /// Runs curl through the proxy as `user`, and returns what it prints.
    pub fn curl(&self, user: &str, arguments: &[&str]) -> String {
        let mut curl = Command::new("curl");
        curl.args(["-q", "-sS", "-m", "20", "--noproxy", "", "-x"]);
        curl.arg(format!("http://{user}:x@{}", self.address));
        output_of(curl.arg("--cacert").arg(self.state("ca.pem")).args(arguments))
    }

    /// Returns the Proxy-Authorization line for `user:password`.
    pub fn login(user_and_password: &str) -> String {
        format!("Proxy-Authorization: Basic {}", BASE64_STANDARD.encode(user_and_password))
    }
}

impl Drop for Jarkeeper {
    fn drop(&mut self) {
        self.process.kill().ok();
        self.process.wait().ok();
        let log = self.log();
        if std::thread::panicking() {
            eprintln!("{log}");
        } else {
            assert!(!log.contains("panicked"), "{log}");
        }
    }
}
