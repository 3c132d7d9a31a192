//! What test rigs use: mocks behind names, resets, snapshots, faults and the history.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use serde_json::{Value, json};

use crate::support::redis::Redis;
use crate::support::{App, Cli, Jarkeeper, Origin, assert_contains, eventually, mode_of, utf16le};

const TOKEN_LOGIN: &str = "backoff = '1h'\n\
    [[site.login.step]]\nurl = '/in'\nform.u = '{{user}}'\nform.p = '{{password}}'\ncapture.t.body = true\n\
    [site.login.token.t]\nto.header = 'X-Token'";

/// Starts an API that gives a token and a cookie for a login, while the returned flag is true.
fn token_api() -> (App, Arc<AtomicBool>) {
    let accepts = Arc::new(AtomicBool::new(true));
    let is_accepting = accepts.clone();
    let app = App::start(move |route, request| match route {
        "POST /in" if is_accepting.load(SeqCst) => {
            "200 OK\nSet-Cookie: sid=SECRET-cookie; Max-Age=600\n\nSECRET-token".into()
        }
        _ if request.header("x-token") == "SECRET-token" => {
            format!("200 OK\n\n{}", request.header("cookie"))
        }
        _ => "401 No".into(),
    });
    (app, accepts)
}

fn proxy_for(app: &App, settings: &str) -> Jarkeeper {
    Jarkeeper::with_settings(&format!("history = 50\n{settings}\n{}", app.rule(TOKEN_LOGIN)))
}

fn mock_rule(url: &str) -> String {
    format!("[[site]]\nhost = '*.example.com'\nconnect_to = '{url}'")
}

#[test]
fn a_plain_mock_gets_the_secure_cookies_and_the_host_of_the_name() {
    let mock = Origin::http(Origin::echo);
    let proxy = Jarkeeper::with_settings(&mock_rule(&format!("http://127.0.0.1:{}", mock.port)));
    proxy.cli().ok(&["set", "https://www.example.com/", "__Host-a=1; Secure; Path=/"]);
    let mut tunnel = proxy.tls_tunnel("www.example.com:443", "www.example.com", &[]);
    let seen = tunnel.request("GET / HTTP/1.1", &["Host: www.example.com"]).echo();
    assert_eq!(seen.header("cookie"), "__Host-a=1");
    assert_eq!(seen.header("host"), "www.example.com");
    assert_eq!(proxy.cookies("http://www.example.com:81/", &[]), "");
}

#[test]
fn a_mock_with_tls_proves_the_name_and_makes_no_request_secure() {
    let mock = Origin::https(Origin::echo);
    let name = mock.authority().split(':').next().unwrap().to_owned();
    let rule = format!("[[site]]\nhost = '*'\nconnect_to = 'https://127.0.0.1:{}'", mock.port);
    let proxy = Jarkeeper::with_settings(&rule);
    proxy.cli().ok(&["set", &format!("https://{name}/"), "secure=1; Secure"]);
    proxy.cli().ok(&["set", &format!("https://{name}/"), "plain=1"]);
    assert_eq!(proxy.cookies(&format!("http://{name}/"), &[]), "plain=1");
    assert_eq!(proxy.get("http://other.invalid/", &[]).status(), 502);
}

#[test]
fn connect_to_takes_no_path() {
    let cli = Cli::new();
    cli.write("c", mock_rule("http://127.0.0.1:1/api"));
    assert_contains(&cli.fails(&["check", "--config", "c"]), "`connect_to` takes a scheme");
}

#[test]
fn a_reset_ends_a_pause_in_every_kind_of_store() {
    let redis = Redis::start("");
    let mut stores = vec!["memory".to_owned(), "sqlite".to_owned()];
    if let Some(redis) = &redis {
        stores.push(redis.url());
    }
    for store in stores {
        let (app, accepts) = token_api();
        let proxy = proxy_for(&app, &format!("store = '{store}'"));
        let cli = proxy.cli();
        accepts.store(false, SeqCst);
        assert_eq!(proxy.get(&app.url("a"), &[]).status(), 401);
        accepts.store(true, SeqCst);
        assert_eq!(proxy.get(&app.url("a"), &[]).status(), 401, "{store}");
        cli.ok(&["set", "--jar", "other", "http://a.test/", "a=1"]);
        cli.ok(&["fault", "--status", "500"]);

        cli.ok(&["reset", "--yes"]);
        for list in ["jars", "fault", "history"] {
            assert_eq!(cli.json(&[list]), json!([]), "{list} in {store}");
        }
        assert_eq!(proxy.get(&app.url("a"), &[]).status(), 200, "{store}");
    }
}

