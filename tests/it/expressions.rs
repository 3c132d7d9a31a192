//! Expressions in a login's steps, and the bodies that steps send.

use std::collections::BTreeMap;
use std::time::{SystemTime, UNIX_EPOCH};

use crate::support::{App, Cli, Output, assert_contains, assert_lacks, wait_until};

/// Starts a device whose `/challenge` gives `challenge` as its body. Any POST to `/in` logs in.
fn device(challenge: &str) -> App {
    let challenge = challenge.to_string();
    App::start(move |route, request| match route {
        "GET /challenge" => format!("200 OK\n\n{challenge}"),
        "POST /in" => "200 OK\nSet-Cookie: sid=1".into(),
        _ if request.header("cookie").is_empty() => "401 No".into(),
        _ => format!("200 OK\n\n{}", request.header("cookie")),
    })
}

/// Returns login keys that capture the challenge as `c`, and then send `step` to `/in`.
fn keys(step: &str) -> String {
    format!(
        "[[site.login.step]]\nurl = '/challenge'\ncapture.c = {{ body = true }}\n\
         [[site.login.step]]\nurl = '/in'\n{step}"
    )
}

/// Returns the body that `step` sends after `challenge`.
#[track_caller]
fn body_of(step: &str, challenge: &str) -> String {
    let app = device(challenge);
    let proxy = app.proxy(&keys(step));
    assert_eq!(proxy.get(&app.url("a"), &[]).status(), 200, "{}", proxy.log());
    app.seen("POST /in").remove(0).replacen("POST /in ", "", 1)
}

/// Returns what each of `texts` becomes as a field of a form.
#[track_caller]
fn filled(texts: &[&str], challenge: &str) -> Vec<String> {
    let mut step = String::from("[site.login.step.form]\n");
    for (index, text) in texts.iter().enumerate() {
        step += &format!("f{index:03} = '''{text}'''\n");
    }
    let body = body_of(&step, challenge);
    let fields: BTreeMap<_, _> = url::form_urlencoded::parse(body.as_bytes()).collect();
    fields.into_values().map(Into::into).collect()
}

#[track_caller]
fn assert_filled(cases: &[(&str, &str)], challenge: &str) {
    let texts: Vec<_> = cases.iter().map(|(text, _)| *text).collect();
    let values = filled(&texts, challenge);
    assert_eq!(values.len(), cases.len());
    for ((text, expected), value) in cases.iter().zip(values) {
        assert_eq!(value, *expected, "{text}");
    }
}

/// Runs `jarkeeper login` with these login keys.
fn log_in(app: &App, keys: &str) -> Output {
    let cli = Cli::new();
    cli.write("c", app.rule(keys));
    cli.output(&["login", "--bodies", "--config", "c", &app.url("home")], b"")
}

/// The hashes are those of RFC 1321, FIPS 180, RFC 2202, RFC 4231, RFC 6070 and RFC 7914.
#[test]
fn the_functions_give_the_standards_values() {
    let cases = [
        ("{{ md5(c) }}", "900150983cd24fb0d6963f7d28e17f72"),
        ("{{ c | sha1 }}", "a9993e364706816aba3e25717850c26c9cd0d89d"),
        ("{{ sha256(c)[:16] }}", "ba7816bf8f01cfea"),
        ("{{ sha512(c)[:16].upper() }}", "DDAF35A193617ABA"),
        (
            "{{ hmac('what do ya want for nothing?', 'Jefe', 'md5') }}",
            "750c783e6ab0b503eaa86e310a5db738",
        ),
        ("{{ hmac('Hi There', unhex('0b' * 20), 'sha1')[:16] }}", "b617318655057264"),
        ("{{ hmac('Hi There', unhex('0b' * 20), 'SHA-256')[:16] }}", "b0344c61d8db3853"),
        ("{{ hmac('Hi There', unhex('0b' * 20), 'sha512')[:16] }}", "87aa7cdea5ef619d"),
        (
            "{{ pbkdf2('password', 'salt', 4096, 'sha1') }}",
            "4b007901b765489abead49d926f721d065a429c1",
        ),
        ("{{ pbkdf2('passwd', 'salt', '1', 'sha256', 8) }}", "55ac046e56e3089f"),
        ("{{ hex('é') }}", "c3a9"),
        ("{{ hex(utf16le('é€')) }}", "e900ac20"),
        ("{{ base64(unhex('FBFF')) }}", "+/8="),
        ("{{ base64url(unhex('fbff')) }}", "-_8"),
        ("{{ hex(unbase64('-_8')) }} {{ unbase64('YWJj') }}", "fbff abc"),
        ("{{ hex(xor(unhex('ff00'), unhex('0f0f'))) }}", "f00f"),
        ("{{ hex(bytes(unhex('ff'), c, 1)) }}", "ff61626331"),
        ("{{ random_int(7, 7) }}", "7"),
    ];
    assert_filled(&cases, "abc");
}

