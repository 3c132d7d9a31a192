//! `run`: a program behind a proxy of its own, on the jars that all share.

use std::ffi::OsString;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::child::{self, Ending};
use crate::admin::{self, Peer, Role};
use crate::cli::output::{CommandResult, note};
use crate::cli::startup::{self, Started};
use crate::cli::variables;
use crate::config::Config;
use crate::listen::capture::Capture;
use crate::listen::{self, Purpose, Route, Variables, own_roots};
use crate::tls;

/// How long to wait, at the end, for a server to accept the last events.
const RELAY_TIMEOUT: Duration = Duration::from_secs(1);
const NO_REQUESTS_HINT: &str = if cfg!(target_os = "linux") {
    "jarkeeper: no request came through. If the program made any, it ignores proxy variables: use `jarkeeper run --capture`"
} else {
    "jarkeeper: no request came through. If the program made any, it ignores proxy variables: give it the URL of a --reverse listener"
};

#[derive(clap::Args)]
pub(in crate::cli) struct Arguments {
    /// Capture all of the program's TCP connections, even if it ignores proxy variables. Linux only
    #[arg(long)]
    capture: bool,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "CMD")]
    command: Vec<OsString>,
}

/// Starts a proxy on a private port, runs the program behind it, and returns how the program ended.
pub(in crate::cli) async fn run(config: &Config, arguments: &Arguments) -> CommandResult<Ending> {
    let mut settings = config.proxy_trusting(&own_roots())?;
    settings.agent.upstream.is_for_capture = arguments.capture;
    let ca = config.ca()?;
    variables::warn_of_unknown(config);
    let (admission, login) = settings.admission.private(config.jar())?;
    settings.admission = admission;

    let state_dir = startup::state_dir(config)?;
    let authority = tls::borrow_authority(&state_dir, &ca)?;
    let store = startup::open_store(config, settings.agent.policy.idle).await?;
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let address = listener.local_addr()?;
    // A captured program is not told of the proxy, and needs only the variables that name the CA.
    let route = (!arguments.capture).then_some(Route { proxy: address, login, serves_java: true });
    let (scratch, variables) = Variables::in_scratch(&state_dir, route, authority.certificates())?;
    let own_addresses = [address].into_iter().chain(config.admin()).collect();
    let started = Started::new(config, settings, authority, store, own_addresses).await?;
    let server = &started.live.server;
    let capture =
        if arguments.capture { Some(Capture::start(server, scratch.path()).await?) } else { None };
    let command = match &capture {
        Some(capture) => capture.wrap(&arguments.command),
        None => arguments.command.clone(),
    };

    let (stop_events, events_stopped) = oneshot::channel();
    let event_task = share_events(config, &started, state_dir, events_stopped).await?;

    // The proxy serves for as long as the program runs.
    let mut ending = Err("the program was not started".into());
    let run_program = async { ending = child::supervise(&command, &variables).await };
    listen::serve(server.clone(), vec![(listener, Purpose::Forward)], run_program).await;

    let has_run = ending.as_ref().is_ok_and(Ending::has_run);
    if has_run && !arguments.capture && !server.has_had_client() {
        note(NO_REQUESTS_HINT);
    }
    server.agent.log_out_before_exit().await;
    drop(stop_events);
    timeout(RELAY_TIMEOUT, event_task).await.ok();
    started.admin.store.close().await;
    ending
}

/// Spawns a task that lets `watch` see our events, until the sender of `stop` is dropped.
///
/// If a server runs, watchers are connected to it, so the events are relayed there. Otherwise this
/// process opens a control socket of its own.
async fn share_events(
    config: &Config,
    started: &Started,
    state_dir: PathBuf,
    stop: oneshot::Receiver<()>,
) -> CommandResult<JoinHandle<()>> {
    let stopped = async {
        stop.await.ok();
    };
    if Peer::server(&state_dir).await.is_some() {
        let events = &started.live.server.agent.observers.events;
        events.use_own_id_range();
        let watcher = events.watch();
        return Ok(tokio::spawn(async move { admin::relay(&state_dir, watcher, stopped).await }));
    }
    let control = started.open_control_socket(config, Role::Run)?;
    Ok(tokio::spawn(async {
        tokio::select! {
            () = control => {}
            () = stopped => {}
        }
    }))
}
