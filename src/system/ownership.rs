//! Advice on a file or a folder that belongs to another user. In a container, a volume or a secret
//! usually does.

use std::io;
use std::path::Path;

/// Adds the cause and the remedy to `error`, if the cause is that `path` belongs to another user.
pub(crate) fn explain(error: io::Error, path: &Path) -> io::Error {
    if error.kind() != io::ErrorKind::PermissionDenied {
        return error;
    }
    match advice(path) {
        Some(advice) => io::Error::new(error.kind(), format!("permission denied. {advice}")),
        None => error,
    }
}

/// Fails with advice if we may not write to `folder`. Any other fault is left to whoever writes.
#[cfg(unix)]
pub(crate) fn check_writable(folder: &Path) -> io::Result<()> {
    match tempfile::tempfile_in(folder) {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            Err(explain(error, folder))
        }
        _ => Ok(()),
    }
}

#[cfg(not(unix))]
pub(crate) fn check_writable(_: &Path) -> io::Result<()> {
    Ok(())
}

/// Returns what to do about `path`, if that path belongs to another user.
#[cfg(unix)]
fn advice(path: &Path) -> Option<String> {
    use std::os::unix::fs::MetadataExt;

    let metadata = path.metadata().ok()?;
    let user = rustix::process::geteuid().as_raw();
    if metadata.uid() == user {
        return None;
    }
    let chown = if metadata.is_dir() { "chown -R" } else { "chown" };
    let remedy = if is_in_container() {
        format!("On the host, run `{chown} {user}` on what is mounted there")
    } else {
        let path = super::text::shell_word(&path.to_string_lossy());
        format!("If it is meant for jarkeeper alone, run `{chown} {user} {path}` as root")
    };
    Some(format!(
        "It belongs to user {}, and jarkeeper runs as user {user}. {remedy}",
        metadata.uid()
    ))
}

#[cfg(not(unix))]
fn advice(_: &Path) -> Option<String> {
    None
}

/// True if this process runs in a container. Our image sets the variable `container`, as podman and
/// systemd do in any container.
pub(crate) fn is_in_container() -> bool {
    std::env::var_os("container").is_some_and(|engine| !engine.is_empty())
}
