//! The commands that see and steer jars, with a server and without.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::sync::Arc;

use serde_json::{Value, json};

use crate::support::{
    Cli, Jarkeeper, Origin, assert_contains, assert_lacks, column, command, openssl,
};

const URL: &str = "https://www.shop.test/";

#[test]
fn a_servers_next_request_sees_what_a_command_did() {
    let origin = Origin::http(Origin::echo);
    // Through the control socket, for both stores; and with settings of its own, on the database.
    for (store, own_flags) in
        [("sqlite", &[][..]), ("memory", &[]), ("sqlite", &["--third-party", "allow"])]
    {
        let proxy = Jarkeeper::start(&["--store", store]);
        let cli = |arguments: &[&str]| proxy.cli().ok(&[arguments, own_flags].concat());
        proxy.get(&origin.url(), &["X-Set: a=1", "X-Set: b=1; Max-Age=600"]);
        cli(&["set", &origin.url(), "Set-Cookie: c=1; Max-Age=600"]);
        assert_eq!(proxy.cookies(&origin.url(), &[]), "a=1; b=1; c=1");
        cli(&["end-session"]);
        cli(&["clear", "--name", "b"]);
        assert_eq!(proxy.cookies(&origin.url(), &[]), "c=1");
        assert_eq!(proxy.state("jars.sqlite").exists(), store == "sqlite");
    }
}

#[test]
fn a_deep_state_directory_and_a_killed_server_are_no_obstacle() {
    let dir = Arc::new(tempfile::Builder::new().prefix(&"deep".repeat(40)).tempdir().unwrap());
    let proxy = Jarkeeper::start_in(dir, &["--store", "memory"]);
    let cli = proxy.cli();
    cli.ok(&["set", URL, "a=1", "--store", "memory"]);
    drop(proxy);
    assert_contains(&cli.fails(&["list", "--store", "memory"]), "need a server");
    assert_contains(&cli.fails(&["watch"]), "no server runs");
    assert_eq!(cli.path("state/control").read_dir().unwrap().count(), 0);
}

#[test]
fn values_are_masked_and_hostile_text_stays_text() {
    let cli = Cli::new();
    cli.ok(&["set", URL, "a\u{9b}2J=secret\u{202e}; Secure", "--jar", "alice/work"]);
    assert_eq!(column(&cli.json(&["jars"]), "name"), ["alice/work"]);
    for flags in [&[][..], &["--json"], &["--show-values"], &["--show-values", "--json"]] {
        let text = cli.ok(&[&["list", "--jar", "alice/work"], flags].concat());
        assert_eq!(text.contains("secret"), flags.contains(&"--show-values"), "{text}");
        assert!(text.is_ascii(), "{text}");
        assert_contains(&text, "2J");
    }
}

#[test]
fn set_says_why_it_refuses_a_cookie_or_a_url() {
    let cli = Cli::new();
    let refused = cli.output(&["set", "http://www.shop.test/", "a=1; Secure"], b"");
    refused.assert_status(1);
    assert_contains(&refused.stdout, "secure-from-insecure");
    assert_contains(&cli.fails(&["set", "www.shop.test", "a=1"]), "Give a whole one");
}

#[test]
fn clear_takes_what_matches_and_no_more() {
    let file = json!([
        {"name": "a", "value": "1", "domain": "shop.test", "updated": "2020-01-01T00:00:00Z"},
        {"name": "b", "value": "1", "domain": "www.shop.test", "updated": "2021-01-01T00:00:00Z"},
        {"name": "c", "value": "1", "domain": "myshop.test", "updated": ""},
    ]);
    for (flags, left) in [
        (&["--domain", ".SHOP.test"][..], "c"),
        (&["--domain", "www.shop.test", "--name", "a"], "cab"),
        (&["--since", "1h"], "ab"),
        (&["--since", "2020-06-01", "--until", "1h"], "ca"),
        (&["--jar", "other"], "cab"),
        (&["--all-jars"], ""),
        (&[], ""),
    ] {
        let cli = Cli::new();
        cli.output(&["import", "-"], file.to_string().as_bytes()).assert_status(0);
        assert_contains(&cli.fails(&["clear", "--since", "yesterday"]), "an age such as 2h");
        assert_contains(&cli.fails(&["clear", "--domain", ""]), "not a host name");
        cli.ok(&[&["clear"], flags].concat());
        assert_eq!(column(&cli.json(&["list"]), "name").concat(), left, "{flags:?}");
    }
}

