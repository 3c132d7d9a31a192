use std::path::Path;

use http::{HeaderMap, HeaderName, StatusCode};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::opaque::{is_opaque, is_separator};
use super::*;
use crate::cookie::Timestamp;
use crate::formats::{Recorded, RecordedRequest, RecordedResponse, read_recording};

const PASSWORD: &str = "correct-horse-42";
const TOKEN: &str = "6f1c2e0b9a7d4c58";
const OTHER_TOKEN: &str = "0a9b8c7d6e5f4a3b";
const NOW: i64 = 1_798_171_200_000;

fn credentials(user: &str, password: &str) -> TypedCredentials {
    TypedCredentials {
        user: Some(user.into()),
        password: Some(password.into()),
        has_totp: true,
        ..TypedCredentials::default()
    }
}

/// Builds a recorded request and its response. Each message is its first line, its headers, an
/// empty line and its body. `TOKEN`, `OTHER` and `PASSWORD` stand for those values.
fn exchange(request: &str, response: &str) -> Recorded {
    let Message { first_line, headers, body } = parse_message(request);
    let (method, target) = first_line.split_once(' ').unwrap();
    let url = url::Url::parse("http://a.test/").unwrap().join(target).unwrap();
    let time = Timestamp::from_unix_millis(NOW);
    let request = RecordedRequest { time, method: method.parse().unwrap(), url, headers, body };

    let Message { first_line, headers, body } = parse_message(response);
    let response = RecordedResponse { status: first_line.parse().unwrap(), headers, body };
    Recorded { request, response }
}

struct Message {
    first_line: String,
    headers: HeaderMap,
    body: bytes::Bytes,
}

fn parse_message(text: &str) -> Message {
    let text =
        text.replace("TOKEN", TOKEN).replace("OTHER", OTHER_TOKEN).replace("PASSWORD", PASSWORD);
    let (head, body) = text.split_once("\n\n").unwrap_or((&text, ""));
    let mut lines = head.lines();
    let first_line = lines.next().unwrap().to_owned();
    let mut headers = HeaderMap::new();
    for line in lines {
        let (name, value) = line.split_once(": ").unwrap();
        headers.append(name.parse::<HeaderName>().unwrap(), value.parse().unwrap());
    }
    Message { first_line, headers, body: body.to_owned().into() }
}

fn findings_as(credentials: &TypedCredentials, exchanges: &[(&str, &str)]) -> Findings {
    let recording: Vec<_> =
        exchanges.iter().map(|(request, response)| exchange(request, response)).collect();
    learn(&recording, Recorder::OurBrowser, &"http://a.test/".parse().unwrap(), credentials)
}

/// Returns the text of the learnt recipe, or else why there is none. Asserts that a recipe is valid
/// and holds no secret.
fn learnt_as(credentials: &TypedCredentials, exchanges: &[(&str, &str)]) -> String {
    let text = match findings_as(credentials, exchanges).with_steps {
        Ok(recipe) => recipe.to_toml(),
        Err(untraced) => return untraced.to_string(),
    };
    assert!(crate::config::build_any_recipe(&text), "{text}");
    for secret in [TOKEN, OTHER_TOKEN, PASSWORD] {
        assert!(!text.contains(secret), "{text}");
    }
    text
}

fn learnt(exchanges: &[(&str, &str)]) -> String {
    learnt_as(&credentials("alice", PASSWORD), exchanges)
}

#[track_caller]
fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "{part} is not in:\n{text}");
}

/// Each recording is of a real application, and the recipe beside it has logged in to that.
#[test]
fn real_recordings_give_their_recipes_and_nothing_of_their_sessions() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/recordings");
    let mut count = 0;
    for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        if path.extension().is_none_or(|extension| extension != "har") {
            continue;
        }
        let har = std::fs::read_to_string(&path).unwrap();
        let recording = read_recording(&har).unwrap();
        let user = if har.contains("example.com") { "alice@example.com" } else { "alice" };
        let page = &recording[0].request.url;
        let findings = learn(&recording, Recorder::File, page, &credentials(user, PASSWORD));
        let text = findings.with_steps.unwrap().with_check(&findings.candidates[0], None).to_toml();
        if std::env::var_os("UPDATE_RECIPES").is_some() {
            std::fs::write(path.with_extension("toml"), &text).unwrap();
        }
        assert_eq!(text, std::fs::read_to_string(path.with_extension("toml")).unwrap(), "{path:?}");
        assert_eq!(text.split(is_separator).find(|word| is_opaque(word)), None, "{path:?}");
        count += 1;
    }
    assert!(count >= 7);
}

