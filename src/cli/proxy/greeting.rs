//! What a server says once it listens: in the log, and for a person on stdout.

use std::io::{self, IsTerminal};
use std::net::SocketAddr;
use std::path::Path;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use tokio::net::TcpListener;

use crate::admin::{Live, Token};
use crate::cli::output::{self, Outcome};
use crate::cli::startup::reachable;
use crate::config::{Config, LogFormat};
use crate::listen::Purpose;
use crate::system::text::shell_word;
use crate::tls;

/// `token_file` is where the token is, unless a setting gave it.
pub(super) fn greet(
    config: &Config,
    live: &Live,
    listeners: &[(TcpListener, Purpose)],
    page: Option<(SocketAddr, &Token)>,
    token_file: Option<&Path>,
) -> Outcome<()> {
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
    if config.logging().0 == LogFormat::Text {
        let page = page.map(|(address, token)| page_hint(address, token, token_file));
        // Nobody may be reading, and that is no reason to stop.
        output::print((curl_hint(live, &ca) + &page.unwrap_or_default()).as_bytes()).ok();
    }
    Ok(())
}

fn curl_hint(live: &Live, ca: &Path) -> String {
    let user = if live.server.needs_password() { "USER:PASSWORD" } else { "alice:x" };
    let url = shell_word(&format!("http://{user}@{}", reachable(live.address)));
    format!(
        "jarkeeper is listening on {}. Each proxy user has a cookie jar. Try:\n\n  \
         curl -x {url} --cacert {} https://example.com/\n\n",
        live.address,
        shell_word(&ca.to_string_lossy())
    )
}

/// Output that is not a terminal's may be a log, which must not hold the token.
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
