//! `jarkeeper serve`.

use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use tokio::net::{TcpListener, TcpSocket};

use super::Outcome;
use crate::config::{Config, LogFormat};
use crate::proxy::{self, JarBy, Proxy};
use crate::store::Store;
use crate::text::shell_word;
use crate::{files, tls};

pub(super) fn run(config: &Config) -> Outcome {
    // Every setting is checked before anything is written, and the CA exists before the port opens.
    let (listen, settings, own_ca) = (config.listen()?, config.proxy()?, config.own_ca()?);
    let state_dir = config.state_dir()?;
    files::create_private_dir(&state_dir)
        .map_err(|error| format!("cannot create {}: {error}", state_dir.display()))?;
    let authority = tls::open_authority(&state_dir, own_ca.as_ref())?;
    let store = Arc::new(Store::open(&config.store(), &state_dir)?);
    raise_file_limit();

    let runtime = super::runtime()?;
    let outcome = runtime.block_on(async {
        let stop = stop_signal()?;
        let listener = bind(listen).map_err(|error| {
            format!("cannot listen on {listen}: {error}. Choose another --listen")
        })?;
        let address = listener.local_addr()?;
        announce(address, &settings, config.logging().0);
        proxy::serve(
            Proxy::new(settings, authority, store.clone(), vec![address])?,
            listener,
            stop,
        )
        .await;
        Ok(())
    });
    runtime.block_on(store.close());
    // A DNS lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(address)?;
    socket.listen(4096)
}

fn announce(address: SocketAddr, settings: &proxy::Settings, format: LogFormat) {
    let proxy::Settings { admission, ca_file, .. } = settings;
    tracing::info!(%address, ca = %ca_file.display(), version = env!("CARGO_PKG_VERSION"), "listening");
    if !admission.allow.is_empty() && admission.users.is_none() && admission.jar_by != JarBy::Ip {
        tracing::warn!(
            "any allowed client can name any jar. Keep them apart with --users or --jar-by ip"
        );
    }
    if format == LogFormat::Text {
        let local = SocketAddr::new(Ipv4Addr::LOCALHOST.into(), address.port());
        let proxy = if address.ip().is_unspecified() { local } else { address };
        let user = if admission.users.is_some() { "USER:PASSWORD" } else { "alice:x" };
        let url = shell_word(&format!("http://{user}@{proxy}"));
        let ca = shell_word(&ca_file.to_string_lossy());
        // Nobody may be reading, and that is no reason to stop.
        writeln!(
            io::stdout(),
            "jarkeeper is listening on {address}. Each proxy user has a cookie jar. Try:\n\n  \
             curl -x {url} --cacert {ca} https://example.com/\n"
        )
        .ok();
    }
}

/// Ready once SIGTERM or SIGINT has come.
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    #[cfg(unix)]
    let (mut terminate, mut interrupt) = {
        use tokio::signal::unix::{SignalKind, signal};
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?)
    };
    #[cfg(windows)]
    let (mut terminate, mut interrupt) =
        (tokio::signal::windows::ctrl_close()?, tokio::signal::windows::ctrl_c()?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        tracing::info!("stopping");
    })
}

/// A request takes two sockets, and the usual soft limit is 1,024.
fn raise_file_limit() {
    #[cfg(unix)]
    {
        use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
        let maximum = getrlimit(Resource::Nofile).maximum;
        setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).ok();
    }
}
