//! `env`: the variables of `run`, as a shell's own commands.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::Path;

use http::Method;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::admin::{Api, Call, Peer, ServerInfo};
use crate::cli::output::{CommandResult, Output, note};
use crate::cli::startup::{self, reachable};
use crate::config::Config;
use crate::listen::{Route, Variables};
use crate::store::JarName;
use crate::system::text::shell_word;
use crate::tls;

const ESCAPED_IN_USER_NAME: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');

#[derive(clap::Args)]
pub(in crate::cli) struct Arguments {
    /// The shell whose syntax to print [default: fish if $SHELL is fish, powershell on Windows, else sh]
    #[arg(long, value_enum, ignore_case = true)]
    shell: Option<Shell>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Shell {
    /// eval "$(jarkeeper env)"
    #[value(aliases = ["bash", "zsh"])]
    Sh,
    /// jarkeeper env --shell fish | source
    Fish,
    /// jarkeeper env --shell powershell | Invoke-Expression
    #[value(alias = "pwsh")]
    Powershell,
}

pub(in crate::cli) async fn env(
    config: &Config,
    out: Output,
    arguments: Arguments,
) -> CommandResult {
    let jar = config.jar().unwrap_or_default();
    if jar.as_str().contains(['/', ':']) {
        return Err(format!(
            "a proxy user name cannot hold the / or : of {jar}. Use `jarkeeper run --jar`"
        )
        .into());
    }
    let ca = config.ca()?;
    let state_dir = startup::state_dir(config)?;
    let address = proxy_address(config, &state_dir).await?;
    let ca = tls::published_certificates(&state_dir, &ca)?;
    let login = format!("{}:x", utf8_percent_encode(jar.as_str(), ESCAPED_IN_USER_NAME));
    let serves_java = jar == JarName::default();
    if !serves_java {
        note(
            "Java is left out, since no variable gives it a jar's name. Use `jarkeeper run --jar` for it.",
        );
    }
    let route = Route { proxy: reachable(address), login: Some(login), serves_java };
    let Variables(variables) = Variables::write(&state_dir, Some(route), &ca)?;
    let variables: BTreeMap<_, _> = variables
        .iter()
        .map(|(name, value)| (*name, value.as_ref().map(|value| value.to_string_lossy())))
        .collect();
    let shell = arguments.shell.unwrap_or_else(Shell::current);
    out.show(&variables, |variables| {
        variables.iter().map(|(name, value)| shell.line(name, value.as_deref())).collect()
    })
}

/// Returns the address of the running server, or else the one that a server would listen on.
async fn proxy_address(config: &Config, state_dir: &Path) -> CommandResult<SocketAddr> {
    let Some(peer) = Peer::server(state_dir).await else {
        note("No server is running. Start one with `jarkeeper serve`.");
        return Ok(config.address());
    };
    let server: ServerInfo = Api::remote(peer).await?.ask(Call::new(Method::GET, "server")).await?;
    if server.needs_password {
        note("The server checks passwords. Put yours in place of the x in the proxy's URL.");
    }
    Ok(server.proxy)
}

impl Shell {
    fn current() -> Self {
        match std::env::var("SHELL") {
            Ok(shell) if shell.ends_with("fish") => Self::Fish,
            Err(_) if cfg!(windows) => Self::Powershell,
            _ => Self::Sh,
        }
    }

    /// Returns the command that sets the variable `name`, or with no `value` unsets it.
    fn line(self, name: &str, value: Option<&str>) -> String {
        match (self, value) {
            (Self::Sh, Some(value)) => format!("export {name}={}\n", shell_word(value)),
            (Self::Sh, None) => format!("unset {name}\n"),
            (Self::Fish, Some(value)) => {
                format!("set -gx {name} '{}';\n", value.replace('\\', r"\\").replace('\'', r"\'"))
            }
            (Self::Fish, None) => format!("set -e {name};\n"),
            (Self::Powershell, Some(value)) => {
                // A quote is escaped by doubling it. Typographic quotes end a string too.
                let mut escaped = value.to_owned();
                for quote in "'‘’‚‛".chars() {
                    escaped = escaped.replace(quote, &format!("{quote}{quote}"));
                }
                format!("$env:{name} = '{escaped}'\n")
            }
            (Self::Powershell, None) => format!("$env:{name} = $null\n"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_stays_text_in_each_shell() {
        let line = |shell: Shell| shell.line("A", Some(r"it's ’ $(x) \"));
        assert_eq!(line(Shell::Sh), concat!(r"export A='it'\''s ’ $(x) \'", "\n"));
        assert_eq!(line(Shell::Fish), concat!(r"set -gx A 'it\'s ’ $(x) \\';", "\n"));
        assert_eq!(line(Shell::Powershell), concat!(r"$env:A = 'it''s ’’ $(x) \'", "\n"));
    }
}
