//! Tokens that are computed for each request, that are good once, or that go into a request's target.

use std::collections::HashSet;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use crate::support::{App, Jarkeeper, Message, assert_lacks, at_once};

/// Login keys that log in at `/in`, and capture the session as `sid`.
const LOGIN: &str = "when = [401]\n[[site.login.step]]\nurl = '/in'\nform.p = '{{password}}'\n\
                     capture.sid.header = 'X-Sid'\n";
const LOGGED_IN: &str = "200 OK\nX-Sid: session/1\nSet-Cookie: in=1";

/// Starts a device that leaves the requests of a session to `respond`.
fn device(respond: impl Fn(&str, &Message) -> String + Send + Sync + 'static) -> App {
    App::start(move |route, request| match route {
        _ if route.starts_with("POST /in") => LOGGED_IN.into(),
        _ if !request.header("cookie").contains("in=1") => "401 No".into(),
        _ => respond(route, request),
    })
}

/// Starts a proxy whose rule has these tokens, and has it log in.
fn logged_in(app: &App, tokens: &str) -> Jarkeeper {
    let proxy = app.proxy(&format!("{LOGIN}{tokens}"));
    proxy.get(&app.url("first"), &[]);
    proxy
}

#[test]
fn a_token_goes_into_a_cookie_a_path_or_the_whole_query() {
    for (place, target, expected) in [
        ("cookie = 'sid'", "a", "GET /a in=1; sid=session/1"),
        ("path = '/cgi/;stok=*'", "cgi/;stok=0/api?a", "GET /cgi/;stok=session%2F1/api?a in=1"),
        ("path = '/cgi/;stok=*'", "other/;stok=0", "GET /other/;stok=0 in=1"),
        ("whole_query = true, prefix = 'ct_'", "a?old", "GET /a?ct_session/1 in=1"),
    ] {
        let app =
            device(|route, request| format!("200 OK\n\n{route} {}", request.header("cookie")));
        let proxy = logged_in(&app, &format!("[site.login.token.sid]\nto = {{ {place} }}"));
        assert_eq!(proxy.get(&app.url(target), &[]).body, expected, "{place}");
    }
}

#[test]
fn a_token_in_a_path_reaches_neither_the_client_nor_the_log() {
    let app = device(|route, _| match route {
        "GET /home" => "200 OK".into(),
        _ => format!("302 Found\nLocation: {}/next", &route[4..]),
    });
    let rule = app.rule(&format!("{LOGIN}[site.login.token.sid]\nto.path = '/t=*'"));
    let proxy = Jarkeeper::with_settings(&format!("log_level = 'debug'\n{rule}"));
    assert_eq!(proxy.get(&app.url("t=0/a"), &[]).header("location"), "/t=0/a/next");
    assert_lacks(&proxy.log(), "session%2F1");
}

#[test]
fn a_signature_covers_the_request_as_it_is_sent() {
    let app = device(|_, request| format!("200 OK\n\n[{}]", request.header("x-sign")));
    let tokens = r#"
[site.login.token.sid]
to.query = "sid"
[site.login.token.sign]
value = "{{ [request.method, request.path, request.query, request.headers['content-length'], request.cookies['in'], request.body, sid] | join(' ') }}"
methods = ["POST"]
to.header = "X-Sign"
"#;
    let proxy = logged_in(&app, tokens);
    let response = proxy.connect().post(&app.url("a/b?c=d"), "{{ body }}").unwrap();
    assert_eq!(response.body, "[POST /a/b c=d&sid=session%2F1 10 1 {{ body }} session/1]");
    assert_eq!(proxy.get(&app.url("a"), &[]).body, "[]");
}

#[test]
fn a_signature_is_computed_anew_for_each_request() {
    let app = device(|_, request| format!("200 OK\n\n{}", request.header("x-nonce")));
    let token = "[site.login.token.n]\nvalue = '{{ random_hex(16) }}'\nto.header = 'X-Nonce'";
    let proxy = logged_in(&app, token);
    let nonces: HashSet<_> = (0..3).map(|_| proxy.get(&app.url("a"), &[]).body).collect();
    assert_eq!(nonces.len(), 3);
}

