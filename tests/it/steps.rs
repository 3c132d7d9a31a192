//! Steps, conditions, tokens and recipes, and the rules that hold them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use crate::support::{App, Cli, Jarkeeper, Origin, assert_contains, assert_lacks, at_once};

const BEARER: &str = r#"
refused = { json = "error.code", is = "expired" }
[[site.login.step]]
url = "/nonce"
capture.nonce = { html = "meta[name=n]" }
[[site.login.step]]
url = "/token"
json = { user = "{{user}}", secret = "{{password}}", nonce = "{{nonce}}" }
capture.access = { json = "data.tokens[0]" }
[site.login.token.access]
to = { header = "Authorization", prefix = "Bearer " }
"#;

#[test]
fn a_bearer_token_outlives_a_restart_and_is_shown_nowhere() {
    let app = App::start(|route, request| {
        let json = |body| format!("200 OK\nContent-Type: application/json\n\n{body}");
        match route {
            "GET /nonce" => "200 OK\n\n<meta name=n content='a\"b'>".into(),
            "POST /token" => json(r#"{"data": {"tokens": ["t0ken"]}}"#),
            _ if request.header("authorization") == "Bearer t0ken" => json("{}"),
            _ => json(r#"{"error": {"code": "expired"}}"#),
        }
    });
    let cli = Cli::new();
    cli.write("c", app.rule(BEARER));
    for _ in 0..2 {
        let proxy = cli.serve(&["--config", "c", "--log-level", "debug"]);
        let response = proxy.get(&app.url("a"), &["Authorization: Bearer own"]);
        assert_eq!(response.body, "{}", "{}", proxy.log());
        assert_lacks(&proxy.log(), "t0ken");
        assert_lacks(&cli.ok(&["export"]), "t0ken");
        assert_lacks(&cli.ok(&["list", "--show-values"]), "t0ken");
    }
    assert_eq!(app.seen("POST"), [r#"POST /token {"nonce":"a\"b","secret":"pw&1","user":"ann"}"#]);
    cli.ok(&["end-session"]);
    assert_eq!(cli.json(&["jars"]), serde_json::json!([]));
}

#[test]
fn a_stale_token_is_fetched_again_with_no_login_and_replaces_the_clients() {
    let current = Arc::new(AtomicU32::new(1));
    let theirs = current.clone();
    let app = App::start(move |route, request| match route {
        "POST /in" => "200 OK\nSet-Cookie: sid=1".into(),
        _ if request.header("cookie").is_empty() => "401 No".into(),
        "GET /home" => "200 OK".into(),
        "GET /token" => format!("200 OK\n\n {}\n", theirs.load(SeqCst)),
        _ if request.body == format!("a=%2f&t={}", theirs.load(SeqCst)) => "200 OK".into(),
        _ => "419 Stale".into(),
    });
    let cli = Cli::new();
    let recipe = "refused.status = [401, 419]\r\ncheck.url = '/home'\r\nstep = { url = '/in', form = { p = '{{password}}' } }\r\n\
                  token.t = { url = '/token', from.body = true, to.field = 't' }";
    cli.write("own.toml", format!("\u{feff}{recipe}"));
    cli.write("c", app.rule("app = 'own.toml'"));
    let proxy = cli.serve(&["--config", "c"]);
    for _ in 0..3 {
        let mut wire = proxy.connect();
        let headers =
            ["Content-Type: application/x-www-form-urlencoded", "Transfer-Encoding: chunked"];
        wire.send_head(&format!("POST {} HTTP/1.1", app.url("save")), &headers);
        wire.send("4\r\nt=0&\r\n5\r\na=%2f\r\n0\r\n\r\n");
        assert_eq!(wire.message().unwrap().status(), 200, "{}", proxy.log());
        current.fetch_add(1, SeqCst);
    }
    assert_eq!(app.seen("POST /in").len(), 1);
}

#[test]
fn a_one_use_cookie_works_for_parallel_requests_that_take_turns() {
    let next = AtomicU32::new(0);
    let app = App::start(move |_, request| {
        let given = request.header("cookie").trim_start_matches("n=").parse().unwrap_or(0);
        match next.compare_exchange(given, given + 1, SeqCst, SeqCst) {
            Ok(_) => format!("200 OK\nSet-Cookie: n={}", given + 1),
            Err(_) => "403 Used\nSet-Cookie: n=; Max-Age=0".into(),
        }
    });
    let proxy = Jarkeeper::with_settings("[[site]]\nhost = '*'\none_at_a_time = true");
    assert_eq!(at_once(16, |_| proxy.get(&app.url(""), &[]).status()), [200; 16]);
}

#[test]
fn a_rule_may_name_a_port_a_scheme_and_a_path() {
    let origin = Origin::http(Origin::echo);
    let url = origin.url();
    let proxy = Jarkeeper::with_settings(&format!(
        "[[site]]\nhost = ['{url}closed/', 'www.shop.test:1', '{}']\ncookies = 'off'",
        url.replace("http:", "https:")
    ));
    proxy.get(&url, &["X-Set: a=1"]);
    for (path, expected) in [
        ("closed", ""),
        ("closed/x", ""),
        ("x/../%63losed;a/x", ""),
        ("closedown", "a=1"),
        ("", "a=1"),
    ] {
        assert_eq!(proxy.cookies(&format!("{url}{path}"), &[]), expected, "{path}");
    }
}

#[test]
fn clear_site_data_clears_the_site_and_needs_a_secure_origin() {
    let clear = "HTTP/1.1 200 OK\r\nClear-Site-Data: \"cache\", \"cookies\"\r\nSet-Cookie: new=1\r\nContent-Length: 0\r\n\r\n";
    let secure = Origin::https(move |wire, _| {
        wire.message()?;
        wire.send(clear);
        Ok(())
    });
    let proxy = Jarkeeper::start(&[]);
    let cli = proxy.cli();
    for url in ["https://www.shop.test/", "https://api.shop.test/", "https://other.test/"] {
        cli.ok(&["set", url, "a=1"]);
    }
    let count = || cli.json(&["list"]).as_array().unwrap().len();
    proxy.get(&Origin::canned(clear).url(), &[]);
    assert_eq!(count(), 4);
    proxy.get(&secure.url(), &[]);
    assert_eq!(count(), 1);
}

#[test]
fn check_refuses_or_warns_of_a_rule_that_cannot_work() {
    let cli = Cli::new();
    let login = "[site.login]\npage = 'http://a.test/'";
    for (rest, status, words) in [
        (login.to_string(), 1, "it needs `password`"),
        (format!("{login}\npassword = 20240229"), 1, "line 5: expected text in quotes"),
        (format!("{login}\napp = 'wiki'"), 1, "one of: dahua, deluge"),
        (format!("{login}\nstep.url = '{{{{id}}}}'"), 1, "{{id}} is used before"),
        (format!("{login}\npassword = 'x'\nrefused = {{}}"), 1, "nothing to test"),
        (
            format!("{login}\npassword = 'x'\nrefused.html = '['"),
            1,
            "line 6: expected a CSS selector",
        ),
        (format!("{login}\npassword = 'x'"), 0, "does not match its own `page`"),
        (
            "[[site]]\nhost = 'https://a.test:81/x'".into(),
            0,
            "since the rule for a.test:81 comes first",
        ),
    ] {
        cli.write("c", format!("[[site]]\nhost = 'a.test:81'\n{rest}"));
        let check = cli.output(&["check", "--config", "c"], b"");
        assert_eq!(check.status, status, "{rest}: {check:?}");
        assert_contains(&check.stderr, words);
        assert_lacks(&check.stderr, "20240229");
    }
}

#[test]
fn recipes_lists_the_built_in_recipes_and_prints_one() {
    let cli = Cli::new();
    assert_contains(&cli.ok(&["recipes"]), "tomcat");
    assert_contains(&cli.ok(&["recipes", "Gitea"]), "[[step]]");
}

#[test]
fn a_secret_is_not_shown_in_a_path_and_does_not_go_where_a_response_says() {
    let other = App::start(|_, _| "200 OK".into());
    let elsewhere = other.url("").replace("www.shop.test", "other.test");
    let app = App::start(move |_, _| format!("401 No\nX-Next: {elsewhere}"));
    let first = "refused = { status = 401 }\n[[site.login.step]]\nurl = 'in/{{password}}'";
    let proxy = app.proxy(&format!("{first}\nsuccess = {{ status = 200 }}"));
    proxy.get(&app.url("home"), &[]);
    proxy.logged("/[secret] is not");
    assert_eq!(app.seen("GET /in/pw%261").len(), 1);

    let proxy = app.proxy(&format!(
        "{first}\nsuccess = {{ status = 401 }}\ncapture.next = {{ header = 'X-Next' }}\n\
         [[site.login.step]]\nurl = '{{{{next}}}}'\nform = {{ key = '${{file:{}}}' }}",
        concat!(env!("CARGO_MANIFEST_DIR"), "/LICENSE-MIT")
    ));
    proxy.get(&app.url("home"), &[]);
    proxy.logged("must not get the credentials");
    assert!(other.seen("").is_empty());
}

#[test]
fn a_rules_refusal_counts_in_a_body_of_any_type_that_comes_late() {
    let origin = Origin::http(|wire, _| {
        loop {
            let request = wire.message()?;
            let head = "HTTP/1.1 200 OK\r\nContent-Type: application/x-rpc\r\nSet-Cookie: seen=1";
            if request.head.starts_with("POST /login") {
                wire.send("HTTP/1.1 204 OK\r\nSet-Cookie: sid=1\r\n\r\n");
            } else if request.header("cookie").contains("sid=1") {
                wire.send(format!("{head}\r\nContent-Length: 4\r\n\r\ndata"));
            } else {
                wire.send(format!(
                    "{head}\r\nTransfer-Encoding: chunked\r\n\r\n7\r\n{{\"err\":\r\n"
                ));
                // The delay is the input here: it is longer than a stream's body is waited for.
                thread::sleep(Duration::from_millis(800));
                wire.send("4\r\n401}\r\n0\r\n\r\n");
            }
        }
    });
    let proxy = Jarkeeper::with_settings(&format!(
        "[[site]]\nhost = '*'\n[site.login]\nurl = '{}login'\nform = {{ password = 'secret' }}\n\
         refused = {{ json = 'err', is = '401' }}",
        origin.url()
    ));
    assert_eq!(proxy.get(&origin.url(), &[]).body, "data", "{}", proxy.log());
}

#[test]
fn a_token_joins_the_jars_cookies_and_goes_into_json_of_any_type() {
    let app = App::start(|route, request| match (route, request.header("cookie")) {
        ("POST /login", _) => "200 OK\nSet-Cookie: server=b\nSet-Cookie: ticket=old\n\nT".into(),
        (_, cookies) if cookies.is_empty() => "401 No".into(),
        (_, cookies) => format!("200 OK\n\n{cookies} {}", request.body),
    });
    let proxy = app.proxy(
        "token.a.to = { header = 'Cookie', prefix = 'ticket=' }\ntoken.b.to.json = 'params[0]'\n\
         [[site.login.step]]\nurl = '/login'\nform = { password = '{{password}}' }\n\
         capture = { a.body = true, b.body = true }",
    );
    let output = proxy.curl("default:x", &["-d", r#"{"params":["0",1]}"#, &app.url("rpc")]);
    assert_eq!(output, r#"server=b; ticket=T {"params":["T",1]}"#);
}
