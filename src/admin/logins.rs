//! Each account's last login.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Query, State};
use serde::{Deserialize, Serialize};

use super::error::ApiError;
use super::state::Live;
use crate::agent::{AccountStatus, LoginResult, PastAttempt, TraceLine};
use crate::cookie::Timestamp;
use crate::store::JarName;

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
    /// The last login that this process has made.
    attempt: Option<AttemptView>,
}

#[derive(Serialize)]
struct AttemptView {
    time: String,
    jar: String,
    steps: Vec<TraceLine>,
    error: Option<String>,
}

#[derive(Deserialize)]
pub(super) struct LoginsQuery {
    /// Only the accounts that this jar would log in with.
    jar: Option<String>,
}

#[derive(Serialize)]
struct LastLoginView {
    time: String,
    jar: String,
    /// True if something has shown that the login worked.
    confirmed: bool,
    error: Option<String>,
}

pub(super) async fn list(
    State(live): State<Arc<Live>>,
    Query(query): Query<LoginsQuery>,
) -> Result<Json<LoginList>, ApiError> {
    let agent = &live.server.agent;
    let policy = agent.policy.get();
    let jar: Option<JarName> = query.jar.as_deref().map(str::parse).transpose()?;
    let mut logins = Vec::new();
    for (site, rule, account) in policy.sites.accounts() {
        // Accounts are compared by identity, because two of them may have equal settings.
        if let Some(jar) = &jar
            && !rule.account_for(jar).is_some_and(|used| std::ptr::eq(used, account))
        {
            continue;
        }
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
            attempt: agent.last_attempt(account).as_deref().map(AttemptView::of),
        });
    }
    Ok(Json(LoginList { logins }))
}

impl AttemptView {
    fn of(PastAttempt { time, jar, steps, error }: &PastAttempt) -> Self {
        Self { time: time.rfc3339(), jar: jar.clone(), steps: steps.clone(), error: error.clone() }
    }
}
