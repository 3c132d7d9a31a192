//! Listeners that stand for one origin.

use std::net::SocketAddr;

use crate::support::{Cli, Jarkeeper, Message, Origin, Wire};

const SECRET: &str = "0123456789abcdef";

fn start(url: &str, keys: &str) -> (Jarkeeper, SocketAddr) {
    let proxy = Jarkeeper::with_settings(&format!(
        "[[reverse]]\nlisten = '127.0.0.1:0'\nurl = '{url}'\n{keys}"
    ));
    let address = proxy.listener("reverse");
    (proxy, address)
}

fn get(address: SocketAddr, target: &str, headers: &[&str]) -> Message {
    Wire::connect(address).request(&format!("GET {target} HTTP/1.1"), headers)
}

#[test]
fn a_plain_device_keeps_secure_cookies_and_its_own_pages_are_same_site() {
    let origin = Origin::https(Origin::echo);
    let proxy = Jarkeeper::start(&["--reverse", &format!("127.0.0.1:0={}", origin.url())]);
    let at = proxy.listener("reverse");
    let answer = Wire::connect(at)
        .request("GET / HTTP/1.0", &["X-Set: __Host-a=1; Secure; Path=/; SameSite=Strict"]);
    assert_eq!(
        (answer.header("set-cookie"), answer.echo().header("host")),
        ("".into(), origin.authority())
    );

    let own = [
        format!("Host: {at}"),
        format!("Origin: http://{at}"),
        format!("Referer: http://{at}/a?b"),
    ];
    let seen = get(at, "/x/../y?q=%2f", &own.each_ref().map(String::as_str)).echo();
    assert!(seen.head.starts_with("GET /x/../y?q=%2f HTTP/1.1"));
    assert_eq!(seen.header("cookie"), "__Host-a=1");
    assert_eq!(
        [seen.header("origin") + "/", seen.header("referer")],
        [origin.url(), origin.url() + "a?b"]
    );
    get(at, "/", &["X-Set: lax=1; SameSite=Lax"]);
    assert_eq!(get(at, "/", &["Referer: https://other.test/"]).echo().header("cookie"), "");
    assert_eq!(proxy.cookies(&origin.url(), &[]), "__Host-a=1; lax=1");
}

#[test]
fn a_page_elsewhere_cannot_borrow_the_jar_unless_it_is_let() {
    let origin = Origin::http(Origin::echo);
    let (_strict, strict) = start(&origin.url(), "");
    let (_open, open) =
        start(&origin.url(), "hosts = '*.lan'\nallow_origins = ['https://App.test/']");
    for (headers, expected) in [
        (
            &["Host: localhost:9", "Origin: http://localhost:9", "Sec-Fetch-Site: same-origin"][..],
            [200, 200],
        ),
        (&["Sec-Fetch-Site: none"], [200, 200]),
        (&["Host: rebound.test"], [421, 421]),
        (&["Host: keeper.lan"], [421, 200]),
        (&["Host: localhost:9", "Origin: http://localhost:3000"], [403, 403]),
        (&["Origin: null"], [403, 403]),
        (&["Sec-Fetch-Site: cross-site"], [403, 403]),
        (&["Sec-Fetch-Site: same-site"], [403, 403]),
        (&["Origin: https://app.test", "Sec-Fetch-Site: cross-site"], [403, 200]),
    ] {
        assert_eq!(
            [strict, open].map(|at| get(at, "/", headers).status()),
            expected,
            "{headers:?}"
        );
    }
    get(open, "/", &["X-Set: a=1; SameSite=Strict"]);
    assert_eq!(get(open, "/", &["Origin: https://app.test"]).echo().header("cookie"), "a=1");
    get(strict, "http://other.test/", &[]).assert_failure(421, "http_request_error", "`hosts`");
    assert_eq!(Wire::connect(strict).request("CONNECT localhost:80 HTTP/1.1", &[]).status(), 400);
}

#[test]
fn a_secret_prefix_is_needed_and_reaches_neither_the_origin_nor_the_log() {
    let origin = Origin::http(Origin::echo);
    let (proxy, at) =
        start(&format!("{}v1/", origin.url()), &format!("secret_prefix = '{SECRET}'"));
    for target in
        ["/", &format!("/{SECRET}x"), &format!("/{}", &SECRET[1..]), &format!("/x/{SECRET}/")]
    {
        get(at, target, &[]).assert_failure(404, "http_request_denied", "secret prefix");
    }
    for (target, mapped) in [("", "/v1/"), ("?q", "/v1/?q"), ("/a/b", "/v1/a/b")] {
        let seen = get(
            at,
            &format!("/{SECRET}{target}"),
            &[&format!("Referer: http://localhost/{SECRET}/page")],
        )
        .echo();
        assert!(
            seen.head.starts_with(&format!("GET {mapped} ")) && !seen.head.contains(SECRET),
            "{seen:?}"
        );
        assert_eq!(seen.header("referer"), origin.url() + "v1/page");
    }
    assert!(!proxy.log().contains(SECRET));
}

