//! Making the namespaces, and entering them. Both need a process with one thread.

use std::fs::{self, File};
use std::path::Path;

use nix::sched::{CloneFlags, setns, unshare};
use rustix::process::{getegid, geteuid};

use super::error::{CaptureError, forbidden};

/// Moves this process into new network and mount namespaces.
pub(super) fn create() -> Result<(), CaptureError> {
    let kinds = CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWNS;
    // Root needs no user namespace, and would lose its rights over others' files in one.
    if unshare(kinds).is_ok() {
        return Ok(());
    }
    let user = geteuid().as_raw();
    let group = getegid().as_raw();
    unshare(kinds | CloneFlags::CLONE_NEWUSER).map_err(forbidden("make a namespace"))?;
    for (file, text) in [
        ("setgroups", "deny".into()),
        ("uid_map", format!("{user} {user} 1")),
        ("gid_map", format!("{group} {group} 1")),
    ] {
        fs::write(Path::new("/proc/self").join(file), text)
            .map_err(forbidden("keep the user's id"))?;
    }
    Ok(())
}

/// Moves this process into the helper's namespaces. `helper` is the helper's folder in /proc.
pub(super) fn enter(helper: &Path) -> Result<(), CaptureError> {
    for kind in ["ns/user", "ns/net", "ns/mnt"] {
        let theirs = helper.join(kind);
        let ours = Path::new("/proc/self").join(kind);
        // A helper that runs as root has made no user namespace, and we cannot enter our own again.
        if fs::read_link(&theirs)? != fs::read_link(ours)? {
            setns(File::open(theirs)?, CloneFlags::empty())
                .map_err(forbidden("enter its namespace"))?;
        }
    }
    // Entering has moved us to the root. The helper is still where we were.
    Ok(std::env::set_current_dir(helper.join("cwd"))?)
}
