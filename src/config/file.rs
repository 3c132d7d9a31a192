//! The TOML file.

use std::path::Path;

use super::error::{ConfigError, Problem, parse_file, parse_toml, problem_in};
use super::options::Options;

const TEXT_VARIABLE: &str = "JARKEEPER_CONFIG_TOML";

/// Loads the settings in the file at `path`, or with no path those in `JARKEEPER_CONFIG_TOML`.
pub(super) fn load(path: Option<&Path>) -> Result<Options, ConfigError> {
    if let Some(path) = path {
        let folder = path.parent().unwrap_or(Path::new(""));
        return parse_file(path, |text| parse(text, folder));
    }
    let text = std::env::var_os(TEXT_VARIABLE).unwrap_or_default();
    let text = crate::system::text::decode(text.as_encoded_bytes());
    let text = text.map_err(|error| problem_in(TEXT_VARIABLE, error))?;
    parse(&text, Path::new("")).map_err(|problem| problem_in(TEXT_VARIABLE, problem))
}

/// Parses a settings file, whose relative paths start from `folder`.
fn parse(text: &str, folder: &Path) -> Result<Options, Problem> {
    let mut options: Options = parse_toml(text)?;
    for path in options.paths() {
        *path = crate::system::files::resolve_from(folder, path);
    }
    options.folder = folder.into();
    options.source = text.into();
    Ok(options)
}

#[cfg(test)]
mod tests {
    use clap::{Args, Command};

    use super::*;

    #[test]
    fn errors_give_the_line_and_the_cause() {
        for (text, expected) in [
            ("store = 'memory'\n\nlisen = 'x'", "line 3: unknown field `lisen`"),
            ("\nlisten = '3128'", "line 2: expected an address and a port"),
            ("allow = [\n'private',\n'10.0.0/8',\n]", "line 3: expected a network"),
            ("resolve = ['a.test:80=127.0.0.1']", "line 1: expected a host name with no port"),
            ("connect_timeout = '0s'", "line 1: expected a time with a unit"),
            ("profile = 'rfc2109'", "line 1: expected one of: rfc6265bis, rfc6265"),
            ("max_cookies_per_jar = 0", "line 1: invalid value"),
            ("config = 'other.toml'", "line 1: unknown field `config`"),
            ("\nstore = memory", "line 2: "),
        ] {
            let error = parse(text, Path::new("")).err().unwrap().to_string();
            assert!(error.starts_with(expected), "{error}");
        }
    }

    #[test]
    fn paths_start_from_the_file() {
        let options = parse("users = 'users'\nstate_dir = '/var/x'", Path::new("/etc/j")).unwrap();
        assert_eq!(options.users.unwrap(), Path::new("/etc/j/users"));
        assert_eq!(options.state_dir.unwrap(), Path::new("/var/x"));
    }

    #[test]
    fn every_example_loads() {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("config");
        let paths = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
        let examples: Vec<_> =
            paths.filter(|path| path.extension().is_some_and(|e| e == "toml")).collect();
        assert!(examples.len() >= 3);
        for path in examples {
            let config =
                crate::config::Config::load(Options { config: Some(path), ..Options::default() })
                    .unwrap();
            config.listeners().unwrap();
            config.policy().unwrap();
        }
    }

    #[test]
    fn the_full_example_and_the_manual_have_every_setting() {
        let example = include_str!("../../config/jarkeeper.toml");
        let manual = include_str!("../../docs/reference/settings.md");
        let settings = example.lines().filter_map(|line| line.strip_prefix("# "));
        let settings: Vec<_> = settings.filter(|line| line.contains(" = ")).collect();
        parse(&settings.join("\n"), Path::new("")).unwrap();
        let definition = Options::augment_args(Command::new(""));
        let rows: Vec<_> = manual.lines().filter_map(|line| line.strip_prefix("| `--")).collect();
        assert_eq!(rows.len(), definition.get_arguments().count(), "a row has no setting");
        for argument in definition.get_arguments() {
            let key = argument.get_id().as_str();
            let flag = argument.get_long().unwrap();
            let row = rows.iter().find(|row| row.split([' ', '`']).next() == Some(flag));
            let row = row.unwrap_or_else(|| panic!("{flag} is not in the manual"));
            let help = argument.get_help().unwrap().to_string();
            if let Some((_, default)) = help.split_once("[default: ") {
                let column = row.split(" | ").nth(1).unwrap().replace('`', "");
                assert!(
                    column.contains(default.trim_end_matches(']')),
                    "{flag} has another default"
                );
            }
            let in_example = settings.iter().any(|line| line.starts_with(&format!("{key} = ")));
            assert!(in_example || key == "config", "{key} is not in the example");
        }
    }
}
