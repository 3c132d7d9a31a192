//! The files that look different inside: the trust stores, and how names are looked up.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use rustix::mount::{MountPropagationFlags, mount_bind, mount_change};

use super::error::{CaptureError, forbidden};
use crate::listen::program::java;
use crate::listen::program::variables::{BUNDLE_FILE, JAVA_FILE};
use crate::system::files;

/// Of Debian, Fedora, SUSE, Alpine, Arch and their kin.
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

/// `folder` has the files that `Variables` wrote.
pub(super) fn cover(folder: &Path) -> Result<(), CaptureError> {
    // The machine's later mounts show inside, and ours never outside.
    mount_change("/", MountPropagationFlags::DOWNSTREAM | MountPropagationFlags::REC)
        .map_err(forbidden("keep its mounts to itself"))?;
    let bundles: BTreeSet<_> =
        BUNDLES.iter().filter_map(|path| fs::canonicalize(path).ok()).collect();
    let mut covers =
        Vec::from_iter(bundles.into_iter().map(|path| (folder.join(BUNDLE_FILE), path)));
    covers.extend(java::system_stores().into_iter().map(|path| (folder.join(JAVA_FILE), path)));

    // A service outside would answer without `--resolve`. We ask those services in the program's place.
    if let Ok(text) = fs::read_to_string(NSSWITCH) {
        let others = text.lines().filter(|line| !line.trim_start().starts_with("hosts:"));
        let lines: Vec<_> = others.chain(["hosts: files dns", ""]).collect();
        let ours = folder.join("nsswitch.conf");
        files::replace_scratch(&ours, lines.join("\n").as_bytes(), true)?;
        covers.push((ours, NSSWITCH.into()));
    }
    covers.extend(Path::new(NSCD).exists().then(|| (PathBuf::from("/dev/null"), NSCD.into())));
    covers
        .iter()
        .try_for_each(|(ours, theirs)| mount_bind(ours, theirs))
        .map_err(forbidden("put our CA in the trust stores"))
}
