//! The files that look different inside the namespace: the trust stores, and how names are looked up.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use rustix::mount::{MountPropagationFlags, mount_bind, mount_change};

use super::error::{CaptureError, forbidden};
use crate::listen::program::java;
use crate::listen::program::variables::{BUNDLE_FILE, JAVA_FILE};
use crate::system::files::{self, Readers};

/// The system's trust store on Debian, Fedora, SUSE, Alpine, Arch and their kin.
const BUNDLES: [&str; 6] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/pki/ca-trust/extracted/pem/tls-ca-bundle.pem",
    "/etc/ssl/ca-bundle.pem",
    "/etc/ssl/cert.pem",
    "/etc/ca-certificates/extracted/tls-ca-bundle.pem",
];
const NSSWITCH: &str = "/etc/nsswitch.conf";
const NSCD: &str = "/var/run/nscd/socket";

/// One of our files, and the system's file that it is mounted over.
struct Mount {
    source: PathBuf,
    target: PathBuf,
}

/// Mounts our files over the system's. `folder` has the files that `Variables` wrote.
pub(super) fn override_system_files(folder: &Path) -> Result<(), CaptureError> {
    // The machine's later mounts show inside, and ours never outside.
    mount_change("/", MountPropagationFlags::DOWNSTREAM | MountPropagationFlags::REC)
        .map_err(forbidden("keep its mounts to itself"))?;

    let mut mounts = Vec::new();
    let bundles: BTreeSet<_> =
        BUNDLES.iter().filter_map(|path| fs::canonicalize(path).ok()).collect();
    for target in bundles {
        mounts.push(Mount { source: folder.join(BUNDLE_FILE), target });
    }
    for target in java::system_stores() {
        mounts.push(Mount { source: folder.join(JAVA_FILE), target });
    }

    // A name service outside, such as nscd, knows nothing of `--resolve`. So the program must use
    // DNS, and we ask those services in its place.
    if let Ok(text) = fs::read_to_string(NSSWITCH) {
        let other_lines = text.lines().filter(|line| !line.trim_start().starts_with("hosts:"));
        let lines: Vec<_> = other_lines.chain(["hosts: files dns", ""]).collect();
        let source = folder.join("nsswitch.conf");
        files::replace_scratch(&source, lines.join("\n").as_bytes(), Readers::Anyone)?;
        mounts.push(Mount { source, target: NSSWITCH.into() });
    }
    if Path::new(NSCD).exists() {
        mounts.push(Mount { source: "/dev/null".into(), target: NSCD.into() });
    }

    for Mount { source, target } in &mounts {
        mount_bind(source, target).map_err(forbidden("put our CA in the trust stores"))?;
    }
    Ok(())
}
