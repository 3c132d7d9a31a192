//! What it takes for a login to send the password, to repeat a write and to report a success.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use rustix::process::{Signal as UnixSignal, kill_process};

use crate::support::{
    App, Cli, HttpAuthSite, Jarkeeper, LOGIN_FORM, Portal, Signal, assert_contains, wait_until,
};

const PASSWORD: &str = "pw%261";

/// Returns the route of each request that carried the password, as in `POST /login`.
fn got_password(app: &App) -> Vec<String> {
    let mut routes = Vec::new();
    for request in app.seen("") {
        if request.contains(PASSWORD) {
            let method_and_path: Vec<_> = request.split([' ', '?']).take(2).collect();
            routes.push(method_and_path.join(" "));
        }
    }
    routes
}

#[test]
fn a_renewal_takes_six_requests_and_a_restart_forgets_nothing_of_the_site() {
    let portal = Portal::start();
    let cli = Cli::new();
    cli.write("c", portal.rule(""));
    portal.get(&cli.serve(&["--config", "c"]), "a", "a");
    portal.end_sessions();
    let before = portal.app.seen("").len();
    portal.get(&cli.serve(&["--config", "c"]), "a", "a");
    let login = "POST /login user=ann&password=pw%261";
    let expected = ["GET /a", "GET /home", "GET /login", login, "GET /home", "GET /a"];
    assert_eq!(portal.app.seen("")[before..], expected);
}

#[test]
fn a_check_asks_for_html_on_each_of_its_redirects() {
    let (seen, accepts) = std::sync::mpsc::channel();
    let portal = Portal::with(move |visit| match visit.route {
        "GET /home" => Some("302 Found\nLocation: /home/1".into()),
        "GET /home/1" => Some("302 Found\nLocation: /home/2".into()),
        "GET /home/2" => {
            seen.send(visit.request.header("accept")).unwrap();
            None
        }
        _ => None,
    });
    assert_eq!(portal.get(&portal.proxy(""), "a", "a").status(), 200);
    // The first request for the page is the check, and a later one is the login's own.
    assert_eq!(accepts.recv().unwrap(), "text/html,*/*;q=0.8");
}

#[test]
fn a_form_that_only_a_session_is_shown_never_gets_the_password() {
    let portal = Portal::with(|visit| {
        let page = "200 OK\n\n<button onclick=bye()>Wyloguj</button><form method=post action=/usun>\
            <input type=password name=password><button>Usuń konto</button></form>";
        (visit.is_logged_in && visit.route.starts_with("GET")).then(|| page.into())
    });
    let proxy = portal.proxy("on_failure = 'error'");
    for path in ["home", "home", "konto"] {
        assert_eq!(portal.get(&proxy, path, "a").status(), 200, "{}", proxy.log());
    }
    proxy.cli().ok(&["login", &portal.app.url("home")]);
    assert_eq!(got_password(&portal.app), ["POST /login"; 2]);
}

#[test]
fn a_router_that_knows_sessions_by_address_keeps_its_wifi_key() {
    let is_open = AtomicBool::new(false);
    let app = App::start(move |route, _| {
        let form =
            |button| format!("<form method=post><input type=password name=p><button>{button}");
        match (route, is_open.load(SeqCst)) {
            ("POST /home", false) => {
                is_open.store(true, SeqCst);
                "302 Found\nLocation: /home".into()
            }
            ("GET /secret", true) => "401 No".into(),
            (_, true) => format!("200 OK\n\nWi-Fi key {}", form("Save")),
            (_, false) => format!("200 OK\n\nRouter {}", form("OK")),
        }
    });
    let proxy = app.proxy("backoff = '1ms'");
    for path in ["home", "home", "secret", "secret", "home"] {
        proxy.get(&app.url(path), &[]);
    }
    proxy.cli().output(&["login", &app.url("home")], b"");
    assert_eq!(got_password(&app), ["POST /home"]);
}

#[test]
fn a_lock_screen_is_left_for_the_strangers_form() {
    let portal = Portal::with(|visit| {
        let lock = "200 OK\n\n<form method=post action=/unlock><input type=password name=p></form>";
        let is_stale = !visit.is_logged_in && !visit.request.header("cookie").is_empty();
        (visit.route == "GET /login" && is_stale).then(|| lock.into())
    });
    let proxy = portal.proxy("");
    for _ in 0..2 {
        assert_eq!(portal.get(&proxy, "a", "a").body, "private", "{}", proxy.log());
        portal.end_sessions();
    }
    assert_eq!(got_password(&portal.app), ["POST /login"; 2]);
}

