//! What can go wrong while using the database.

use std::io;
use std::path::Path;

use rusqlite::ErrorCode;

use crate::store::error::StoreError;

/// A failure inside the SQLite store. [`explain`] adds the file's path, and makes it a
/// [`StoreError`].
#[derive(Debug, thiserror::Error)]
pub(super) enum DatabaseFault {
    #[error(transparent)]
    Sqlite(#[from] rusqlite::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("{0}")]
    Damaged(String),
    /// The file has this format, which is from a newer jarkeeper.
    #[error("format {0}")]
    Newer(i64),
    /// A value could not be encrypted or decrypted.
    #[error(transparent)]
    Sealing(#[from] StoreError),
}

/// Converts a fault of the database at `path` into the error that the user sees.
pub(super) fn explain(fault: DatabaseFault, path: &Path) -> StoreError {
    let path = path.to_owned();
    let detail = fault.to_string();
    match fault {
        DatabaseFault::Sealing(error) => error,
        DatabaseFault::Newer(found) => StoreError::Newer { path, found },
        DatabaseFault::Damaged(_) => StoreError::Damaged { path, detail },
        DatabaseFault::Io(_) => StoreError::Unusable { path, detail },
        DatabaseFault::Sqlite(error) => match error.sqlite_error_code() {
            Some(ErrorCode::DatabaseBusy) => StoreError::Locked { path },
            // No code means a value that does not fit its column.
            None | Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => {
                StoreError::Damaged { path, detail }
            }
            Some(_) => StoreError::Unusable { path, detail },
        },
    }
}
