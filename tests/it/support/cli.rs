use std::io::{Seek, Write};
use std::path::PathBuf;
use std::sync::Arc;

use tempfile::TempDir;

use super::command;

/// Runs commands on one state directory.
pub struct Cli(pub Arc<TempDir>);

impl Cli {
    pub fn new() -> Self {
        Self(Arc::new(TempDir::new().unwrap()))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// The exit status, stdout and stderr.
    pub fn run(&self, arguments: &[&str], input: &[u8]) -> (i32, String, String) {
        let mut stdin = tempfile::tempfile().unwrap();
        stdin.write_all(input).and_then(|()| stdin.rewind()).unwrap();
        let output = command(self.0.path()).args(arguments).stdin(stdin).output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
    }

    #[track_caller]
    pub fn ok(&self, arguments: &[&str]) -> String {
        let (status, stdout, stderr) = self.run(arguments, b"");
        assert_eq!(status, 0, "{arguments:?}: {stdout}{stderr}");
        stdout
    }

    #[track_caller]
    pub fn fails(&self, arguments: &[&str]) -> String {
        let (status, stdout, stderr) = self.run(arguments, b"");
        assert_eq!(status, 1, "{arguments:?}: {stdout}{stderr}");
        stderr
    }

    #[track_caller]
    pub fn json(&self, arguments: &[&str]) -> serde_json::Value {
        self.ok(&[arguments, &["--json"]].concat()).parse().unwrap()
    }
}
