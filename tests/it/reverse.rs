//! Listeners that stand for one origin.

use std::net::SocketAddr;

use crate::support::{
    Cli, Jarkeeper, Message, Origin, Wire, assert_contains, assert_lacks, column,
};

const SECRET: &str = "0123456789abcdef";

/// Starts a proxy with a reverse listener for `url`, and returns it with the listener's address.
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
    let listener = proxy.listener("reverse");
    let response = Wire::connect(listener)
        .request("GET / HTTP/1.0", &["X-Set: __Host-a=1; Secure; Path=/; SameSite=Strict"]);
    assert_eq!(response.header("set-cookie"), "");
    assert_eq!(response.echo().header("host"), origin.authority());

    let own = [
        format!("Host: {listener}"),
        format!("Origin: http://{listener}"),
        format!("Referer: http://{listener}/a?b"),
    ];
    let seen = get(listener, "/x/../y?q=%2f", &own.each_ref().map(String::as_str)).echo();
    assert!(seen.head.starts_with("GET /x/../y?q=%2f HTTP/1.1"));
    assert_eq!(seen.header("cookie"), "__Host-a=1");
    assert_eq!(seen.header("origin") + "/", origin.url());
    assert_eq!(seen.header("referer"), origin.url() + "a?b");
    get(listener, "/", &["X-Set: lax=1; SameSite=Lax"]);
    assert_eq!(get(listener, "/", &["Referer: https://other.test/"]).echo().header("cookie"), "");
    assert_eq!(proxy.cookies(&origin.url(), &[]), "__Host-a=1; lax=1");
}

#[test]
fn a_page_elsewhere_cannot_borrow_the_jar_unless_it_is_let() {
    let origin = Origin::http(Origin::echo);
    let (_strict, strict) = start(&origin.url(), "");
    let (_open, open) =
        start(&origin.url(), "hosts = '*.lan'\nallow_origins = ['https://App.test/']");
    let same_origin =
        ["Host: localhost:9", "Origin: http://localhost:9", "Sec-Fetch-Site: same-origin"];
    for (headers, strict_status, open_status) in [
        (&same_origin[..], 200, 200),
        (&["Sec-Fetch-Site: none"], 200, 200),
        (&["Host: rebound.test"], 421, 421),
        (&["Host: keeper.lan"], 421, 200),
        (&["Host: localhost:9", "Origin: http://localhost:3000"], 403, 403),
        (&["Origin: null"], 403, 403),
        (&["Sec-Fetch-Site: cross-site"], 403, 403),
        (&["Sec-Fetch-Site: same-site"], 403, 403),
        (&["Origin: https://app.test", "Sec-Fetch-Site: cross-site"], 403, 200),
    ] {
        assert_eq!(get(strict, "/", headers).status(), strict_status, "{headers:?}");
        assert_eq!(get(open, "/", headers).status(), open_status, "{headers:?}");
    }
    get(open, "/", &["X-Set: a=1; SameSite=Strict"]);
    assert_eq!(get(open, "/", &["Origin: https://app.test"]).echo().header("cookie"), "a=1");
    get(strict, "http://other.test/", &[]).assert_failure(421, "http_request_error", "`hosts`");
    assert_eq!(Wire::connect(strict).request("CONNECT localhost:80 HTTP/1.1", &[]).status(), 400);
}

#[test]
fn a_secret_prefix_is_needed_and_reaches_neither_the_origin_nor_the_log() {
    let origin = Origin::http(Origin::echo);
    let (proxy, listener) =
        start(&format!("{}v1/", origin.url()), &format!("secret_prefix = '{SECRET}'"));
    for target in
        ["/", &format!("/{SECRET}x"), &format!("/{}", &SECRET[1..]), &format!("/x/{SECRET}/")]
    {
        get(listener, target, &[]).assert_failure(404, "http_request_denied", "secret prefix");
    }
    for (target, mapped) in [("", "/v1/"), ("?q", "/v1/?q"), ("/a/b", "/v1/a/b")] {
        let referer = format!("Referer: http://localhost/{SECRET}/page");
        let seen = get(listener, &format!("/{SECRET}{target}"), &[&referer]).echo();
        assert!(seen.head.starts_with(&format!("GET {mapped} ")), "{seen:?}");
        assert_lacks(&seen.head, SECRET);
        assert_eq!(seen.header("referer"), origin.url() + "v1/page");
    }
    assert_lacks(&proxy.log(), SECRET);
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
    let sso = "https://sso.test/v1/";
    for (to, through_plain, through_deep) in [
        (&*format!("{theirs}v1/a?b#c"), "http://localhost:9/v1/a?b#c", format!("{ours}/a?b#c")),
        ("next", "next", format!("{ours}/dir/next")),
        ("/v10", "/v10", format!("{theirs}v10")),
        (sso, sso, sso.into()),
    ] {
        let location = |listener| {
            get(
                listener,
                &format!("/{SECRET}/dir/x"),
                &["Host: localhost:9", &format!("X-To: {to}")],
            )
            .header("location")
        };
        assert_eq!(location(plain), through_plain, "{to}");
        assert_eq!(location(deep), through_deep, "{to}");
    }
}