#[test]
fn the_jars_old_cookies_reach_a_form_that_is_behind_a_link() {
    let portal = Portal::with(|visit| match visit.route {
        "POST /login" if !visit.request.header("cookie").contains("device=known") => {
            Some("401 No".into())
        }
        "GET /home" if !visit.is_logged_in => Some("200 OK\n\n<a href=/login>Log in</a>".into()),
        _ => None,
    });
    let proxy = portal.proxy("");
    proxy.cli().ok(&["set", "--jar", "a", &portal.app.url(""), "device=known"]);
    assert_eq!(portal.get(&proxy, "home", "a").body, "private", "{}", proxy.log());
}

#[test]
fn a_site_that_changes_its_login_is_learnt_again() {
    let has_changed = Signal::default();
    let changed = has_changed.clone();
    let portal = Portal::with(move |visit| {
        let form = LOGIN_FORM.replace("name=user", "name=email").replace("Sign in", "Dalej");
        let is_refused = !visit.is_logged_in && visit.route.starts_with("GET");
        (changed.is_given() && is_refused).then(|| format!("200 OK\n\n{form}"))
    });
    let proxy = portal.proxy("");
    portal.get(&proxy, "a", "a");
    has_changed.give();
    portal.end_sessions();
    assert_eq!(portal.get(&proxy, "a", "a").body, "private", "{}", proxy.log());
}

#[test]
fn a_refusal_needs_no_word_that_we_know() {
    let portal = Portal::with(|visit| match visit.route {
        "GET /api" if !visit.is_logged_in => Some("401 No".into()),
        "POST /login" => None,
        _ if !visit.is_logged_in => Some("200 OK\n\nBrak dostępu".into()),
        _ => None,
    });
    let proxy = portal.proxy("step = { url = '/login', form.password = '{{password}}' }");
    for path in ["api", "a"] {
        assert_eq!(portal.get(&proxy, path, "a").body, "private", "{path} {}", proxy.log());
        portal.end_sessions();
    }
}

#[test]
fn a_page_that_everybody_gets_causes_no_login_and_proves_none() {
    let portal =
        Portal::with(|visit| visit.route.starts_with("GET").then(|| "200 OK\n\nHi".into()));
    let proxy = portal.proxy("step = { url = '/login', form.password = 'wrong' }");
    assert_eq!(portal.get(&proxy, "home", "a").header("proxy-status"), "");
    assert_eq!(portal.logins(), 0);
    let stdout = proxy.cli().ok(&["login", &portal.app.url("home")]);
    assert_contains(&stdout, "nothing confirms the login");
}

#[test]
fn between_two_forms_the_login_stops_until_the_rule_names_one() {
    let portal = Portal::with(|visit| {
        let forms = LOGIN_FORM.replace("/login", "/signin") + LOGIN_FORM;
        (visit.route == "GET /login").then(|| format!("200 OK\n\n{forms}"))
    });
    let proxy = portal.proxy("");
    assert_eq!(portal.get(&proxy, "a", "a").status(), 302);
    proxy.logged("Name the right one's path as `form_action`");
    assert_eq!(portal.get(&portal.proxy("form_action = '/login'"), "a", "a").status(), 200);
    assert_eq!(got_password(&portal.app), ["POST /login"]);
}

#[test]
fn a_redirect_may_lead_the_password_to_a_sibling_host_and_a_link_may_not() {
    for (refusal, keys, expected) in [
        ("302 Found\nLocation: URL", "", 1),
        ("401 No\n\n<a href=URL>Log in</a>", "", 0),
        ("401 No\n\n<a href=URL>Log in</a>", "providers = 'id.shop.test'", 1),
    ] {
        let sibling = Portal::start();
        let form = sibling.app.url("login").replace("www", "id");
        let app = App::start(move |_, _| refusal.replace("URL", &form));
        app.proxy(keys).get(&app.url("home"), &[]);
        assert_eq!(sibling.logins(), expected, "{refusal} {keys}");
    }
}

#[test]
fn a_password_in_a_query_follows_no_redirect_to_another_site() {
    let elsewhere = App::start(|_, _| "200 OK".into());
    let there = elsewhere.url("").replace("www.shop.test", "other.test");
    let portal = Portal::with(move |visit| match visit.route.strip_prefix("GET /enter?") {
        Some(query) => {
            Some(format!("302 Found\nLocation: {there}?back={}", query.replace('%', "%25")))
        }
        None if visit.route == "GET /login" => Some(format!(
            "200 OK\n\n{}",
            LOGIN_FORM.replace("post action=/login", "get action=/enter")
        )),
        None => None,
    });
    let proxy = portal.proxy("");
    portal.get(&proxy, "a", "a");
    proxy.logged("must not get the credentials");
    assert_eq!(elsewhere.seen(""), [""; 0]);
}