#[test]
fn explain_uses_the_servers_settings_and_changes_nothing() {
    let proxy = Jarkeeper::start(&["--third-party", "block", "--client-cookies", "client-wins"]);
    let cli = proxy.cli();
    for line in ["none=1; Secure; SameSite=None", "lax=1; SameSite=Lax", "deep=1; Path=/x"] {
        cli.ok(&["set", URL, line]);
    }
    let before = cli.ok(&["export"]);
    let image = cli.json(&[
        "explain",
        URL,
        "-H",
        "Referer: https://other.test/",
        "-H",
        "Accept: image/png",
    ]);
    assert_eq!(
        image["context"],
        json!({"secure": true, "cross_site": true, "cross_site_evidence": "Referer", "top_level": false, "top_level_evidence": "Accept"})
    );
    assert_eq!(
        column(&image["cookies"], "reason"),
        ["path-mismatch", "third-party-blocked", "same-site-lax"]
    );

    let plain =
        cli.json(&["explain", URL, "-H", "Cookie: none=2", "--set-cookie", "lax=; Max-Age=0"]);
    assert_eq!(column(&plain["cookies"], "reason"), ["matches", "client-wins", "path-mismatch"]);
    assert_eq!(column(&plain["set_cookies"], "outcome"), ["deleted"]);
    assert_eq!(cli.ok(&["export"]), before);
}

#[test]
fn watch_shows_a_servers_requests_and_those_of_a_run() {
    let proxy = Jarkeeper::start(&[]);
    let origin = Origin::http(Origin::echo);
    let mut watch = command(proxy.dir.path());
    watch.args(["watch", "--json", "--jar", "alice", "--count", "3"]);
    let mut watch = watch.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut stderr = BufReader::new(watch.stderr.take().unwrap()).lines();
    assert!(stderr.next().unwrap().unwrap().starts_with("Watching"));

    let alice = Jarkeeper::login("alice:x");
    let url = format!("{}in?secret", origin.url());
    proxy.get(&url, &[]);
    proxy.get(&url, &[&alice, "X-Set: a=secret", "X-Set: b=secret; Secure"]);
    proxy.get("http://www.shop.test:1/", &[&alice, "X-Cookie-Jar: inner"]);
    proxy.cli().ok(&["run", "--jar", "alice", "--", "curl", "-qsS", &url]);

    let output = watch.wait_with_output().unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success(), "{text}");
    assert_lacks(&text, "secret");
    let events: Vec<Value> = text.lines().map(|line| line.parse().unwrap()).collect();
    assert_eq!(events[0]["url"], format!("{}in", origin.url()));
    assert_eq!(column(&events[0]["set_cookies"], "outcome"), ["stored", "refused"]);
    assert_eq!(events[1]["jar"], "alice/inner");
    assert_eq!(events[1]["status"], 502);
    assert_eq!(column(&events[2]["cookies"], "outcome"), ["sent"]);
}

