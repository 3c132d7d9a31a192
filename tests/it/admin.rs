//! The admin address. tests/clients checks its responses against the OpenAPI file, and drives the page.

use std::fs;
use std::net::SocketAddr;

use serde_json::{Value, json};

use crate::support::{Jarkeeper, Message, Origin, Wire, assert_lacks, column, mode_of};

/// A proxy with its admin address open.
struct Admin {
    proxy: Jarkeeper,
    address: SocketAddr,
    token: String,
}

/// A response of the admin API.
struct ApiResponse {
    status: u16,
    json: Value,
}

impl Admin {
    fn start() -> Self {
        let proxy = Jarkeeper::start(&["--admin", "127.0.0.1:0"]);
        let line = proxy.logged("To see the jars");
        let address = line.split('/').nth(2).unwrap().parse().unwrap();
        let token = fs::read_to_string(proxy.state("admin-token")).unwrap().trim().into();
        Self { proxy, address, token }
    }

    /// Sends a request with the token, and returns its connection. `start` is as in `GET /a`.
    fn open(&self, start: &str, body: &str) -> Wire {
        let token = format!("Authorization: Bearer {}", self.token);
        let length = format!("Content-Length: {}", body.len());
        let mut wire = Wire::connect(self.address);
        wire.send_head(
            &format!("{start} HTTP/1.1"),
            &[&token, &length, "Content-Type: application/json"],
        );
        wire.send(body);
        wire
    }

    fn call(&self, start: &str, body: Value) -> ApiResponse {
        let response = self.open(start, &body.to_string()).message().unwrap();
        ApiResponse { status: response.status(), json: response.body.parse().unwrap() }
    }

    fn get(&self, target: &str) -> Value {
        self.call(&format!("GET {target}"), json!({})).json
    }

    /// Sends a request without the token.
    fn anonymous(&self, start: &str, headers: &[&str]) -> Message {
        Wire::connect(self.address).request(&format!("{start} HTTP/1.1"), headers)
    }
}

#[test]
fn the_api_needs_the_token_which_no_log_holds() {
    let admin = Admin::start();
    let almost = format!("Authorization: Bearer {}", &admin.token[1..]);
    for start in
        ["GET /api/v1/jars", "GET /api/v1/events", "DELETE /api/v1/jars/a/cookies", "GET /api/v2"]
    {
        for headers in [&[][..], &[&*almost], &["Authorization: Bearer "]] {
            assert_eq!(admin.anonymous(start, headers).status(), 401, "{start} {headers:?}");
        }
    }
    for (start, status) in [
        ("GET /healthz", 200),
        ("GET /readyz", 200),
        ("GET /", 200),
        ("POST /relay", 404),
        ("GET //api/v1/jars", 404),
        ("GET /%61pi/v1/jars", 404),
    ] {
        let response = admin.anonymous(start, &[]);
        assert_eq!(response.status(), status, "{start}");
        let policy = response.header("content-security-policy");
        assert!(policy.starts_with("default-src 'none'"), "{start}: {policy}");
    }
    assert_lacks(&admin.proxy.log(), &admin.token);
    assert_eq!(mode_of(&admin.proxy.state("admin-token")), 0o600);
    let through_proxy = admin.proxy.get(&format!("http://{}/healthz", admin.address), &[]);
    through_proxy.assert_failure(502, "proxy_loop_detected", "own address");
}

#[test]
fn pages_cover_all_once_and_a_misspelt_filter_clears_nothing() {
    let admin = Admin::start();
    for (jar, name) in [("a", "x"), ("a", "y"), ("a", "z"), ("a%2Fb", "x"), ("c", "x")] {
        let cookie = json!({"url": "https://shop.test/", "line": format!("{name}=1")});
        assert_eq!(admin.call(&format!("POST /api/v1/jars/{jar}/cookies"), cookie).status, 200);
    }
    for start in [
        "DELETE /api/v1/jars/a/cookies?domian=x.test",
        "GET /api/v1/jars/a/cookies?nme=x",
        "GET /api/v1/jars?limit=0",
        "POST /api/v1/jars/a/explain",
    ] {
        let response = admin.call(start, json!({}));
        assert_eq!(response.status, 400, "{start}: {}", response.json);
        assert!(response.json["error"].is_string(), "{start}: {}", response.json);
    }
    for (route, key, expected) in
        [("jars", "jars", ["a", "a/b", "c"]), ("jars/a/cookies", "cookies", ["x", "y", "z"])]
    {
        let first = admin.get(&format!("/api/v1/{route}?limit=2"));
        let after = first["next"].as_str().unwrap();
        let last = admin.get(&format!("/api/v1/{route}?limit=2&after={after}"));
        let names = [column(&first[key], "name"), column(&last[key], "name")].concat();
        assert_eq!(names, expected, "{route}");
        assert_eq!(last["next"], Value::Null, "{route}");
    }
}

