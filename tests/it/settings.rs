//! Where settings come from, and start-up's refusals.

use std::fs;
use std::sync::Arc;

use crate::support::{Cli, Jarkeeper, Origin, assert_contains, command, failure_of};

#[test]
fn a_flag_beats_a_variable_which_beats_the_file() {
    let origin = Origin::http(Origin::echo);
    let lines: Vec<_> = (1..=5).map(|number| format!("X-Set: c{number}=1")).collect();
    for (flags, variable, kept) in [
        (&[][..], "", 1),
        (&["--config", "two.toml"], "", 2),
        (&["--config", "two.toml"], "3", 3),
        (&["serve", "--config", "two.toml", "--max-cookies-per-jar", "4"], "3", 4),
    ] {
        let dir = Arc::new(tempfile::tempdir().unwrap());
        fs::write(dir.path().join("two.toml"), "\u{feff}max_cookies_per_jar = 2\r\n").unwrap();
        let mut command = command(dir.path());
        command.args(flags).envs([
            ("JARKEEPER_CONFIG_TOML", "max_cookies_per_jar = 1"),
            ("JARKEEPER_MAX_COOKIES_PER_JAR", variable),
            ("JARKEEPER_RESOLVE", "other.test=::1, *=127.0.0.1"),
            ("JARKEEPER_PORT", "tcp://from.kubernetes:3128"),
            ("HTTP_PROXY", "http://127.0.0.1:1"),
        ]);
        let proxy = Jarkeeper::spawn(&mut command, dir);
        proxy.get(&origin.url(), &lines.iter().map(String::as_str).collect::<Vec<_>>());
        let cookies = proxy.cookies(&origin.url(), &[]);
        assert_eq!(cookies.split("; ").count(), kept, "{flags:?} {variable:?}");
    }
}

#[test]
fn start_up_prints_a_curl_line_and_warns_of_open_jars() {
    let proxy = Jarkeeper::start(&["--allow", "private"]);
    let ca = proxy.state("ca.pem").canonicalize().unwrap();
    proxy.logged(&format!(
        "curl -x http://alice:x@{} --cacert {} https://",
        proxy.address,
        ca.display()
    ));
    proxy.logged("any allowed client can name any jar");
}

#[test]
fn under_a_login_rule_the_curl_line_uses_the_jar_that_is_logged_in() {
    let proxy = Jarkeeper::with_settings("[[site]]\nhost = '*'\nlogin.url = 'http://a.test/login'");
    proxy.logged(&format!("curl -x http://{} --cacert", proxy.address));
}

#[test]
fn a_suffix_list_replaces_the_built_in_one() {
    let proxy = Jarkeeper::start(&[]);
    let origin = Origin::http(Origin::echo);
    proxy.get(&origin.url(), &["X-Set: wide=1; Domain=shop.test", "X-Set: own=1"]);
    fs::write(proxy.dir.path().join("list.dat"), "// ours\nshop.test\n").unwrap();
    let newer = Jarkeeper::start_in(proxy.dir.clone(), &["--suffix-list", "list.dat"]);
    assert_eq!(proxy.cookies(&origin.url(), &[]), "wide=1; own=1");
    assert_eq!(newer.cookies(&origin.url(), &[]), "own=1");
}

#[test]
fn bad_settings_stop_start_up_before_anything_is_written() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("bad"), "# a comment\nlisen = 1\n").unwrap();
    for (flags, status, words) in [
        (&["--listen", "0.0.0.0:0"][..], 1, "--users FILE or --allow CIDR"),
        (&["--config", "bad"], 1, "bad: line 2: unknown field `lisen`"),
        (&["--users", "bad"], 1, "bad: line 2: expected NAME:HASH"),
        (&["--suffix-list", "bad"], 1, "not a Public Suffix List"),
        (&["--upstream-ca", "bad"], 1, "no certificate"),
        (&["--config", "missing"], 1, "missing: No such file"),
        (&["--ca-key", "bad"], 1, "go together"),
        (&["--store", "disk"], 2, "sqlite, memory"),
        (&["--no-such-flag"], 2, "unexpected argument"),
    ] {
        let (found, message) = failure_of(command(dir.path()).args(flags));
        assert_eq!(found, status, "{flags:?}: {message}");
        assert_contains(&message, words);
        assert!(!dir.path().join("state").exists(), "{flags:?}");
    }
}

#[test]
fn a_busy_port_and_a_damaged_database_are_explained() {
    let proxy = Jarkeeper::start(&["--store", "memory"]);
    let taken = ["--store", "memory", "--listen", &proxy.address.to_string()];
    let (_, message) = failure_of(command(proxy.dir.path()).args(taken));
    assert_contains(&message, "another --listen");

    fs::write(proxy.state("jars.sqlite"), "not a database").unwrap();
    let (_, message) = failure_of(&mut command(proxy.dir.path()));
    assert_contains(&message, "jars.sqlite is damaged");
    assert_eq!(fs::read(proxy.state("jars.sqlite")).unwrap(), b"not a database");
}

#[test]
fn check_warns_of_a_misspelt_variable_but_not_of_a_secret_or_of_kubernetes() {
    let cli = Cli::new();
    let rule =
        "[[site]]\nhost = '*'\nlogin = { page = 'http://a.test/', password = '${JARKEEPER_MINE}' }";
    let output = command(cli.0.path())
        .args(["check", "--json"])
        .env("JARKEEPER_CONFIG_TOML", rule)
        .envs(
            ["JARKEEPER_ENCRYPTON_KEY", "JARKEEPER_MINE", "JARKEEPER_SERVICE_HOST"]
                .map(|name| (name, "x")),
        )
        .output()
        .unwrap();
    let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    let warning = "the variable JARKEEPER_ENCRYPTON_KEY is no setting, and is ignored. \
                   Did you mean JARKEEPER_ENCRYPTION_KEY?";
    assert_eq!(report["warnings"], serde_json::json!([warning]));
}
