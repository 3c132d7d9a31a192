//! SOCKS5 on both sides, and TLS on our own ports.

use std::process::Command;

use crate::support::{Cli, Jarkeeper, Message, Origin, openssl};

/// Runs curl, and returns what it prints, or `None` if it fails.
fn curl(proxy: &Jarkeeper, arguments: &[&str]) -> Option<String> {
    let mut curl = Command::new("curl");
    curl.args(["-qsf", "--noproxy", "", "--cacert"]).arg(proxy.state("ca.pem"));
    let output = curl.args(arguments).output().unwrap();
    output.status.success().then(|| String::from_utf8(output.stdout).unwrap())
}

#[test]
fn a_socks_user_gets_that_users_jar_by_name_or_by_address() {
    let proxy = Jarkeeper::start(&[]);
    for origin in [Origin::http(Origin::echo), Origin::https(Origin::echo)] {
        let url = origin.url();
        let pinned = format!("{}:127.0.0.1", origin.authority());
        proxy.get(&url, &[&Jarkeeper::login("ann:x"), "X-Set: a=1"]);
        for (start, expected) in
            [("socks5h://ann:x@", "a=1"), ("socks5://ann:x@", "a=1"), ("socks5h://", "")]
        {
            let seen = curl(
                &proxy,
                &["-x", &format!("{start}{}", proxy.address), "--resolve", &pinned, &url],
            );
            assert_eq!(Message::echoed(&seen.unwrap()).header("cookie"), expected, "{start}");
        }
    }
}

#[test]
fn socks_meets_the_same_admission_and_destinations_and_serves_as_an_upstream_proxy() {
    let cli = Cli::new();
    cli.write("users", format!("ann:{}", bcrypt::hash("p@ss", 4).unwrap()));
    let flags = [
        "--users",
        "users",
        "--resolve",
        "denied.test=127.0.0.2,*=127.0.0.1",
        "--deny-destination",
        "127.0.0.2",
    ];
    let parent = cli.serve(&flags);
    let origin = Origin::http(Origin::echo);
    parent.get(&origin.url(), &[&Jarkeeper::login("ann:p@ss"), "X-Set: a=1"]);
    let through = |login: &str| {
        Jarkeeper::start(&["--upstream-proxy", &format!("socks5://{login}{}", parent.address)])
    };
    for login in ["", "ann:wrong@"] {
        through(login).get(&origin.url(), &[]).assert_failure(
            502,
            "destination_unavailable",
            "refuses the login",
        );
    }
    let proxy = through("ann:p%40ss@");
    assert_eq!(proxy.cookies(&origin.url(), &[]), "a=1");
    proxy.get("http://denied.test/", &[]).assert_failure(
        502,
        "destination_unavailable",
        "does not allow it",
    );
}

#[test]
fn our_ports_speak_tls_with_our_cas_certificate_or_the_users_own() {
    let origin = Origin::https(Origin::echo);
    let cli = Cli::new();
    openssl(
        cli.0.path(),
        "req -x509 -newkey rsa:2048 -nodes -subj /CN=own -addext subjectAltName=IP:127.0.0.1 -keyout own.key -out own.pem",
    );
    for (flags, trusted) in
        [(&[][..], "state/ca.pem"), (&["--tls-cert", "own.pem", "--tls-key", "own.key"], "own.pem")]
    {
        let proxy = cli.serve(&[flags, &["--admin", "127.0.0.1:0"]].concat());
        let trusted = cli.path(trusted).to_string_lossy().into_owned();
        let url = format!("https://ann:x@{}", proxy.address);
        assert!(curl(&proxy, &["-x", &url, "--proxy-cacert", &trusted, &origin.url()]).is_some());
        let line = proxy.logged("admin=");
        let admin = line.split("admin=").nth(1).unwrap().split(' ').next().unwrap();
        let health =
            curl(&proxy, &["-x", "", "--cacert", &trusted, &format!("https://{admin}/healthz")]);
        assert_eq!(health.unwrap(), "ok\n");
    }
}
