//! Moving jars forward in time.
//!
//! No clock changes. The jar's cookies are made older, so a cookie that is set afterwards needs no offset.

use std::collections::HashSet;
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
        let lost = admin.change(name, move |jar, policy, now| age(jar, time, policy, now)).await?;
        let Some(lost) = lost else { continue };
        let lost = CookieName::all_of(name, &lost);
        let sentence = format!(
            "aged by {}, and lost {}{}",
            humantime::format_duration(time),
            count(lost.len(), "cookie"),
            names_of(&lost)
        );
        admin.events.publish_change(Some(name.as_str()), "advance-clock", sentence);
        jars += 1;
        expired.extend(lost);
    }
    Ok(Advanced { removed: expired.len(), jars: Some(jars), expired })
}

/// Makes a jar older by `time`. Returns the cookies that it has lost, or `None` if there is no such jar.
fn age(jar: &mut Jar, time: Duration, policy: &Policy, now: Timestamp) -> Option<Vec<Cookie>> {
    if jar.is_empty() {
        return None;
    }
    let mut before = jar.clone();
    policy.idle.expire(jar, now + time);
    jar.age(time);
    jar.evict_expired(now);
    SessionRecord::note_removal_by_user(jar);
    let kept: HashSet<_> = jar.iter().map(|cookie| cookie.sequence).collect();
    // `retain` returns the cookies that it removes.
    let lost = before.retain(|cookie| kept.contains(&cookie.sequence));
    Some(lost)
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
