//! A jarkeeper process, scripted origins, and a client that knows nothing of cookies.

mod app;
mod cli;
pub mod frame;
mod http_auth;
mod jarkeeper;
mod origin;
mod portal;
pub mod redis;
mod site;
mod wire;

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

pub use app::App;
pub use cli::{Cli, Output};
pub use http_auth::HttpAuthSite;
pub use jarkeeper::{Jarkeeper, command, failure_of};
pub use origin::{Origin, TEST_CA, Transport, server_config};
pub use portal::{LOGIN_FORM, Portal, Signal};
pub use site::{FORM_LOGIN, Site};
pub use wire::{Message, Wire};

/// How long a test waits for something that should happen at once.
pub const TIMEOUT: Duration = Duration::from_secs(20);

/// Waits until `check` returns a value, and returns that value.
pub fn eventually<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = check() {
            return found;
        }
        assert!(start.elapsed() < TIMEOUT, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Waits until `is_done` returns true.
pub fn wait_until(what: &str, mut is_done: impl FnMut() -> bool) {
    eventually(what, || is_done().then_some(()));
}

/// Runs `work` on `count` threads at once, each with its number, and returns the results in order.
pub fn at_once<T: Send>(count: usize, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let work = &work;
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..count).map(|number| scope.spawn(move || work(number))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

#[track_caller]
pub fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is missing from:\n{text}");
}

#[track_caller]
pub fn assert_lacks(text: &str, part: &str) {
    assert!(!text.contains(part), "{part:?} must not be in:\n{text}");
}

/// Returns the text under `key` in each object of a JSON array.
pub fn column(rows: &serde_json::Value, key: &str) -> Vec<String> {
    rows.as_array().unwrap().iter().map(|row| row[key].as_str().unwrap_or("null").into()).collect()
}

/// Returns a file's permission bits.
pub fn mode_of(path: &Path) -> u32 {
    path.metadata().unwrap().permissions().mode() & 0o777
}

/// Encodes text as UTF-16, as many Windows programs save it.
pub fn utf16le(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

/// Runs a program that must succeed, and returns its stdout.
pub fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// Runs openssl in `dir`, with `arguments` split at spaces, and returns its stdout.
pub fn openssl(dir: &Path, arguments: &str) -> String {
    output_of(Command::new("openssl").current_dir(dir).args(arguments.split(' ')))
}

pub fn provider() -> std::sync::Arc<rustls::crypto::CryptoProvider> {
    rustls::crypto::aws_lc_rs::default_provider().into()
}
