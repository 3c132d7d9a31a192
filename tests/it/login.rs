//! `[site.login]` and `csrf`.

use std::fs;
use std::sync::{Arc, Barrier};

use crate::support::{
    Cli, FORM_LOGIN, Jarkeeper, Origin, Site, Wire, assert_contains, assert_lacks, at_once,
    command, output_of, wait_until,
};

#[test]
fn twenty_requests_on_an_expired_session_make_one_login_and_twenty_responses() {
    let site = Site::refusing_together(20);
    let proxy = site.proxy("s&cret", "", FORM_LOGIN);
    for round in 1..=3 {
        let bodies = at_once(20, |number| site.post(&proxy, &number.to_string()).echo().body);
        assert_eq!(bodies, (0..20).map(|number| number.to_string()).collect::<Vec<_>>());
        assert_eq!(site.logins(), round);
        site.expire();
    }
    assert_lacks(&proxy.log(), "cret");
}

#[test]
fn a_late_refusal_does_not_undo_the_new_session() {
    let steps = Arc::new(Barrier::new(2));
    let theirs = steps.clone();
    let site = Site::with_hook("401 No", "401 No", move |request| {
        if request.header("x-slow") == "1" {
            // The first meeting says that the request has come, and the second lets it be refused.
            theirs.wait();
            theirs.wait();
        }
    });
    let proxy = site.proxy("s&cret", "", FORM_LOGIN);
    let mut slow = proxy.connect();
    slow.send_get(&site.origin.url(), &["X-Slow: 1"]);
    steps.wait();
    assert_eq!(proxy.cookies(&site.origin.url(), &[]), "sid=1; landed=1");
    steps.wait();
    assert_eq!(slow.message().unwrap().echo().header("cookie"), "sid=1; landed=1");
    assert_eq!(site.logins(), 1);
}

#[test]
fn a_wrong_password_is_tried_once_and_the_client_gets_the_origins_response() {
    for (on_wrong_password, warning) in [
        ("403 No", "the login failed: in step 1, the origin answered 403"),
        ("200 OK", "the login did not help"),
    ] {
        let site = Site::start("401 No", on_wrong_password);
        let proxy = site.proxy("hunter2", "jars = ['*']", &format!("{FORM_LOGIN}\nbackoff = '1h'"));
        for _ in 0..2 {
            let responses = at_once(10, |number| {
                proxy.get(&site.origin.url(), &[&format!("X-Cookie-Jar: {}", number % 5)])
            });
            for response in responses {
                assert_eq!(response.status(), 401, "{warning}");
                assert_eq!(response.body, "site", "{warning}");
            }
        }
        assert_eq!(site.logins(), 1);
        proxy.logged(warning);
        assert_lacks(&proxy.log(), "hunter2");
    }
}

