//! Logins from a page, a user name and a password.

use crate::support::{
    App, Cli, HttpAuthSite, Jarkeeper, Message, Origin, assert_contains, assert_lacks,
};

const FORM: &str = "200 OK\n\n<h1>Please log in</h1><form method=post action=/enter><input type=hidden name=t value=7>\
    <input name=name><input type=password name=word></form>";
const ENTERED: &str = "302 Found\nLocation: /home\nSet-Cookie: sid=session-1";
const HOME: &str = "200 OK\n\nprivate";

fn is_logged_in(request: &Message) -> bool {
    request.header("cookie").contains("sid=session-1")
}

/// Starts a site with a login form, which responds with `refusal` to a request with no session.
fn site(refusal: &'static str) -> App {
    App::start(move |route, request| {
        match route {
            "GET /login" => FORM,
            "POST /enter" if request.body == "t=7&name=ann&word=pw%261" => ENTERED,
            "POST /enter" => FORM,
            "GET /logout" => "302 Found\nLocation: /login\nSet-Cookie: sid=; Max-Age=0",
            "POST /vote" => "200 OK",
            "POST /comment" => "200 OK\n\nThank you for your comment. <a href=/login>Log in</a>",
            _ if !is_logged_in(request) => refusal,
            "GET /admin" => "403 Forbidden",
            _ => HOME,
        }
        .into()
    })
}

#[test]
fn every_way_to_refuse_leads_to_one_login_and_one_replay() {
    for refusal in [
        FORM,
        "302 Found\nLocation: /login",
        "403 Forbidden\n\n<a href=/login>Sign in</a>",
        "200 OK\n\nYou must <a href=/login>log in</a>.",
        "200 OK\n\n<meta http-equiv=refresh content='0;url=/login'>",
    ] {
        let app = site(refusal);
        let proxy = app.proxy("");
        for round in 1..=2 {
            let response = proxy.connect().post(&app.url("note"), "a").unwrap();
            assert_eq!(response.body, "private", "{refusal}\n{}", proxy.log());
            assert_eq!(proxy.get(&app.url("x"), &[]).body, "private");
            assert_eq!(app.seen("POST /enter").len(), round, "{refusal}");
            assert_eq!(app.seen("POST /note").len(), 2 * round, "{refusal}");
            proxy.cli().ok(&["clear", "--name", "sid"]);
        }
    }
}

#[test]
fn an_honest_403_and_a_logout_cause_no_login_and_no_pause() {
    let app = site("302 Found\nLocation: /login");
    let proxy = app.proxy("backoff = '1h'");
    for (path, status) in [("home", 200), ("admin", 403), ("admin", 403), ("logout", 302)] {
        assert_eq!(proxy.get(&app.url(path), &[]).status(), status, "{path}");
    }
    assert_eq!(app.seen("POST /enter").len(), 1);
    assert_eq!(proxy.get(&app.url("home"), &[]).status(), 200);
}

#[test]
fn a_post_whose_response_merely_links_to_the_login_is_not_repeated() {
    let app = site("200 OK\n\nYou must <a href=/login>log in</a>.");
    let proxy = app.proxy("");
    assert!(proxy.connect().post(&app.url("comment"), "a").unwrap().body.starts_with("Thank"));
    proxy.cli().ok(&["clear"]);
    proxy.connect().post(&app.url("vote"), "a").unwrap();
    assert_eq!(app.seen("POST /comment").len(), 1);
    assert_eq!(app.seen("POST /vote").len(), 1);
}

