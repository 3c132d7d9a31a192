//! `serve`.

use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;

use axum::Router;

use tokio::net::{TcpListener, TcpSocket};

use super::ready_file::ReadyFile;
use super::replicas::Registration;
use super::{greeting, signals};
use crate::access::{Admission, JarBy};
use crate::admin::{self, Live, Role, Token};
use crate::cli::input::about;
use crate::cli::output::CommandResult;
use crate::cli::startup::{self, Started};
use crate::cli::variables;
use crate::config::{Config, ConfigError, Options};
use crate::listen::{self, ProxySettings, Purpose, Server};
use crate::store::IdleLimits;
use crate::system::process::raise_file_limit;
use crate::system::{files, ownership};
use crate::tls::{self, Authority};

/// How many connections the kernel may queue for a listener.
const BACKLOG: u32 = 4096;

/// Runs the proxy until a signal stops it.
pub(in crate::cli) async fn serve(config: &Config) -> CommandResult {
    // Every setting is checked before anything is written, and the CA exists before a port opens.
    let proxy_addresses = config.listeners()?;
    let settings = config.proxy()?;
    let ca = config.ca()?;
    let given_token = config.admin_token()?;
    config.store()?;
    let state_dir = startup::state_dir(config)?;
    check_folders_are_writable(config, &state_dir)?;

    let authority = tls::open_authority(&state_dir, &ca)?;
    publish_ca(config, &authority)?;
    let token_file = given_token.is_none().then(|| state_dir.join(Token::FILE));
    let token = match (config.admin(), &token_file) {
        (None, _) => None,
        (Some(_), Some(path)) => Some(Token::open(path)?),
        (Some(_), None) => given_token,
    };
    let idle = settings.agent.policy.idle;
    let are_jars_shared = lets_any_client_name_any_jar(&settings.admission);
    let store = startup::open_store(config, idle).await?;
    store.serve_with(idle);
    raise_file_limit();

    let sockets = Sockets::bind(config, proxy_addresses)?;
    let started =
        Started::new(config, settings, authority, store.clone(), sockets.addresses()?).await?;
    let control = started.open_control_socket(config, Role::Serve)?;
    let Started { admin, live } = started;
    live.server.agent.note_start();
    let stop = signals::until_stop(async || reload(config, &live.server).await)?;

    let token_file = token_file.as_deref();
    let _ready_file = announce(config, &live, &sockets, &state_dir, token.as_ref(), token_file)?;
    variables::warn_of_unknown(config);
    if are_jars_shared {
        tracing::warn!(
            "any allowed client can name any jar. Keep them apart with --users or --jar-by ip"
        );
    }
    // A sidecar hands its CA to its own application, so its CA need not match the other replicas'.
    let is_sidecar = config.publish_ca().is_some() || config.publish_bundle().is_some();
    let registration = match live.ca.first() {
        Some(ca) if !is_sidecar => Registration::new(&store, ca, token.as_ref().map(Token::reveal)),
        _ => None,
    };

    let serve_admin = async {
        if let Some(listener) = sockets.admin
            && let Some(token) = token
        {
            serve_router(admin.public_router(live.clone(), token), listener, &live.server).await;
        }
    };
    let serve_metrics = async {
        if let Some(listener) = sockets.metrics {
            serve_router(live.clone().metrics_router(), listener, &live.server).await;
        }
    };
    let stay_registered = async {
        if let Some(registration) = &registration {
            registration.maintain().await;
        }
    };
    // The background work never ends by itself. It is dropped once the proxy has drained.
    let background = async {
        let reap_idle_jars = IdleLimits::reap(|| live.server.agent.policy.get().idle, &store);
        tokio::join!(control, serve_admin, serve_metrics, stay_registered, reap_idle_jars)
    };
    tokio::select! {
        () = listen::serve(live.server.clone(), sockets.proxy, stop) => {}
        _ = background => {}
    }

    live.server.agent.log_out_before_exit().await;
    if let Some(registration) = registration {
        registration.unregister().await;
    }
    store.close().await;
    Ok(ExitCode::SUCCESS)
}

/// All the TCP sockets that a server listens on.
struct Sockets {
    /// The forward listener, and then the reverse and transparent ones.
    proxy: Vec<(TcpListener, Purpose)>,
    admin: Option<TcpListener>,
    metrics: Option<TcpListener>,
}

