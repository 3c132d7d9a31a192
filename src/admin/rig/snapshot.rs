//! Saving all jars to a file, and putting them back.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

use axum::Json;
use axum::body::Body;
use axum::extract::State;
use axum::response::IntoResponse;
use http::header::CONTENT_TYPE;
use serde::{Deserialize, Serialize};
use tokio::task::spawn_blocking;

use super::snapshot_file::{SavedJar, Snapshot};
use crate::admin::error::ApiError;
use crate::admin::input::read_whole;
use crate::admin::state::Admin;
use crate::formats::MAX_BYTES;
use crate::store::JarName;
use crate::system::text::count;

#[derive(Serialize, Deserialize)]
pub(crate) struct Restored {
    pub jars: usize,
    /// How many jars were removed because the snapshot does not have them.
    pub removed_jars: usize,
}

pub(in crate::admin) async fn save(
    State(admin): State<Admin>,
) -> Result<impl IntoResponse, ApiError> {
    let mut snapshot = Snapshot::new();
    for name in admin.all_jars().await? {
        let (jar, now) = admin.view_with_tokens(&name).await?;
        if !jar.is_empty() {
            snapshot.add(&name, SavedJar::of(&jar, now));
        }
    }
    let file = snapshot.to_json();
    // A file that could never be restored must not pass for a backup.
    if file.len() as u64 > MAX_BYTES {
        let problem = format!("the jars make a snapshot of over {} MiB", MAX_BYTES >> 20);
        return Err(ApiError::BadInput(problem));
    }
    Ok(([(CONTENT_TYPE, "application/json")], file))
}

/// Replaces all jars with a snapshot's. No session is logged out, since the snapshot may hold that
/// very session.
pub(in crate::admin) async fn restore(
    State(admin): State<Admin>,
    body: Body,
) -> Result<Json<Restored>, ApiError> {
    let bytes = read_whole(body).await?;
    let policy = admin.policy.get();
    let reading = spawn_blocking(move || Snapshot::read(&bytes, &policy, SystemTime::now().into()));
    let saved_jars = reading
        .await?
        .map_err(|problem| ApiError::BadInput(format!("nothing was restored: {problem}")))?;

    // Half a restore would be worse than either state, so it goes on if the caller leaves.
    let restored = tokio::spawn(replace_all(admin, saved_jars)).await??;
    Ok(Json(restored))
}

async fn replace_all(
    admin: Admin,
    saved_jars: BTreeMap<JarName, SavedJar>,
) -> Result<Restored, ApiError> {
    let mut other_jars = admin.all_jars().await?;
    other_jars.retain(|name| !saved_jars.contains_key(name));
    let restored = Restored { jars: saved_jars.len(), removed_jars: other_jars.len() };
    for (name, saved) in saved_jars {
        let saved = Arc::new(saved);
        let change =
            admin.change(&name, move |jar, policy, now| saved.restore_to(jar, policy, now));
        change.await?.map_err(ApiError::BadInput)?;
    }
    for name in other_jars {
        admin.empty_jar(&name).await?;
    }
    let sentence = format!("restored {}", count(restored.jars, "jar"));
    admin.events.publish_change(None, "snapshot", sentence);
    Ok(restored)
}