#[test]
fn a_reset_needs_consent_and_no_jar() {
    let cli = Cli::new();
    cli.ok(&["set", "http://a.test/", "a=1"]);
    assert_contains(&cli.fails(&["reset"]), "add --yes");
    assert_contains(&cli.fails(&["reset", "--yes", "--jar", "x"]), "covers all jars");
    assert_eq!(cli.json(&["list"])[0]["name"], "a");
}

#[test]
fn a_snapshot_carries_a_token_to_another_server_and_replaces_its_jars() {
    let (app, _) = token_api();
    let first = proxy_for(&app, "");
    assert_eq!(first.get(&app.url("a"), &[]).status(), 200);
    first.cli().ok(&["snapshot", "save", "saved.json"]);
    let file = first.cli().path("saved.json");
    assert_eq!(mode_of(&file), 0o600);

    let second = proxy_for(&app, "");
    second.cli().ok(&["set", "--jar", "stale", "http://a.test/", "a=1"]);
    let restored = second.cli().json(&["snapshot", "restore", file.to_str().unwrap()]);
    assert_eq!(restored, json!({"jars": 1, "removed_jars": 1}));
    assert_eq!(second.get(&app.url("a"), &[]).body, "sid=SECRET-cookie");
    assert_eq!(app.seen("POST /in").len(), 1);
}

/// Returns a snapshot of format 1, which every later release must read.
fn first_format() -> Value {
    json!({"jarkeeper_snapshot": 1, "jars": {"dev1": {
        "cookies": [{
            "name": "sid", "value": {"base64": "/w=="}, "domain": "a.test", "host_only": false,
            "path": "/", "partition": "https://b.test", "secure": true, "http_only": true,
            "same_site": "None", "session": false, "expires_in": 86_400, "age": 0,
        }],
        "sessions": [{"host": "a.test", "rule": "a.test https://a.test", "values": {"t": "1"}}],
    }}})
}

#[test]
fn a_snapshot_of_the_first_format_is_saved_as_it_was_restored() {
    let cli = Cli::new();
    let text = format!("\u{feff}{:#}", first_format()).replace('\n', "\r\n");
    cli.output(&["snapshot", "restore", "-"], &utf16le(&text)).assert_status(0);

    let mut saved: Value = cli.ok(&["snapshot", "save", "-"]).parse().unwrap();
    let cookie = &mut saved["jars"]["dev1"]["cookies"][0];
    assert!((86_000..=86_400).contains(&cookie["expires_in"].as_u64().unwrap()));
    cookie["expires_in"] = 86_400.into();
    cookie["age"] = 0.into();
    assert_eq!(saved, first_format());
}

#[test]
fn a_bad_snapshot_changes_nothing() {
    let cli = Cli::new();
    cli.ok(&["set", "http://a.test/", "kept=1"]);
    let good = first_format().to_string();
    for (file, cause) in [
        (good[..good.len() - 5].to_owned(), "EOF"),
        (good.replace("snapshot\":1", "snapshot\":2"), "format 2"),
        (good.replace("/w==", "DQo="), "control character"),
        (good.replace("86400", "\"SECRET\""), "wrong type"),
        (good.replace("dev1", "a/b/c"), "jar name"),
        (good.replace("\"host\":\"a.test", "\"host\":\"a b"), "not a host name"),
        (cli.ok(&["export"]), "no snapshot"),
    ] {
        let restore = cli.output(&["snapshot", "restore", "-"], file.as_bytes());
        assert_eq!(restore.status, 1, "{cause}: {restore:?}");
        assert_contains(&restore.stderr, cause);
        assert_eq!(cli.json(&["jars"])[0]["name"], "default", "{cause}");
    }
}

#[test]
fn the_clock_warns_of_a_jar_that_does_not_exist() {
    let advance = Cli::new().output(&["advance-clock", "1h", "--jar", "dve1"], b"");
    advance.assert_status(0);
    assert_contains(&advance.stderr, "there is no jar dve1");
}

#[test]
fn end_session_says_what_went_and_what_stays() {
    let (app, _) = token_api();
    let proxy = proxy_for(&app, "");
    proxy.get(&app.url("a"), &[]);
    let stdout = proxy.cli().ok(&["end-session"]);
    assert_contains(&stdout, "dropped 1 token");
    assert_contains(&stdout, "1 persistent cookie (sid of");
}

#[test]
fn a_fault_meets_only_the_requests_that_it_names() {
    let origin = Origin::http(Origin::echo);
    let proxy = Jarkeeper::start(&[]);
    let url = origin.url();
    proxy.cli().ok(&["fault", "--path", "/api", "--method", "get", "--status", "429"]);
    proxy.cli().ok(&["fault", "--host", "other.test", "--drop"]);
    let response = proxy.get(&format!("{url}api/x"), &[]);
    assert_eq!(response.status(), 429);
    assert_contains(&response.header("proxy-status"), "fault 1: status 429");
    assert_eq!(proxy.get(&format!("{url}apis"), &[]).status(), 200);
    assert_eq!(proxy.connect().post(&format!("{url}api"), "").unwrap().status(), 200);
    assert!(proxy.connect().post("http://other.test/", "").is_err());

    assert_eq!(proxy.cli().json(&["fault", "--clear", "1"]), json!({"removed": 1}));
    assert_eq!(proxy.get(&format!("{url}api"), &[]).status(), 200);
}

