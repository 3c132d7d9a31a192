//! Logging out. A device allows few sessions, and one that is never ended can lock its owner out.

use std::time::Duration;

use super::error::{LoginError, within};
use super::steps::{self, Navigator};

/// A logout that takes longer is given up, since it must block nothing.
const MAX_TIME: Duration = Duration::from_secs(5);

/// Whether a logout has run its steps.
#[derive(PartialEq)]
pub(super) enum Logout {
    Done,
    /// The rule has no logout, or the jar has no session of our making.
    NotNeeded,
}

/// Runs the rule's logout, if one of our logins made the jar's session. A session that was imported
/// from a browser is not ours to end.
pub(super) async fn end_own_session(navigator: &Navigator<'_>) -> Result<Logout, LoginError> {
    let rule = navigator.rule();
    if rule.logout.is_empty() {
        return Ok(Logout::NotNeeded);
    }
    let session = navigator.fetcher.jar.read_session(&rule.session_key).await?;
    if session.login().is_none() {
        return Ok(Logout::NotNeeded);
    }
    run(navigator).await
}

/// Runs the rule's logout with whatever the jar has.
pub(super) async fn run(navigator: &Navigator<'_>) -> Result<Logout, LoginError> {
    let rule = navigator.rule();
    if rule.logout.is_empty() {
        return Ok(Logout::NotNeeded);
    }
    let mut navigator = navigator.in_session();
    navigator.trace.request("Logging out:".into());
    let limit = MAX_TIME.min(rule.timeout);
    let work = async {
        for (index, step) in rule.logout.iter().enumerate() {
            steps::run(&mut navigator, step).await.map_err(|error| error.in_step(index))?;
        }
        Ok(Logout::Done)
    };
    within(limit, work).await
}
