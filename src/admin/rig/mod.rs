//! What a test rig needs: a clean start, a clock, snapshots, faults and a history.

pub(super) mod clock;
pub(super) mod faults;
mod har;
pub(super) mod history;
pub(super) mod reset;
pub(super) mod snapshot;
mod snapshot_file;
