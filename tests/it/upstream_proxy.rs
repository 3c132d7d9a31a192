//! Origins behind a company's proxy.

use std::sync::mpsc;

use crate::support::{
    Cli, Jarkeeper, Message, Origin, Transport, Wire, assert_contains, assert_lacks,
};

/// Starts an upstream proxy that wants the password `p@ss`. It echoes plain requests, and reports
/// each CONNECT.
fn parent(transport: Transport) -> (Origin, mpsc::Receiver<Message>) {
    let (sender, connects) = mpsc::channel();
    let script = move |wire: &mut Wire, number| loop {
        let request = wire.message()?;
        if !request.head.contains(&Jarkeeper::login("corp:p@ss")) {
            wire.send("HTTP/1.1 407 No\r\nProxy-Authenticate: Basic\r\nContent-Length: 0\r\n\r\n");
        } else if request.head.starts_with("CONNECT") {
            let port: u16 = request.header("host").rsplit(':').next().unwrap().parse().unwrap();
            sender.send(request).ok();
            wire.send("HTTP/1.1 200 OK\r\n\r\n");
            return wire.splice(Wire::connect(([127, 0, 0, 1], port).into()));
        } else {
            Origin::reply(wire, number, &request);
        }
    };
    (Origin::over(transport, script), connects)
}

/// Starts a proxy that goes through `parent`, where it logs in with `login`.
fn through(parent: &Origin, login: &str, flags: &[&str]) -> Jarkeeper {
    let url = parent.url().replace("://", &format!("://{login}@"));
    Jarkeeper::start(&[&["--upstream-proxy", &url], flags].concat())
}

#[test]
fn plain_requests_are_forwarded_and_all_else_is_tunnelled() {
    let secure = Origin::https(Origin::echo);
    let plain = Origin::http(Origin::echo);
    for transport in [Transport::Plain, Transport::Tls] {
        let (parent, connects) = parent(transport);
        let proxy = through(&parent, "corp:p%40ss", &[]);
        proxy.get(&secure.url(), &["X-Set: a=1"]);
        let forwarded = proxy.get(&plain.url(), &[]).echo();
        let tunnelled = proxy.get(&secure.url(), &[]).echo();
        let upgrade =
            proxy.get(&plain.url(), &["Connection: upgrade", "Upgrade: websocket"]).echo();
        assert!(forwarded.head.starts_with(&format!("GET {} ", plain.url())));
        for seen in [&tunnelled, &upgrade] {
            assert!(seen.head.starts_with("GET / "), "{seen:?}");
            assert_eq!(seen.header("proxy-authorization"), "", "{seen:?}");
        }
        for seen in [forwarded, tunnelled, upgrade] {
            assert_eq!(seen.header("cookie"), "a=1", "{seen:?}");
        }
        let mut hosts = Vec::new();
        for connect in connects.try_iter() {
            assert_eq!(connect.header("cookie"), "", "{connect:?}");
            hosts.push(connect.header("host"));
        }
        assert_eq!(hosts, [secure.authority(), plain.authority()]);
    }
}

#[test]
fn loopback_and_the_bypass_list_go_directly() {
    let (parent, _) = parent(Transport::Plain);
    let origin = Origin::http(Origin::echo);
    let proxy = through(&parent, "corp:p%40ss", &["--upstream-bypass", ".lan.test,192.0.2.0/24"]);
    for (host, direct) in
        [("localhost", true), ("a.lan.test", true), ("192.0.2.7", true), ("plan.test", false)]
    {
        let seen = proxy.get(&format!("http://{host}:{}/", origin.port), &[]).echo();
        assert_eq!(seen.head.starts_with("GET / "), direct, "{host}");
    }
}

#[test]
fn the_upstream_proxys_failures_are_told_from_ours_and_keep_the_password() {
    let (parent, _) = parent(Transport::Plain);
    let proxy = through(&parent, "corp:hunter2", &[]);
    for url in ["http://a.test/", "https://a.test/"] {
        proxy.get(url, &[]).assert_failure(
            502,
            "destination_unavailable",
            "407 Proxy Authentication Required by the upstream",
        );
    }
    let away = Jarkeeper::start(&["--upstream-proxy", "corp:hunter2@127.0.0.1:1"]);
    away.get("http://a.test/", &[]).assert_failure(
        502,
        "connection_refused",
        "upstream proxy 127.0.0.1:1 refused",
    );
    let refused = Cli::new().fails(&["check", "--upstream-proxy", "socks4://corp:hunter2@a.test"]);
    assert_contains(&refused, "must be http://");
    assert_lacks(&refused, "hunter2");
    assert_lacks(&proxy.log(), "hunter2");
    assert_lacks(&away.log(), "hunter2");
}
