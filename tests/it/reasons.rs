//! Every reason about a login, as the client, the log, the metrics and `health` give it.

use crate::support::{
    App, Cli, Jarkeeper, Message, Portal, Signal, Wire, assert_contains, command, redis, wait_until,
};

/// Returns the reason in the response's Proxy-Status, and checks that the log has that reason too.
#[track_caller]
fn reason_of(proxy: &Jarkeeper, response: &Message) -> String {
    let field = response.header("proxy-status");
    let reason = field.split('"').nth(1).unwrap_or_else(|| panic!("no reason in {response:?}"));
    proxy.logged(&format!("reason=\"{reason}\""));
    reason.into()
}

/// Starts a site with no page to check, and a proxy that logs in there with `password`.
///
/// The site's password is `right`, and `/admin` is forbidden to everybody.
fn api(password: &str) -> (App, Jarkeeper) {
    let app = App::start(|route, request| {
        match route {
            "POST /in" if request.body == "password=right" => "200 OK\nSet-Cookie: sid=1",
            "POST /in" => "200 OK",
            _ if request.header("cookie").is_empty() => "401 No",
            "GET /admin" => "403 No",
            _ => "200 OK",
        }
        .into()
    });
    let proxy = Jarkeeper::with_settings(&format!(
        "[[site]]\nhost = '*'\n[site.login]\nwhen = [401, 403]\nurl = '{}'\nform.password = '{password}'",
        app.url("in")
    ));
    (app, proxy)
}

#[test]
fn a_refusal_that_no_login_could_cure_says_why_and_is_never_a_502() {
    let portal = Portal::with(|visit| match visit.route {
        "GET /admin" if visit.is_logged_in => Some("403 No".into()),
        "GET /logout" => Some("302 Found\nLocation: /login".into()),
        "POST /login" if visit.request.body.contains("bob") => Some("401 No".into()),
        _ => None,
    });
    let proxy = portal.proxy("on_failure = 'error'");
    assert_eq!(portal.get(&proxy, "home", "a").header("proxy-status"), "");
    proxy.logged("logged-in");
    let own_login = proxy.connect().post(&portal.app.url("login"), "user=bob&password=x").unwrap();
    for (response, status, reason) in [
        (portal.get(&proxy, "admin", "a"), 403, "session-good"),
        (portal.get(&proxy, "logout", "a"), 302, "logout"),
        (own_login, 401, "own-login"),
    ] {
        assert_eq!(response.status(), status, "{reason}");
        assert_eq!(reason_of(&proxy, &response), reason);
    }
}

#[test]
fn a_request_that_may_have_no_login_says_why() {
    let portal = Portal::start();
    let proxy = portal.app.proxy("");
    let preflight = ["Origin: http://www.shop.test", "Access-Control-Request-Method: PUT"];
    let options = format!("OPTIONS {} HTTP/1.1", portal.app.url("a"));
    for (response, reason) in [
        (proxy.get(&portal.app.url("a"), &[&Jarkeeper::login("alice:x")]), "other-jar"),
        (proxy.get(&portal.app.url("a"), &["Referer: http://other.test/"]), "cross-site"),
        (proxy.connect().request(&options, &preflight), "no-cookies"),
    ] {
        assert_eq!(response.status(), 302, "{reason}");
        assert_eq!(reason_of(&proxy, &response), reason);
    }
    assert_eq!(portal.logins(), 0);
}

#[test]
fn a_failed_login_is_a_502_on_request_and_fails_the_health_check_until_one_works() {
    let is_mended = Signal::default();
    let mended = is_mended.clone();
    let portal = Portal::with(move |visit| {
        (visit.route == "POST /login" && !mended.is_given()).then(|| "401 No".into())
    });
    let proxy = portal.proxy("on_failure = 'error'\nbackoff = '1h'");
    let address = proxy.address.to_string();
    let health = || proxy.cli().output(&["health", "--logins", "--listen", &address], b"");
    health().assert_status(0);

    for reason in ["failed", "paused"] {
        let response = portal.get(&proxy, "a", "a");
        assert_eq!(response.status(), 502, "{reason}");
        assert_eq!(reason_of(&proxy, &response), reason);
    }
    health().assert_status(1);
    proxy.cli().ok(&["health", "--listen", &address]);

    is_mended.give();
    proxy.cli().ok(&["login", &portal.app.url("home")]);
    health().assert_status(0);
}

#[test]
fn the_metrics_count_refusals_and_failing_accounts() {
    let portal = Portal::refusing_logins();
    let token = "0123456789abcdef";
    let settings = format!("admin_token = '{token}'\n{}", portal.rule(""));
    let dir = Cli::new().0;
    let mut serve = command(dir.path());
    let admin = format!("127.0.0.1:{}", redis::free_port());
    serve.env("JARKEEPER_CONFIG_TOML", settings).env("JARKEEPER_ADMIN", &admin);
    let proxy = Jarkeeper::spawn(&mut serve, dir);
    for _ in 0..3 {
        portal.get(&proxy, "a", "a");
    }
    let mut wire = Wire::connect(admin.parse().unwrap());
    let metrics = wire.request("GET /metrics HTTP/1.1", &["Host: localhost"]).body;
    assert_contains(&metrics, "jarkeeper_failing_accounts 1\n");
    assert_contains(&metrics, "reason=\"paused\"} 2\n");
}

