//! Eight bytes in a file that change with every commit, so that other processes notice it.
//!
//! A writer changes the stamp while it holds the database's write lock, just before it commits.
//! Whoever sees a new stamp takes that lock in turn, and so finds the commit finished or undone,
//! even if the writer was killed between the two steps.

use std::fs::File;
use std::io::{self, Seek, Write};
use std::path::Path;
use std::sync::atomic::{AtomicI64, Ordering, fence};

use memmap2::{MmapOptions, MmapRaw};

const SIZE: usize = size_of::<i64>();

/// Every request reads it, and a system call for that costs a twentieth of the request. So it is
/// mapped into memory, as SQLite maps the `-shm` file beside it. Neither may be cut short while in use.
pub(super) struct Stamp {
    file: File,
    map: MmapRaw,
}

impl Stamp {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        let mut file = crate::files::private().create(true).open(path)?;
        file.lock()?;
        // Written out, since even reading a hole can need room on the disk.
        if file.metadata()?.len() < SIZE as u64 {
            file.write_all(&[0; SIZE])?;
        }
        file.unlock()?;
        Ok(Self { map: MmapOptions::new().len(SIZE).map_raw_read_only(&file)?, file })
    }

    /// Runs `work` while no other process is in here.
    pub(super) fn exclusively<T>(&self, work: impl FnOnce() -> T) -> io::Result<T> {
        self.file.lock()?;
        let result = work();
        self.file.unlock()?;
        Ok(result)
    }

    #[expect(unsafe_code, reason = "see the type's comment")]
    pub(super) fn read(&self) -> i64 {
        // SAFETY: the map starts a page, holds eight bytes, and outlives this reference. This
        // process never writes through it, and a relaxed load is allowed on read-only memory.
        let stamp = unsafe { &*self.map.as_ptr().cast::<AtomicI64>() }.load(Ordering::Relaxed);
        fence(Ordering::Acquire);
        i64::from_le(stamp)
    }

    /// Through the file, so that a full disk is an error and not a signal. Only the worker writes.
    pub(super) fn write(&self, stamp: i64) -> io::Result<()> {
        (&self.file).rewind()?;
        (&self.file).write_all(&stamp.to_le_bytes())
    }
}
