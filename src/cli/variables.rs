//! Noticing a `JARKEEPER_` variable that sets nothing. A misspelt one could leave a store unencrypted.

use std::collections::BTreeSet;

use clap::Args;

use crate::config::{Config, Options};
use crate::system::secrets;
use crate::system::text::Printable;

const PREFIX: &str = "JARKEEPER_";
/// Variables that stand for no flag, but that we read, or set for a login's command.
const OTHER_NAMES: [&str; 3] = ["JARKEEPER_CONFIG_TOML", "JARKEEPER_USER", "JARKEEPER_PASSWORD"];
/// The prefixes of the variables that Kubernetes adds for a service called jarkeeper.
const FROM_KUBERNETES: [&str; 2] = ["JARKEEPER_SERVICE_", "JARKEEPER_PORT"];

/// Returns the name of the variable for the setting `key`.
pub(super) fn name_of(key: &str) -> String {
    format!("{PREFIX}{}", key.to_ascii_uppercase())
}

pub(super) fn warn_of_unknown(config: &Config) {
    for warning in warnings(config) {
        tracing::warn!("{warning}");
    }
}

/// Returns a sentence for each unknown variable. A variable that the settings name as a secret is known.
pub(super) fn warnings(config: &Config) -> Vec<String> {
    let mut given = BTreeSet::new();
    for (name, _) in std::env::vars_os() {
        let name = name.to_string_lossy().into_owned();
        if name.to_ascii_uppercase().starts_with(PREFIX) {
            given.insert(name);
        }
    }
    if given.is_empty() {
        return Vec::new();
    }

    let options = Options::augment_args(clap::Command::new("options"));
    let mut known: Vec<_> =
        options.get_arguments().map(|setting| name_of(setting.get_id().as_str())).collect();
    known.extend(OTHER_NAMES.map(String::from));
    let secrets = secrets::variables();
    let mut warnings = Vec::new();
    for name in given {
        let is_secret = secrets.contains(&name) || config.text().contains(&name);
        let is_injected = FROM_KUBERNETES.iter().any(|start| name.starts_with(start));
        if !known.contains(&name) && !is_secret && !is_injected {
            warnings.push(warning(&name, &known));
        }
    }
    warnings
}

fn warning(name: &str, known: &[String]) -> String {
    let upper = name.to_ascii_uppercase();
    let mut text =
        format!("the variable {} is no setting, and is ignored", Printable(name.as_bytes()));
    let distances = known.iter().map(|other| (strsim::damerau_levenshtein(&upper, other), other));
    // Further off than a third of its letters, the nearest name is only a distraction.
    if let Some((distance, nearest)) = distances.min()
        && distance <= (name.len().saturating_sub(PREFIX.len()) / 3).max(2)
    {
        text += &format!(". Did you mean {nearest}?");
    }
    text
}
