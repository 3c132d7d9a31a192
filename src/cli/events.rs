//! Events as lines for people, in `watch` and `history`.

use super::explain::verdicts;
use super::output::safe;
use crate::observe::{ChangeEvent, FinishedEvent, LoginEvent, RequestEvent, VerdictView};

/// How much to print about each request.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Detail {
    /// A line for each request, and one for each verdict that may explain a lost session.
    Surprises,
    Everything,
}

/// Describes a request, and below it the verdicts on its cookies.
///
/// `first_status` is the status of the origin's first response, if the client got a later one.
pub(super) fn describe_request(
    request: &RequestEvent,
    first_status: Option<u16>,
    detail: Detail,
) -> String {
    let RequestEvent { id, time, jar, method, url, status, .. } = request;
    let indent = if request.parent.is_some() { "  " } else { "" };
    let remarks = request_remarks(request, first_status).join(", ");
    let line = format!("{indent}{} #{id} {jar} {method} {url} {status} ({remarks})", clock(time));

    let mut text = format!("{}\n", safe(&line));
    if detail == Detail::Everything
        && let Some(rule) = &request.rule
    {
        let tokens: String = request.tokens.iter().map(|name| format!(", token {name}")).collect();
        text += &format!("{indent}  rule {}{}\n", safe(rule), safe(&tokens));
    }
    if let Some(error) = &request.error {
        text += &format!("{indent}  {}\n", safe(error));
    }
    let all = request.cookies.iter().chain(&request.set_cookies);
    let shown = all.filter(|verdict| detail == Detail::Everything || is_surprising(verdict));
    text + &verdicts(&format!("{indent}  "), shown)
}

/// Returns the remarks that go in brackets at the end of a request's line.
fn request_remarks(request: &RequestEvent, first_status: Option<u16>) -> Vec<String> {
    let mut remarks = vec![format!("{:.0} ms", request.duration_ms)];
    if let Some(status) = first_status {
        remarks.push(format!("at first {status}"));
    }
    if request.context.cross_site {
        remarks.push(if request.context.top_level { "cross-site" } else { "third-party" }.into());
    }
    if let Some(parent) = request.parent {
        remarks.push(format!("{} for #{parent}", request.cause));
    } else if request.cause != "client" {
        remarks.push(request.cause.clone());
    }
    if let Some(fault) = &request.fault {
        remarks.push(fault.clone());
    }
    remarks
}

/// True if the verdict may explain a lost session. A cookie that is for another path or host is withheld
/// all the time, and surprises nobody.
fn is_surprising(verdict: &VerdictView) -> bool {
    match verdict.outcome.as_str() {
        "sent" | "stored" | "replaced" => false,
        "withheld" => {
            !["path-mismatch", "host-only", "domain-mismatch"].contains(&&*verdict.reason)
        }
        _ => true,
    }
}

pub(super) fn describe_login(login: &LoginEvent) -> String {
    let LoginEvent { time, jar, url, sentence, .. } = login;
    let line = match login.parent {
        Some(parent) => format!("  {} #{parent} {jar} {url}: {sentence}", clock(time)),
        None => format!("{} {jar} {url}: {sentence}", clock(time)),
    };
    format!("{}\n", safe(&line))
}

pub(super) fn describe_end(end: &FinishedEvent) -> String {
    let FinishedEvent { id, status, duration_ms, .. } = end;
    let error = end.error.as_ref().map(|error| format!(": {error}")).unwrap_or_default();
    format!("  The client of #{id} got {status} after {duration_ms:.0} ms{}\n", safe(&error))
}

pub(super) fn describe_change(change: &ChangeEvent) -> String {
    let ChangeEvent { time, command, sentence, .. } = change;
    let jar = change.jar.as_deref().unwrap_or("all jars");
    format!("{}\n", safe(&format!("{} {jar} {command}: {sentence}", clock(time))))
}

/// Returns the time of day in an RFC 3339 time.
fn clock(time: &str) -> String {
    format!("{}Z", time.get(11..19).unwrap_or(time))
}