#[test]
fn an_edit_meets_the_rules_and_reaches_the_next_request() {
    let admin = Admin::start();
    let origin = Origin::http(Origin::echo);
    admin.proxy.get(&origin.url(), &["X-Set: a=1", "X-Set: b=1"]);
    let page = admin.get("/api/v1/jars/default/cookies");
    let path =
        format!("/api/v1/jars/default/cookies/{}", page["cookies"][0]["id"].as_str().unwrap());
    for (changes, reason, sent) in [
        (json!({"value": "2; admin=1"}), "delimiter", "a=1; b=1"),
        (json!({"same_site": "None"}), "same-site-none-insecure", "a=1; b=1"),
        (json!({"value": "2", "expires": "2999-01-01T00:00:00Z"}), "updated", "a=2; b=1"),
        (json!({"secure": true}), "updated", "b=1"),
    ] {
        let response = admin.call(&format!("PATCH {path}"), changes.clone());
        assert_eq!(response.json["verdicts"][0]["reason"], reason, "{changes}");
        assert_eq!(admin.proxy.cookies(&origin.url(), &[]), sent, "{changes}");
    }
    assert_eq!(admin.get(&path)["session"], false);
    assert_eq!(admin.call(&format!("DELETE {path}"), json!({})).status, 200);
    assert_eq!(admin.call(&format!("DELETE {path}"), json!({})).status, 404);
}

#[test]
fn a_watcher_that_does_not_read_holds_nobody_up_and_is_told() {
    let admin = Admin::start();
    let origin = Origin::http(Origin::echo);
    let mut watcher = admin.open("GET /api/v1/events", "");
    assert_eq!(watcher.head().unwrap().header("content-type"), "text/event-stream");
    // Long URLs fill the sockets' buffers soon.
    let mut client = admin.proxy.connect();
    let start = format!("GET {}{} HTTP/1.1", origin.url(), "x".repeat(16_000));
    for _ in 0..2000 {
        assert_eq!(client.request(&start, &[]).status(), 200);
    }
    let mut seen = 0;
    let mut missed = 0;
    while seen + missed < 2000 {
        if let Some(event) = watcher.line().unwrap().strip_prefix("data: ") {
            match event.parse::<Value>().unwrap()["count"].as_u64() {
                Some(count) => missed += count,
                None => seen += 1,
            }
        }
    }
    assert!(missed > 0);
    assert_eq!(seen + missed, 2000);
}

#[test]
fn metrics_count_and_name_nobody() {
    let admin = Admin::start();
    let origin = Origin::http(Origin::echo);
    let alice = Jarkeeper::login("alice:x");
    admin.proxy.get(&origin.url(), &[&alice, "X-Set: sid=1", "X-Set: b=1; Secure"]);
    admin.proxy.get("http://www.shop.test:1/", &[&alice]);
    let metrics = admin.anonymous("GET /metrics", &[]).body;
    for line in [
        r#"jarkeeper_responses_total{status="2xx"} 1"#,
        r#"jarkeeper_failures_total{error="connection_refused"} 1"#,
        r#"jarkeeper_cookie_verdicts_total{outcome="refused",reason="secure-from-insecure"} 1"#,
        "jarkeeper_cookies_sent_total 1",
        "jarkeeper_response_seconds_count 2",
    ] {
        assert!(metrics.lines().any(|found| found == line), "{line} is not in {metrics}");
    }
    for name in ["alice", "shop", "sid"] {
        assert_lacks(&metrics, name);
    }
}
