//! `check`, `health`, `ca` and `token`.

use std::time::Duration;

use http::Method;
use serde_json::json;
use tokio::net::TcpStream;

use super::input::{about, read_cookie_file};
use super::output::{CommandResult, Output, count, note, print};
use super::startup::{self, reachable};
use super::variables;
use crate::admin::{Api, Call, Token};
use crate::config::Config;
use crate::{formats, tls};

const HEALTH_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub(super) struct CaArguments {
    /// The certificate's encoding
    #[arg(long, value_enum, default_value = "pem", ignore_case = true)]
    format: CertificateFormat,
    /// Short for --format der
    #[arg(long, conflicts_with = "format")]
    der: bool,
    /// Print only the fingerprint, which otherwise goes to stderr
    #[arg(long, conflicts_with_all = ["format", "der"])]
    fingerprint: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum CertificateFormat {
    Pem,
    Der,
}

#[derive(clap::Args)]
pub(super) struct HealthArguments {
    /// Check only that the server is up, even if its store is unreachable
    #[arg(long)]
    alive: bool,
    /// Also fail if the last login of any account has failed
    #[arg(long, conflicts_with = "alive")]
    logins: bool,
}

/// Loads all that `serve` would, so that each fault is found without starting a server.
pub(super) fn check(config: &Config, out: Output) -> CommandResult {
    config.listeners()?;
    let settings = config.proxy()?;
    let ca = config.ca()?;
    config.store()?;
    config.admin_token()?;
    tls::check_authority(&config.state_dir()?, &ca)?;
    if let Some(path) = config.import() {
        formats::read(read_cookie_file(path)?, &Default::default(), &settings.agent.policy.rules)
            .map_err(|problem| about(path, problem))?;
    }
    let mut warnings = settings.agent.policy.sites.warnings();
    warnings.extend(variables::warnings(config));
    for warning in &warnings {
        tracing::warn!("{warning}");
    }
    out.show(&json!({"valid": true, "warnings": warnings}), |_| match warnings.len() {
        0 => "The settings are valid.\n".into(),
        number => format!("The settings are valid, but have {}.\n", count(number, "warning")),
    })
}

/// Asks one of the health pages on the proxy's own port.
pub(super) async fn health(
    config: &Config,
    out: Output,
    arguments: HealthArguments,
) -> CommandResult {
    let path = if arguments.alive {
        "/healthz"
    } else if arguments.logins {
        "/readyz/logins"
    } else {
        "/readyz"
    };
    let address = reachable(config.address());
    let request = async {
        let mut api = Api::over(TcpStream::connect(address).await?).await?;
        api.send(Call::at(Method::GET, path)).await
    };
    let response = match tokio::time::timeout(HEALTH_TIMEOUT, request).await {
        Ok(response) => response,
        Err(elapsed) => Err(elapsed.into()),
    };
    if let Err(error) = response {
        return Err(format!("{address} is not ready: {error}").into());
    }
    out.show(&json!({"healthy": true}), |_| "healthy\n".into())
}

pub(super) fn ca(config: &Config, out: Output, arguments: CaArguments) -> CommandResult {
    let settings = config.ca()?;
    let certificates = tls::published_certificates(&startup::state_dir(config)?, &settings)?;
    let first = certificates.first().ok_or("the CA has no certificate")?;
    let fingerprint = tls::fingerprint(first);
    let pem = tls::to_pem(&certificates);
    if out.json || arguments.fingerprint {
        return out.show(&json!({"fingerprint": fingerprint, "pem": pem}), |_| {
            format!("{fingerprint}\n")
        });
    }
    note(format_args!("Fingerprint: {fingerprint}"));
    let wants_der = arguments.der || arguments.format == CertificateFormat::Der;
    if wants_der { print(first) } else { print(pem.as_bytes()) }
}

/// Prints the admin token. The container image has no `cat` to read the token's file with.
pub(super) fn token(config: &Config, out: Output) -> CommandResult {
    let token = match config.admin_token()? {
        Some(given) => given,
        None => Token::open(&startup::state_dir(config)?.join(Token::FILE))?,
    };
    out.show(&json!({"token": token.reveal()}), |_| format!("{}\n", token.reveal()))
}