#[test]
fn a_request_can_lose_its_cookies_once() {
    let origin = Origin::http(Origin::echo);
    let proxy = Jarkeeper::start(&[]);
    proxy.cli().ok(&["set", &origin.url(), "a=1"]);
    proxy.cli().ok(&["fault", "--no-cookies", "--delay", "1ms", "--times", "1"]);
    let response = proxy.get(&origin.url(), &[]);
    assert_eq!(response.echo().header("cookie"), "");
    assert_contains(&response.header("proxy-status"), "delay 1ms, no cookies");
    assert_eq!(proxy.cookies(&origin.url(), &[]), "a=1");
}

#[test]
fn a_fault_that_makes_no_sense_is_refused() {
    let proxy = Jarkeeper::start(&[]);
    for (flags, cause) in [
        ("--path /api", "say what goes wrong"),
        ("--status 101", "from 200 to 599"),
        ("--status 500 --drop", "only one of"),
        ("--drop --path api", "must start with /"),
        ("--delay 5", "needs a unit"),
    ] {
        let words: Vec<_> = ["fault"].into_iter().chain(flags.split(' ')).collect();
        assert!(proxy.cli().fails(&words).contains(cause), "{flags}");
    }
    proxy.cli().output(&["fault", "--clear", "--status", "500"], b"").assert_status(2);
}

#[test]
fn the_history_puts_a_login_under_its_request_and_masks_secrets() {
    let (app, _) = token_api();
    let proxy = proxy_for(&app, "");
    let cli = proxy.cli();
    proxy.get(&app.url("a?key=SECRET-query"), &["X-Api-Key: SECRET-header"]);

    let history = cli.json(&["history"]);
    let (own, effects) = history.as_array().unwrap().split_first().unwrap();
    assert_eq!(own["first_status"], 401);
    assert_eq!(own["status"], 200);
    assert_eq!(own["logins"][0]["reason"], "logged-in");
    assert!(effects.iter().all(|effect| effect["parent"] == own["id"]), "{history:#}");
    assert_eq!(effects.last().unwrap()["cause"], "replay");
    for flags in [&["history", "--json"][..], &["history", "--har", "-"], &["history", "-v"]] {
        assert!(!cli.ok(flags).contains("SECRET"), "{flags:?}");
    }
    let unmasked = cli.ok(&["history", "--har", "-", "--show-values"]);
    for secret in ["SECRET-query", "SECRET-header", "SECRET-cookie", "SECRET-token"] {
        assert!(unmasked.contains(secret), "{secret}");
    }
    assert_eq!(cli.json(&["history", "--until", "1h"]), json!([]));
    assert_eq!(cli.json(&["history", "--jar", "other"]), json!([]));
}

#[test]
fn with_no_history_the_command_says_how_to_get_one() {
    assert_contains(&Jarkeeper::start(&[]).cli().fails(&["history"]), "--history 1000");
}

#[test]
fn accounts_come_from_a_file() {
    let (app, _) = token_api();
    let cli = Cli::new();
    cli.write("a.csv", "\u{feff}jar;user;password\r\ndev1\r\ndev2;bo;${x}\r\n");
    let rule = app.rule(&format!("accounts_file = 'a.csv'\n{TOKEN_LOGIN}"));
    cli.write("c", rule.replace("user = 'ann'", ""));
    let proxy = cli.serve(&["--config", "c"]);
    for jar in ["dev1", "dev2", "dev3", "default"] {
        proxy.get(&app.url("a"), &[&Jarkeeper::login(&format!("{jar}:x"))]);
    }
    assert_eq!(app.seen("POST"), ["POST /in p=pw%261&u=dev1", "POST /in p=%24%7Bx%7D&u=bo"]);
}

#[test]
fn the_ready_file_has_the_bound_port_and_goes_with_the_server() {
    let mut proxy = Jarkeeper::start(&["--ready-file", "ready.json", "--admin", "127.0.0.1:0"]);
    let path = proxy.cli().path("ready.json");
    let ready: Value = eventually("the file", || fs::read_to_string(&path).ok()).parse().unwrap();
    assert_eq!(ready["proxy"], proxy.address.to_string());
    assert!(fs::exists(ready["token_file"].as_str().unwrap()).unwrap());
    proxy.terminate();
    proxy.exit_status();
    assert!(!path.exists());
}