impl Sockets {
    fn bind(config: &Config, proxy_addresses: Vec<(SocketAddr, Purpose)>) -> CommandResult<Self> {
        let mut proxy = Vec::new();
        for (address, purpose) in proxy_addresses {
            proxy.push((bind(address, flag_of(&purpose))?, purpose));
        }
        let admin = config.admin().map(|address| bind(address, "--admin, or off")).transpose()?;
        let metrics = config.metrics().map(|address| bind(address, "--metrics")).transpose()?;
        Ok(Self { proxy, admin, metrics })
    }

    /// Returns the address of every socket, with the forward listener's first.
    fn addresses(&self) -> io::Result<Vec<SocketAddr>> {
        let proxy = self.proxy.iter().map(|(listener, _)| listener);
        proxy.chain(&self.admin).chain(&self.metrics).map(TcpListener::local_addr).collect()
    }
}

/// Fails unless we can write to the state directory, and to each folder that the CA is published in.
fn check_folders_are_writable(config: &Config, state_dir: &Path) -> CommandResult<()> {
    let mut folders = vec![state_dir];
    folders.extend(config.publish_ca().and_then(Path::parent));
    folders.extend(config.publish_bundle().and_then(Path::parent));
    for folder in folders {
        ownership::check_writable(folder).map_err(|error| about(folder, error))?;
    }
    Ok(())
}

/// Writes the files that `--publish-ca` and `--publish-bundle` name.
fn publish_ca(config: &Config, authority: &Authority) -> CommandResult<()> {
    if let Some(path) = config.publish_ca() {
        files::publish(path, authority.pem().as_bytes()).map_err(|error| about(path, error))?;
    }
    if let Some(path) = config.publish_bundle() {
        let bundle = tls::to_pem(&tls::bundle(authority.certificates()));
        files::publish(path, bundle.as_bytes()).map_err(|error| about(path, error))?;
    }
    Ok(())
}

/// Says that the server is listening: in the log, on stdout, and in the `--ready-file` if there is one.
fn announce(
    config: &Config,
    live: &Live,
    sockets: &Sockets,
    state_dir: &Path,
    token: Option<&Token>,
    token_file: Option<&Path>,
) -> CommandResult<Option<ReadyFile>> {
    let admin = sockets.admin.as_ref().map(TcpListener::local_addr).transpose()?;
    let metrics = sockets.metrics.as_ref().map(TcpListener::local_addr).transpose()?;
    greeting::greet(config, live, &sockets.proxy, admin.zip(token), token_file)?;
    if let Some(address) = metrics {
        tracing::info!(%address, "metrics listener");
    }
    let Some(path) = config.ready_file() else { return Ok(None) };
    ReadyFile::write(path, state_dir, &sockets.proxy, admin, metrics, token_file).map(Some)
}

/// Serves one of our own addresses, with TLS for a client that starts with it.
async fn serve_router(router: Router, listener: TcpListener, server: &Arc<Server>) {
    let open = |tcp| {
        let server = server.clone();
        async move { server.open_own(tcp).await }
    };
    admin::serve(router, || listener.accept(), open).await;
}

/// Reloads the settings. It is all or nothing: one bad file keeps all the old settings.
async fn reload(config: &Config, server: &Server) {
    let given = config.given();
    match tokio::task::spawn_blocking(move || load_proxy_settings(given)).await {
        Ok(Ok(settings)) => {
            server.reload(settings);
            tracing::info!("reloaded the users, the cookie settings and the site rules");
        }
        Ok(Err(error)) => tracing::error!("keeping the old settings: {error}"),
        Err(error) => tracing::error!("keeping the old settings: {error}"),
    }
}

fn load_proxy_settings(given: Options) -> Result<ProxySettings, ConfigError> {
    let config = Config::load(given)?;
    // The listeners stay as they are, but this refuses settings that would leave one unguarded.
    config.listeners()?;
    config.proxy()
}

/// True if clients beyond loopback are admitted, and neither a password nor an address ties each to its jar.
fn lets_any_client_name_any_jar(admission: &Admission) -> bool {
    !admission.allow.is_empty() && admission.users.is_none() && admission.jar_by != JarBy::Ip
}

fn flag_of(purpose: &Purpose) -> &'static str {
    match purpose {
        Purpose::Forward => "--listen",
        Purpose::Reverse(_) => "--reverse",
        Purpose::Transparent => "--transparent",
    }
}

/// Listens on `address`. `flag` is the setting that chose the address, for the error message.
fn bind(address: SocketAddr, flag: &str) -> CommandResult<TcpListener> {
    listen_on(address).map_err(|error| {
        format!("cannot listen on {address}: {error}. Choose another {flag}").into()
    })
}

fn listen_on(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    // On Windows, this option would let another process take the port over.
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}