#[test]
fn a_session_that_still_owes_its_second_factor_is_no_success() {
    let portal = Portal::with(|visit| match visit.route {
        "GET /drugi" => Some("200 OK\n\n<form method=post><input name=kod></form>".into()),
        _ if visit.is_logged_in => Some("302 Found\nLocation: /drugi".into()),
        _ => None,
    });
    let proxy = portal.proxy("");
    proxy.cli().output(&["login", &portal.app.url("home")], b"").assert_status(1);
}

#[test]
fn a_container_with_an_open_base_url_logs_in_only_through_its_own_form() {
    let container = LOGIN_FORM.replace("/login", "j_security_check");
    let uploaded = LOGIN_FORM.replace("/login", "/comments?about=j_security_check");
    let app = App::start(move |route, request| match route {
        "GET /home/" => "404 None".into(),
        "GET /uploaded" => format!("200 OK\n\n{uploaded}"),
        "POST /j_security_check" => "303 See\nLocation: /private\nSet-Cookie: sid=1".into(),
        _ if request.header("cookie").is_empty() => format!("200 OK\n\n{container}"),
        "GET /admin" => "403 No".into(),
        _ => "200 OK\n\nprivate".into(),
    });
    let proxy = app.proxy("app = 'tomcat'\non_failure = 'error'");
    assert_eq!(proxy.get(&app.url("uploaded"), &[]).status(), 200);
    assert_eq!(proxy.connect().post(&app.url("private"), "a").unwrap().body, "private");
    assert_eq!(proxy.get(&app.url("admin"), &[]).status(), 403);
    assert_eq!(got_password(&app), ["POST /j_security_check"]);
}

#[test]
fn a_changed_password_is_sent_twice_by_all_jars_together() {
    for challenge in HttpAuthSite::CHALLENGES {
        let site = HttpAuthSite::start(challenge);
        let proxy = site.proxy("backoff = '1h'");
        let jars = ["0", "1", "2", "3", "4"];
        for jar in jars {
            assert_eq!(site.get(&proxy, jar).status(), 200, "{challenge}, jar {jar}");
        }
        site.change_password();
        for jar in jars {
            assert_eq!(site.get(&proxy, jar).status(), 401, "{challenge}, jar {jar}");
        }
        assert_eq!(site.wrong_passwords(), 2, "{challenge}");
    }
}

#[test]
fn two_rules_for_one_site_and_user_share_a_pause_that_sighup_ends_three_times() {
    let portal = Portal::refusing_logins();
    let rules = ["a", "b"].map(|path| {
        portal
            .rule("backoff = '1h'\n")
            .replace("'*'\njars", &format!("'{}'\njars", portal.app.url(path)))
    });
    let proxy = Jarkeeper::with_settings(&rules.concat());
    for (round, expected) in [1, 2, 3, 4, 4].into_iter().enumerate() {
        portal.get(&proxy, "a", "x");
        portal.get(&proxy, "b", "y");
        assert_eq!(portal.logins(), expected, "after {round} reloads");
        kill_process(proxy.pid(), UnixSignal::HUP).unwrap();
        wait_until("a reload", || proxy.log().matches("reloaded").count() > round);
    }
}

#[test]
fn a_token_in_the_query_stays_out_of_a_redirect_and_its_body() {
    let app = App::start(|route, _| match route.split_once('?') {
        _ if route == "POST /token" => "200 OK\n\ntoken-0001".into(),
        Some((_, query)) if query.contains("key=token-0001") => {
            format!("301 Moved\nLocation: /docs/?{query}\n\n<a href='/docs/?{query}'>here</a>")
        }
        _ => "401 No".into(),
    });
    let proxy = Jarkeeper::with_settings(&format!(
        "[[site]]\nhost = '*'\n[site.login]\ntoken.key.to.query = 'key'\n\
         step = {{ url = '{}', method = 'POST', capture.key.body = true }}",
        app.url("token")
    ));
    let response = proxy.get(&app.url("docs?page=2"), &[]);
    assert_eq!(response.header("location"), "/docs/?page=2");
    assert_eq!(response.body, "");
}

#[test]
fn a_session_that_skips_the_password_page_gets_no_password_on_its_own_page() {
    let portal = Portal::with(|visit| {
        let page =
            |action, field| format!("200 OK\n\n<form method=post action={action}><input {field}>");
        let is_trusted = visit.request.header("cookie").contains("sid=");
        match visit.route {
            "GET /login" => Some(page("/name", "name=user")),
            "POST /name" if is_trusted => Some(page("/delete", "type=password name=password")),
            "POST /name" => Some(page("/login", "type=password name=password")),
            _ => None,
        }
    });
    let proxy = portal.proxy("");
    for _ in 0..2 {
        assert_eq!(portal.get(&proxy, "a", "a").body, "private", "{}", proxy.log());
        portal.end_sessions();
    }
    assert_eq!(got_password(&portal.app), ["POST /login"; 2]);
}