#[test]
fn a_location_leads_back_to_the_listener() {
    let origin = Origin::http(|wire, _| {
        loop {
            let to = wire.message()?.header("x-to");
            wire.send(format!("HTTP/1.1 302 Found\r\nLocation: {to}\r\nContent-Length: 0\r\n\r\n"));
        }
    });
    let theirs = origin.url();
    let ours = format!("http://localhost:9/{SECRET}");
    let (_plain, plain) = start(&theirs, "");
    let (_deep, deep) = start(&format!("{theirs}v1"), &format!("secret_prefix = '{SECRET}'"));
    for (to, expected) in [
        (
            format!("{theirs}v1/a?b#c"),
            ["http://localhost:9/v1/a?b#c".into(), format!("{ours}/a?b#c")],
        ),
        ("next".into(), ["next".into(), format!("{ours}/dir/next")]),
        ("/v10".into(), ["/v10".into(), format!("{theirs}v10")]),
        ("https://sso.test/v1/".into(), [(); 2].map(|()| "https://sso.test/v1/".into())),
    ] {
        let location = |at| {
            get(at, &format!("/{SECRET}/dir/x"), &["Host: localhost:9", &format!("X-To: {to}")])
                .header("location")
        };
        assert_eq!([plain, deep].map(location), expected);
    }
}

#[test]
fn tls_is_under_our_own_names_alone() {
    let origin = Origin::http(Origin::echo);
    let (proxy, at) = start(&origin.url(), "tls = true\nhosts = ['keeper.lan']");
    for (name, works) in
        [("127.0.0.1", true), ("localhost", true), ("keeper.lan", true), ("bank.test", false)]
    {
        let mut wire = Wire::connect(at).into_tls(name, &proxy.ca(), &[]);
        wire.send_head(
            "GET / HTTP/1.1",
            &[&format!("Host: {name}"), &format!("Origin: https://{name}")],
        );
        assert_eq!(wire.message().is_ok_and(|answer| answer.status() == 200), works, "{name}");
    }
}

#[test]
fn the_jar_is_the_listeners_else_the_addresss_else_the_default() {
    let origin = Origin::http(Origin::echo);
    for (flags, keys, expected) in [
        (&[][..], "", ["bob", "default"]),
        (&["--users", "users"], "", ["default", "default/bob"]),
        (&["--jar-by", "ip"], "", ["127.0.0.1", "127.0.0.1/bob"]),
        (&["--jar-by", "ip"], "jar = 'rig'", ["rig", "rig/bob"]),
    ] {
        let cli = Cli::new();
        std::fs::write(cli.path("users"), format!("bob:{}", bcrypt::hash("x", 4).unwrap()))
            .unwrap();
        std::fs::write(
            cli.path("c"),
            format!("[[reverse]]\nlisten = '127.0.0.1:0'\nurl = '{}'\n{keys}", origin.url()),
        )
        .unwrap();
        let proxy = Jarkeeper::start_in(cli.0.clone(), &[flags, &["--config", "c"]].concat());
        get(proxy.listener("reverse"), "/", &["X-Set: a=1", &Jarkeeper::login("bob:x")]);
        get(proxy.listener("reverse"), "/", &["X-Set: a=1", "X-Cookie-Jar: bob"]);
        let jars = cli.json(&["jars"]);
        assert_eq!(
            jars.as_array().unwrap().iter().map(|jar| &jar["name"]).collect::<Vec<_>>(),
            expected
        );
        let exposed = ["check", "--users", "users", "--reverse", "0.0.0.0:0=http://a.test"];
        assert!(cli.fails(&exposed).contains("with --allow CIDR"));
    }
}

#[test]
fn a_connection_that_was_not_redirected_is_closed() {
    let proxy = Jarkeeper::start(&["--transparent", "127.0.0.1:0"]);
    let mut wire = Wire::connect(proxy.listener("transparent"));
    wire.send_head("GET / HTTP/1.1", &["Host: www.shop.test"]);
    assert!(wire.line().is_err());
    proxy.logged("came straight to the transparent listener");
}

#[test]
fn urls_in_other_headers_are_mapped_both_ways() {
    let origin = Origin::http(|wire, _| {
        let to = wire.message()?.header("destination");
        let links = [format!("Link: <{to}>; rel=next"), format!("Refresh: 1; url={to}")];
        let seen = format!("X-Seen: ({to})");
        wire.send_head("HTTP/1.1 204 No Content", &[&links[0], &links[1], &seen]);
        Ok(())
    });
    let (_proxy, at) = start(&origin.url(), &format!("secret_prefix = '{SECRET}'"));
    let ours = format!("http://{at}/{SECRET}/b");
    let answer = get(at, &format!("/{SECRET}/a"), &[&format!("Destination: {ours}")]);
    assert_eq!(answer.header("x-seen"), format!("({}b)", origin.url()));
    assert_eq!(answer.header("link"), format!("<{ours}>; rel=next"));
    assert_eq!(answer.header("refresh"), format!("1; url={ours}"));
}

#[test]
fn digest_passes_unless_it_would_give_the_secret_away() {
    let origin = Origin::http(Origin::echo);
    let digest = format!("Digest username=\"a\", uri=\"/{SECRET}/\"");
    let ask = |at| get(at, &format!("/{SECRET}/"), &[&format!("Authorization: {digest}")]);
    let (_proxy, at) = start(&origin.url(), &format!("secret_prefix = '{SECRET}'"));
    ask(at).assert_failure(400, "http_request_error", "Digest authentication signs the path");
    assert_eq!(origin.connections(), 0);
    let (_proxy, at) = start(&origin.url(), "");
    assert_eq!(ask(at).echo().header("authorization"), digest);
}

#[test]
fn a_flag_gives_a_listener_its_names() {
    let reverse = format!("--reverse=127.0.0.1:0={}", Origin::http(Origin::echo).url());
    let proxy = Jarkeeper::start(&[&reverse, "--reverse-host", "keeper"]);
    let ask = |host| get(proxy.listener("reverse"), "/", &[host]);
    assert_eq!(ask("Host: keeper:8080").status(), 200);
    ask("Host: other").assert_failure(421, "http_request_error", "--reverse-host");
}
