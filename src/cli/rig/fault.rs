//! `fault`.

use http::Method;

use crate::admin::{Call, FaultList, FaultSpec, FaultView, Removed};
use crate::cli::connect::required_server;
use crate::cli::output::{CommandResult, Output, count, note, table};
use crate::config::Config;

#[derive(clap::Args)]
pub(in crate::cli) struct Arguments {
    #[command(flatten)]
    order: FaultSpec,
    /// List the faults. This is the default
    #[arg(long, conflicts_with = "FaultSpec")]
    list: bool,
    /// Remove the fault with this ID. With no ID, remove all faults, or all those of --jar
    #[arg(long, value_name = "ID", num_args = 0..=1, conflicts_with_all = ["FaultSpec", "list"])]
    #[expect(clippy::option_option, reason = "clap's way to take a flag with an optional value")]
    clear: Option<Option<u64>>,
}

pub(in crate::cli) async fn fault(
    config: &Config,
    out: Output,
    arguments: Arguments,
) -> CommandResult {
    let mut server = required_server(config).await?;
    let jar = config.jar().map(|jar| jar.as_str().to_owned());
    if let Some(id) = arguments.clear {
        let call =
            Call::new(Method::DELETE, "faults").query([("jar", jar)])?.query([("id", id)])?;
        let response: Removed = server.ask(call).await?;
        return out.show(&response, |response| {
            format!("Cleared {}.\n", count(response.removed, "fault"))
        });
    }
    // With no fault described, the command lists the faults, whether or not --list is given.
    if arguments.order == FaultSpec::default() {
        let call = Call::new(Method::GET, "faults").query([("jar", jar)])?;
        let FaultList { faults } = server.ask(call).await?;
        if faults.is_empty() {
            note("There are no faults.");
        }
        return out.show(&faults[..], describe);
    }
    let order = FaultSpec { only_jar: jar, ..arguments.order };
    let added: FaultView = server.ask(Call::new(Method::POST, "faults").json(order)?).await?;
    out.show(&added, |added| describe(std::slice::from_ref(added)))
}

fn describe(faults: &[FaultView]) -> String {
    let mut rows = Vec::new();
    for FaultView { mark, order, .. } in faults {
        let jars = order.only_jar.as_ref().map_or("every jar".into(), |jar| format!("jar {jar}"));
        let parts = [&order.method, &order.host, &order.path];
        let requests = parts.into_iter().flatten().cloned().collect::<Vec<_>>().join(" ");
        let times = match order.times {
            Some(times) => format!("{} left", count(times.get() as usize, "time")),
            None => "until it is cleared".into(),
        };
        let requests = if requests.is_empty() { "every request".into() } else { requests };
        rows.push([mark.clone(), jars, requests, times]);
    }
    table("", rows)
}
