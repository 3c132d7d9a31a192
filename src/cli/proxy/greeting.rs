//! What a server says once it listens: in the log, and for a person on stdout.

use std::io::{self, IsTerminal};
use std::net::SocketAddr;
use std::path::Path;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use tokio::net::TcpListener;

use crate::admin::{Live, Token};
use crate::cli::output::{self, CommandResult};
use crate::cli::startup::reachable;
use crate::config::{Config, LogFormat};
use crate::listen::Purpose;
use crate::store::JarName;
use crate::system::ownership::is_in_container;
use crate::system::text::shell_word;
use crate::tls;

/// Logs the listeners, and prints how to try the proxy and how to open its web page.
///
/// `page` is the admin address with its token. `token_file` is `None` if a setting gave the token.
pub(super) fn greet(
    config: &Config,
    live: &Live,
    listeners: &[(TcpListener, Purpose)],
    page: Option<(SocketAddr, &Token)>,
    token_file: Option<&Path>,
) -> CommandResult<()> {
    let ca = config.state_dir()?.join(tls::CERTIFICATE_FILE);
    let version = env!("CARGO_PKG_VERSION");
    let admin = page.map(|(address, _)| tracing::field::display(address));
    for (listener, purpose) in listeners {
        let address = listener.local_addr()?;
        match purpose {
            Purpose::Forward => {
                tracing::info!(%address, admin, ca = %ca.display(), version, "listening")
            }
            Purpose::Reverse(reverse) => {
                tracing::info!(%address, origin = %reverse.url, "reverse listener")
            }
            Purpose::Transparent => tracing::info!(%address, "transparent listener"),
        }
    }
    if config.log_format() != LogFormat::Text {
        return Ok(());
    }
    let mut text = if is_in_container() { container_hint(live) } else { curl_hint(live, &ca) };
    text += &other_listeners(listeners)?;
    match page {
        Some((address, _)) if is_in_container() => text += &container_page_hint(address),
        Some((address, token)) => text += &page_hint(address, token, token_file),
        None => {}
    }
    // Nobody may be reading, and that is no reason to stop.
    output::print(text.as_bytes()).ok();
    Ok(())
}

/// Says how to try a proxy in a container. We cannot know by what name or port a container is reached,
/// and its files are not the client's.
fn container_hint(live: &Live) -> String {
    let port = live.address.port();
    if live.address.ip().is_loopback() {
        return format!(
            "jarkeeper is listening on {}, for this container or pod alone.\n\n",
            live.address
        );
    }
    let user = example_user(live);
    format!(
        "jarkeeper is listening on port {port} of this container. With HOST as the container's name, \
         or as\nlocalhost if you have published that port, try:\n\n  \
         curl -o ca.pem http://HOST:{port}/ca.pem\n  \
         curl -x http://{user}HOST:{port} --cacert ca.pem https://example.com/\n\n"
    )
}

fn container_page_hint(address: SocketAddr) -> String {
    let port = address.port();
    let reach = if address.ip().is_loopback() {
        format!("set JARKEEPER_ADMIN=0.0.0.0:{port} and publish that port")
    } else {
        format!("open port {port} of this container")
    };
    format!(
        "To see the jars and the traffic, {reach}. For its token, run:\n\n  \
         docker exec NAME jarkeeper token\n\n"
    )
}

fn other_listeners(listeners: &[(TcpListener, Purpose)]) -> io::Result<String> {
    let mut text = String::new();
    for (listener, purpose) in listeners {
        let address = listener.local_addr()?;
        let place = if address.ip().is_unspecified() {
            format!("Port {}", address.port())
        } else {
            address.to_string()
        };
        match purpose {
            Purpose::Forward => {}
            Purpose::Reverse(reverse) => text += &format!("{place} stands for {}\n", reverse.url),
            Purpose::Transparent => text += &format!("{place} takes redirected connections.\n"),
        }
    }
    Ok(if text.is_empty() { text } else { text + "\n" })
}

fn curl_hint(live: &Live, ca: &Path) -> String {
    let user = example_user(live);
    let url = shell_word(&format!("http://{user}{}", reachable(live.address)));
    format!(
        "jarkeeper is listening on {}. Each proxy user has a cookie jar. Try:\n\n  \
         curl -x {url} --cacert {} https://example.com/\n\n",
        live.address,
        shell_word(&ca.to_string_lossy())
    )
}

/// Returns the credentials for the proxy URL of an example, with their `@`.
fn example_user(live: &Live) -> &'static str {
    if live.server.needs_password() {
        return "USER:PASSWORD@";
    }
    // Unless it names other jars, a login rule is for the jar of a client that gives no user name.
    let policy = live.server.agent.policy.get();
    let default_jar = JarName::default();
    let logs_in = policy.sites.rules().iter().any(|rule| rule.account_for(&default_jar).is_some());
    if logs_in { "" } else { "alice:x@" }
}

/// Says how to open the web page. Only a terminal is shown the token, since other output may be a log.
fn page_hint(address: SocketAddr, token: &Token, file: Option<&Path>) -> String {
    let start = format!("To see the jars and the traffic, open http://{}/", reachable(address));
    match file {
        Some(_) if io::stdout().is_terminal() => {
            format!("{start}#token={}\n\n", utf8_percent_encode(token.reveal(), NON_ALPHANUMERIC))
        }
        Some(file) => format!(
            "{start} and paste the token from:\n\n  cat {}\n\n",
            shell_word(&file.to_string_lossy())
        ),
        None => format!("{start} and paste your admin token.\n\n"),
    }
}
