//! Forgetting all that one test could leave for the next.

use axum::Json;
use axum::extract::State;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use crate::admin::error::ApiError;
use crate::admin::state::Admin;
use crate::agent::NOTES_OF_LOGINS;
use crate::store::JarName;
use crate::system::text::count;

const JARS_AT_ONCE: usize = 32;

/// The body that a reset requires, so that a stray request cannot cost anybody their logins.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::admin) struct Consent {
    yes: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct WasReset {
    pub jars: usize,
}

pub(in crate::admin) async fn reset(
    State(admin): State<Admin>,
    Json(consent): Json<Consent>,
) -> Result<Json<WasReset>, ApiError> {
    if !consent.yes {
        return Err(ApiError::BadInput(
            "a reset forgets every login, so `yes` must be true".into(),
        ));
    }
    let names = admin.all_jars().await?;
    let jars = names.len();
    stream::iter(names)
        .map(|name| forget_jar(&admin, name))
        .buffer_unordered(JARS_AT_ONCE)
        .try_collect::<()>()
        .await?;
    for prefix in NOTES_OF_LOGINS {
        admin.store.remove_notes(prefix).await?;
    }
    if let Some(agent) = &admin.agent {
        agent.forget_accounts();
        agent.faults.remove(|_| true);
    }
    // This comes last, since the logouts were requests too.
    admin.events.clear_history();
    let sentence = format!("forgot {}, and all pauses, faults and history", count(jars, "jar"));
    admin.events.publish_change(None, "reset", sentence);
    Ok(Json(WasReset { jars }))
}

async fn forget_jar(admin: &Admin, name: JarName) -> Result<(), ApiError> {
    admin.log_out_before_removing(&name, |_| true).await?;
    admin.empty_jar(&name).await
}
