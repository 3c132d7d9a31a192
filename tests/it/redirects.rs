//! `follow_redirects`.

use crate::support::{Jarkeeper, Message, Origin, Wire};

/// Responds to `/STATUS/LOCATION` with that redirect and a cookie, and echoes other requests.
fn script(wire: &mut Wire, number: usize) -> std::io::Result<()> {
    loop {
        let request = wire.message()?;
        let target = request.head.split(' ').nth(1).unwrap();
        match target[1..].split_once('/') {
            Some((status, to)) if status.starts_with('3') => wire.send(format!(
                "HTTP/1.1 {status} Moved\r\nLocation: {to}\r\nSet-Cookie: hop{status}=1; Domain=shop.test; Path=/\r\nContent-Length: 0\r\n\r\n"
            )),
            _ => Origin::reply(wire, number, &request),
        }
    }
}

fn start() -> Jarkeeper {
    Jarkeeper::with_settings(
        "[[site]]\nhost = 'www.shop.test'\nfollow_redirects = true\nmax_redirects = 3\nmax_replay = 5",
    )
}

/// Sends a request with credentials and a cookie of the client's own.
fn send(proxy: &Jarkeeper, method: &str, url: &str, body: &str) -> Message {
    let mut wire = proxy.connect();
    let length = format!("Content-Length: {}", body.len());
    wire.send_head(
        &format!("{method} {url} HTTP/1.1"),
        &[&length, "Content-Type: a/b", "Authorization: mine", "Cookie: own=1"],
    );
    wire.send(body);
    wire.message().unwrap()
}

#[test]
fn methods_and_bodies_change_as_in_a_browser() {
    let proxy = start();
    let origin = Origin::http(script);
    for (method, status, next_method) in [
        ("POST", 301, "GET"),
        ("POST", 302, "GET"),
        ("PUT", 302, "PUT"),
        ("PUT", 303, "GET"),
        ("POST", 307, "POST"),
        ("POST", 308, "POST"),
    ] {
        let seen =
            send(&proxy, method, &format!("{}{status}//end?part", origin.url()), "body").echo();
        let case = format!("{method} {status}: {seen:?}");
        let (body, content_type) = if next_method == "GET" { ("", "") } else { ("body", "a/b") };
        assert!(seen.head.starts_with(&format!("{next_method} /end?part ")), "{case}");
        assert_eq!(seen.body, body, "{case}");
        assert_eq!(seen.header("content-type"), content_type, "{case}");
        assert!(seen.header("cookie").ends_with(&format!("hop{status}=1; own=1")), "{case}");
        assert_eq!(seen.header("authorization"), "mine", "{case}");
    }
    // This body is longer than `max_replay`, so the client gets the redirect.
    assert_eq!(send(&proxy, "POST", &format!("{}307//end", origin.url()), "longer").status(), 307);
}

#[test]
fn redirects_stay_within_the_site_and_the_clients_credentials_within_the_origin() {
    let proxy = start();
    let plain = Origin::http(script);
    let secure = Origin::https(script);
    for to in [secure.url(), plain.url().replace("www", "api")] {
        let seen = send(&proxy, "GET", &format!("{}302/{to}", plain.url()), "").echo();
        assert!(to.contains(&seen.header("host")));
        assert_eq!(seen.header("cookie"), "hop302=1", "{to}");
        assert_eq!(seen.header("authorization"), "", "{to}");
    }
    for (from, to) in [
        (plain.url(), "http://other.test/".into()),
        (secure.url(), plain.url()),
        (plain.url(), "ftp://www.shop.test/".into()),
    ] {
        assert_eq!(proxy.get(&format!("{from}302/{to}"), &[]).header("location"), to);
    }
    let api = plain.url().replace("www", "api");
    assert_eq!(proxy.get(&format!("{api}302//end"), &[]).header("location"), "/end");
    assert_eq!(
        proxy.get(&format!("{}302/{api}300//end", plain.url()), &[]).header("location"),
        api + "end"
    );
}

#[test]
fn a_chain_longer_than_max_redirects_is_a_502() {
    let proxy = start();
    let origin = Origin::http(script);
    let chain = |hops| proxy.get(&format!("{}{}end", origin.url(), "302//".repeat(hops)), &[]);
    assert_eq!(chain(3).status(), 200);
    chain(4).assert_failure(502, "http_protocol_error", "more than 3 times");
}
