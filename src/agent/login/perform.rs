//! One login from start to end, and the tokens that follow it.

use super::check::{self, Refusal, entrance_in};
use super::command::{self, CommandRunner, LoginCommand};
use super::error::LoginError;
use super::navigation::Navigator;
use super::steps;
use crate::agent::request::shown;
use crate::agent::tokens::{ENTRANCE, LOGIN_ID, LOGIN_LINK, LOGIN_START};
use crate::rules::{LoginMethod, Token};
use crate::store::StoreError;

/// Returns whether it is known to have worked. If not, only the replay can show that.
/// `refusal` is what the check has just answered.
pub(super) async fn log_in(
    navigator: &mut Navigator<'_>,
    commands: Option<&dyn CommandRunner>,
    refusal: Option<&Refusal>,
) -> Result<bool, LoginError> {
    let rule = navigator.rule();
    let jar = navigator.fetcher.jar;
    let id = format!("{:.16}", crate::tls::secret().map_err(|_| StoreError::Cipher)?);
    jar.clear_tokens(&rule.scope).await?;
    jar.set_tokens(&rule.scope, vec![(LOGIN_START.into(), id.clone())]).await?;
    let mut findings = None;
    for step in rule.steps() {
        findings = steps::run(navigator, step).await?.or(findings);
    }
    if let LoginMethod::Command(words) = &rule.method {
        navigator.has_sent_credentials = true;
        let mut variables = Vec::new();
        for (name, variable) in [("JARKEEPER_USER", "user"), ("JARKEEPER_PASSWORD", "password")] {
            variables.extend(navigator.variables.get(variable).await.map(|value| (name, value)));
        }
        let program = words.first().map_or("", String::as_str);
        let arguments = words.get(1..).unwrap_or_default();
        let attempt = navigator.fetcher.requester.login.cloned().unwrap_or_default();
        command::run(
            commands,
            LoginCommand {
                program,
                arguments,
                variables,
                folder: &rule.folder,
                jar: jar.name,
                attempt,
            },
        )
        .await?;
        navigator.trace.note(format!("{program} ended with status 0."));
    }

    let mut findings = findings.unwrap_or_default();
    let tokens = fetch_tokens(navigator).await;
    let has_proof = rule.steps().last().is_some_and(|step| !step.success.is_empty());
    let link = findings.link.as_ref().and_then(entrance_in).unwrap_or_default();
    let mut is_checked = rule.check.is_some();
    let refused_at = match &rule.check {
        Some(check) => match check::refusal(navigator, check, Some(&link)).await {
            // A page that fails for a cause of its own tells nothing, and the replay may.
            Err(LoginError::Status(_))
                if navigator.has_sent_credentials && !findings.is_refused =>
            {
                is_checked = false;
                None
            }
            result => result?.map(|refusal| refusal.place),
        },
        None => findings.form_page.as_ref().filter(|_| findings.is_refused).map(shown),
    };
    // A page that is good with no cookie and no password sent needs no login, or builds it by script.
    let is_idle = !navigator.has_sent_credentials
        && !has_proof
        && findings.doubt.is_some()
        && !navigator.has_left_home;
    if refused_at.is_some() || is_idle {
        return Err(findings
            .doubt
            .take()
            .unwrap_or(LoginError::StillRefused(refused_at.unwrap_or_default())));
    }
    tokens?;

    let way_in = refusal
        .and_then(|it| it.redirect.as_ref())
        .or(findings.link.as_ref())
        .or(findings.action.as_ref());
    let mut marks = vec![(LOGIN_ID.into(), id), (LOGIN_LINK.into(), link)];
    marks.extend(way_in.and_then(entrance_in).map(|text| (ENTRANCE.into(), text)));
    jar.set_tokens(&rule.scope, marks).await?;
    Ok(has_proof
        || is_checked
        || (findings.form_page.is_some() && !findings.is_refused && rule.watches_pages))
}

pub(super) async fn fetch_tokens(navigator: &mut Navigator<'_>) -> Result<(), LoginError> {
    for step in navigator.rule().tokens.iter().filter_map(Token::step) {
        steps::run(navigator, step).await?;
    }
    Ok(())
}
