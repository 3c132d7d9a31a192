//! `explain`, and verdicts as text.

use http::Method;

use super::connect::with_api;
use super::output::{Outcome, Output, table};
use crate::admin::{Call, Explanation, Question};
use crate::config::Config;
use crate::observe::{ContextView, VerdictView};

pub(super) async fn explain(config: &Config, out: Output, question: &Question) -> Outcome {
    let jar = config.jar().unwrap_or_default();
    let call = Call::on_jar(Method::POST, &jar, "explain").json(question)?;
    let explanation: Explanation = with_api(config, async |api| api.ask(call).await).await?;
    out.show(&explanation, |Explanation { context, cookies, set_cookies }| {
        let mut text = format!("The request is\n{}\n", classes(context));
        text += &match cookies[..] {
            [] => format!("The jar {jar} has no cookie of this site.\n"),
            _ => format!("From the jar {jar}:\n{}", verdicts("  ", cookies)),
        };
        if !set_cookies.is_empty() {
            text += &format!("\nFrom the response:\n{}", verdicts("  ", set_cookies));
        }
        text
    })
}

pub(super) fn verdicts<'a>(
    indent: &str,
    verdicts: impl IntoIterator<Item = &'a VerdictView>,
) -> String {
    let row =
        |VerdictView { name, domain, path, outcome, reason, sentence, section }: &VerdictView| {
            [
                outcome.clone(),
                if name.is_empty() { "(no name)".into() } else { name.clone() },
                format!("{domain}{}", path.as_deref().unwrap_or_default()),
                format!("{sentence} ({reason}, §{section})"),
            ]
        };
    table(indent, verdicts.into_iter().map(row))
}

fn classes(context: &ContextView) -> String {
    let by = |evidence: &Option<String>, otherwise: &str| match evidence {
        Some(evidence) => format!("by {evidence}"),
        None => format!("since {otherwise}"),
    };
    let pick =
        |condition, yes: &str, no: &str| if condition { yes.to_owned() } else { no.to_owned() };
    table(
        "  ",
        [
            [
                pick(context.secure, "secure", "not secure"),
                pick(
                    context.secure,
                    "since it goes over TLS or to loopback",
                    "since it goes over plain HTTP",
                ),
            ],
            [
                pick(context.cross_site, "cross-site", "same-site"),
                by(&context.cross_site_evidence, "no header says where it comes from"),
            ],
            [
                pick(context.top_level, "top-level", "not top-level"),
                by(&context.top_level_evidence, "no header marks it as part of a page"),
            ],
        ],
    )
}
