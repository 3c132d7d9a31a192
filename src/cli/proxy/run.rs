//! `run`: a program behind a proxy of its own, on the jars that all share.

use std::ffi::OsString;
use std::net::Ipv4Addr;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::child::{self, Ending};
use crate::admin::{self, Peer, Role};
use crate::cli::output::{Outcome, note};
use crate::cli::startup::{self, Started};
use crate::cli::variables;
use crate::config::Config;
use crate::listen::capture::Capture;
use crate::listen::{self, Purpose, Route, Variables, own_roots};
use crate::tls;

/// How long a server may take over the last events.
const RELAY_PATIENCE: Duration = Duration::from_secs(1);
const UNUSED: &str = if cfg!(target_os = "linux") {
    "jarkeeper: no request came through. If the program made any, it ignores proxy variables: use `jarkeeper run --capture`"
} else {
    "jarkeeper: no request came through. If the program made any, it ignores proxy variables: give it the URL of a --reverse listener"
};

pub(in crate::cli) async fn run(
    config: &Config,
    command: &[OsString],
    captures: bool,
) -> Outcome<Ending> {
    let mut settings = config.proxy_trusting(&own_roots())?;
    settings.agent.upstream.is_for_capture = captures;
    let ca = config.ca()?;
    variables::warn_of_unknown(config);
    let (admission, login) = settings.admission.private(config.jar())?;
    settings.admission = admission;

    let state_dir = startup::state_dir(config)?;
    let authority = tls::borrow_authority(&state_dir, &ca)?;
    let store = startup::open_store(config, settings.agent.policy.idle).await?;
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let address = listener.local_addr()?;
    let route = (!captures).then_some(Route { proxy: address, login, serves_java: true });
    let (scratch, variables) = Variables::in_scratch(&state_dir, route, authority.certificates())?;
    let started = Started::new(
        config,
        settings,
        authority,
        store,
        [address].into_iter().chain(config.admin()).collect(),
    )
    .await?;
    let server = &started.live.server;
    let capture = if captures { Some(Capture::start(server, scratch.path()).await?) } else { None };
    let command = capture.as_ref().map_or(command.into(), |capture| capture.wrap(command));

    // A server's watchers get our events from it. With no server, they come to us.
    let (finish, finished) = oneshot::channel::<()>();
    let watchers = match Peer::server(&state_dir).await {
        Some(_) => {
            server.agent.observers.events.number_apart();
            let watcher = server.agent.observers.events.watch();
            tokio::spawn(async move {
                admin::relay(&state_dir, watcher, async { drop(finished.await) }).await
            })
        }
        None => {
            let control = started.control(config, Role::Run)?;
            tokio::spawn(async {
                tokio::select! { () = control => {}, _ = finished => {} }
            })
        }
    };
    let mut ending = Err("the program was not started".into());
    listen::serve(server.clone(), vec![(listener, Purpose::Forward)], async {
        ending = child::supervise(&command, &variables).await
    })
    .await;
    let has_run = ending.as_ref().is_ok_and(Ending::has_run);
    if has_run && !captures && !server.has_had_client() {
        note(UNUSED);
    }
    server.agent.log_out_before_exit().await;
    drop(finish);
    timeout(RELAY_PATIENCE, watchers).await.ok();
    started.admin.store.close().await;
    ending
}