#[test]
fn a_refusal_keeps_its_reason_through_the_redirects_that_we_follow() {
    let portal = Portal::refusing_logins();
    let rule = portal.rule("").replace("[site.login]", "follow_redirects = true\n[site.login]");
    let proxy = Jarkeeper::with_settings(&rule);
    let response = portal.get(&proxy, "a", "a");
    assert_eq!(response.status(), 200);
    assert_eq!(
        response.header("proxy-status"),
        "jarkeeper; received-status=302; details=\"failed\""
    );
}

#[test]
fn a_check_that_fails_confirms_nothing_and_its_retry_after_is_heeded() {
    let portal = Portal::with(|visit| {
        (visit.route == "GET /home").then(|| "429 No\nRetry-After: 600".into())
    });
    let proxy = portal.proxy("");
    for _ in 0..2 {
        assert_eq!(reason_of(&proxy, &portal.get(&proxy, "a", "a")), "unconfirmed");
    }
    assert_eq!(portal.app.seen("GET /home").len(), 1);
    assert_eq!(portal.logins(), 0);
}

#[test]
fn sessions_that_the_site_keeps_ending_are_limited_and_those_that_we_end_are_not() {
    let portal = Portal::start();
    let proxy = portal.proxy("backoff = '1h'");
    for _ in 0..8 {
        assert_eq!(portal.get(&proxy, "a", "a").status(), 200);
        proxy.cli().ok(&["clear", "--jar", "a", "--name", "sid"]);
    }
    for _ in 0..7 {
        assert_eq!(portal.get(&proxy, "a", "a").status(), 200);
        portal.end_sessions();
    }
    assert_eq!(reason_of(&proxy, &portal.get(&proxy, "a", "a")), "too-often");
}

#[test]
fn with_no_page_a_refused_replay_of_a_first_login_blames_the_password() {
    let (app, proxy) = api("wrong");
    assert_eq!(reason_of(&proxy, &proxy.get(&app.url("a"), &[])), "did-not-help");
}

#[test]
fn with_no_page_a_refused_replay_after_a_good_login_blames_the_request() {
    let (app, proxy) = api("right");
    assert_eq!(proxy.get(&app.url("a"), &[]).status(), 200);
    for reason in ["still-refused", "refused-anyway"] {
        assert_eq!(reason_of(&proxy, &proxy.get(&app.url("admin"), &[])), reason);
    }
    assert_eq!(app.seen("POST /in").len(), 2);
}

#[test]
fn a_write_that_is_not_replayed_says_why_and_its_retry_has_the_session() {
    let portal = Portal::with(|visit| {
        (visit.route == "POST /orders" && !visit.is_logged_in)
            .then(|| "303 See\nLocation: /login?next=/orders/17".into())
    });
    for (keys, path, reason) in [
        ("[site.login]", "orders", "may-have-run"),
        ("[site.login]\nreplay = 'idempotent'", "a", "not-idempotent"),
        ("max_replay = 2\n[site.login]", "b", "body-too-large"),
    ] {
        let proxy = Jarkeeper::with_settings(&portal.rule("").replace("[site.login]", keys));
        let refusal = proxy.connect().post(&portal.app.url(path), "item").unwrap();
        assert_eq!(reason_of(&proxy, &refusal), reason);
        assert_eq!(portal.app.seen(&format!("POST /{path}")).len(), 1);
        assert_eq!(proxy.connect().post(&portal.app.url(path), "item").unwrap().status(), 200);
    }
}

#[test]
fn a_write_whose_client_leaves_during_the_login_is_not_sent() {
    let (portal, may_finish) = Portal::with_slow_login();
    let proxy = portal.proxy("");
    // The first has been refused, and waits for its replay. The second has not been sent yet.
    let mut clients = Vec::new();
    for path in ["refused", "held"] {
        let mut wire = proxy.connect();
        wire.send_head(&format!("POST {} HTTP/1.1", portal.app.url(path)), &["Content-Length: 1"]);
        wire.send("x");
        wait_until("the login", || portal.logins() == 1);
        wire.tcp.shutdown(std::net::Shutdown::Write).unwrap();
        clients.push(wire);
    }
    // The proxy has seen both clients leave by the time that it responds on a later connection.
    proxy.get("/healthz", &[]);
    proxy.get("/healthz", &[]);
    may_finish.give();
    for mut wire in clients {
        assert_eq!(reason_of(&proxy, &wire.message().unwrap()), "client-gone");
    }
    assert_eq!(portal.app.seen("POST /refused").len(), 1);
    assert_eq!(portal.app.seen("POST /held").len(), 0);
}

#[test]
fn a_refusal_with_a_new_token_is_replayed_with_it_and_the_client_never_sees_it() {
    let portal = Portal::with(|visit| match (visit.route, &*visit.request.header("x-token")) {
        ("GET /rpc", "token-0001") => {
            Some("200 OK\nX-Token: token-0001\nX-Echo: token-0001".into())
        }
        ("GET /rpc", _) => Some("403 No\nX-Token: token-0001".into()),
        _ => None,
    });
    let token = "token.t = { from.header = 'X-Token', to.header = 'X-Token' }";
    let proxy = Jarkeeper::with_settings(&format!("log_level = 'debug'\n{}", portal.rule(token)));
    portal.get(&proxy, "home", "a");
    let response = portal.get(&proxy, "rpc", "a");
    assert_eq!(response.status(), 200);
    assert!(!response.head.contains("token-0001"), "{response:?}");
    proxy.logged("token-renewed");
}
