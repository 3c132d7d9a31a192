//! Which settings each command lists in its `--help`.
//!
//! Every command accepts every setting, so that a script can give the same flags to all of them.
//! This module only hides settings from the help. It never changes what is accepted.

use clap::{Arg, Command};

/// The settings by which a command finds a running server.
const FIND_SERVER: &[&str] = &["config", "state_dir", "store"];
/// The settings by which a command finds a running server, or else opens the store itself.
const OPEN_STORE: &[&str] =
    &["config", "state_dir", "store", "encryption_key_file", "encryption_key"];
/// The settings that choose a CA, or shape the one that is made on first use.
const CHOOSE_CA: &[&str] = &["ca_cert", "ca_key", "ca_type", "ca_domain", "valid_from_1970"];
/// The settings that decide which cookies a request carries.
const CHOOSE_COOKIES: &[&str] = &["profile", "third_party", "suffix_list", "client_cookies"];
/// The settings that `run` has no use for, since its proxy is on a private port for one program.
const SERVER_ONLY: &[&str] = &[
    "listen",
    "reverse",
    "reverse_host",
    "transparent",
    "admin",
    "metrics",
    "admin_token",
    "allow",
    "publish_ca",
    "publish_bundle",
    "ready_file",
];

const OTHER_SETTINGS: &str = "Only the settings that matter most to this command are shown. \
                              `jarkeeper --help` lists them all.";

/// The settings in one command's help, by their names in `config/options.rs`.
#[derive(Clone, Copy)]
enum Listed {
    All,
    AllExcept(&'static [&'static str]),
    /// The settings in these groups, and no others.
    Only(&'static [&'static [&'static str]]),
}

impl Listed {
    fn for_command(name: &str) -> Self {
        match name {
            "serve" | "check" => Self::All,
            "run" => Self::AllExcept(SERVER_ONLY),
            "env" => Self::Only(&[&["config", "state_dir", "jar", "listen"]]),
            "jars" | "reset" | "snapshot" => Self::Only(&[OPEN_STORE]),
            "list" | "set" | "clear" | "end-session" | "advance-clock" | "import" | "export" => {
                Self::Only(&[OPEN_STORE, &["jar"]])
            }
            "explain" => Self::Only(&[OPEN_STORE, &["jar"], CHOOSE_COOKIES]),
            "login" => Self::Only(&[OPEN_STORE, &["jar", "browser_path"]]),
            "fault" | "history" => Self::Only(&[FIND_SERVER, &["jar"]]),
            "watch" => Self::Only(&[&["config", "state_dir", "jar"]]),
            "lint" => Self::Only(&[&["config", "suffix_list"]]),
            "ca" => Self::Only(&[&["config", "state_dir"], CHOOSE_CA]),
            "token" => Self::Only(&[&["config", "state_dir", "admin_token"]]),
            "health" => Self::Only(&[&["config", "listen"]]),
            _ => Self::Only(&[]),
        }
    }

    fn includes(self, setting: &str) -> bool {
        match self {
            Self::All => true,
            Self::AllExcept(hidden) => !hidden.contains(&setting),
            Self::Only(groups) => groups.iter().any(|group| group.contains(&setting)),
        }
    }
}

/// True if `argument` is a setting, and not an option of one command. Only settings have a heading.
pub(super) fn is_setting(argument: &Arg) -> bool {
    argument.get_help_heading().is_some()
}

/// Hides from each command's help the settings that do not matter to that command.
pub(super) fn hide_unused_settings(mut definition: Command) -> Command {
    // Building gives each command its own copy of the settings, which can then be hidden.
    definition.build();
    definition.mut_subcommands(|command| {
        let name = command.get_name().to_owned();
        tailor_command(command, &name)
    })
}

/// Tailors the help of `command` and its subcommands. `name` is the command's at the top level, so
/// that `snapshot save` lists what `snapshot` does.
fn tailor_command(mut command: Command, name: &str) -> Command {
    if !matches!(Listed::for_command(name), Listed::All) {
        command = command.after_help(OTHER_SETTINGS);
    }
    command
        .mut_args(|argument| tailor_argument(argument, name))
        .mut_subcommands(|subcommand| tailor_command(subcommand, name))
}

fn tailor_argument(argument: Arg, command: &str) -> Arg {
    let id = argument.get_id().as_str();
    if is_setting(&argument) && !Listed::for_command(command).includes(id) {
        return argument.hide(true);
    }
    match (id, command) {
        // These commands print the same with and without --json.
        ("json", "serve" | "run" | "export" | "completions") => argument.hide(true),
        // These commands do not fall back on the jar `default`.
        ("jar", "watch" | "history" | "fault") => {
            argument.help("Only this jar [default: all jars]")
        }
        _ => argument,
    }
}
