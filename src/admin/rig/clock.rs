//! Moving jars forward in time. Their cookies grow older, so that a cookie which is set afterwards
//! needs no allowance for it.

use std::time::Duration;

use axum::Json;
use axum::extract::{Path, State};
use serde::{Deserialize, Serialize};

use crate::admin::error::ApiError;
use crate::admin::jar::cookies::{CookieName, names_of};
use crate::admin::state::Admin;
use crate::cookie::{Cookie, Jar, Timestamp};
use crate::rules::Policy;
use crate::store::{JarName, SessionRecord};
use crate::system::text::count;

const CENTURY: Duration = Duration::from_hours(100 * 366 * 24);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::admin) struct Advance {
    by: String,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Advanced {
    pub removed: usize,
    /// How many jars have aged. It is 0 if there is no such jar, and `None` from an older server.
    pub jars: Option<usize>,
    pub expired: Vec<CookieName>,
}

pub(in crate::admin) async fn advance_one(
    State(admin): State<Admin>,
    Path(jar): Path<String>,
    Json(advance): Json<Advance>,
) -> Result<Json<Advanced>, ApiError> {
    advance_jars(&admin, &[jar.parse()?], advance.time()?).await.map(Json)
}

pub(in crate::admin) async fn advance_all(
    State(admin): State<Admin>,
    Json(advance): Json<Advance>,
) -> Result<Json<Advanced>, ApiError> {
    let time = advance.time()?;
    advance_jars(&admin, &admin.all_jars().await?, time).await.map(Json)
}

async fn advance_jars(
    admin: &Admin,
    names: &[JarName],
    time: Duration,
) -> Result<Advanced, ApiError> {
    let mut jars = 0;
    let mut expired = Vec::new();
    for name in names {
        let gone = admin.change(name, move |jar, policy, now| age(jar, time, policy, now)).await?;
        let Some(gone) = gone else { continue };
        let gone = CookieName::all_of(name, &gone);
        let sentence = format!(
            "aged by {}, and lost {}{}",
            humantime::format_duration(time),
            count(gone.len(), "cookie"),
            names_of(&gone)
        );
        admin.events.publish_change(Some(name.as_str()), "advance-clock", sentence);
        jars += 1;
        expired.extend(gone);
    }
    Ok(Advanced { removed: expired.len(), jars: Some(jars), expired })
}

/// Returns what the jar has lost, or `None` if there is no such jar.
fn age(jar: &mut Jar, time: Duration, policy: &Policy, now: Timestamp) -> Option<Vec<Cookie>> {
    if jar.is_empty() {
        return None;
    }
    let mut lost = jar.clone();
    policy.idle.expire(jar, now + time);
    jar.age(time);
    jar.evict_expired(now);
    SessionRecord::note_removal_by_user(jar);
    let kept: std::collections::HashSet<_> = jar.iter().map(|cookie| cookie.sequence).collect();
    Some(lost.retain(|cookie| kept.contains(&cookie.sequence)))
}

impl Advance {
    fn time(&self) -> Result<Duration, ApiError> {
        match humantime::parse_duration(self.by.trim().trim_start_matches('+')) {
            Ok(time) if time <= CENTURY => Ok(time),
            _ => Err(ApiError::BadInput(
                "the time must have a unit, as in 90s, 2h or 30d, and be 100 years at most".into(),
            )),
        }
    }
}
