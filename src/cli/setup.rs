//! `check`, `health`, `ca` and `token`.

use std::time::Duration;

use http::Method;
use serde_json::json;
use tokio::net::TcpStream;

use super::input::{about, read_cookie_file};
use super::output::{Outcome, Output, count, note, print};
use super::startup::{self, reachable};
use super::variables;
use crate::admin::{Api, Call, Token};
use crate::config::Config;
use crate::{formats, tls};

const HEALTH_PATIENCE: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub(super) struct Ca {
    #[arg(long, value_enum, default_value = "pem", ignore_case = true)]
    format: Format,
    /// Short for --format der
    #[arg(long, conflicts_with = "format")]
    der: bool,
    /// Print only the fingerprint, which otherwise goes to stderr
    #[arg(long, conflicts_with_all = ["format", "der"])]
    fingerprint: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    Pem,
    Der,
}

pub(super) fn check(config: &Config, out: Output) -> Outcome {
    let _ = config.listeners()?;
    let settings = config.proxy()?;
    let ca = config.ca()?;
    config.store().and_then(|_| config.admin_token())?;
    tls::check_authority(&config.state_dir()?, &ca)?;
    if let Some(path) = config.import() {
        formats::read(read_cookie_file(path)?, &Default::default(), &settings.agent.policy.rules)
            .map_err(|problem| about(path, problem))?;
    }
    let mut warnings = settings.agent.policy.sites.warnings();
    warnings.extend(variables::warnings(config));
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    out.show(&json!({"valid": true, "warnings": warnings}), |_| match warnings.len() {
        0 => "The settings are valid.\n".into(),
        number => format!("The settings are valid, but have {}.\n", count(number, "warning")),
    })
}

/// `path` is the proxy's own page to ask.
pub(super) async fn health(config: &Config, out: Output, path: &str) -> Outcome {
    let address = reachable(config.address());
    let ask = async {
        Api::over(TcpStream::connect(address).await?).await?.send(Call::at(Method::GET, path)).await
    };
    let answer =
        tokio::time::timeout(HEALTH_PATIENCE, ask).await.unwrap_or_else(|late| Err(late.into()));
    answer.map_err(|error| format!("{address} is not ready: {error}"))?;
    out.show(&json!({"healthy": true}), |_| "healthy\n".into())
}

pub(super) fn ca(config: &Config, out: Output, arguments: Ca) -> Outcome {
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
    print(if arguments.der || arguments.format == Format::Der { first } else { pem.as_bytes() })
}

/// The image has no `cat` to read the token's file with.
pub(super) fn token(config: &Config, out: Output) -> Outcome {
    let token = match config.admin_token()? {
        Some(given) => given,
        None => Token::open(&startup::state_dir(config)?.join(Token::FILE))?,
    };
    out.show(&json!({"token": token.reveal()}), |_| format!("{}\n", token.reveal()))
}
