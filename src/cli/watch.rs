//! `watch`.

use std::num::NonZeroU64;
use std::process::ExitCode;

use axum::body::Body;
use http::Method;
use http_body_util::BodyExt;
use tokio::sync::mpsc;

use super::connect::no_server;
use super::events::{Detail, describe_change, describe_end, describe_login, describe_request};
use super::output::{CommandResult, Output, note, print, terminal_safe_json};
use crate::admin::{Api, Call, Peer};
use crate::config::Config;
use crate::observe::Event;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// Exit after this many requests
    #[arg(long, value_name = "N")]
    count: Option<NonZeroU64>,
    /// Print what became of every cookie, and not only the surprising cases
    #[arg(long, short)]
    verbose: bool,
}

/// Watches every proxy on the state directory, until the last one stops.
pub(super) async fn watch(config: &Config, out: Output, arguments: Arguments) -> CommandResult {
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
        let response = Api::remote(peer).await?.send(call).await?;
        tokio::spawn(forward_events(response.into_body(), sender.clone()));
    }
    // The channel now closes when the last proxy's stream ends.
    drop(sender);
    match jar {
        Some(jar) => note(format_args!("Watching the jar {jar}.")),
        None => note("Watching all jars."),
    }

    let detail = if arguments.verbose { Detail::Everything } else { Detail::Surprises };
    let mut requests_seen = 0;
    while let Some(json) = events.recv().await {
        // A newer server may have other types of event, which only --json prints.
        let event: Option<Event> = serde_json::from_str(&json).ok();
        if out.json {
            print((terminal_safe_json(&json) + "\n").as_bytes())?;
        } else if let Some(event) = &event {
            print(describe_event(event, detail).as_bytes())?;
        }
        if matches!(event, Some(Event::Request(_))) {
            requests_seen += 1;
        }
        if arguments.count.is_some_and(|count| count.get() == requests_seen) {
            return Ok(ExitCode::SUCCESS);
        }
    }
    if arguments.count.is_some() {
        return Err("the server stopped before --count was reached".into());
    }
    note("The server has stopped.");
    Ok(ExitCode::SUCCESS)
}

fn describe_event(event: &Event, detail: Detail) -> String {
    match event {
        Event::Request(request) => describe_request(request, None, detail),
        Event::Login(login) => describe_login(login),
        Event::Finished(end) => describe_end(end),
        Event::Change(change) => describe_change(change),
        Event::Missed { count } => format!("Missed {count} requests, having fallen behind.\n"),
    }
}

/// Passes on the data of each server-sent event, until the stream ends or nobody listens.
async fn forward_events(mut body: Body, events: mpsc::Sender<String>) {
    let mut buffer = Vec::new();
    while let Some(Ok(frame)) = body.frame().await {
        let Some(bytes) = frame.data_ref() else { return };
        buffer.extend_from_slice(bytes);

        // An unfinished line stays in the buffer for the next frame.
        let Some(last_newline) = buffer.iter().rposition(|&byte| byte == b'\n') else { continue };
        let Ok(lines) = String::from_utf8(buffer.drain(..=last_newline).collect()) else { return };
        for data in lines.lines().filter_map(|line| line.strip_prefix("data: ")) {
            if events.send(data.into()).await.is_err() {
                return;
            }
        }
    }
}