#[test]
fn tls_is_under_our_own_names_alone() {
    let origin = Origin::http(Origin::echo);
    let (proxy, listener) = start(&origin.url(), "tls = true\nhosts = ['keeper.lan']");
    for (name, works) in
        [("127.0.0.1", true), ("localhost", true), ("keeper.lan", true), ("bank.test", false)]
    {
        let mut wire = Wire::connect(listener).into_tls(name, &proxy.ca(), &[]);
        wire.send_head(
            "GET / HTTP/1.1",
            &[&format!("Host: {name}"), &format!("Origin: https://{name}")],
        );
        assert_eq!(wire.message().is_ok_and(|response| response.status() == 200), works, "{name}");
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
        cli.write("users", format!("bob:{}", bcrypt::hash("x", 4).unwrap()));
        cli.write(
            "c",
            format!("[[reverse]]\nlisten = '127.0.0.1:0'\nurl = '{}'\n{keys}", origin.url()),
        );
        let proxy = cli.serve(&[flags, &["--config", "c"]].concat());
        get(proxy.listener("reverse"), "/", &["X-Set: a=1", &Jarkeeper::login("bob:x")]);
        get(proxy.listener("reverse"), "/", &["X-Set: a=1", "X-Cookie-Jar: bob"]);
        assert_eq!(column(&cli.json(&["jars"]), "name"), expected, "{flags:?} {keys}");
    }
}

#[test]
fn a_listener_beyond_loopback_needs_allow_even_with_users() {
    let cli = Cli::new();
    cli.write("users", format!("bob:{}", bcrypt::hash("x", 4).unwrap()));
    let exposed = ["check", "--users", "users", "--reverse", "0.0.0.0:0=http://a.test"];
    assert_contains(&cli.fails(&exposed), "with --allow CIDR");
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
    let (_proxy, listener) = start(&origin.url(), &format!("secret_prefix = '{SECRET}'"));
    let ours = format!("http://{listener}/{SECRET}/b");
    let response = get(listener, &format!("/{SECRET}/a"), &[&format!("Destination: {ours}")]);
    assert_eq!(response.header("x-seen"), format!("({}b)", origin.url()));
    assert_eq!(response.header("link"), format!("<{ours}>; rel=next"));
    assert_eq!(response.header("refresh"), format!("1; url={ours}"));
}

#[test]
fn digest_passes_unless_it_would_give_the_secret_away() {
    let origin = Origin::http(Origin::echo);
    let digest = format!("Digest username=\"a\", uri=\"/{SECRET}/\"");
    let request =
        |listener| get(listener, &format!("/{SECRET}/"), &[&format!("Authorization: {digest}")]);
    let (_proxy, listener) = start(&origin.url(), &format!("secret_prefix = '{SECRET}'"));
    request(listener).assert_failure(
        400,
        "http_request_error",
        "Digest authentication signs the path",
    );
    assert_eq!(origin.connections(), 0);
    let (_proxy, listener) = start(&origin.url(), "");
    assert_eq!(request(listener).echo().header("authorization"), digest);
}

#[test]
fn a_flag_gives_a_listener_its_names() {
    let reverse = format!("--reverse=127.0.0.1:0={}", Origin::http(Origin::echo).url());
    let proxy = Jarkeeper::start(&[&reverse, "--reverse-host", "keeper"]);
    let request = |host| get(proxy.listener("reverse"), "/", &[host]);
    assert_eq!(request("Host: keeper:8080").status(), 200);
    request("Host: other").assert_failure(421, "http_request_error", "--reverse-host");
}
