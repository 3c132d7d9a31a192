//! `watch`.

use std::num::NonZeroU64;
use std::process::ExitCode;

use axum::body::Body;
use http::Method;
use http_body_util::BodyExt;
use tokio::sync::mpsc;

use super::explain::verdicts;
use super::output::{Outcome, Output, inert, note, print, safe};
use crate::admin::{Api, Call, Peer};
use crate::config::Config;
use crate::observe::{Event, RequestEvent};

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// Exit after this many requests
    #[arg(long, value_name = "N")]
    count: Option<NonZeroU64>,
}

/// Watches every proxy on the state directory, until the last one stops.
pub(super) async fn watch(config: &Config, out: Output, arguments: Arguments) -> Outcome {
    let state_dir = config.state_dir()?;
    let jar = config.jar();
    let peers = Peer::all(&state_dir).await;
    if peers.is_empty() {
        return Err(format!(
            "no server runs on {}. Start one, or check --state-dir",
            state_dir.display()
        )
        .into());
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

    let mut left = arguments.count.map_or(u64::MAX, u64::from);
    while left > 0
        && let Some(json) = events.recv().await
    {
        // A newer server may have other types of event.
        let event = serde_json::from_str(&json).ok();
        left -= u64::from(matches!(event, Some(Event::Request(_))));
        let text = match event {
            _ if out.json => inert(&json) + "\n",
            Some(Event::Request(request)) => describe(&request),
            Some(Event::Login(login)) => {
                let time = login.time.get(11..19).unwrap_or_default();
                format!(
                    "{}\n",
                    safe(&format!("{time}Z {} {}: {}", login.jar, login.url, login.sentence))
                )
            }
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

fn describe(request: &RequestEvent) -> String {
    let RequestEvent { time, jar, method, url, status, duration_ms, context, .. } = request;
    let time = time.get(11..19).unwrap_or(time);
    let class = match (context.cross_site, context.top_level) {
        (false, _) => "",
        (true, true) => ", cross-site",
        (true, false) => ", third-party",
    };
    let cause =
        if request.cause == "client" { String::new() } else { format!(", {}", request.cause) };
    let line = format!("{time}Z {jar} {method} {url} {status} ({duration_ms:.0} ms{class}{cause})");
    let error = request.error.as_deref().map(|error| format!("  {}\n", safe(error)));
    let verdicts = verdicts("  ", request.cookies.iter().chain(&request.set_cookies));
    let tokens = request.tokens.iter().map(|token| format!(", token {token}"));
    let rule = request
        .rule
        .as_ref()
        .map(|rule| format!("  rule {}\n", safe(&(rule.clone() + &tokens.collect::<String>()))));
    format!("{}\n{}{}{verdicts}", safe(&line), rule.unwrap_or_default(), error.unwrap_or_default())
}