#[test]
fn a_message_that_page_shows_once_proves_no_login() {
    let has_message = AtomicBool::new(false);
    let portal = Portal::with(move |visit| match visit.route {
        "POST /login" => {
            has_message.store(true, SeqCst);
            Some("302 Found\nLocation: /home".into())
        }
        "GET /home" if has_message.swap(false, SeqCst) => Some("200 OK\n\nNie".into()),
        _ => None,
    });
    let proxy = portal.proxy("");
    for jar in ["a", "b", "c"] {
        portal.get(&proxy, "home", jar);
    }
    assert_eq!(portal.logins(), 1, "{}", proxy.log());
}

#[test]
fn the_code_goes_into_a_form_with_one_field_only_while_page_is_closed() {
    let portal = Portal::with(|visit| match visit.route {
        "POST /login" => {
            Some("200 OK\nSet-Cookie: sid=1\n\n<form method=post action=/n><input name=t>".into())
        }
        _ => None,
    });
    let proxy = portal.proxy("totp = 'JBSWY3DPEHPK3PXP'");
    assert_eq!(portal.get(&proxy, "a", "a").body, "private");
    assert_eq!(portal.app.seen("POST /n"), [""; 0]);
}

#[test]
fn a_wrong_password_is_loud_whatever_the_logins_path() {
    let portal = Portal::with(|visit| match visit.route {
        "GET /wejdz" | "POST /login" => Some(format!("200 OK\n\n{LOGIN_FORM}")),
        _ => Some("302 Found\nLocation: /wejdz".into()),
    });
    let proxy = portal.proxy("on_failure = 'error'");
    for _ in 0..2 {
        assert_eq!(portal.get(&proxy, "a", "a").status(), 502, "{}", proxy.log());
    }
}

#[test]
fn a_session_is_renewed_however_its_stale_cookie_is_refused() {
    for refusal in [
        "302 Found\nLocation: /expired",
        "302 Found\nLocation: /logout",
        "200 OK\nRefresh: 0;url=/login\n\n",
        "200 OK\n\nExpired. <a href=/login>Log in again</a>",
        "440 Timeout",
    ] {
        let portal = Portal::with(move |visit| {
            let is_stale = !visit.is_logged_in && !visit.request.header("cookie").is_empty();
            match visit.route {
                "GET /expired" => Some("200 OK\n\nGoodbye".into()),
                "GET /a" | "GET /home" if is_stale => Some(refusal.into()),
                _ => None,
            }
        });
        let proxy = portal.proxy("");
        for _ in 0..2 {
            assert_eq!(portal.get(&proxy, "a", "a").body, "private", "{refusal} {}", proxy.log());
            portal.end_sessions();
        }
    }
}

#[test]
fn a_redirect_to_a_page_that_shows_strangers_the_form_is_a_refusal() {
    let portal = Portal::with(|visit| match visit.route {
        "GET /home" if !visit.is_logged_in => Some(format!("200 OK\n\n{LOGIN_FORM}")),
        "GET /a" if !visit.is_logged_in => Some("302 Found\nLocation: /home".into()),
        _ => None,
    });
    let proxy = portal.proxy("");
    for _ in 0..2 {
        assert_eq!(portal.get(&proxy, "a", "a").body, "private", "{}", proxy.log());
        portal.end_sessions();
    }
}

#[test]
fn one_jars_throttled_check_stops_no_other_jars_login() {
    let is_throttled = Signal::default();
    let throttled = is_throttled.clone();
    let portal = Portal::with(move |visit| match visit.route {
        "GET /admin" => Some("403 No".into()),
        "GET /home" if throttled.is_given() && visit.request.header("cookie") == "sid=1" => {
            Some("429 Slow\nRetry-After: 3600".into())
        }
        _ => None,
    });
    let proxy = portal.proxy("");
    portal.get(&proxy, "a", "a");
    is_throttled.give();
    portal.get(&proxy, "admin", "a");
    assert_eq!(portal.get(&proxy, "a", "b").body, "private", "{}", proxy.log());
}

#[test]
fn a_delete_with_no_sign_of_a_refusal_is_not_replayed() {
    let portal =
        Portal::with(|visit| (visit.route == "DELETE /a").then(|| "200 OK\n\nGone".into()));
    let proxy = portal.proxy("");
    proxy.curl("a:x", &["-X", "DELETE", &portal.app.url("a")]);
    assert_eq!(portal.app.seen("DELETE").len(), 1);
}
