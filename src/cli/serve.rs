//! `serve`.

use std::io::{self, IsTerminal};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::process::ExitCode;

use tokio::net::TcpListener;

use super::startup::{self, Started, bind};
use super::{Outcome, output};
use crate::admin::{self, Role, Token};
use crate::config::{Config, LogFormat};
use crate::proxy::{self, JarBy, Purpose};
use crate::text::shell_word;
use crate::tls;

pub(super) async fn serve(config: &Config) -> Outcome {
    // Every setting is checked before anything is written, and the CA exists before a port opens.
    let (listen, others) = (config.listen()?, config.listeners()?);
    let (settings, ca) = (config.proxy()?, config.ca()?);
    let state_dir = startup::state_dir(config)?;
    let authority = tls::open_authority(&state_dir, &ca)?;
    let token = config.admin().map(|_| Token::open(&state_dir.join(Token::FILE))).transpose()?;
    let jars = startup::open_jars(config, &settings).await?;
    raise_file_limit();

    let stop = stop_signal()?;
    let listener = bind(listen, "--listen")?;
    let others = others.into_iter().map(|(address, purpose)| {
        let flag =
            if matches!(purpose, Purpose::Transparent) { "--transparent" } else { "--reverse" };
        let listener = bind(address, flag)?;
        Ok((listener.local_addr()?, (listener, purpose)))
    });
    let (other_addresses, mut listeners): (Vec<_>, Vec<_>) = others.collect::<Outcome<_>>()?;
    let admin_listener =
        config.admin().map(|address| bind(address, "--admin, or off")).transpose()?;
    let address = listener.local_addr()?;
    let admin_address = admin_listener.as_ref().map(TcpListener::local_addr).transpose()?;
    let is_open = !settings.admission.allow.is_empty()
        && settings.admission.users.is_none()
        && settings.admission.jar_by != JarBy::Ip;
    let started = Started::new(
        settings,
        authority,
        jars,
        address,
        other_addresses.iter().copied().chain(admin_address),
    )?;
    let control = started.control(&state_dir, Role::Serve);
    let Started { proxy, admin, live } = started;

    let ca = state_dir.join(tls::CERTIFICATE_FILE);
    let (shown, version) = (admin_address.map(tracing::field::display), env!("CARGO_PKG_VERSION"));
    tracing::info!(%address, admin = shown, ca = %ca.display(), version, "listening");
    for (address, (_, purpose)) in other_addresses.iter().zip(&listeners) {
        match purpose {
            Purpose::Reverse(reverse) => {
                tracing::info!(%address, origin = %reverse.url, "reverse listener")
            }
            _ => tracing::info!(%address, "transparent listener"),
        }
    }
    listeners.push((listener, Purpose::Forward));
    if is_open {
        tracing::warn!(
            "any allowed client can name any jar. Keep them apart with --users or --jar-by ip"
        );
    }
    if config.logging().0 == LogFormat::Text {
        let page =
            admin_address.zip(token.as_ref()).map(|(at, token)| page_hint(at, token, &state_dir));
        output::print(
            (curl_hint(address, live.needs_password, &ca) + &page.unwrap_or_default()).as_bytes(),
        )
        .ok();
    }

    tokio::spawn(admin.policy.idle.reap(admin.store.clone()));
    let page = async {
        if let Some((listener, token)) = admin_listener.zip(token) {
            admin::serve(admin.clone().public_router(live, token), || listener.accept()).await;
        }
    };
    tokio::select! {
        () = proxy::serve(proxy, listeners, stop) => {}
        _ = async { tokio::join!(control, page) } => {}
    }
    admin.store.close().await;
    Ok(ExitCode::SUCCESS)
}

/// Where a client on this machine reaches a listener.
pub(super) fn reachable(address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        (Ipv4Addr::LOCALHOST, address.port()).into()
    } else {
        address
    }
}

fn curl_hint(address: SocketAddr, needs_password: bool, ca: &Path) -> String {
    let user = if needs_password { "USER:PASSWORD" } else { "alice:x" };
    let url = shell_word(&format!("http://{user}@{}", reachable(address)));
    format!(
        "jarkeeper is listening on {address}. Each proxy user has a cookie jar. Try:\n\n  \
         curl -x {url} --cacert {} https://example.com/\n\n",
        shell_word(&ca.to_string_lossy())
    )
}

/// Output that is not a terminal's may be a log, which must not hold the token.
fn page_hint(address: SocketAddr, token: &Token, state_dir: &Path) -> String {
    let url = format!("http://{}/", reachable(address));
    if io::stdout().is_terminal() {
        let token = percent_encoding::utf8_percent_encode(
            token.reveal(),
            percent_encoding::NON_ALPHANUMERIC,
        );
        return format!("To see the jars and the traffic, open:\n\n  {url}#token={token}\n\n");
    }
    let file = shell_word(&state_dir.join(Token::FILE).to_string_lossy());
    format!(
        "To see the jars and the traffic, open {url} and paste the token from:\n\n  cat {file}\n\n"
    )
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