#[test]
fn the_time_is_now_and_random_values_differ() {
    let seconds = || SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();
    let start = seconds();
    let random = "{{ random_hex(33) }}";
    let values = filled(&["{{ time() }}", "{{ time_ms() // 1000 }}", random, random], "c");
    for time in &values[..2] {
        assert!((start..=seconds()).contains(&time.parse().unwrap()), "{time}");
    }
    assert_eq!(values[2].len(), 33);
    assert_ne!(values[2], values[3]);
}

#[test]
fn a_named_value_may_loop_and_is_computed_once_for_a_login() {
    let step = r#"body = "{{nonce}} {{nonce}} {{twice}}"
[site.login.value]
nonce = "{{ random_hex(16) }}"
twice = """
{% for letter in c %}
{{ letter * 2 }}{% endfor %}
""""#;
    let body = body_of(step, "abc");
    let words: Vec<_> = body.split(' ').collect();
    assert_eq!(words.len(), 3, "{body}");
    assert_eq!(words[0], words[1], "the nonce is computed once");
    assert_eq!(words[2], "aabbcc");
}

#[test]
fn braces_that_were_text_before_there_were_expressions_still_are() {
    let texts = [
        "{% if x %}a{% endif %}",
        "a{#b#}c",
        "{#",
        "{{",
        "}}{{ }}",
        "{{a b}}",
        "{{a.b}}",
        r#"{{"user":"(x)"}}"#,
        "{{ 1 + 1 }}",
    ];
    assert_eq!(filled(&texts, "c"), texts);
    assert_filled(&[("{%{{user}}%}", "{%ann%}"), ("{#{{ c }}#}", "{#x#}")], "x");
}

#[test]
fn a_captured_name_may_have_a_dash_or_be_a_word_of_jinjas() {
    let step = "form = { a = '{{my-id}}', b = '{{ none }}', c = '{{md5}}' }";
    let app = device("x");
    let captures = "capture.my-id.body = true\ncapture.none.body = true\ncapture.md5.body = true";
    let proxy = app.proxy(&keys(step).replace("capture.c = { body = true }", captures));
    proxy.get(&app.url("a"), &[]);
    assert_eq!(app.seen("POST"), ["POST /in a=x&b=x&c=x"]);
}

#[test]
fn a_capture_a_password_and_a_secret_are_never_evaluated() {
    let data = "{{ md5(user) }} {% for %} ${PATH}";
    assert_filled(&[("{{c}}", data), ("{{ c ~ '' }}", data)], data);

    let app = device("c");
    let cli = Cli::new();
    cli.write("secret", data);
    let step = "body = '{{ password | trim }}|{{ key | trim }}'\n[site.login.value]\nkey = '${file:secret}'";
    cli.write("c", app.rule(&keys(step)).replace("pw&1", "{{ md5(user) }}"));
    cli.ok(&["login", "--config", "c", &app.url("home")]);
    assert_eq!(app.seen("POST"), [format!("POST /in {{{{ md5(user) }}}}|{data}")]);
}

#[test]
fn a_count_from_the_device_cannot_take_all_time_or_memory() {
    for value in [
        "{{ pbkdf2(password, 'salt', c, 'sha256') }}",
        "{{ password * (c | int) }}",
        "{% for a in range(9999) %}{% for b in range(9999) %}{{ c }}{% endfor %}{% endfor %}",
        "{% set s = namespace(t=c) %}{% for a in range(99) %}{% set s.t = s.t ~ s.t %}{% endfor %}",
    ] {
        let app = device("4000000000");
        let step = format!("body = '{{{{v}}}}'\n[site.login.value]\nv = '''{value}'''");
        let login = log_in(&app, &keys(&step));
        assert_eq!(login.status, 1, "{value}");
        assert!(login.printed().contains("in step 2, the expression `"), "{value}: {login:?}");
        assert!(app.seen("POST").is_empty(), "{value}");
    }
}

#[test]
fn what_is_computed_from_the_password_is_masked() {
    let app = device("salt");
    let login = log_in(&app, &keys("form.proof = '{{ hex(password ~ c) }}'"));
    login.assert_status(0);
    assert_eq!(app.seen("POST"), ["POST /in proof=7077263173616c74"]);
    assert_lacks(&login.printed(), "70772631");
}

#[test]
fn what_is_computed_from_the_password_goes_to_no_other_site() {
    let other = device("c");
    let app = device(&other.url("in").replace("www.shop.test", "other.test"));
    let step = "form.proof = '{{proof}}'\n[site.login.value]\nproof = '{{ md5(password) }}'";
    let login = log_in(&app, &keys(step).replace("url = '/in'", "url = '{{c}}'"));
    login.assert_status(1);
    assert_contains(&login.printed(), "other.test");
    assert!(other.seen("").is_empty());
}

