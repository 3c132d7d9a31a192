//! `explain`, and verdicts as text.

use http::Method;

use super::connect::with_api;
use super::output::{CommandResult, Output, table};
use crate::admin::{Call, ExplainRequest, Explanation};
use crate::config::Config;
use crate::observe::{ContextView, VerdictView};

pub(super) async fn explain(
    config: &Config,
    out: Output,
    question: &ExplainRequest,
) -> CommandResult {
    let jar = config.jar().unwrap_or_default();
    let call = Call::on_jar(Method::POST, &jar, "explain").json(question)?;
    let explanation: Explanation = with_api(config, async |api| api.ask(call).await).await?;
    out.show(&explanation, |Explanation { context, cookies, set_cookies }| {
        let mut text = format!("The request is\n{}\n", describe_context(context));
        if cookies.is_empty() {
            text += &format!("The jar {jar} has no cookie of this site.\n");
        } else {
            text += &format!("From the jar {jar}:\n{}", verdicts("  ", cookies));
        }
        if !set_cookies.is_empty() {
            text += &format!("\nFrom the response:\n{}", verdicts("  ", set_cookies));
        }
        text
    })
}

/// Returns a table with a row for each verdict, and `indent` before each row.
pub(super) fn verdicts<'a>(
    indent: &str,
    verdicts: impl IntoIterator<Item = &'a VerdictView>,
) -> String {
    table(indent, verdicts.into_iter().map(verdict_row))
}

fn verdict_row(verdict: &VerdictView) -> [String; 4] {
    let VerdictView { name, domain, path, outcome, reason, sentence, section } = verdict;
    [
        outcome.clone(),
        if name.is_empty() { "(no name)".into() } else { name.clone() },
        format!("{domain}{}", path.as_deref().unwrap_or_default()),
        format!("{sentence} ({reason}, §{section})"),
    ]
}

/// Returns a table that says whether a request is secure, same-site and top-level, and why.
fn describe_context(context: &ContextView) -> String {
    let security = if context.secure {
        ["secure", "since it goes over TLS or to loopback"]
    } else {
        ["not secure", "since it goes over plain HTTP"]
    };
    let site = if context.cross_site { "cross-site" } else { "same-site" };
    let site_reason = match &context.cross_site_evidence {
        Some(evidence) => format!("by {evidence}"),
        None => "since no header says where it comes from".into(),
    };
    let level = if context.top_level { "top-level" } else { "not top-level" };
    let level_reason = match &context.top_level_evidence {
        Some(evidence) => format!("by {evidence}"),
        None => "since no header marks it as part of a page".into(),
    };
    table(
        "  ",
        [security.map(String::from), [site.into(), site_reason], [level.into(), level_reason]],
    )
}
