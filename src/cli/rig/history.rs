//! `history`.

use std::path::PathBuf;
use std::process::ExitCode;

use http::Method;

use crate::admin::{Call, HistoryPage, HistoryQuery};
use crate::cli::connect::required_server;
use crate::cli::events::{Detail, describe_login, describe_request};
use crate::cli::output::{CommandResult, Output, note, write_private};
use crate::config::Config;

#[derive(clap::Args)]
pub(in crate::cli) struct Arguments {
    /// Only requests at or after this time: an age such as 5m, or a date or time in ISO 8601
    #[arg(long, value_name = "WHEN")]
    since: Option<String>,
    /// Only requests before this time, written as for --since
    #[arg(long, value_name = "WHEN")]
    until: Option<String>,
    /// Write the requests to this HAR file, readable only by you; `-` is stdout
    #[arg(long, value_name = "FILE")]
    har: Option<PathBuf>,
    /// Leave cookies, tokens, passwords and queries unmasked in JSON and HAR
    #[arg(long, aliases = ["values", "show-secrets"])]
    show_values: bool,
    /// Print what became of every cookie, and not only the surprising cases
    #[arg(long, short)]
    verbose: bool,
}

pub(in crate::cli) async fn history(
    config: &Config,
    out: Output,
    arguments: Arguments,
) -> CommandResult {
    let Arguments { since, until, har, show_values, verbose } = arguments;
    let mut server = required_server(config).await?;
    let jar = config.jar().map(|jar| jar.as_str().into());
    let query = HistoryQuery { jar, since, until, last: None, values: show_values };
    if let Some(path) = har {
        let file = server.download(Call::new(Method::GET, "history.har").query(query)?).await?;
        write_private(&path, &file)?;
        return Ok(ExitCode::SUCCESS);
    }

    let HistoryPage { requests } =
        server.ask(Call::new(Method::GET, "history").query(query)?).await?;
    let detail = if verbose { Detail::Everything } else { Detail::Surprises };
    out.show(&requests, |requests| {
        if requests.is_empty() {
            note("The history has no such request.");
        }
        let mut text = String::new();
        for entry in requests {
            text += &describe_request(&entry.event, entry.first_status, detail);
            for login in &entry.logins {
                text += &describe_login(login);
            }
        }
        text
    })
}
