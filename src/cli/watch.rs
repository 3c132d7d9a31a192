//! `watch`.

use std::num::NonZeroU64;
use std::process::ExitCode;

use axum::body::Body;
use http::Method;
use http_body_util::BodyExt;
use tokio::sync::mpsc;

use super::connect::no_server;
use super::events::{Detail, describe_change, describe_end, describe_login, describe_request};
use super::output::{Outcome, Output, inert, note, print};
use crate::admin::{Api, Call, Peer};
use crate::config::Config;
use crate::observe::Event;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// Exit after this many requests
    #[arg(long, value_name = "N")]
    count: Option<NonZeroU64>,
    /// Print every verdict, and not only the surprising ones
    #[arg(long, short)]
    verbose: bool,
}

/// Watches every proxy on the state directory, until the last one stops.
pub(super) async fn watch(config: &Config, out: Output, arguments: Arguments) -> Outcome {
    let state_dir = config.state_dir()?;
    let jar = config.jar();
    let peers = Peer::all(&state_dir).await;
    if peers.is_empty() {
        return Err(no_server(&state_dir).into());
    }
    let (sender, mut events) = mpsc::channel(1);
    for peer in peers {
        let call = Call::new(Method::GET, "events")
            .query([("jar", jar.as_ref().map(|jar| jar.as_str()))])?;
        tokio::spawn(read_events(
            Api::remote(peer).await?.send(call).await?.into_body(),
            sender.clone(),
        ));
    }
    drop(sender);
    note(format_args!(
        "Watching {}.",
        jar.map_or("all jars".into(), |jar| format!("the jar {jar}"))
    ));

    let detail = if arguments.verbose { Detail::Everything } else { Detail::Surprises };
    let mut left = arguments.count.map_or(u64::MAX, u64::from);
    while left > 0
        && let Some(json) = events.recv().await
    {
        // A newer server may have other types of event.
        let event = serde_json::from_str(&json).ok();
        left -= u64::from(matches!(event, Some(Event::Request(_))));
        let text = match event {
            _ if out.json => inert(&json) + "\n",
            Some(Event::Request(request)) => describe_request(&request, None, detail),
            Some(Event::Login(login)) => describe_login(&login),
            Some(Event::Finished(end)) => describe_end(&end),
            Some(Event::Change(change)) => describe_change(&change),
            Some(Event::Missed { count }) => {
                format!("Missed {count} requests, having fallen behind.\n")
            }
            None => continue,
        };
        print(text.as_bytes())?;
    }
    match (left, arguments.count) {
        (1.., Some(_)) => return Err("the server stopped before --count was reached".into()),
        (1.., None) => note("The server has stopped."),
        _ => {}
    }
    Ok(ExitCode::SUCCESS)
}

/// Passes on the data of each server-sent event.
async fn read_events(mut body: Body, events: mpsc::Sender<String>) -> Option<()> {
    let mut buffer = Vec::new();
    loop {
        buffer.extend_from_slice(body.frame().await?.ok()?.data_ref()?);
        let complete = buffer.iter().rposition(|&byte| byte == b'\n').map_or(0, |end| end + 1);
        let lines = String::from_utf8(buffer.drain(..complete).collect()).ok()?;
        for data in lines.lines().filter_map(|line| line.strip_prefix("data: ")) {
            events.send(data.into()).await.ok()?;
        }
    }
}