#[test]
fn a_constant_is_a_fixed_header_for_its_origin_alone() {
    let echo = |_: &str, request: &Message| format!("200 OK\n\n[{}]", request.header("x-key"));
    let app = App::start(echo);
    let other = App::start(echo);
    let proxy = Jarkeeper::with_settings(&format!(
        "[[site]]\nhost = '*'\n[site.login]\npage = '{}'\n\
         token.key = {{ value = 'k1', to.header = 'X-Key' }}",
        app.url("")
    ));
    assert_eq!(proxy.get(&app.url("a"), &["X-Key: own"]).body, "[k1]");
    assert_eq!(proxy.get(&other.url("a"), &[]).body, "[]");
    assert_eq!(proxy.get(&app.url("a"), &["Sec-Fetch-Site: cross-site"]).body, "[]");
}

#[test]
fn a_token_made_of_the_password_is_not_sent_while_the_account_is_paused() {
    let signed = std::sync::Arc::new(AtomicU32::new(0));
    let count = signed.clone();
    let app = App::start(move |_, request| {
        if !request.header("x-sign").is_empty() {
            count.fetch_add(1, SeqCst);
        }
        "401 No".into()
    });
    let token = "[site.login.token.s]\nvalue = '{{ md5(password) }}'\nto.header = 'X-Sign'";
    let proxy = app.proxy(&format!("backoff = '1h'\n{LOGIN}{token}"));
    for _ in 0..5 {
        assert_eq!(proxy.get(&app.url("a"), &[]).status(), 401);
    }
    assert_eq!(signed.load(SeqCst), 1);
}

/// Where a numbering device gives out its next number.
#[derive(Clone, Copy, PartialEq)]
enum NextNumber {
    OnlyOnRequest,
    AlsoAfterEachPost,
}

/// Starts a device that accepts only the number that it gave out last. A POST uses the number up.
fn numbering_device(next_number: NextNumber) -> App {
    let current = Mutex::new(0);
    device(move |route, request| {
        let mut current = current.lock().unwrap();
        if route.starts_with("POST") && request.header("x-n") != current.to_string() {
            return "409 Used".into();
        }
        *current += 1;
        match route {
            "GET /number" => format!("200 OK\n\n{current}"),
            "POST /a" if next_number == NextNumber::AlsoAfterEachPost => {
                format!("200 OK\nX-N: {current}")
            }
            _ => "200 OK".into(),
        }
    })
}

#[test]
fn requests_take_turns_for_a_value_that_is_fetched_just_before() {
    let app = numbering_device(NextNumber::OnlyOnRequest);
    let token = "[site.login.token.t]\nvalue = '{{ n | int }}'\nmethods = ['POST']\n\
                 before = { url = '/number', capture.n.body = true }\nto.header = 'X-N'";
    let proxy = logged_in(&app, token);
    let statuses = at_once(16, |_| proxy.connect().post(&app.url("a"), "x").unwrap().status());
    assert_eq!(statuses, [200; 16]);
    assert_eq!(app.seen("POST /a").len(), 16);
}

#[test]
fn a_token_that_is_good_once_is_fetched_only_when_no_response_has_given_one() {
    let app = numbering_device(NextNumber::AlsoAfterEachPost);
    let token = "[site.login.token.t]\nfrom.header = 'X-N'\nonce = true\nmethods = ['POST']\n\
                 before = { url = '/number', capture.t.body = true }\nto.header = 'X-N'";
    let proxy = logged_in(&app, token);
    let fetched = app.seen("GET /number").len();
    let statuses = at_once(16, |_| proxy.connect().post(&app.url("a"), "x").unwrap().status());
    assert_eq!(statuses, [200; 16]);
    assert_eq!(app.seen("GET /number").len(), fetched + 1);
}
