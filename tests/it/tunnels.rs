//! What happens inside CONNECT.

use std::net::Shutdown;

use crate::support::{Jarkeeper, Origin, TEST_CA, Wire, server_config, wait_until};

/// The script of a server that does not speak HTTP: it sends one line back in capitals.
fn shout(wire: &mut Wire, _: usize) -> std::io::Result<()> {
    let line = wire.line()?;
    wire.send(line.to_uppercase() + "\n");
    Ok(())
}

#[test]
fn a_host_that_names_another_host_is_a_421() {
    let proxy = Jarkeeper::start(&[]);
    let origin = Origin::https(Origin::echo);
    proxy.get(&format!("https://bank.shop.test:{}/", origin.port), &["X-Set: sid=secret"]);
    for sni in ["www.shop.test", "bank.shop.test"] {
        let mut wire = proxy.tls_tunnel(&origin.authority(), sni, &[]);
        for (target, host) in
            [("/", "bank"), ("https://bank.shop.test/", "www"), ("https://www.shop.test/", "bank")]
        {
            let response = wire
                .request(&format!("GET {target} HTTP/1.1"), &[&format!("Host: {host}.shop.test")]);
            response.assert_failure(421, "http_request_error", "not to bank.shop.test");
        }
        let seen = wire.request("GET / HTTP/1.1", &["Host: WWW.shop.test"]).echo();
        assert_eq!(seen.header("host"), "WWW.shop.test", "{sni}");
        assert_eq!(seen.header("cookie"), "", "{sni}");
    }
}

#[test]
fn a_tunnel_to_an_address_takes_its_name_from_sni_and_the_origin_must_prove_it() {
    // The name itself leads to another loopback address, where nothing listens.
    let proxy = Jarkeeper::start(&["--resolve", "*=::1"]);
    let origin = Origin::https(Origin::echo);
    let request = |name: &str, headers: &[&str]| {
        proxy
            .tls_tunnel(&format!("127.0.0.1:{}", origin.port), name, &[])
            .request("GET / HTTP/1.1", headers)
    };
    request("www.shop.test", &["X-Set: a=1; Domain=shop.test"]);
    assert_eq!(request("api.shop.test", &[]).echo().header("cookie"), "a=1");
    assert_eq!(request("127.0.0.1", &[]).echo().header("cookie"), "");
    assert_eq!(request("127.0.0.1", &["Host: www.shop.test"]).status(), 421);
    request("a.b.shop.test", &[]).assert_failure(502, "tls_certificate_error", "another name");
}

#[test]
fn plain_http_in_a_tunnel_to_an_address_goes_to_the_host_that_it_names() {
    let proxy = Jarkeeper::start(&[]);
    let origin = Origin::http(Origin::echo);
    proxy.get(&origin.url(), &["X-Set: a=1"]);
    let mut wire = proxy.tunnel(&format!("127.0.0.2:{}", origin.port), &[]);
    assert_eq!(
        wire.request("GET / HTTP/1.1", &["Host: www.shop.test"]).echo().header("cookie"),
        "a=1"
    );
    assert_eq!(wire.request("GET / HTTP/1.1", &["Host: 127.0.0.1"]).status(), 421);
}

#[test]
fn a_slow_device_is_still_intercepted() {
    let proxy = Jarkeeper::start(&[]);
    let https = Origin::https(Origin::echo);
    let http = Origin::http(Origin::echo);
    // The proxy dials the origin once it has stopped expecting a prompt client.
    let wait_for_dial = |origin: &Origin| wait_until("a dial", || origin.connections() > 0);

    let wire = proxy.tunnel(&https.authority(), &[]);
    wait_for_dial(&https);
    let mut wire = wire.into_tls("www.shop.test", &proxy.ca(), &[]);
    assert_eq!(wire.request("GET / HTTP/1.1", &["X-Set: a=1"]).header("set-cookie"), "");

    let mut wire = proxy.tunnel(&http.authority(), &[]);
    wire.send("GE");
    wait_for_dial(&http);
    assert_eq!(wire.request("T / HTTP/1.1", &[]).echo().header("cookie"), "a=1");
}

#[test]
fn other_protocols_are_relayed() {
    let proxy = Jarkeeper::start(&[]);
    let origin = Origin::http(shout);
    for line in ["\x10\x00mqtt", "ssh-2.0-x", "OPTIONS * rtsp/1.0"] {
        let mut wire = proxy.connect();
        wire.send(format!("CONNECT {} HTTP/1.1\r\n\r\n{line}\n", origin.authority()));
        wire.tcp.shutdown(Shutdown::Write).unwrap();
        assert_eq!(wire.head().unwrap().status(), 200);
        assert_eq!(wire.rest().unwrap(), line.to_uppercase() + "\n");
    }
    let terse = Origin::http(|wire, _| {
        let text = wire.text(4)?;
        wire.send(text);
        Ok(())
    });
    let mut wire = proxy.tunnel(&terse.authority(), &[]);
    wire.send("ping");
    assert_eq!(wire.rest().unwrap(), "ping");
}

#[test]
fn tls_for_another_protocol_is_left_untouched() {
    let origin = Origin::on("127.0.0.1:0", Some(server_config(&["mqtt"])), shout);
    let proxy = Jarkeeper::start(&[]);
    let mut wire =
        proxy.tunnel(&origin.authority(), &[]).into_tls("www.shop.test", &TEST_CA.pem(), &["mqtt"]);
    wire.send("hello\n");
    assert_eq!(wire.line().unwrap(), "HELLO");
}

#[test]
fn what_turns_out_not_to_be_http_inside_tls_is_relayed_to_a_verified_origin() {
    let proxy = Jarkeeper::start(&[]);
    let request = |origin: &Origin, host: &str, words: &str| {
        let mut wire = proxy.tls_tunnel(&format!("{host}:{}", origin.port), host, &[]);
        wire.send(words);
        wire.line().ok()
    };
    let greeter = Origin::https(|wire, _| {
        wire.send("* ready\r\n");
        wire.wait_for_close()
    });
    assert_eq!(request(&Origin::https(shout), "www.shop.test", "\x10mqtt\n").unwrap(), "\x10MQTT");
    assert_eq!(request(&greeter, "www.shop.test", "").unwrap(), "* ready");
    assert_eq!(request(&Origin::https(shout), "other.test", "\x10mqtt\n"), None);
    proxy.logged("certificate for another name");
}
