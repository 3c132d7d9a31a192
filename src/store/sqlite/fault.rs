//! What can go wrong while using the database.

use std::io;
use std::path::Path;

use rusqlite::ErrorCode;

use crate::store::error::StoreError;

#[derive(Debug, thiserror::Error)]
pub(super) enum Fault {
    #[error(transparent)]
    Sqlite(#[from] rusqlite::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("{0}")]
    Damaged(String),
    #[error("format {0}")]
    Newer(i64),
    #[error(transparent)]
    Key(#[from] StoreError),
}

pub(super) fn explain(fault: Fault, path: &Path) -> StoreError {
    let path = path.to_owned();
    let detail = fault.to_string();
    match fault {
        Fault::Key(error) => error,
        Fault::Newer(found) => StoreError::Newer { path, found },
        Fault::Damaged(_) => StoreError::Damaged { path, detail },
        Fault::Io(_) => StoreError::Unusable { path, detail },
        Fault::Sqlite(error) => match error.sqlite_error_code() {
            Some(ErrorCode::DatabaseBusy) => StoreError::Locked { path },
            // No code means a value that does not fit its column.
            None | Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => {
                StoreError::Damaged { path, detail }
            }
            Some(_) => StoreError::Unusable { path, detail },
        },
    }
}
