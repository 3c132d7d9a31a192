//! A jarkeeper process, scripted origins, and a client that knows nothing of cookies.

mod app;
mod cli;
mod jarkeeper;
mod origin;
mod portal;
pub mod redis;
mod wire;

pub use app::App;
pub use cli::Cli;
pub use jarkeeper::{Jarkeeper, command, failure_of};
pub use origin::{Origin, TEST_CA, server_config};
pub use portal::{LOGIN_FORM, Portal, Signal};
pub use wire::{Message, Wire};

/// How long a test waits for something that should happen at once.
pub const PATIENCE: std::time::Duration = std::time::Duration::from_secs(20);

/// Waits until `check` has something.
pub fn eventually<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let start = std::time::Instant::now();
    loop {
        if let Some(found) = check() {
            return found;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(std::time::Duration::from_millis(5));
    }
}

/// The output of a program that must succeed.
pub fn output_of(command: &mut std::process::Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

pub fn openssl(dir: &std::path::Path, arguments: &str) -> String {
    output_of(std::process::Command::new("openssl").current_dir(dir).args(arguments.split(' ')))
}

pub fn provider() -> std::sync::Arc<rustls::crypto::CryptoProvider> {
    rustls::crypto::aws_lc_rs::default_provider().into()
}
