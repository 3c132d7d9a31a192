//! `check` and `ca`.

use serde_json::json;

use super::output::{Output, note, print};
use super::transfer::{about, read_input};
use super::{Outcome, startup};
use crate::config::Config;
use crate::{formats, tls};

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
    let (_, settings, ca) = (config.listeners()?, config.proxy()?, config.ca()?);
    ca.own.map(|own| own.load(&ca.shape)).transpose()?;
    if let Some(path) = config.import() {
        formats::read(&read_input(path)?, &settings.policy.rules)
            .map_err(|problem| about(path, problem))?;
    }
    out.show(&json!({"valid": true}), |_| "The settings are valid.\n".into())
}

pub(super) fn ca(config: &Config, out: Output, arguments: Ca) -> Outcome {
    let settings = config.ca()?;
    let certificates = tls::published_certificates(&startup::state_dir(config)?, &settings)?;
    let first = certificates.first().ok_or("the CA has no certificate")?;
    let (fingerprint, pem) = (tls::fingerprint(first), tls::to_pem(&certificates));
    if out.json || arguments.fingerprint {
        return out.show(&json!({"fingerprint": fingerprint, "pem": pem}), |_| {
            format!("{fingerprint}\n")
        });
    }
    note(format_args!("Fingerprint: {fingerprint}"));
    print(if arguments.der || arguments.format == Format::Der { first } else { pem.as_bytes() })
}
