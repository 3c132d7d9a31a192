//! Files in the state directory: private by default, and never seen half written.

use std::fs::{DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

/// Resolves a `path` that a settings file in `folder` names. A relative path starts from `folder`,
/// and `~` is the home folder.
pub(crate) fn resolve_from(folder: &Path, path: &Path) -> PathBuf {
    match (path.strip_prefix("~"), dirs::home_dir()) {
        (Ok(rest), Some(home)) => home.join(rest),
        _ => folder.join(path),
    }
}

/// Creates the directory, and its parents, for the owner alone.
pub(crate) fn create_private_dir(path: &Path) -> io::Result<()> {
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(path)
}

/// Returns options that read and write, and that create a file for the owner alone.
pub(crate) fn private() -> OpenOptions {
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.read(true).write(true);
    options
}

/// Writes a secret unless the file exists. Of several processes that race, one wins.
pub(crate) fn create_secret(path: &Path, contents: &[u8]) -> io::Result<()> {
    match write_synced_temp(path, contents)?.persist_noclobber(path) {
        Ok(_) => {
            sync_folder_of(path);
            Ok(())
        }
        Err(failure) if failure.error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        Err(failure) => Err(failure.into()),
    }
}

/// Writes, or replaces, a file for the owner alone.
pub(crate) fn replace_secret(path: &Path, contents: &[u8]) -> io::Result<()> {
    write_synced_temp(path, contents)?.persist(path)?;
    sync_folder_of(path);
    Ok(())
}

/// Writes a secret to whatever `path` leads to, such as a pipe or the target of a link. A regular
/// file is made the owner's alone.
pub(crate) fn write_through(path: &Path, contents: &[u8]) -> io::Result<()> {
    let mut file = private().read(false).create(true).truncate(true).open(path)?;
    #[cfg(unix)]
    if file.metadata()?.is_file() {
        file.set_permissions(std::os::unix::fs::PermissionsExt::from_mode(0o600))?;
    }
    file.write_all(contents)
}

/// Writes, or replaces, a file that anyone may read.
pub(crate) fn publish(path: &Path, contents: &[u8]) -> io::Result<()> {
    let file = write_synced_temp(path, contents)?;
    #[cfg(unix)]
    file.as_file().set_permissions(std::os::unix::fs::PermissionsExt::from_mode(0o644))?;
    file.persist(path)?;
    Ok(())
}

/// Who may read a file.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Readers {
    Owner,
    Anyone,
}

/// Writes, or replaces, a file without waiting for the disk. This is for a file that is made anew
/// for each use, and so need not outlive a crash.
pub(crate) fn replace_scratch(path: &Path, contents: &[u8], readers: Readers) -> io::Result<()> {
    let mut file = NamedTempFile::new_in(folder_of(path))?;
    file.write_all(contents)?;
    #[cfg(unix)]
    if readers == Readers::Anyone {
        file.as_file().set_permissions(std::os::unix::fs::PermissionsExt::from_mode(0o644))?;
    }
    file.persist(path)?;
    Ok(())
}

/// Creates a temporary folder for its owner alone. Dropping the result removes the folder.
pub(crate) fn private_temp_dir() -> io::Result<tempfile::TempDir> {
    let mut builder = tempfile::Builder::new();
    #[cfg(unix)]
    builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700));
    builder.prefix("jarkeeper-").tempdir()
}

/// Returns the folder that holds `path`. For a bare file name, that is the current folder.
fn folder_of(path: &Path) -> &Path {
    match path.parent() {
        Some(folder) if !folder.as_os_str().is_empty() => folder,
        _ => Path::new("."),
    }
}

/// Brings a file's new name to the disk, so that a power cut cannot lose a key that is in use.
///
/// Some systems cannot sync a folder, and the file is there all the same, so a failure is ignored.
fn sync_folder_of(path: &Path) {
    let folder = folder_of(path);
    if let Err(error) = File::open(folder).and_then(|folder| folder.sync_all()) {
        tracing::debug!(folder = %folder.display(), %error, "cannot sync a folder");
    }
}

/// Writes `contents` to disk in a private temporary file beside `path`, ready to be renamed to
/// `path`.
fn write_synced_temp(path: &Path, contents: &[u8]) -> io::Result<NamedTempFile> {
    let mut file = NamedTempFile::new_in(folder_of(path))?;
    file.write_all(contents)?;
    file.as_file().sync_all()?;
    Ok(file)
}
