//! SIGHUP, and the time that SIGTERM allows.

use rustix::process::{Signal, kill_process};

use crate::support::{Cli, Jarkeeper, Origin, eventually, wait_until};

#[test]
fn sighup_reloads_on_open_connections_and_a_bad_file_changes_nothing() {
    let cli = Cli::new();
    let origin = Origin::https(Origin::echo);
    let [ann, bob] =
        ["ann", "bob"].map(|name| format!("{name}:{}\n", bcrypt::hash("x", 4).unwrap()));
    cli.write("users", ann.clone() + &bob);
    cli.write("list", "test");
    cli.write("c", "users = 'users'\nsuffix_list = 'list'");
    let proxy = cli.serve(&["--config", "c"]);
    let reload_until_logged = |words: &str| {
        kill_process(proxy.pid(), Signal::HUP).unwrap();
        wait_until(words, || proxy.log().matches(words).count() == 1);
    };
    let [mut ann_wire, mut bob_wire] = ["ann:x", "bob:x"].map(|login| {
        proxy.tls_tunnel(&origin.authority(), "www.shop.test", &[&Jarkeeper::login(login)])
    });
    ann_wire.request("GET / HTTP/1.1", &["X-Set: own=1", "X-Set: wide=1; Domain=shop.test"]);
    let plain_origin = Origin::http(Origin::echo);
    let plain_request = format!("GET {} HTTP/1.1", plain_origin.url());
    let mut bob_plain = proxy.connect();
    assert_eq!(bob_plain.request(&plain_request, &[&Jarkeeper::login("bob:x")]).status(), 200);

    cli.write("users", &ann);
    cli.write("list", "shop.test");
    cli.write(
        "c",
        "users = 'users'\nsuffix_list = 'list'\n[[site]]\nhost = '*'\ncsrf = { cookie = 'own', header = 'X-T' }",
    );
    reload_until_logged("reloaded");
    bob_wire.request("GET / HTTP/1.1", &[]).assert_failure(
        403,
        "http_request_denied",
        "no longer admit",
    );
    assert_eq!(proxy.get(&origin.url(), &[&Jarkeeper::login("bob:x")]).status(), 407);
    assert_eq!(bob_plain.request(&plain_request, &[&Jarkeeper::login("bob:x")]).status(), 407);

    cli.write("c", "users = 'users'");
    cli.write("users", "broken");
    reload_until_logged("keeping the old settings: users: line 1");
    let seen = ann_wire.request("GET / HTTP/1.1", &[]).echo();
    assert_eq!(seen.header("cookie"), "own=1");
    assert_eq!(seen.header("x-t"), "1");
}

#[test]
fn a_request_that_outlasts_the_drain_does_not_hold_up_the_exit() {
    let mut proxy = Jarkeeper::start(&["--drain-timeout=100ms"]);
    let origin = Origin::silent();
    let mut wire = proxy.connect();
    wire.send_get(&origin.url(), &[]);
    wait_until("the request", || origin.connections() == 1);
    proxy.terminate();
    assert!(proxy.exit_status().success());
    proxy.logged("stopping with requests unfinished");
}

#[test]
fn a_tunnel_from_before_jars_were_kept_apart_is_refused() {
    let cli = Cli::new();
    let origin = Origin::http(Origin::echo);
    cli.write("c", "");
    let proxy = cli.serve(&["--config", "c"]);
    let mut wire = proxy.tunnel(&origin.authority(), &[]);
    cli.write("c", "jar_by = 'ip'");
    kill_process(proxy.pid(), Signal::HUP).unwrap();
    proxy.logged("reloaded");
    assert_eq!(wire.request("GET / HTTP/1.1", &["X-Cookie-Jar: 127.0.0.2"]).status(), 403);
}

#[test]
fn a_relayed_tunnel_drains_too() {
    let mut proxy = Jarkeeper::with_settings("[[site]]\nhost = '*'\nintercept = false");
    let origin = Origin::http(Origin::echo);
    let mut wire = proxy.tunnel(&origin.authority(), &[]);
    proxy.terminate();
    eventually("the listener to close", || std::net::TcpStream::connect(proxy.address).err());
    assert_eq!(wire.request("GET / HTTP/1.1", &[]).status(), 200);
    drop(wire);
    assert!(proxy.exit_status().success());
}
