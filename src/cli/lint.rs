//! The `lint` command, which checks Set-Cookie lines against the rules for servers.

use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;

use http::Method;

use super::input::read_input;
use super::output::{CommandResult, Output, count, note, safe, status};
use crate::admin::{Admin, Api, Call, LintReport};
use crate::config::Config;
use crate::store::{Store, StoreLocation};
use crate::system::text;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The Set-Cookie lines of one response, or a file of lines or of response heads; `-` is stdin
    #[arg(value_name = "LINE|FILE", default_value = "-")]
    inputs: Vec<OsString>,
    /// The URL that sends them, to check Domain and Secure against
    #[arg(long)]
    url: Option<String>,
}

pub(super) async fn lint(
    config: &Config,
    out: Output,
    Arguments { inputs, url }: Arguments,
) -> CommandResult {
    let mut parts = Vec::new();
    for input in inputs {
        let path = Path::new(&input);
        let line = input.as_encoded_bytes();
        // An argument with a semicolon is a Set-Cookie line, even if a file has that name.
        let is_file = input == "-" || (path.exists() && !line.contains(&b';'));
        parts.push(if is_file { text::normalise(read_input(path)?) } else { line.into() });
    }
    // The check needs no jar, so it runs in this process and asks no server.
    let store =
        Arc::new(Store::open(StoreLocation::Memory, Default::default(), Default::default())?);
    let mut api = Api::Local(Admin::local(store, config.policy()?).local_router());
    let call = Call::new(Method::POST, "lint").query([("url", url)])?.bytes(parts.join(&b'\n'));
    let report: LintReport = api.ask(call).await?;
    if report.checked == 0 {
        return Err("there is no Set-Cookie line to check".into());
    }
    out.show(&report, |LintReport { checked, findings }| {
        note(format_args!("{} in {}.", count(findings.len(), "finding"), count(*checked, "line")));
        let lines = findings.iter().map(|finding| {
            let message = safe(&finding.message);
            format!("line {}: {message} ({}, §{})\n", finding.line, finding.code, finding.section)
        });
        lines.collect()
    })?;
    status(report.findings.is_empty())
}
