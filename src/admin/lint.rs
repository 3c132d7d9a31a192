//! Finds the Set-Cookie lines in a text, and has them checked against the rules for servers.

use std::time::SystemTime;

use axum::Json;
use axum::extract::{Query, State};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::error::ApiError;
use super::jar::explain::{Question, SET_COOKIE, header_value};
use super::state::Admin;
use crate::cookie::{Finding, Linter, starts_with_ignore_case};
use crate::system::text;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct LintQuery {
    url: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Findings {
    pub checked: usize,
    pub findings: Vec<FindingView>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct FindingView {
    pub line: usize,
    pub code: String,
    pub section: String,
    pub message: String,
}

/// The text is bare lines, or response heads as `curl -i` or `-v` prints them. A blank line or a
/// status line starts another response.
pub(super) async fn lint(
    State(admin): State<Admin>,
    Query(query): Query<LintQuery>,
    body: Bytes,
) -> Result<Json<Findings>, ApiError> {
    let context = query
        .url
        .map(|url| Question { url, ..Question::default() }.cookie_context(&admin.policy.get()))
        .transpose()?;
    let text = text::normalise(body.into());
    let now = SystemTime::now().into();
    let access = context.as_ref().map(|(context, _)| context.access(now));
    let lines = text.split(|&byte| byte == b'\n');
    let lines = lines.map(|line| line.strip_prefix(b"< ").unwrap_or(line).trim_ascii());
    let is_status = |line: &[u8]| line.starts_with(b"HTTP/");
    let has_heads = lines.clone().any(is_status);

    let policy = admin.policy.get();
    let fresh = || Linter::new(access.as_ref(), &policy.rules, now);
    let mut linter = fresh();
    let mut report = Findings { checked: 0, findings: Vec::new() };
    for (text, line) in lines.zip(1..) {
        if text.is_empty() || is_status(text) {
            linter = fresh();
        } else if starts_with_ignore_case(text, SET_COOKIE) || !(has_heads || is_aside(text)) {
            report.checked += 1;
            let view = |Finding { code, section, message }| FindingView {
                line,
                code: code.into(),
                section: section.into(),
                message,
            };
            report.findings.extend(linter.check(header_value(text)).into_iter().map(view));
        }
    }
    Ok(Json(report))
}

/// A comment, or another header.
fn is_aside(line: &[u8]) -> bool {
    let name =
        line.iter().take_while(|&&byte| byte.is_ascii_alphanumeric() || byte == b'-').count();
    line.starts_with(b"# ") || (name > 0 && line[name..].starts_with(b": "))
}
