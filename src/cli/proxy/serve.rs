//! `serve`.

use std::net::SocketAddr;
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;

use axum::Router;
use futures_util::future::OptionFuture;
use tokio::net::{TcpListener, TcpSocket};

use super::ready_file::ReadyFile;
use super::replicas::Presence;
use super::{greeting, signals};
use crate::access::{Admission, JarBy};
use crate::admin::{self, Role, Token};
use crate::cli::input::about;
use crate::cli::output::Outcome;
use crate::cli::startup::{self, Started};
use crate::cli::variables;
use crate::config::Config;
use crate::listen::{self, Purpose, Server};
use crate::store::Idle;
use crate::system::process::raise_file_limit;
use crate::system::{files, ownership};
use crate::tls;

pub(in crate::cli) async fn serve(config: &Config) -> Outcome {
    // Every setting is checked before anything is written, and the CA exists before a port opens.
    let wanted = config.listeners()?;
    let settings = config.proxy()?;
    let ca = config.ca()?;
    let given_token = config.admin_token()?;
    let _ = config.store()?;
    let state_dir = startup::state_dir(config)?;
    let published = [config.publish_ca(), config.publish_bundle()];
    for folder in
        [&*state_dir].into_iter().chain(published.into_iter().flatten().filter_map(Path::parent))
    {
        ownership::check_writable(folder).map_err(|error| about(folder, error))?;
    }
    let authority = tls::open_authority(&state_dir, &ca)?;
    if let Some(path) = config.publish_ca() {
        files::publish(path, authority.pem().as_bytes()).map_err(|error| about(path, error))?;
    }
    if let Some(path) = config.publish_bundle() {
        let bundle = tls::to_pem(&tls::bundle(authority.certificates()));
        files::publish(path, bundle.as_bytes()).map_err(|error| about(path, error))?;
    }
    let token_file = given_token.is_none().then(|| state_dir.join(Token::FILE));
    let token = match (config.admin(), &token_file) {
        (Some(_), Some(path)) => Some(Token::open(path)?),
        (admin, _) => admin.and(given_token),
    };
    let idle = settings.agent.policy.idle;
    let is_open = is_open(&settings.admission);
    let store = startup::open_store(config, idle).await?;
    store.serve_with(idle);
    raise_file_limit();

    let listeners = wanted
        .into_iter()
        .map(|(address, purpose)| Ok((bind(address, flag_of(&purpose))?, purpose)));
    let listeners = listeners.collect::<Outcome<Vec<_>>>()?;
    let admin_listener =
        config.admin().map(|address| bind(address, "--admin, or off")).transpose()?;
    let metrics_listener =
        config.metrics().map(|address| bind(address, "--metrics")).transpose()?;
    let own = listeners
        .iter()
        .map(|(listener, _)| listener)
        .chain(&admin_listener)
        .chain(&metrics_listener)
        .map(TcpListener::local_addr);
    let started =
        Started::new(config, settings, authority, store.clone(), own.collect::<Result<_, _>>()?)
            .await?;
    let control = started.control(config, Role::Serve)?;
    let Started { admin, live } = started;
    live.server.agent.note_start();
    let stop = signals::until_stop(async || reload(config, &live.server).await)?;

    let page =
        admin_listener.as_ref().map(TcpListener::local_addr).transpose()?.zip(token.as_ref());
    let metrics_address = metrics_listener.as_ref().map(TcpListener::local_addr).transpose()?;
    greeting::greet(config, &live, &listeners, page, token_file.as_deref())?;
    if let Some(address) = metrics_address {
        tracing::info!(%address, "metrics listener");
    }
    let mut _ready_file = None;
    if let Some(path) = config.ready_file() {
        let admin = page.map(|(address, _)| address);
        let token_file = token_file.as_deref();
        _ready_file = Some(ReadyFile::write(
            path,
            &state_dir,
            &listeners,
            admin,
            metrics_address,
            token_file,
        )?);
    }
    variables::warn_of_unknown(config);
    if is_open {
        tracing::warn!(
            "any allowed client can name any jar. Keep them apart with --users or --jar-by ip"
        );
    }
    // A sidecar hands its CA to its own application, so it need not be the others'.
    let is_sidecar = config.publish_ca().or(config.publish_bundle()).is_some();
    let presence = live
        .ca
        .first()
        .filter(|_| !is_sidecar)
        .and_then(|ca| Presence::new(&store, ca, token.as_ref().map(Token::reveal)));
    let background = async {
        let page = admin_listener.zip(token).map(|(listener, token)| {
            serve_router(admin.public_router(live.clone(), token), listener, &live.server)
        });
        let metrics = metrics_listener
            .map(|listener| serve_router(live.clone().metrics_router(), listener, &live.server));
        let roll = OptionFuture::from(presence.as_ref().map(Presence::keep));
        tokio::join!(
            control,
            OptionFuture::from(page),
            OptionFuture::from(metrics),
            roll,
            Idle::reap(|| live.server.agent.policy.get().idle, &store)
        )
    };
    tokio::select! {
        () = listen::serve(live.server.clone(), listeners, stop) => {}
        _ = background => {}
    }
    live.server.agent.log_out_before_exit().await;
    if let Some(presence) = presence {
        presence.leave().await;
    }
    store.close().await;
    Ok(ExitCode::SUCCESS)
}

/// Serves one of our own addresses, with TLS for a client that starts with it.
async fn serve_router(router: Router, listener: TcpListener, server: &Arc<Server>) {
    let open = |tcp| {
        let server = server.clone();
        async move { server.open_own(tcp).await }
    };
    admin::serve(router, || listener.accept(), open).await;
}

/// All or nothing: one bad file keeps all the old settings.
async fn reload(config: &Config, server: &Server) {
    let given = config.given();
    let load = move || {
        let config = Config::load(given)?;
        config.listeners().and_then(|_| config.proxy())
    };
    match tokio::task::spawn_blocking(load).await {
        Ok(Ok(settings)) => {
            server.reload(settings);
            tracing::info!("reloaded the users, the cookie settings and the site rules");
        }
        Ok(Err(error)) => tracing::error!("keeping the old settings: {error}"),
        Err(error) => tracing::error!("keeping the old settings: {error}"),
    }
}

fn is_open(admission: &Admission) -> bool {
    !admission.allow.is_empty() && admission.users.is_none() && admission.jar_by != JarBy::Ip
}

fn flag_of(purpose: &Purpose) -> &'static str {
    match purpose {
        Purpose::Forward => "--listen",
        Purpose::Reverse(_) => "--reverse",
        Purpose::Transparent => "--transparent",
    }
}

/// `flag` is the setting that chose the address.
fn bind(address: SocketAddr, flag: &str) -> Outcome<TcpListener> {
    let listen = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(cfg!(unix))?;
        socket.bind(address)?;
        socket.listen(4096)
    };
    Ok(listen()
        .map_err(|error| format!("cannot listen on {address}: {error}. Choose another {flag}"))?)
}