#[test]
fn a_post_whose_response_is_nearly_the_refusal_is_not_repeated() {
    let poll = |votes| format!("200 OK\n\n{votes} votes. <a href=/login>Log in</a>");
    let redirect = |query| format!("302 Found\nLocation: /login{query}");
    for (refusal, done, posts) in [
        (poll(5), poll(6), 1),
        (redirect("?next=/home"), redirect(""), 1),
        (redirect("?why=expired"), redirect("?why=registered"), 1),
        (redirect("?state=a1b2"), redirect("?state=c3d4"), 2),
        (redirect("?next=/home"), redirect("?next=/act"), 2),
    ] {
        let case = format!("{refusal}\n{done}");
        let app = App::start(move |route, request| match route {
            "POST /act" => done.clone(),
            "POST /enter" => ENTERED.into(),
            _ if route.starts_with("GET /login") => FORM.into(),
            _ if is_logged_in(request) => HOME.into(),
            _ => refusal.clone(),
        });
        app.proxy("").connect().post(&app.url("act"), "a").unwrap();
        assert_eq!(app.seen("POST /enter").len(), 1, "{case}");
        assert_eq!(app.seen("POST /act").len(), posts, "{case}");
    }
}

#[test]
fn a_password_that_has_failed_is_not_sent_during_the_pause() {
    for challenge in HttpAuthSite::CHALLENGES {
        let site = HttpAuthSite::start(challenge);
        let proxy = site.proxy("backoff = '1h'");
        assert_eq!(site.get(&proxy, "old").status(), 200, "{challenge}");
        site.change_password();
        assert_eq!(site.get(&proxy, "new").status(), 401, "{challenge}");
        assert_eq!(site.wrong_passwords(), 1, "{challenge}");
        assert_eq!(site.get(&proxy, "old").status(), 401, "{challenge}");

        let before = site.wrong_passwords();
        for jar in ["old", "new", "old"] {
            assert_eq!(site.get(&proxy, jar).status(), 401, "{challenge}, jar {jar}");
        }
        assert_eq!(site.wrong_passwords(), before, "{challenge}");
    }
}

#[test]
fn the_name_the_password_and_a_code_may_each_have_a_page_at_a_provider() {
    let provider = App::start(|route, request| {
        let form = |action, field| {
            format!(
                "200 OK\n\n<title>Sign in</title><form method=post action={action}><input {field}></form>"
            )
        };
        match (route, request.body.as_str()) {
            ("POST /one", "email=ann") => form("/two", "type=password name=p"),
            ("POST /two", "p=pw%261") => form("/three", "name=otp"),
            ("POST /three", code) if code.len() == 10 => format!(
                "200 OK\n\n<body onload='document.forms[0].submit()'><form method=post action={}><input type=hidden name=ticket value=9>",
                request.header("cookie").trim_start_matches("back=")
            ),
            _ => {
                let (_, return_url) = route.split_once('?').unwrap();
                let with_cookie = format!("OK\nSet-Cookie: back={return_url}");
                form("/one", "name=email").replacen("OK", &with_cookie, 1)
            }
        }
    });
    let elsewhere = provider.url("").replace("www.shop.test", "id.other.test");
    let app = App::start(move |route, request| match route {
        "POST /back" if request.body == "ticket=9" => ENTERED.into(),
        _ if is_logged_in(request) => HOME.into(),
        _ => format!("302 Found\nLocation: {elsewhere}?http://{}/back", request.header("host")),
    });
    let totp = "totp = 'GEZDGNBVGY3TQOJQ'";
    for (keys, warning) in [
        (totp, "must not get the credentials"),
        ("providers = 'id.other.test'", "asks for a one-time code"),
    ] {
        let proxy = app.proxy(keys);
        assert_eq!(proxy.get(&app.url("home"), &[]).status(), 302);
        proxy.logged(warning);
    }
    assert_eq!(provider.seen("POST /two").len(), 1);
    let proxy = app.proxy(&format!("{totp}\nproviders = '*.other.test'"));
    assert_eq!(proxy.get(&app.url("home"), &[]).body, "private", "{}", proxy.log());
}

#[test]
fn a_form_that_comes_again_with_a_field_for_a_code_is_filled_in_again() {
    let app = App::start(|route, request| match route {
        "POST /enter" if request.body.contains("word=pw%261&otp=") => ENTERED.into(),
        "POST /enter" => FORM.replace("</form>", "<input name=otp></form>"),
        _ if is_logged_in(request) => HOME.into(),
        _ => FORM.into(),
    });
    assert_eq!(app.proxy("totp = 'GEZDGNBVGY3TQOJQ'").get(&app.url("home"), &[]).body, "private");
}

