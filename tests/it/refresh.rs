//! A captured value that outlives its session: a refresh token that is good once.

use std::fs;
use std::sync::{Arc, Mutex};

use crate::support::redis::Redis;
use crate::support::{App, Cli, Jarkeeper, at_once, wait_until};

const KEYS: &str = r#"
when = [401]
backoff = "1ms"
keep.refresh = "{{password}}"
[[site.login.step]]
url = "/token"
body = "{{refresh}}"
capture.refresh = { json = "refresh" }
capture.access = { json = "access" }
[site.login.token.access]
to = { header = "X-Access" }
"#;

#[derive(Default)]
struct State {
    /// The one refresh token that is good.
    refresh: String,
    /// Access tokens from this number on are good.
    oldest_access: u32,
    issued: u32,
    spent_tokens_seen: u32,
    /// True while the service's responses lack the access token.
    is_broken: bool,
}

/// An API that trades a refresh token for an access token and the next refresh token.
struct Service {
    app: App,
    state: Arc<Mutex<State>>,
}

impl Service {
    fn start() -> Self {
        let state = Arc::new(Mutex::new(State { refresh: "pw&1".into(), ..State::default() }));
        let shared = state.clone();
        let app = App::start(move |route, request| {
            let mut state = shared.lock().unwrap();
            if route != "POST /token" {
                let access = request.header("x-access").parse();
                let is_good = access.is_ok_and(|number: u32| number >= state.oldest_access);
                return if is_good { "200 OK" } else { "401 No" }.into();
            }
            if request.body != state.refresh {
                state.spent_tokens_seen += 1;
                return "400 Spent".into();
            }
            state.issued += 1;
            state.refresh = format!("rotated-{}", state.issued);
            let key = if state.is_broken { "other" } else { "access" };
            format!("200 OK\n\n{{\"refresh\":\"{}\",\"{key}\":{}}}", state.refresh, state.issued)
        });
        Self { app, state }
    }

    /// Returns a new directory, with the settings for this service in the file `c`.
    fn cli(&self) -> Cli {
        let cli = Cli::new();
        let rule = self.app.rule(KEYS).replace("[site.login]\n", "jars = ['*']\n[site.login]\n");
        cli.write("c", rule);
        cli
    }

    fn expire_access(&self) {
        let mut state = self.state.lock().unwrap();
        state.oldest_access = state.issued + 1;
    }

    fn status(&self, proxy: &Jarkeeper, jar: &str) -> u16 {
        proxy.get(&self.app.url("a"), &[&format!("X-Cookie-Jar: {jar}")]).status()
    }

    fn spent_tokens_seen(&self) -> u32 {
        self.state.lock().unwrap().spent_tokens_seen
    }
}

fn proxy(cli: &Cli, flags: &[&str]) -> Jarkeeper {
    cli.serve(&[&["--config", "c"], flags].concat())
}

#[test]
fn a_refresh_token_outlives_a_crash_and_the_jar_and_serves_every_jar_of_the_account() {
    let service = Service::start();
    let cli = service.cli();
    for jar in ["a", "a", "b"] {
        assert_eq!(service.status(&proxy(&cli, &[]), jar), 200);
        cli.ok(&["clear", "--all-jars"]);
    }
    assert_eq!(service.app.seen("POST").last().unwrap(), "POST /token rotated-2");
}

#[test]
fn a_refresh_token_is_stored_although_the_rest_of_its_step_fails() {
    let service = Service::start();
    let cli = service.cli();
    service.state.lock().unwrap().is_broken = true;
    assert_eq!(service.status(&proxy(&cli, &[]), "a"), 401);
    service.state.lock().unwrap().is_broken = false;
    cli.ok(&["login", "--config", "c", &service.app.url("a")]);
    assert_eq!(service.spent_tokens_seen(), 0);
}

#[test]
fn a_new_first_value_in_the_settings_starts_anew() {
    let service = Service::start();
    let cli = service.cli();
    assert_eq!(service.status(&proxy(&cli, &[]), "a"), 200);
    service.state.lock().unwrap().refresh = "fetched-by-hand".into();
    let rule = fs::read_to_string(cli.path("c")).unwrap();
    cli.write("c", rule.replace("pw&1", "fetched-by-hand"));
    assert_eq!(service.status(&proxy(&cli, &[]), "b"), 200);
}

#[test]
fn a_refresh_token_is_encrypted_even_if_the_key_comes_later() {
    let service = Service::start();
    let cli = service.cli();
    let is_in_the_clear = || {
        let files = fs::read_dir(cli.path("state")).unwrap();
        let mut texts = files.filter_map(|file| fs::read(file.unwrap().path()).ok());
        texts.any(|bytes| String::from_utf8_lossy(&bytes).contains("rotated-"))
    };
    assert_eq!(service.status(&proxy(&cli, &[]), "a"), 200);
    assert!(is_in_the_clear());

    cli.write("key", "ab".repeat(32));
    let proxy = proxy(&cli, &["--encryption-key-file", "key"]);
    wait_until("the value to be encrypted", || !is_in_the_clear());
    assert_eq!(service.status(&proxy, "b"), 200);
    assert!(!is_in_the_clear());
}

#[test]
fn proxies_on_one_redis_never_spend_the_same_refresh_token() {
    let Some(redis) = Redis::start("") else { return };
    let service = Service::start();
    let url = redis.url();
    let replicas = [(); 3].map(|()| proxy(&service.cli(), &["--store", &url]));
    for _ in 0..2 {
        let statuses = at_once(6, |n| service.status(&replicas[n % 3], &format!("jar{}", n % 2)));
        assert_eq!(statuses, [200; 6]);
        service.expire_access();
    }
    assert_eq!(service.spent_tokens_seen(), 0);
}