#[test]
fn the_password_is_found_as_typed_or_plainly_encoded() {
    for (request, expected) in [
        ("POST /in\n\n{\"p\": \"PASSWORD\"}", r#"p = "{{password}}""#),
        ("GET /in?p=PASSWORD", "/in?p={{password}}"),
        ("POST /in\n\n[\"Y29ycmVjdC1ob3JzZS00Mg==\"]", "{{ base64(password) }}"),
        ("POST /in\n\n[\"636f72726563742d686f7273652d3432\"]", "{{ hex(password) }}"),
        (
            "GET /in\nAuthorization: Basic YWxpY2U6Y29ycmVjdC1ob3JzZS00Mg==",
            "Basic {{ base64(user ~ ':' ~ password) }}",
        ),
        ("POST /in\n\n<u>alice</u><p>PASSWORD</p>", "<u>{{user}}</u><p>{{password}}</p>"),
        (
            "POST /in\n\n{\"query\": \"login(p: \\\"PASSWORD\\\")\"}",
            r#"login(p: \"{{ (password | tojson)[1:-1] }}\")"#,
        ),
    ] {
        assert_has(&learnt(&[(request, "200")]), expected);
    }
}

#[test]
fn a_name_that_is_the_password_too_goes_by_its_field() {
    let admin = credentials("admin", "admin");
    let page = ("GET /admin/\nAccept: text/html", "200");
    for (body, expected) in [
        (
            r#"{"password": "admin", "user": "admin"}"#,
            r#"password = "{{password}}", user = "{{user}}""#,
        ),
        (r#"["admin", "admin"]"#, r#"["{{user}}", "{{password}}"]"#),
    ] {
        let text = learnt_as(&admin, &[page, (&format!("POST /admin/in\n\n{body}"), "200")]);
        assert_has(&text, expected);
        assert_has(&text, r#"url = "/admin/in""#);
    }
}

#[test]
fn a_value_is_followed_back_to_the_response_that_held_it() {
    for (response, expected) in [
        ("200\n\n{\"a\": [{\"b.c\": \"TOKEN\"}]}", r#"json = "a.0[\"b.c\"]""#),
        ("200\nX-Next: TOKEN", r#"header = "x-next""#),
        ("200\nSet-Cookie: pre=TOKEN; Path=/", r#"cookie = "pre""#),
        ("200\n\n TOKEN\n", "body = true"),
        ("200\nContent-Type: text/html\n\n<input value=TOKEN name=t>", "input[name='t']"),
        ("200\n\nvar version = 'x', seed = 'TOKEN';", r#"pattern = "seed = '([^'\\s]+)""#),
        ("302\nLocation: /next?a=1&flow=TOKEN", r#"pattern = "flow=([^&\\s]+)""#),
    ] {
        let text = learnt(&[("GET /first", response), ("POST /in/TOKEN\n\n[\"PASSWORD\"]", "200")]);
        assert_has(&text, expected);
        assert_has(&text, r#"url = "/first""#);
    }
}

#[test]
fn what_the_page_makes_up_is_made_up_again() {
    for (field, expected) in [
        (r#""at": 1798171201000"#, "{{ time_ms() | int }}"),
        (r#""at": "1798171201""#, "{{ time() }}"),
        (r#""state": "TOKEN""#, r#"value.state = "{{ random_hex(16) }}""#),
        (r#""device": "3b241101-e2bb-4255-8caf-4136c566a962""#, "{{ random_hex(8) }}-"),
        (r#""code_challenge": "TOKEN""#, "sha256(code_verifier)"),
    ] {
        assert_has(
            &learnt(&[(&format!("POST /in\n\n{{\"p\": \"PASSWORD\", {field}}}"), "200")]),
            expected,
        );
    }
}

#[test]
fn a_value_with_no_source_is_named_and_gives_no_steps() {
    for (body, expected) in [
        (
            r#"{"p": "PASSWORD", "sig": "TOKEN"}"#,
            "the field `sig` of POST http://a.test/in could not",
        ),
        (r#"{"p": "PASSWORD", "to": "/a?b=TOKEN"}"#, "the field `to`"),
        (r#"{"u": "alice", "password": "TOKEN"}"#, "the field `password`"),
        (r#"{"u": "alice", "password": "other"}"#, "has another password"),
        (r#"{"p": "PASSWORD", "TOKEN": "1"}"#, "the name of a field"),
    ] {
        assert_has(&learnt(&[(&format!("POST /in\n\n{body}"), "200")]), expected);
    }
    let login = ("POST /in\n\n[\"PASSWORD\"]", "200\nContent-Type: application/json");
    let text = learnt(&[login, ("GET /me\nAuthorization: Bearer TOKEN", "200")]);
    assert_has(&text, "lacks the body of the response to POST http://a.test/in");
}

#[test]
fn a_site_cannot_write_a_template_or_name_a_secret() {
    for (value, expected) in [
        ("${HOME}", r#""$${HOME}""#),
        ("{{password}}", "could not be traced"),
        ("\\n[[step]]\\u001b", r#""\u000a[[step]]\u001b""#),
    ] {
        let request = format!("POST /in\n\n[\"PASSWORD\", \"{value}\"]");
        assert_has(&learnt(&[(&request, "200")]), expected);
    }
}

#[test]
fn the_session_may_travel_in_a_header_a_query_or_a_cookie_that_the_script_sets() {
    let login =
        ("POST /in\n\n[\"PASSWORD\"]", "200\n\n{\"key\": \"TOKEN\", \"refresh\": \"OTHER\"}");
    for (call, expected) in [
        ("GET /me\nX-Auth: TOKEN", r#"token.key = { to = { header = "X-Auth" } }"#),
        (
            "GET /me\nAuthorization: App id=\"web\", key=\"TOKEN\"",
            r#"value = "App id=\"web\", key=\"{{key}}\"""#,
        ),
        ("GET /me?sid=TOKEN", r#"to = { query = "sid" }"#),
        ("GET /me\nCookie: s=TOKEN", r#"set_cookie = { s = "{{key}}" }"#),
        ("GET http://api.a.test/me\nX-Auth: TOKEN", r#"origin = "http://api.a.test""#),
    ] {
        assert_has(&learnt(&[login, (call, "200")]), expected);
    }
}

#[test]
fn a_refresh_token_or_a_requests_id_is_put_into_no_request() {
    let text = learnt(&[
        ("POST /in\n\n[\"PASSWORD\"]", "200\nSet-Cookie: s=TOKEN\n\n{\"refresh\": \"OTHER\"}"),
        ("POST /renew\n\n{\"refresh_token\": \"OTHER\"}", "200"),
        ("GET /me\nX-Request-Id: 1a2b3c4d5e6f", "200"),
    ]);
    assert!(!text.contains("token."), "{text}");
}

#[test]
fn the_applications_own_writes_become_no_steps() {
    let text = learnt(&[
        ("POST /in\n\n[\"PASSWORD\"]", "200\nSet-Cookie: s=TOKEN"),
        ("POST /orders\nCookie: s=TOKEN\n\n{\"by\": \"alice\"}", "200\nSet-Cookie: last=OTHER"),
    ]);
    assert_eq!(text.matches("[[step]]").count(), 1, "{text}");
}

#[test]
fn a_check_is_no_logout_no_error_page_and_holds_nothing_of_the_session() {
    let findings = findings_as(
        &credentials("alice", PASSWORD),
        &[
            ("POST /in\n\n[\"PASSWORD\"]", "200\nSet-Cookie: s=TOKEN\n\n[\"OTHER\"]"),
            ("GET /failed\nAccept: text/html", "200\n\nWrong password"),
            ("GET /items/OTHER", "200"),
            ("GET /users/alice", "200"),
            ("GET /list?_=1798171200001", "200"),
            ("GET /api/me", "200"),
            ("GET /logout", "200"),
        ],
    );
    let urls: Vec<_> = findings
        .candidates
        .iter()
        .map(|candidate| candidate.table["url"].as_str().unwrap())
        .collect();
    assert_eq!(urls[..3], ["/api/me", "/list", "/"]);
}

#[test]
fn a_check_takes_a_difference_that_the_session_has_made() {
    for (member, stranger, expected) in [
        ((200, ""), (401, ""), Some(r#"{"status":200}"#)),
        ((200, r#"{"code":0}"#), (200, r#"{"code":401}"#), Some(r#"{"is":"0","json":"code"}"#)),
        ((200, r#"{"user":{"id":"7"}}"#), (200, r#"{"user":null}"#), Some(r#"{"json":"user.id"}"#)),
        ((200, "<p>Signed in as alice"), (200, "<p>Hello"), Some(r#"{"text":"igned in as "}"#)),
        ((200, r#"{"time":"1"}"#), (200, r#"{"time":"2"}"#), None),
        ((200, "Posted by alice"), (200, "Posted by alice"), None),
        ((200, ""), (429, ""), None),
        ((403, ""), (401, ""), None),
    ] {
        let found =
            contrast(&probed(member.0, member.1), &probed(stranger.0, stranger.1), Some("alice"));
        let success = found.map(|contrast| contrast.success.unwrap().to_string());
        assert_eq!(success.as_deref(), expected, "{member:?}");
    }
}

#[test]
fn only_a_token_that_the_password_earned_and_a_call_used_shows_a_session() {
    let page = ("GET /\nAccept: text/html", "200\n\nguest = 'OTHER'");
    for (response, call, expected) in [
        ("200\n\n{\"token\": \"TOKEN\"}", "GET /me\nAuthorization: Bearer TOKEN", true),
        ("200\n\n{\"token\": \"TOKEN\"}", "GET /me", false),
        ("200\nSet-Cookie: s=TOKEN", "GET /me\nCookie: s=TOKEN", false),
        ("200\n\n{\"token\": \"TOKEN\"}", "GET /me\nX-Csrf-Token: TOKEN", false),
        ("200", "GET /me\nAuthorization: Bearer OTHER", false),
    ] {
        let exchanges = [page, ("POST /in\n\n[\"PASSWORD\"]", response), (call, "200")];
        let findings = findings_as(&credentials("alice", PASSWORD), &exchanges);
        assert_eq!(findings.has_earned_token, expected, "{response} {call}");
    }
}

#[test]
fn a_cookie_is_no_steps_success() {
    let text = learnt(&[("POST /in\n\n[\"PASSWORD\"]", "200\nSet-Cookie: s=TOKEN")]);
    assert!(!text.contains("success"), "{text}");
}

fn probed(status: u16, body: &'static str) -> Probed {
    let status = StatusCode::from_u16(status).unwrap();
    Probed { status, body: body.into(), has_login_form: false }
}

#[test]
fn a_check_must_tell_a_session_from_a_guest_too() {
    let (member, stranger) = (probed(200, r#"{"user":"alice"}"#), probed(403, ""));
    for (was_open, guest, expected) in [
        (false, probed(401, ""), Some(r#"{"status":200}"#)),
        (false, probed(200, r#"{"user":"alice"}"#), None),
        (true, probed(200, r#"{"user":null}"#), Some(r#"{"json":"user"}"#)),
        (true, probed(403, ""), None),
    ] {
        let candidate = Candidate { table: serde_json::Value::Null, was_open };
        let found = contrast_with_guest(&candidate, &member, &stranger, &guest, None);
        let success = found.map(|contrast| contrast.success.unwrap().to_string());
        assert_eq!(success.as_deref(), expected, "{was_open} {}", guest.status);
    }
}

#[test]
fn a_guest_makes_the_gets_that_set_cookies_before_the_password() {
    let findings = findings_as(
        &credentials("alice", PASSWORD),
        &[
            ("GET /hello", "200\nSet-Cookie: guest=OTHER"),
            ("POST /count", "200\nSet-Cookie: seen=1"),
            ("POST /in\n\n[\"PASSWORD\"]", "200"),
            ("GET /later", "200\nSet-Cookie: s=TOKEN"),
        ],
    );
    let urls: Vec<_> =
        findings.guest_requests.iter().map(|request| &request.table["url"]).collect();
    assert_eq!(urls, ["/", "/hello"]);
}

#[test]
fn a_strangers_400_replays_a_write_only_if_its_message_is_about_the_session() {
    let login = [("POST /in\n\n[\"PASSWORD\"]", "200")];
    let findings = findings_as(&credentials("alice", PASSWORD), &login);
    for (body, expected) in [
        (
            r#"{"message":"missing jwt"}"#,
            r#"{ is = "missing jwt", json = "message", status = 400 }"#,
        ),
        ("Missing JWT\n", r#"{ body = true, is = "Missing JWT", status = 400 }"#),
        (r#"{"message":"Bad Request"}"#, r#"{ method = "GET", status = 400 }"#),
        (r#"{"message":"jwt ${HOME}"}"#, r#"{ method = "GET", status = 400 }"#),
    ] {
        let found = contrast(&probed(200, ""), &probed(400, body), None);
        let recipe = findings.with_steps.as_ref().unwrap();
        let text = recipe.with_check(&findings.candidates[0], found.as_ref()).to_toml();
        assert_has(&text, expected);
        assert!(crate::config::build_any_recipe(&text), "{text}");
    }
}

#[test]
fn a_stale_token_is_known_by_a_phrase_and_never_by_markup() {
    let pattern = regex_lite::Regex::new(findings::STALE_TOKEN).unwrap();
    for (body, expected) in [
        (r#"{"error": "CSRF validation failed"}"#, true),
        (r#"{"errormsg": "The CSRF session token is missing."}"#, true),
        ("Invalid authenticity token", true),
        (r#"<meta name="csrf-token" content="a">1 row is invalid"#, false),
        (r#"<script>errors = ["Invalid CSRF token"]</script>"#, false),
        (r#"{"csrf": "a", "error": "1 row is invalid"}"#, false),
    ] {
        assert_eq!(pattern.is_match(body), expected, "{body}");
    }
}

#[test]
fn a_write_that_echoes_an_id_is_no_exchange_of_a_ticket() {
    let login = ("POST /in\n\n[\"PASSWORD\"]", "200\nSet-Cookie: s=TOKEN\n\n{\"id\": \"OTHER\"}");
    let read = ("GET /me\nCookie: s=TOKEN", "200");
    let sets_cookie = "201\nSet-Cookie: last=1a2b3c4d5e6f";
    let draft = ("POST /drafts\nCookie: s=TOKEN\n\n{\"owner\": \"OTHER\"}", sets_cookie);
    let coupon = ("POST /coupons\nCookie: s=TOKEN\n\n{\"code\": \"OTHER\"}", sets_cookie);
    let exchange = ("POST /redeem\n\n{\"ticket\": \"OTHER\"}", sets_cookie);
    for (exchanges, steps) in [
        (&[login, draft][..], 1),
        (&[login, read, draft], 1),
        (&[login, read, coupon], 1),
        (&[login, exchange], 2),
    ] {
        let text = learnt(exchanges);
        assert_eq!(text.matches("[[step]]").count(), steps, "{text}");
    }
}

#[test]
fn a_token_that_only_a_write_gives_leaves_the_login_to_the_browser() {
    let text = learnt(&[
        ("POST /in\n\n[\"PASSWORD\"]", "200\nSet-Cookie: s=TOKEN"),
        ("POST /drafts\nCookie: s=TOKEN\n\n{}", "201\nX-Next: OTHER"),
        ("GET /me\nCookie: s=TOKEN\nX-Token: OTHER", "200"),
    ]);
    assert_has(&text, "POST http://a.test/drafts, which may be a write");
}

#[test]
fn a_password_that_is_joined_or_percent_encoded_becomes_a_template() {
    for (password, header, expected) in [
        ("hunter22", "alice:hunter22", "{{user}}:{{password}}"),
        ("a horse@home", "a%20horse%40home", "{{ password | urlencode }}"),
    ] {
        let request = format!("GET /in\nX-Login: {header}");
        assert_has(&learnt_as(&credentials("alice", password), &[(&request, "200")]), expected);
    }
}

#[test]
fn a_password_in_a_header_of_its_own_goes_with_the_name_in_another() {
    let call = ("GET /me\nX-User: alice\nX-Word: PASSWORD", "200");
    let text = learnt(&[call, call]);
    assert_has(&text, r#"{ to = { header = "X-User" }, value = "{{user}}" }"#);
    assert_has(&text, r#"{ to = { header = "X-Word" }, value = "{{password}}" }"#);
}

#[test]
fn a_write_that_has_a_short_password_by_chance_is_no_step() {
    let text = learnt_as(
        &credentials("alice", "editor"),
        &[
            ("POST /in\n\n{\"password\": \"editor\"}", "200\nSet-Cookie: s=TOKEN"),
            ("POST /invitations\nCookie: s=TOKEN\n\n{\"role\": \"editor\"}", "201"),
        ],
    );
    assert_eq!(text.matches("[[step]]").count(), 1, "{text}");
}

#[test]
fn a_password_that_the_tracer_misses_is_kept_nowhere() {
    let findings = findings_as(
        &credentials("alice", "hunter22"),
        &[
            ("GET /weak-passwords", "200\n\nhunter22"),
            ("POST /in\n\n{\"password\": \"hunter22\", \"again\": \"my-hunter%32%32\"}", "200"),
            ("GET /me/hunter22", "200"),
        ],
    );
    assert_eq!(findings.with_steps, Err(Untraced::PasswordInText));
    assert!(
        findings.candidates.iter().all(|candidate| !candidate.table.to_string().contains("hunter"))
    );
}

#[test]
fn a_password_that_is_a_word_of_the_address_stays_text_there() {
    let text = learnt_as(
        &credentials("alice", "warehouse"),
        &[
            ("GET /\nAccept: text/html", "302\nLocation: /warehouse/"),
            ("GET /warehouse/\nAccept: text/html", "200"),
            ("POST /warehouse/in\n\n{\"p\": \"warehouse\"}", "200"),
        ],
    );
    assert_has(&text, "url = \"/warehouse/in\"\njson = { p = \"{{password}}\" }");
    assert_eq!(text.matches("[[step]]").count(), 1, "{text}");
}

#[test]
fn writes_get_their_token_though_the_page_made_none() {
    let text = learnt(&[("POST /in\n\n[\"PASSWORD\"]", "200\nSet-Cookie: csrftoken=OTHER")]);
    assert_has(&text, r#"to = { header = "X-Csrftoken" }"#);

    let mut findings = findings_as(
        &credentials("alice", PASSWORD),
        &[
            ("GET /", "200\nContent-Type: text/html\n\n<meta name=csrf content=TOKEN>"),
            ("POST /in\nX-Csrf-Token: TOKEN\n\n[\"PASSWORD\"]", "200"),
        ],
    );
    findings.adopt_page_token();
    let text = findings.with_steps.unwrap().to_toml();
    assert_has(&text, r#"token.page_token = { url = "/", from = { html = "#);
    assert!(crate::config::build_any_recipe(&text), "{text}");
}

#[test]
fn another_host_whose_calls_carry_the_cookie_is_one_of_the_rules() {
    let findings = findings_as(
        &credentials("alice", PASSWORD),
        &[
            ("POST http://api.a.test/in\n\n[\"PASSWORD\"]", "200\nSet-Cookie: s=TOKEN"),
            ("GET http://api.a.test/me\nCookie: s=TOKEN", "200"),
            ("GET http://cdn.a.test/words", "200"),
        ],
    );
    let origins = findings.with_steps.unwrap().other_origins();
    assert_eq!(origins, ["http://api.a.test".parse::<url::Url>().unwrap()]);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(22), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn any_value_gives_a_valid_recipe_or_none(
        pieces in prop::collection::vec(
            prop::sample::select(&["TOKEN", "OTHER", "PASSWORD", "alice", "{", "}", "$", "%", "\"", "\\", "/", "=", " ", "é", "9223372036854775807"][..]),
            0..6,
        ),
    ) {
        let value = serde_json::Value::from(pieces.concat());
        let login = format!("POST /in\n\n{{\"password\": \"PASSWORD\", \"id\": {value}}}");
        learnt(&[("GET /first", "200\n\nseed = 'TOKEN'"), (&login, "200")]);
    }
}