#[test]
fn a_basic_challenge_is_answered_from_then_on_but_for_no_other_site() {
    let app = App::start(|_, request| match request.header("authorization").as_str() {
        "Basic YW5uOnB3JjE=" => HOME.into(),
        _ => "401 No\nWWW-Authenticate: Basic realm=\"x\"".into(),
    });
    let proxy = app.proxy("");
    for path in ["a", "b"] {
        assert_eq!(proxy.get(&app.url(path), &[]).status(), 200, "{path}");
    }
    assert_eq!(app.seen("GET /b").len(), 1);
    assert_eq!(proxy.get(&app.url("a"), &["Referer: http://other.test/"]).status(), 401);
    assert_eq!(proxy.get(&app.url("a").replace("www", "api"), &[]).status(), 401);
    assert_eq!(proxy.cli().json(&["list"]), serde_json::json!([]));
}

#[test]
fn a_form_that_cannot_be_filled_in_says_why() {
    for (page, words) in [
        ("200 OK\n\n<div id=root></div><script src=app.js></script>", "needs JavaScript"),
        (
            "200 OK\n\n<form method=post><input type=password name=p><div class=g-recaptcha></div></form>",
            "has a captcha",
        ),
        ("403 No\n\nGo away.", "has no login form"),
    ] {
        let app = App::start(move |_, _| page.into());
        let proxy = app.proxy("");
        let login = proxy.cli().output(&["login", &app.url("home")], b"");
        login.assert_status(1);
        assert_contains(&login.stdout, words);
        assert!(app.seen("POST").is_empty(), "{login:?}");
    }
}

#[test]
fn the_login_command_shows_each_step_and_prints_a_rule_that_works() {
    let app = site("302 Found\nLocation: /login");
    let url = app.url("home");
    let arguments = ["login", &url, "--user", "ann", "--bodies", "--resolve", "*=127.0.0.1"];
    let cli = Cli::new();
    let failure = cli.output(&arguments, b"wrong\n");
    failure.assert_status(1);
    assert_contains(&failure.stdout, "Check the credentials");

    let success = cli.output(&arguments, b"\xEF\xBB\xBFpw&1\r\n");
    success.assert_status(0);
    assert_contains(&success.stdout, "/enter 302");
    assert_contains(&success.stdout, "word=[secret]");
    assert_lacks(&success.stdout, "pw");
    assert_contains(&cli.ok(&["list"]), "sid");

    let rule_start = success.stdout.find("[[site]]").unwrap();
    let rule = success.stdout[rule_start..].replace("${SITE_PASSWORD}", "pw&1");
    assert_eq!(Jarkeeper::with_settings(&rule).get(&url, &[]).body, "private");
}

#[test]
fn a_wrong_password_pauses_its_own_account_alone() {
    let app = site("302 Found\nLocation: /login");
    let proxy = app.proxy("backoff = '1h'\naccounts.'b*' = { user = 'bob', password = 'no' }");
    for (jar, status) in [("bob", 302), ("ben", 302), ("default", 200), ("eve", 302)] {
        let response = proxy.get(&app.url("home"), &[&format!("X-Cookie-Jar: {jar}")]);
        assert_eq!(response.status(), status, "{jar}");
    }
    assert_eq!(app.seen("POST /enter").len(), 2);
    assert_eq!(proxy.log().matches("logged in").count(), 1);
}

#[test]
fn a_stream_is_not_held_until_its_end() {
    let origin = Origin::http(|wire, _| {
        wire.message()?;
        wire.send("HTTP/1.1 200 OK\r\nContent-Type: text/html\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n");
        wire.wait_for_close()
    });
    let proxy = site(FORM).proxy("timeout = '1s'");
    let mut wire = proxy.connect();
    wire.send_get(&origin.url(), &["X-Cookie-Jar: other"]);
    assert_eq!(wire.head().unwrap().status(), 200);
}
