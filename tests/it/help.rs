//! What each command's `--help` lists, and that the flags which it leaves out still work.

use crate::support::Cli;

/// The long flags that the help of `command` describes, in order.
fn listed_flags(command: &[&str]) -> Vec<String> {
    let help = Cli::new().ok(&[command, &["--help"]].concat());
    let mut flags = Vec::new();
    for line in help.lines() {
        // A flag starts in the seventh column, after the place for its short form.
        if let Some(rest) = line.get(6..)
            && rest.starts_with("--")
            && line.starts_with("  ")
        {
            flags.push(rest.split([' ', '[']).next().unwrap().to_owned());
        }
    }
    flags
}

fn lists(command: &[&str], flag: &str) -> bool {
    listed_flags(command).iter().any(|listed| listed == flag)
}

#[test]
fn health_lists_its_own_options_and_how_to_find_the_server() {
    let mut flags = listed_flags(&["health"]);
    flags.sort();
    assert_eq!(flags, ["--alive", "--config", "--help", "--json", "--listen", "--logins"]);
}

#[test]
fn a_command_lists_the_settings_that_matter_to_it() {
    for (command, flag) in [
        (&[][..], "--max-connections"),
        (&["serve"], "--listen"),
        (&["check"], "--users"),
        (&["run"], "--upstream-proxy"),
        (&["list"], "--jar"),
        (&["snapshot", "save"], "--store"),
        (&["explain"], "--third-party"),
        (&["login"], "--browser-path"),
        (&["ca"], "--ca-type"),
        (&["token"], "--admin-token"),
    ] {
        assert!(lists(command, flag), "{command:?} lacks {flag}");
    }
}

#[test]
fn a_command_leaves_out_the_settings_that_it_does_not_use() {
    for (command, flag) in [
        (&["run"][..], "--listen"),
        (&["list"], "--max-connections"),
        (&["jars"], "--jar"),
        (&["snapshot", "save"], "--jar"),
        (&["watch"], "--encryption-key"),
        (&["recipes"], "--state-dir"),
        (&["export"], "--json"),
    ] {
        assert!(!lists(command, flag), "{command:?} lists {flag}");
    }
}

/// A new command lists no setting until src/cli/help.rs names it.
#[test]
fn every_command_that_reads_settings_lists_the_config_file() {
    let help = Cli::new().ok(&["--help"]);
    let section = help.split("\n\n").find(|section| section.starts_with("Commands:")).unwrap();
    let names = section.lines().filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    for name in names.filter(|name| !["", "help", "recipes", "completions"].contains(name)) {
        assert!(lists(&[name], "--config"), "{name}");
    }
}

#[test]
fn the_help_command_prints_what_the_flag_does() {
    let cli = Cli::new();
    assert_eq!(cli.ok(&["help", "health"]), cli.ok(&["health", "--help"]));
}

#[test]
fn a_flag_that_the_help_leaves_out_works_before_and_after_the_command() {
    let set = ["set", "https://shop.test/", "a=1; Max-Age=86400"];
    let flag = ["--max-cookie-lifetime", "1m"];
    assert!(!lists(&["set"], flag[0]));
    for arguments in [[&flag[..], &set].concat(), [&set[..], &flag].concat()] {
        let cli = Cli::new();
        cli.ok(&arguments);
        let advanced = cli.json(&["advance-clock", "2m"]);
        assert_eq!(advanced["removed"], 1, "{arguments:?}");
    }
}

#[test]
fn completions_offer_the_flags_that_the_help_leaves_out() {
    let script = Cli::new().ok(&["completions", "fish"]);
    let is_offered = script
        .lines()
        .any(|line| line.contains("using_subcommand health") && line.contains("-l state-dir"));
    assert!(is_offered);
}
