//! The commands that see and steer jars, with a server and without.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::sync::Arc;

use serde_json::{Value, json};

use crate::support::{Cli, Jarkeeper, Origin, command};

const URL: &str = "https://www.shop.test/";

fn column(rows: &Value, key: &str) -> Vec<String> {
    rows.as_array().unwrap().iter().map(|row| row[key].as_str().unwrap_or("null").into()).collect()
}

#[test]
fn a_servers_next_request_sees_what_a_command_did() {
    let origin = Origin::http(Origin::echo);
    // Through the control socket, for both stores; and with settings of its own, on the database.
    for (store, own) in
        [("sqlite", &[][..]), ("memory", &[]), ("sqlite", &["--third-party", "allow"])]
    {
        let proxy = Jarkeeper::start(&["--store", store]);
        let cli = |arguments: &[&str]| proxy.cli().ok(&[arguments, own].concat());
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
    assert!(cli.fails(&["list", "--store", "memory"]).contains("need a server"));
    assert!(cli.fails(&["watch"]).contains("no server runs"));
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
        assert!(text.is_ascii() && text.contains("2J"), "{text}");
    }
    let refused = cli.run(&["set", "http://www.shop.test/", "a=1; Secure"], b"");
    assert!(refused.0 == 1 && refused.1.contains("secure-from-insecure"), "{refused:?}");
    assert!(cli.fails(&["set", "www.shop.test", "a=1"]).contains("Give a whole one"));
}

#[test]
fn clear_takes_what_matches_and_no_more() {
    let cookie = |name, domain, updated| json!({"name": name, "value": "1", "domain": domain, "updated": updated});
    let file = json!([
        cookie("a", "shop.test", "2020-01-01T00:00:00Z"),
        cookie("b", "www.shop.test", "2021-01-01T00:00:00Z"),
        cookie("c", "myshop.test", ""),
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
        assert_eq!(cli.run(&["import", "-"], file.to_string().as_bytes()).0, 0);
        assert!(cli.fails(&["clear", "--since", "yesterday"]).contains("an age such as 2h"));
        assert!(cli.fails(&["clear", "--domain", ""]).contains("not a host name"));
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
    let mut remarks = BufReader::new(watch.stderr.take().unwrap()).lines();
    assert!(remarks.next().unwrap().unwrap().starts_with("Watching"));

    let alice = Jarkeeper::login("alice:x");
    let url = format!("{}in?secret", origin.url());
    proxy.get(&url, &[]);
    proxy.get(&url, &[&alice, "X-Set: a=secret", "X-Set: b=secret; Secure"]);
    proxy.get("http://www.shop.test:1/", &[&alice, "X-Cookie-Jar: inner"]);
    proxy.cli().ok(&["run", "--jar", "alice", "--", "curl", "-qsS", &url]);

    let output = watch.wait_with_output().unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success() && !text.contains("secret"), "{text}");
    let events: Vec<Value> = text.lines().map(|line| line.parse().unwrap()).collect();
    assert_eq!(events[0]["url"], format!("{}in", origin.url()));
    assert_eq!(column(&events[0]["set_cookies"], "outcome"), ["stored", "refused"]);
    assert_eq!((&events[1]["jar"], &events[1]["status"]), (&json!("alice/inner"), &json!(502)));
    assert_eq!(column(&events[2]["cookies"], "outcome"), ["sent"]);
}

#[test]
fn an_import_reports_what_it_skips_and_an_unreadable_one_changes_nothing() {
    let cli = Cli::new();
    let file = "www.shop.test\tFALSE\t/\tFALSE\t0\ta\t1\n.com\tTRUE\t/\tFALSE\t0\tb\t1\nnonsense\n";
    let (status, _, remarks) = cli.run(&["import", "-"], file.as_bytes());
    assert!(
        status == 0 && remarks.contains("line 2: skipped \"b\"") && remarks.contains("line 3"),
        "{remarks}"
    );
    cli.ok(&["export", "-o", "snapshot"]);
    let snapshot = fs::read_to_string(cli.path("snapshot")).unwrap();

    for (file, words) in [
        ("[{\"name\":", "not valid JSON"),
        (r#"{"log":{"entries":[]}}"#, "strip them"),
        ("# nothing yet", "left as it was"),
        ("a.test FALSE / FALSE 1 old 1", "left as it was"),
    ] {
        let (status, _, remarks) = cli.run(&["import", "--replace", "-"], file.as_bytes());
        assert!(status == 1 && remarks.contains(words), "{remarks}");
    }
    assert!(cli.fails(&["import", "missing"]).contains("missing: No such file"));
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
    fs::write(cli.path("seed"), "www.shop.test FALSE / FALSE 0 sid seed").unwrap();
    for expected in ["sid=seed", "sid=rotated"] {
        let proxy = Jarkeeper::start_in(cli.0.clone(), &["--import", "seed"]);
        assert_eq!(proxy.cookies(&origin.url(), &["X-Set: sid=rotated"]), expected);
    }
}

#[test]
fn lint_reads_lines_and_response_heads() {
    let cli = Cli::new();
    assert_eq!(cli.run(&["lint", "a=1; Path=/", "Set-Cookie: b=2"], b"").0, 0);
    let heads = b"HTTP/1.1 302 Found\r\nSet-Cookie: a=1\r\n\r\nHTTP/1.1 200 OK\r\nset-cookie: a=1\r\nSet-Cookie: a=2\r\n\r\n<p>";
    let (status, findings, _) = cli.run(&["lint"], heads);
    assert!(
        status == 1 && findings.starts_with("line 6: ") && findings.lines().count() == 1,
        "{findings}"
    );
    assert!(cli.fails(&["lint"]).contains("no Set-Cookie line"));
    assert!(!cli.path("state").exists());
}

#[test]
fn check_writes_nothing_and_ca_gives_the_servers() {
    let cli = Cli::new();
    fs::write(cli.path("bad.toml"), "[[site]]\nhost = 'a.test'\ncookies = 'never'").unwrap();
    assert!(
        cli.fails(&["check", "--config", "bad.toml"])
            .contains("line 3: expected one of: on, session, off")
    );
    assert!(cli.ok(&["check"]).contains("valid") && !cli.path("state").exists());

    let ca = cli.json(&["ca"]);
    assert_eq!(ca["pem"], Jarkeeper::start_in(cli.0.clone(), &[]).ca());
    let der = command(cli.0.path()).args(["ca", "--der"]).output().unwrap().stdout;
    fs::write(cli.path("ca.der"), der).unwrap();
    let mut openssl = std::process::Command::new("openssl");
    openssl.args(["x509", "-inform", "der", "-noout", "-fingerprint", "-sha256", "-in"]);
    let theirs =
        crate::support::output_of(openssl.arg(cli.path("ca.der"))).replace(':', "").to_lowercase();
    assert!(theirs.contains(&ca["fingerprint"].as_str().unwrap()["sha256:".len()..]), "{theirs}");
    assert!(cli.ok(&["completions", "bash"]).contains("end-session"));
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
    assert_eq!(cli.run(&["import", "--url", url, "-"], b"sid=FRESH").0, 0);
    let jar = cli.ok(&["export"]);
    let left = ["WIDE", "DEEP", "ELSEWHERE", "KEPT", "FRESH"].map(|value| jar.contains(value));
    assert_eq!(left, [false, false, true, true, true], "{jar}");
}
