//! Each account's last login.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::Serialize;

use super::error::ApiError;
use super::state::Live;
use crate::agent::{AccountStatus, LoginResult};
use crate::cookie::Timestamp;

#[derive(Serialize)]
pub(super) struct LoginList {
    logins: Vec<AccountView>,
}

#[derive(Serialize)]
struct AccountView {
    rule: String,
    jars: Vec<String>,
    last: Option<LastLoginView>,
    failures: u32,
    paused_until: Option<String>,
}

#[derive(Serialize)]
struct LastLoginView {
    time: String,
    jar: String,
    /// True if something has shown that the login worked.
    confirmed: bool,
    error: Option<String>,
}

pub(super) async fn list(State(live): State<Arc<Live>>) -> Result<Json<LoginList>, ApiError> {
    let agent = &live.server.agent;
    let policy = agent.policy.get();
    let mut logins = Vec::new();
    for (site, rule, account) in policy.sites.accounts() {
        let AccountStatus { last, failures, paused_until } =
            agent.account_status(site, rule, account).await?;
        logins.push(AccountView {
            rule: site.name.to_string(),
            jars: account.jars.0.clone(),
            last: last.map(|last| LastLoginView {
                time: last.time.rfc3339(),
                jar: last.jar,
                confirmed: last.result == LoginResult::Confirmed,
                error: match last.result {
                    LoginResult::Failed(error) => Some(error),
                    LoginResult::Confirmed | LoginResult::Unconfirmed => None,
                },
            }),
            failures,
            paused_until: paused_until.map(Timestamp::rfc3339),
        });
    }
    Ok(Json(LoginList { logins }))
}
