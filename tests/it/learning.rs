//! `login --save` and `--from`, and `browser = true`, as far as they go with no browser.
//! tests/clients/test_scripted.py has the rest.

use std::fs;

use serde_json::{Value, json};

use crate::support::{
    App, Cli, Jarkeeper, Output, assert_contains, assert_lacks, command, failure_of, utf16le,
};

const PASSWORD: &str = "correct-horse-42";
const RECORDED_TOKEN: &str = "6f1c2e0b9a7d4c58";
const LOGIN: &str = r#"{"name":"ann","word":"correct-horse-42"}"#;

/// Starts an application that logs in with a script, and that no longer accepts the recorded token.
fn scripted_app() -> App {
    App::start(|route, request| {
        match route {
            "GET /" => "200 OK\n\n<div id=app></div><script src=app.js></script>",
            "POST /api/login" if request.body == LOGIN => "200 OK\n\n{\"token\": \"new-0a9b8c7d\"}",
            _ if request.header("authorization") == "Bearer new-0a9b8c7d" => "200 OK\n\nprivate",
            _ => "401 No",
        }
        .into()
    })
}

/// Returns a recording of a login whose request had the body `login`.
fn har_of(app: &App, login: &str) -> String {
    let entry = |method: &str, path: &str, headers: Value, body: &str, response: &str| {
        json!({
            "startedDateTime": "2026-01-01T00:00:00Z",
            "request": {"method": method, "url": app.url(path), "headers": headers, "postData": {"text": body}},
            "response": {"status": 200, "headers": [], "content": {"text": response}},
        })
    };
    let bearer = json!([{"name": "Authorization", "value": format!("Bearer {RECORDED_TOKEN}")}]);
    let entries = [
        entry("POST", "api/login", json!([]), login, &json!({"token": RECORDED_TOKEN}).to_string()),
        entry("GET", "api/me", bearer, "", ""),
    ];
    serde_json::to_string_pretty(&json!({"log": {"entries": entries}})).unwrap()
}

/// Runs `login --save site.toml`, with more flags.
fn save(cli: &Cli, url: &str, flags: &[&str], password: &str) -> Output {
    let arguments =
        ["login", url, "--user", "ann", "--save", "site.toml", "--browser-path", "none"];
    cli.output(&[&arguments, flags].concat(), password.as_bytes())
}

/// Returns the saved settings, with `password` in place of its variable.
fn saved_with(cli: &Cli, password: &str) -> String {
    fs::read_to_string(cli.path("site.toml")).unwrap().replace("${SITE_PASSWORD}", password)
}

#[test]
fn a_har_as_windows_saves_it_gives_settings_that_log_in() {
    let app = scripted_app();
    let cli = Cli::new();
    let har = format!("\u{feff}{}", har_of(&app, LOGIN).replace('\n', "\r\n"));
    cli.write("a.har", utf16le(&har));
    let login = save(&cli, &app.url(""), &["--from", "a.har"], PASSWORD);
    login.assert_status(0);
    assert_contains(&login.printed(), "Logged in.");
    assert_eq!(app.seen("POST").len(), 1);

    let proxy = Jarkeeper::with_settings(&saved_with(&cli, PASSWORD));
    assert_eq!(proxy.get(&app.url("api/notes"), &[]).body, "private");
}

#[test]
fn a_har_that_is_of_no_use_says_why_and_sends_no_password() {
    let app = scripted_app();
    let cli = Cli::new();
    for (har, words) in [
        (har_of(&app, r#"{"name":"ann","password":"older"}"#), "has another password"),
        (har_of(&app, LOGIN).replace("shop.test", "other.test"), "has no request to"),
        (format!("{{\"log\": {{\"entries\": \"{PASSWORD}\"}}}}"), "not a HAR file"),
        (har_of(&app, LOGIN)[..200].into(), "not a HAR file"),
    ] {
        cli.write("a.har", har);
        let login = save(&cli, &app.url(""), &["--from", "a.har"], PASSWORD);
        login.assert_status(1);
        assert_contains(&login.printed(), words);
        assert_lacks(&login.printed(), PASSWORD);
    }
    assert!(app.seen("POST").is_empty());
    assert!(!cli.path("site.toml").exists());
}

#[test]
fn a_plain_form_is_saved_with_no_browser_and_a_wrong_password_is_sent_once() {
    let app = App::start(|route, request| {
        match route {
            "POST /in" if request.body == "u=ann&p=pw" => "302 Found\nLocation: /\nSet-Cookie: s=1",
            "GET /" if request.header("cookie") == "s=1" => "200 OK\n\nprivate",
            _ => {
                "200 OK\n\n<form method=post action=/in><input name=u><input type=password name=p>"
            }
        }
        .into()
    });
    let cli = Cli::new();
    let login = save(&cli, &app.url(""), &[], "wrong");
    login.assert_status(1);
    assert_contains(&login.printed(), "Check the credentials");
    assert_eq!(app.seen("POST").len(), 1);

    save(&cli, &app.url(""), &[], "pw").assert_status(0);
    assert_eq!(
        Jarkeeper::with_settings(&saved_with(&cli, "pw")).get(&app.url(""), &[]).body,
        "private"
    );
    // `--save` may replace a file that it wrote itself.
    save(&cli, &app.url(""), &[], "pw").assert_status(0);
}

#[test]
fn other_settings_are_not_saved_over() {
    let app = scripted_app();
    let cli = Cli::new();
    cli.write("site.toml", "store = 'memory'");
    let login = save(&cli, &app.url(""), &[], PASSWORD);
    login.assert_status(1);
    assert_contains(&login.printed(), "would be lost");
    assert_eq!(saved_with(&cli, ""), "store = 'memory'");
}

#[test]
fn a_failure_is_not_called_a_good_session() {
    let app = scripted_app();
    let cli = Cli::new();
    let login = cli.output(&["login", &app.url(""), "--user", "ann"], PASSWORD.as_bytes());
    assert_contains(&login.stdout, "needs JavaScript");
    assert_lacks(&login.stdout, "session is good");
    let login = cli.output(&["login", &app.url("api/me"), "--user", "ann"], PASSWORD.as_bytes());
    assert_contains(&login.stdout, "the one where a person logs in");
}

#[test]
fn a_browser_that_cannot_start_is_named() {
    let login = save(&Cli::new(), &scripted_app().url(""), &[], PASSWORD);
    login.assert_status(1);
    assert_contains(&login.printed(), "the browser has ended");
    assert_contains(&login.printed(), "none");
}

#[test]
fn a_browser_goes_with_a_page_and_with_no_other_way_to_log_in() {
    for (keys, words) in [
        ("password = 'p'", "`browser` needs `page`"),
        ("page = 'http://a.test/'\ncommand = ['true']", "finds its own way"),
        ("page = 'http://a.test/'\napp = 'django'", "finds its own way"),
    ] {
        let cli = Cli::new();
        let settings = format!("[[site]]\nhost = 'a.test'\n[site.login]\nbrowser = true\n{keys}");
        let mut command = command(cli.0.path());
        let (_, message) = failure_of(command.env("JARKEEPER_CONFIG_TOML", settings));
        assert_contains(&message, words);
    }
}