#[test]
fn an_import_reports_what_it_skips_and_an_unreadable_one_changes_nothing() {
    let cli = Cli::new();
    let file = "www.shop.test\tFALSE\t/\tFALSE\t0\ta\t1\n.com\tTRUE\t/\tFALSE\t0\tb\t1\nnonsense\n";
    let import = cli.output(&["import", "-"], file.as_bytes());
    import.assert_status(0);
    assert_contains(&import.stderr, "line 2: skipped \"b\"");
    assert_contains(&import.stderr, "line 3");
    cli.ok(&["export", "-o", "snapshot"]);
    let snapshot = fs::read_to_string(cli.path("snapshot")).unwrap();

    for (file, words) in [
        ("[{\"name\":", "not valid JSON"),
        (r#"{"log":{"entries":[]}}"#, "strip them"),
        ("# nothing yet", "left as it was"),
        ("a.test FALSE / FALSE 1 old 1", "left as it was"),
    ] {
        let import = cli.output(&["import", "--replace", "-"], file.as_bytes());
        import.assert_status(1);
        assert_contains(&import.stderr, words);
    }
    assert_contains(&cli.fails(&["import", "missing"]), "missing: No such file");
    assert_eq!(cli.ok(&["export"]), snapshot);

    cli.ok(&["set", URL, "a=2"]);
    cli.ok(&["set", URL, "later=1"]);
    cli.ok(&["import", "--replace", "snapshot"]);
    assert_eq!(cli.ok(&["export"]), snapshot);
}

#[test]
fn a_seed_does_not_undo_a_rotation() {
    let cli = Cli::new();
    let origin = Origin::http(Origin::echo);
    cli.write("seed", "www.shop.test FALSE / FALSE 0 sid seed");
    for expected in ["sid=seed", "sid=rotated"] {
        let proxy = cli.serve(&["--import", "seed"]);
        assert_eq!(proxy.cookies(&origin.url(), &["X-Set: sid=rotated"]), expected);
    }
}

#[test]
fn lint_reads_lines_and_response_heads() {
    let cli = Cli::new();
    cli.output(&["lint", "a=1; Path=/", "Set-Cookie: b=2"], b"").assert_status(0);
    let heads = b"HTTP/1.1 302 Found\r\nSet-Cookie: a=1\r\n\r\nHTTP/1.1 200 OK\r\nset-cookie: a=1\r\nSet-Cookie: a=2\r\n\r\n<p>";
    let lint = cli.output(&["lint"], heads);
    lint.assert_status(1);
    assert!(lint.stdout.starts_with("line 6: "), "{lint:?}");
    assert_eq!(lint.stdout.lines().count(), 1, "{lint:?}");
    assert_contains(&cli.fails(&["lint"]), "no Set-Cookie line");
    assert!(!cli.path("state").exists());
}

#[test]
fn check_names_a_bad_line_and_writes_nothing() {
    let cli = Cli::new();
    cli.write("bad.toml", "[[site]]\nhost = 'a.test'\ncookies = 'never'");
    let error = cli.fails(&["check", "--config", "bad.toml"]);
    assert_contains(&error, "line 3: expected one of: on, session, off");
    assert_contains(&cli.ok(&["check"]), "valid");
    assert!(!cli.path("state").exists());
}

#[test]
fn ca_prints_the_servers_certificate_and_its_fingerprint() {
    let cli = Cli::new();
    let ca = cli.json(&["ca"]);
    assert_eq!(ca["pem"], cli.serve(&[]).ca());

    let der = command(cli.0.path()).args(["ca", "--der"]).output().unwrap().stdout;
    cli.write("ca.der", der);
    let printed = openssl(cli.0.path(), "x509 -inform der -noout -fingerprint -sha256 -in ca.der");
    let digits = &ca["fingerprint"].as_str().unwrap()["sha256:".len()..];
    assert_contains(&printed.replace(':', "").to_lowercase(), digits);
}

#[test]
fn completions_know_the_commands() {
    assert_contains(&Cli::new().ok(&["completions", "bash"]), "end-session");
}

#[test]
fn a_pasted_header_replaces_all_that_would_be_sent_under_its_names() {
    let cli = Cli::new();
    let url = "https://www.shop.test/app/page";
    for line in [
        "sid=WIDE; Domain=shop.test",
        "sid=DEEP; Path=/app",
        "sid=ELSEWHERE; Path=/other",
        "a=KEPT",
    ] {
        cli.ok(&["set", url, line]);
    }
    cli.output(&["import", "--url", url, "-"], b"sid=FRESH").assert_status(0);
    let jar = cli.ok(&["export"]);
    for replaced in ["WIDE", "DEEP"] {
        assert_lacks(&jar, replaced);
    }
    for kept in ["ELSEWHERE", "KEPT", "FRESH"] {
        assert_contains(&jar, kept);
    }
}
