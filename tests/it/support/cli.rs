//! The binary under test, as a command that runs to its end.

use std::io::{Seek, Write};
use std::path::PathBuf;
use std::sync::Arc;

use tempfile::TempDir;

use super::{Jarkeeper, command};

/// Runs commands on one state directory.
pub struct Cli(pub Arc<TempDir>);

/// What a command printed, and its exit status.
#[derive(Debug)]
pub struct Output {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    #[track_caller]
    pub fn assert_status(&self, expected: i32) {
        assert_eq!(self.status, expected, "{}", self.printed());
    }

    /// Returns stdout followed by stderr.
    pub fn printed(&self) -> String {
        format!("{}{}", self.stdout, self.stderr)
    }
}

impl Cli {
    pub fn new() -> Self {
        Self(Arc::new(TempDir::new().unwrap()))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Writes a file into the directory where the commands run.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), contents).unwrap();
    }

    /// Starts a server on the same state directory.
    pub fn serve(&self, flags: &[&str]) -> Jarkeeper {
        Jarkeeper::start_in(self.0.clone(), flags)
    }

    /// Runs a command with `input` as its stdin.
    pub fn output(&self, arguments: &[&str], input: &[u8]) -> Output {
        let mut stdin = tempfile::tempfile().unwrap();
        stdin.write_all(input).unwrap();
        stdin.rewind().unwrap();
        let output = command(self.0.path()).args(arguments).stdin(stdin).output().unwrap();
        Output {
            status: output.status.code().unwrap(),
            stdout: String::from_utf8(output.stdout).unwrap(),
            stderr: String::from_utf8(output.stderr).unwrap(),
        }
    }

    /// Runs a command as [`Cli::output`] does, and returns the exit status, stdout and stderr.
    pub fn run(&self, arguments: &[&str], input: &[u8]) -> (i32, String, String) {
        let Output { status, stdout, stderr } = self.output(arguments, input);
        (status, stdout, stderr)
    }

    /// Runs a command that must succeed, and returns its stdout.
    #[track_caller]
    pub fn ok(&self, arguments: &[&str]) -> String {
        let output = self.output(arguments, b"");
        assert_eq!(output.status, 0, "{arguments:?}: {}", output.printed());
        output.stdout
    }

    /// Runs a command that must exit with 1, and returns its stderr.
    #[track_caller]
    pub fn fails(&self, arguments: &[&str]) -> String {
        let output = self.output(arguments, b"");
        assert_eq!(output.status, 1, "{arguments:?}: {}", output.printed());
        output.stderr
    }

    /// Runs a command that must succeed with `--json`, and parses its stdout.
    #[track_caller]
    pub fn json(&self, arguments: &[&str]) -> serde_json::Value {
        self.ok(&[arguments, &["--json"]].concat()).parse().unwrap()
    }
}