#[test]
fn the_pause_outlasts_a_run_but_not_a_change_of_password() {
    let site = Site::start("401 No", "200 OK");
    let cli = Cli::new();
    let rule = format!("[[site]]\nhost = '*'\n[site.login]\nbackoff = '1h'\n{FORM_LOGIN}")
        .replace("ORIGIN/", &site.origin.url());
    let run = |password: &str| {
        let mut run = command(cli.0.path());
        run.env("JARKEEPER_CONFIG_TOML", &rule).env("PASSWORD", password);
        output_of(run.args(["run", "sh", "-c", r#"curl -qs "$0$PASSWORD""#, &site.origin.url()]))
    };
    for attempt in 1..=3 {
        assert_eq!(run("wrong"), "site", "run {attempt}");
    }
    assert_eq!(site.logins(), 1);
    let seen = run("s&cret");
    assert_contains(&seen, "sid=1");
    assert!(!seen.contains("cret"), "the client inherits no secret: {seen}");
}

#[test]
fn a_url_that_also_works_without_a_session_does_not_end_the_pause() {
    let site = Site::start("401 No", "200 OK");
    let proxy = site.proxy("wrong", "", &format!("{FORM_LOGIN}\nbackoff = '1h'"));
    for _ in 0..3 {
        assert_eq!(proxy.get(&site.origin.url(), &[]).status(), 401);
        assert_eq!(proxy.get(&site.origin.url(), &["Cookie: sid=0"]).status(), 200);
    }
    assert_eq!(site.logins(), 1);
}

#[test]
fn a_device_that_takes_one_connection_at_a_time_gets_its_login_and_redirects() {
    let origin = Origin::one_at_a_time(|wire, _| {
        loop {
            let request = wire.message()?;
            let status = match request.head.split(' ').nth(1) {
                Some("/login") => "200 OK\r\nSet-Cookie: a=1",
                _ if request.header("cookie").is_empty() => "401 No",
                Some("/") => "302 Found\r\nLocation: /next",
                _ => "200 OK",
            };
            wire.send(format!("HTTP/1.1 {status}\r\nContent-Length: 4\r\n\r\n"));
            wire.send("body");
        }
    });
    let rule = format!(
        "[[site]]\nhost = '*'\nfollow_redirects = true\nlogin.url = '{}login'",
        origin.url()
    );
    let proxy = Jarkeeper::with_settings(&rule);
    assert_eq!(proxy.get(&origin.url(), &[]).status(), 200);
    assert_eq!(origin.connections(), 2);
}

#[test]
fn after_its_pause_a_login_reads_its_secret_again() {
    let site = Site::start("401 No", "401 No");
    let proxy = site.proxy(
        "old",
        "",
        "url = 'ORIGIN/login'\njson = { a = { b = ['${file:password}', 1] } }\nbackoff = '10ms'",
    );
    assert_eq!(proxy.get(&site.origin.url(), &[]).status(), 401);
    fs::write(proxy.dir.path().join("password"), "\"s&cret").unwrap();
    wait_until("a good login", || {
        proxy.get(&site.origin.url(), &["User-Agent: agent"]).status() == 200
    });
    let login = site.take_last_login();
    assert_eq!(login.body, r#"{"a":{"b":["\"s&cret",1]}}"#);
    assert_eq!(login.header("content-type"), "application/json");
    assert_eq!(login.header("user-agent"), "agent");
}

#[test]
fn other_jars_and_cross_site_requests_get_no_login() {
    let site = Site::start("401 No", "401 No");
    let proxy = site.proxy("s&cret", "", FORM_LOGIN);
    for (header, why) in [
        ("X-Cookie-Jar: bob", "not among the site rule's `jars`"),
        ("Referer: https://other.test/", "is cross-site"),
    ] {
        assert_eq!(proxy.get(&site.origin.url(), &[header]).status(), 401);
        proxy.logged(why);
    }
    assert_eq!(site.logins(), 0);
    let own = proxy.connect().post(&format!("{}login", site.origin.url()), "user=bob&password=x");
    assert_eq!(own.unwrap().status(), 401);
    assert_eq!(site.logins(), 1);
}

#[test]
fn a_redirect_to_the_login_page_counts_and_old_cookies_can_stay_out() {
    for (old_cookies, expected) in [(true, "old=1"), (false, "")] {
        let site = Site::start("302 Found\r\nLocation: ../login/?next=/", "200 OK");
        let login = format!(
            "{FORM_LOGIN}\nmethod = 'get'\nwhen_redirected_to = '/login'\nold_cookies = {old_cookies}"
        );
        let proxy = site.proxy("s&cret", "follow_redirects = true", &login);
        proxy.cli().ok(&["set", &site.origin.url(), "old=1"]);
        assert_eq!(proxy.cookies(&site.origin.url(), &[]), "old=1; sid=1; landed=1");
        assert_eq!(site.logins(), 1);
        let login = site.take_last_login();
        assert!(login.head.starts_with("GET /login?password=s%26cret&user=ann "), "{login:?}");
        assert_eq!(login.header("cookie"), expected);
    }
}

#[test]
fn a_body_past_the_limit_streams_and_is_not_replayed() {
    let site = Site::start("401 No", "401 No");
    let proxy = site.proxy("s&cret", "max_replay = 100_000", FORM_LOGIN);
    let body = "x".repeat(100_001);
    assert_eq!(site.post(&proxy, &body).status(), 401);
    assert_eq!(site.logins(), 1);
    proxy.logged("larger than max_replay");
    assert_eq!(site.post(&proxy, &body).echo().body, body);
    site.expire();
    assert_eq!(site.post(&proxy, &body[1..]).echo().body, body[1..]);
}

#[test]
fn a_request_refused_before_its_body_has_come_is_replayed_whole() {
    let (sender, replaying) = std::sync::mpsc::channel();
    let origin = Origin::http(move |wire: &mut Wire, number| {
        loop {
            let head = wire.head()?;
            if head.head.starts_with("POST / ") && head.header("cookie").is_empty() {
                wire.send("HTTP/1.1 401 No\r\nContent-Length: 0\r\n\r\n");
                return wire.wait_for_close();
            }
            sender.send(head.header("cookie")).ok();
            let request = wire.body(head)?;
            Origin::reply(wire, number, &request);
        }
    });
    let rule = format!(
        "[[site]]\nhost = '*'\nlogin = {{ url = '{}in', headers = {{ X-Set = 'a=1' }} }}",
        origin.url()
    );
    let proxy = Jarkeeper::with_settings(&rule);
    let mut wire = proxy.connect();
    wire.send(format!(
        "POST {} HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\n",
        origin.url()
    ));
    assert!(replaying.iter().any(|cookie| cookie == "a=1"));
    wire.send("2\r\ncd\r\n0\r\n\r\n");
    assert_eq!(wire.message().unwrap().echo().body, "abcd");
}

#[test]
fn credentials_follow_no_redirect_to_another_origin() {
    let elsewhere = Origin::http(Origin::echo);
    let location = format!("307 Moved\r\nLocation: {}", elsewhere.url()).leak();
    let site = Site::start("401 No", location);
    let proxy = site.proxy("hunter2", "", FORM_LOGIN);
    assert_eq!(proxy.get(&site.origin.url(), &[]).status(), 401);
    assert_eq!(elsewhere.connections(), 0);
    proxy.logged("must not get the credentials");
}

#[test]
fn a_command_logs_in_through_the_jar_and_its_output_goes_nowhere() {
    let site = Site::start("401 No", "401 No");
    // Its first request is refused too, which must not wait for the login that it is part of.
    let script = r#"curl -qs "$0"; echo "$PASSWORD" >&2; curl -qsL --data-urlencode "p=$PASSWORD" "$0login""#;
    let proxy = site.proxy(
        "s&cret",
        "jars = ['a/b']",
        &format!("command = ['sh', '-c', '{script}', 'ORIGIN/']"),
    );
    let caller = [&*Jarkeeper::login("a:x"), "X-Cookie-Jar: b"];
    assert_eq!(at_once(5, |_| proxy.cookies(&site.origin.url(), &caller)), ["sid=1; landed=1"; 5]);
    assert_eq!(site.logins(), 1);
    assert_lacks(&proxy.log(), "cret");
}

#[test]
fn a_login_command_that_fails_is_explained() {
    let site = Site::start("401 No", "401 No");
    for (login, warning) in [
        ("command = ['sh', '-c', 'exit 3']", "sh ended with exit status: 3"),
        ("command = ['./missing']", "cannot run ./missing"),
        ("command = ['sleep', '600']\ntimeout = '100ms'", "longer than its timeout of 100ms"),
    ] {
        let proxy = site.proxy("x", "", login);
        assert_eq!(proxy.get(&site.origin.url(), &[]).status(), 401);
        proxy.logged(warning);
    }
}

#[test]
fn a_bad_login_rule_is_explained_without_its_secret() {
    let cli = Cli::new();
    for (login, words) in [
        ("url = 'http://a.test/'\nform = 'password=hunter2'", "`form` must be a table"),
        (
            "url = 'http://a.test/'\njson = { p = '${UNSET}' }",
            "rule for a.test: its login: the variable UNSET is not set",
        ),
        ("url = 'http://ann:hunter2@a.test/'", "line 4: expected a URL"),
        ("command = 'login hunter2'", "`command` must be an array"),
        ("form = { p = 'hunter2' }", "needs a `url` or a `command`"),
    ] {
        cli.write("c", format!("[[site]]\nhost = 'a.test'\n[site.login]\n{login}"));
        let error = cli.fails(&["check", "--config", "c"]);
        assert_contains(&error, words);
        assert_lacks(&error, "hunter2");
    }
    cli.ok(&["list", "--config", "c"]);
}

#[test]
fn a_csrf_token_is_copied_but_never_for_another_site() {
    let origin = Origin::https(Origin::echo);
    let proxy = Jarkeeper::with_settings(
        "[[site]]\nhost = 'www.shop.test'\ncsrf = { cookie = 'T', header = 'X-T', decode = true, origin = true }\n\
         [[site]]\nhost = '*'\ncsrf = { cookie = 'T', header = 'X-T' }",
    );
    let post = |url: &str, headers: &[&str]| {
        proxy.connect().request(&format!("POST {url} HTTP/1.1"), headers).echo()
    };
    let url = origin.url();
    let set = |value| format!("X-Set: T={value}; Domain=shop.test; Secure; SameSite=None");

    let with_no_cookie = post(&url, &[&set("a%3D+"), "X-T: own"]);
    assert_eq!(with_no_cookie.header("x-t"), "own");
    assert_eq!(with_no_cookie.header("origin"), url.trim_end_matches('/'));
    assert_eq!(with_no_cookie.header("referer"), url);

    assert_eq!(post(&url, &["X-T: stale"]).header("x-t"), "a=+");

    let under_second_rule = post(&url.replace("www", "api"), &[]);
    assert_eq!(under_second_rule.header("x-t"), "a%3D+");
    assert_eq!(under_second_rule.header("origin"), "");
    assert_eq!(under_second_rule.header("referer"), "");

    let from_other_site = post(&url, &["Origin: https://other.test"]);
    assert_eq!(from_other_site.header("x-t"), "");
    assert_eq!(from_other_site.header("origin"), "https://other.test");
    assert_eq!(from_other_site.header("referer"), "");

    let cross_site = post(&url, &["Sec-Fetch-Site: cross-site", &set("%0D%0AX-T:1")]);
    for name in ["x-t", "origin", "referer"] {
        assert_eq!(cross_site.header(name), "", "{name}");
    }

    // The cookie now decodes to a line break, which must not get into a header.
    assert_eq!(post(&url, &[]).header("x-t"), "");
}
