//! Eight bytes in a file that change with every commit, so that other processes notice it.
//!
//! A writer changes the stamp while it holds the database's write lock, just before it commits.
//! Whoever sees a new stamp takes that lock in turn, and so finds the commit finished or undone,
//! even if the writer was killed between the two steps.
//!
//! Mapping the file would save each request a system call, but then cutting it short would kill us.

use std::fs::File;
use std::io;
use std::path::Path;

/// The open stamp file.
pub(super) struct Stamp(File);

impl Stamp {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        crate::system::files::private().create(true).open(path).map(Self)
    }

    /// Runs `work` under a lock on the stamp file, which one process at a time can hold.
    pub(super) fn exclusively<T>(&self, work: impl FnOnce() -> T) -> io::Result<T> {
        self.0.lock()?;
        let result = work();
        self.0.unlock()?;
        Ok(result)
    }

    /// Returns the stamp, which is zero in a new file.
    pub(super) fn read(&self) -> io::Result<i64> {
        let mut bytes = [0; 8];
        #[cfg(unix)]
        std::os::unix::fs::FileExt::read_at(&self.0, &mut bytes, 0)?;
        #[cfg(windows)]
        std::os::windows::fs::FileExt::seek_read(&self.0, &mut bytes, 0)?;
        Ok(i64::from_le_bytes(bytes))
    }

    pub(super) fn write(&self, stamp: i64) -> io::Result<()> {
        #[cfg(unix)]
        return std::os::unix::fs::FileExt::write_all_at(&self.0, &stamp.to_le_bytes(), 0);
        #[cfg(windows)]
        return std::os::windows::fs::FileExt::seek_write(&self.0, &stamp.to_le_bytes(), 0)
            .map(drop);
    }
}