#[test]
fn check_names_the_line_of_a_bad_expression() {
    let app = device("c");
    let cli = Cli::new();
    for (step, words) in [
        ("form.a = '{{ md5(password }}'", "unexpected"),
        ("form.a = '{{ md5(pasword)[:8] }}'", "pasword"),
        ("form.a = '{{ md5(pasword) }}'", "pasword"),
        ("form.a = '{{ password | md6 }}'", "there is no function `md6`"),
        ("form.a = '{{ md6(password) }}'", "md6"),
        ("body = '{{ user'", "it has no }}"),
        ("body = '{{ md5(\"${KEY}\") }}'", "cannot stand inside"),
    ] {
        let rule = app.rule(&keys(step));
        cli.write("c", &rule);
        let error = cli.fails(&["check", "--config", "c"]);
        assert!(error.contains(&format!("line {}", rule.lines().count())), "{step}: {error}");
        assert!(error.contains(words), "{step}: {error}");
    }
}

#[test]
fn a_value_is_escaped_as_its_body_requires() {
    let form_type = "headers.Content-Type = 'application/x-www-form-urlencoded'";
    for (step, expected) in [
        ("body = '<a b=\"{{c}}\"/>'", "<a b=\"&lt;&quot;&amp;\\\"/>"),
        ("body = '{\"a\":\"{{c}}\"}'", r#"{"a":"<\"&\\"}"#),
        ("body = '[{{ c | tojson }}]'", r#"["\u003c\"\u0026\\"]"#),
        ("body = '<a>{{ c | safe }}</a>'", "<a><\"&\\</a>"),
        ("body = 'a={{c}}'", "a=<\"&\\"),
        (&format!("body = 'a={{{{c}}}}'\n{form_type}"), "a=%3C%22%26%5C"),
    ] {
        assert_eq!(body_of(step, "<\"&\\"), expected, "{step}");
    }
}

#[test]
fn an_expression_that_is_a_whole_json_string_keeps_its_type() {
    let step =
        "json = { a = '{{ none }}', b = '{{ c | int }}', c = '{{c}}', d = '{{ (c == \"7\") }}' }";
    assert_eq!(body_of(step, "7"), r#"{"a":null,"b":7,"c":"7","d":true}"#);
}

#[test]
fn a_step_may_send_multipart() {
    let body = body_of("multipart = { key = '{{password}}' }", "c");
    let boundary = body.lines().next().unwrap();
    let part = "Content-Disposition: form-data; name=\"key\"\r\n\r\npw&1";
    assert_eq!(body, format!("{boundary}\r\n{part}\r\n{boundary}--"));
}

#[test]
fn a_step_may_set_a_cookie_from_what_it_read_in_xml() {
    let app = device("<r xmlns='x'><id>no</id><s k='2'><id>a&amp;b</id></s></r>");
    let proxy = app.proxy(
        "[[site.login.step]]\nurl = '/challenge'\ncapture.id.xml = 's/id'\n\
         capture.k = { xml = 's', attribute = 'k' }\nset_cookie.uid = '{{id}}-{{k}}'",
    );
    assert_eq!(proxy.get(&app.url("a"), &[]).body, "uid=a&b-2");
}

#[test]
fn an_error_names_the_step_what_was_expected_and_what_came() {
    let app = device(r#"{"result": "locked", "wait": 3}"#);
    for (key, words) in [
        ("success = { json = 'result', is = 'ok' }", ["\"ok\"", "\"locked\""]),
        ("capture.id.json = 'data.id'", ["data.id", "[\"result\", \"wait\"]"]),
    ] {
        let steps = format!("[[site.login.step]]\nurl = '/challenge'\n{key}");
        let printed = log_in(&app, &steps).printed();
        let error = printed.lines().find(|line| line.contains("in step 1")).unwrap_or_default();
        for word in words {
            assert!(error.contains(word), "{word} is not in the error: {printed}");
        }
    }
}

#[test]
fn a_device_with_no_free_seat_does_not_count_against_the_password() {
    let app = App::start(|route, _| match route {
        "POST /in" => "200 OK\n\nfull".into(),
        _ => "401 No".into(),
    });
    let step = "[[site.login.step]]\nurl = '/in'\nform.p = '{{password}}'\nbusy.text = 'full'";
    let proxy = app.proxy(&format!("backoff = '10ms'\n{step}"));
    // Refused passwords would have made the pause an hour long by the twelfth.
    wait_until("twelve logins", || {
        proxy.get(&app.url("a"), &[]);
        app.seen("POST").len() >= 12
    });
}
