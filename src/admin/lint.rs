//! Finds the Set-Cookie lines in a text, and has them checked against the rules for servers.

use std::time::SystemTime;

use axum::Json;
use axum::extract::{Query, State};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::error::ApiError;
use super::jar::explain::{ExplainRequest, SET_COOKIE, header_value};
use super::state::Admin;
use crate::cookie::starts_with_ignore_case;
use crate::lint::{Finding, Linter};
use crate::system::text;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct LintQuery {
    url: Option<String>,
}

/// The response of `POST /api/v1/lint`.
#[derive(Serialize, Deserialize)]
pub(crate) struct LintReport {
    /// The number of Set-Cookie lines that were checked.
    pub checked: usize,
    pub findings: Vec<FindingView>,
}

/// A finding, with the number of the line that it is about.
#[derive(Serialize, Deserialize)]
pub(crate) struct FindingView {
    pub line: usize,
    pub code: String,
    pub section: String,
    pub message: String,
}

/// Checks the Set-Cookie lines in the request's body.
///
/// The body is bare lines, or response heads as `curl -i` or `-v` prints them. A blank line or a
/// status line starts another response.
pub(super) async fn lint(
    State(admin): State<Admin>,
    Query(query): Query<LintQuery>,
    body: Bytes,
) -> Result<Json<LintReport>, ApiError> {
    let context = match query.url {
        Some(url) => {
            let question = ExplainRequest { url, ..ExplainRequest::default() };
            let (context, _) = question.cookie_context(&admin.policy.get())?;
            Some(context)
        }
        None => None,
    };
    let text = text::normalise(body.into());
    let now = SystemTime::now().into();
    let access = context.as_ref().map(|context| context.access(now));
    let lines = text.split(|&byte| byte == b'\n').map(without_curl_arrow);
    let has_heads = lines.clone().any(is_status_line);

    let policy = admin.policy.get();
    let mut linter = Linter::new(access.as_ref(), &policy.rules, now);
    let mut report = LintReport { checked: 0, findings: Vec::new() };
    for (line, number) in lines.zip(1..) {
        if line.is_empty() || is_status_line(line) {
            linter = Linter::new(access.as_ref(), &policy.rules, now);
            continue;
        }
        // Among response heads, a line without the header's name is something else.
        let is_bare_value = !has_heads && !is_comment_or_header(line);
        if starts_with_ignore_case(line, SET_COOKIE) || is_bare_value {
            report.checked += 1;
            for Finding { code, section, message } in linter.check(header_value(line)) {
                report.findings.push(FindingView {
                    line: number,
                    code: code.into(),
                    section: section.into(),
                    message,
                });
            }
        }
    }
    Ok(Json(report))
}

/// Trims a line, and drops the `< ` that `curl -v` puts before a response's header.
fn without_curl_arrow(line: &[u8]) -> &[u8] {
    line.strip_prefix(b"< ").unwrap_or(line).trim_ascii()
}

fn is_status_line(line: &[u8]) -> bool {
    line.starts_with(b"HTTP/")
}

fn is_comment_or_header(line: &[u8]) -> bool {
    let name_length =
        line.iter().take_while(|&&byte| byte.is_ascii_alphanumeric() || byte == b'-').count();
    let is_header = name_length > 0 && line[name_length..].starts_with(b": ");
    line.starts_with(b"# ") || is_header
}
