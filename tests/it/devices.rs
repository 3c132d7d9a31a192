//! Origins with odd certificates, and clients with small TLS stacks.

use std::io::Read;
use std::process::Command;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::{TLS12, TLS13};
use rustls::{RootCertStore, ServerConfig, SupportedProtocolVersion};

use crate::support::{
    Cli, Jarkeeper, Origin, TEST_CA, Wire, assert_contains, command, failure_of, openssl, provider,
    server_config,
};

const EC_KEY: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";

/// Starts an origin that shows `certificate` and signs with `key`, whether or not they belong together.
fn device(
    dir: &Cli,
    certificate: &str,
    key: &str,
    version: &'static SupportedProtocolVersion,
) -> Origin {
    let key = PrivateKeyDer::from_pem_file(dir.path(key)).unwrap();
    let key = provider().key_provider.load_private_key(key).unwrap();
    let certificate = CertificateDer::from_pem_file(dir.path(certificate)).unwrap();
    let pair = CertifiedKey::new(vec![certificate], key);
    let config =
        ServerConfig::builder_with_provider(provider()).with_protocol_versions(&[version]).unwrap();
    let config =
        config.with_no_client_auth().with_cert_resolver(Arc::new(SingleCertAndKey::from(pair)));
    Origin::on("127.0.0.1:0", Some(config.into()), Origin::echo)
}

#[test]
fn a_pin_trusts_any_certificate_but_only_with_its_key() {
    let dir = Cli::new();
    let run = |arguments: &str| openssl(dir.0.path(), arguments);
    run(&format!("req -x509 {EC_KEY} -subj /CN=device -keyout ca.key -out ca.pem"));
    run(&format!("req -x509 {EC_KEY} -subj /CN=device -keyout other.key -out other.pem"));
    run("req -newkey rsa:2048 -nodes -subj /CN=device -keyout v1.key -out v1.csr");
    run("x509 -req -in v1.csr -signkey v1.key -out v1.pem");
    run("genrsa -out other-rsa.key 2048");

    for (certificate, key, wrong_key) in
        [("ca.pem", "ca.key", "other.key"), ("v1.pem", "v1.key", "other-rsa.key")]
    {
        let printed = run(&format!("x509 -noout -fingerprint -sha256 -in {certificate}"));
        let digits = printed.trim().rsplit('=').next().unwrap().replace(':', "").to_lowercase();
        let unpinned = Jarkeeper::start(&[]);
        let pinned = Jarkeeper::with_settings(&format!(
            "[[site]]\nhost = 'www.shop.test'\nfingerprint = '{}'",
            printed.trim()
        ));
        for version in [&TLS12, &TLS13] {
            let url = device(&dir, certificate, key, version).url();
            unpinned.get(&url, &[]).assert_failure(
                502,
                "tls_certificate_error",
                &format!("(sha256:{digits})"),
            );
            assert_eq!(pinned.get(&url, &[]).status(), 200);
            assert_eq!(pinned.get(&url.replace("www", "other"), &[]).status(), 502);
            let impostor = device(&dir, certificate, wrong_key, version).url();
            pinned.get(&impostor, &[]).assert_failure(
                502,
                "tls_certificate_error",
                "did not prove",
            );
        }
        let genuine = Origin::https(Origin::echo).url();
        pinned.get(&genuine, &[]).assert_failure(
            502,
            "tls_certificate_error",
            "another certificate",
        );
    }
}

#[test]
fn an_insecure_hosts_cookies_go_only_where_its_name_leads() {
    let named = Origin::https(Origin::echo);
    let other =
        Origin::on(&format!("127.0.0.2:{}", named.port), Some(server_config(&[])), Origin::echo);
    let proxy = Jarkeeper::with_settings("[[site]]\nhost = 'printer.test'\ninsecure = true");
    let mut wire = proxy.tls_tunnel(&format!("127.0.0.2:{}", named.port), "printer.test", &[]);
    assert_eq!(wire.request("GET / HTTP/1.1", &["Host: printer.test"]).status(), 200);
    assert_eq!(named.connections(), 1);
    assert_eq!(other.connections(), 0);
}

#[test]
fn a_client_certificate_is_for_the_listed_jars_alone() {
    let dir = Cli::new();
    let key = rcgen::KeyPair::generate().unwrap();
    let certificate = rcgen::CertificateParams::default().signed_by(&key, &TEST_CA).unwrap();
    dir.write("device.pem", key.serialize_pem() + &certificate.pem());
    dir.write("c", "[[site]]\nhost = '*.shop.test'\nclient_cert = 'device.pem'\njars = ['rig*']");
    let proxy = dir.serve(&["--config", "c"]);

    let mut roots = RootCertStore::empty();
    roots.add(TEST_CA.der().clone()).unwrap();
    let verifier =
        WebPkiClientVerifier::builder_with_provider(roots.into(), provider()).build().unwrap();
    for version in [&TLS12, &TLS13] {
        let config = ServerConfig::builder_with_provider(provider())
            .with_protocol_versions(&[version])
            .unwrap();
        let config = config
            .with_client_cert_verifier(verifier.clone())
            .with_cert_resolver(server_config(&[]).cert_resolver.clone());
        let origin = Origin::on("127.0.0.1:0", Some(config.into()), |wire, number| {
            // Closing with the request unread would reset the connection, and lose the alert.
            if Origin::echo(wire, number).is_err() {
                wire.tcp.read_to_end(&mut Vec::new())?;
            }
            Ok(())
        });
        // The first jar leaves a connection and a TLS session, which the second must not get.
        assert_eq!(proxy.get(&origin.url(), &["X-Cookie-Jar: rig-1"]).status(), 200);
        proxy.get(&origin.url(), &[]).assert_failure(502, "tls_alert_received", "client_cert");
        assert_eq!(proxy.get(&origin.url(), &["X-Cookie-Jar: rig-2"]).header("x-connection"), "1");
    }
    dir.write("device.pem", TEST_CA.key().serialize_pem() + &certificate.pem());
    assert_contains(&dir.fails(&["check", "--config", "c"]), "its key is not that of");
}

#[test]
fn a_host_that_is_not_intercepted_shows_its_own_certificate() {
    let origin = Origin::https(Origin::echo);
    let rule = Jarkeeper::with_settings("[[site]]\nhost = 'www.shop.test'\nintercept = false");
    for proxy in [rule, Jarkeeper::start(&["--ca-domain", "api.shop.test"])] {
        for host in ["www.shop.test", "127.0.0.1"] {
            let tunnel = proxy.tunnel(&format!("{host}:{}", origin.port), &[]);
            let mut wire = tunnel.into_tls("www.shop.test", &TEST_CA.pem(), &[]);
            assert_eq!(wire.request("GET / HTTP/1.1", &["X-Set: a=1"]).header("set-cookie"), "a=1");
        }
        let mut wire =
            proxy.tls_tunnel(&format!("api.shop.test:{}", origin.port), "api.shop.test", &[]);
        assert_eq!(wire.request("GET / HTTP/1.1", &["X-Set: a=1"]).header("set-cookie"), "");
    }
}

#[test]
fn a_limited_ca_is_worthless_for_other_names() {
    let proxy = Jarkeeper::start(&["--ca-domain", "shop.test,127.0.0.0/30", "--ip-as-dns-name"]);
    let dir = proxy.dir.path();
    for (name, valid) in [
        ("DNS:a.shop.test", true),
        ("DNS:bank.test", false),
        ("IP:127.0.0.1", true),
        ("IP:127.0.0.9", false),
    ] {
        let leaf = format!("-subj /O=x -addext subjectAltName={name} -keyout k -out leaf.pem");
        openssl(
            dir,
            &format!("req -x509 {EC_KEY} {leaf} -CA state/ca.pem -CAkey state/ca-key.pem"),
        );
        let verify = Command::new("openssl")
            .current_dir(dir)
            .args(["verify", "-CAfile", "state/ca.pem", "leaf.pem"])
            .output();
        assert_eq!(verify.unwrap().status.success(), valid, "{name}");
    }
    let origin = Origin::https(Origin::echo);
    for url in [origin.url(), format!("https://127.0.0.1:{}/", origin.port)] {
        assert!(proxy.curl("a", &[&url]).starts_with("GET /"));
    }
}

#[test]
fn a_ca_is_made_as_asked_and_an_existing_one_must_fit() {
    let flags = ["--ca-type=rsa", "--valid-from-1970", "--ca-domain=shop.test"];
    let proxy = Jarkeeper::start(&flags);
    let check = "-connect www.shop.test:443 -CAfile state/ca.pem -verify_return_error -x509_strict -attime 1";
    openssl(proxy.dir.path(), &format!("s_client -proxy {} {check}", proxy.address));
    assert_contains(
        &openssl(proxy.dir.path(), "x509 -noout -text -in state/ca.pem"),
        "rsaEncryption",
    );
    Jarkeeper::start_in(proxy.dir.clone(), &flags);

    let usual = Jarkeeper::start(&[]);
    for flag in flags {
        let (_, message) = failure_of(command(usual.dir.path()).arg(flag));
        assert_eq!(usual.cli().fails(&["check", flag]), message);
        let flag_name = flag.split('=').next().unwrap();
        assert_contains(&message, &format!("not made as {flag_name}"));
    }
}

#[test]
fn records_stay_within_the_set_size() {
    let origin = Origin::canned(format!("HTTP/1.1 200 OK\r\n\r\n{}", "x".repeat(5000)));
    let settings = format!(
        "tls_record_size = 512\n[[reverse]]\nlisten = '127.0.0.1:0'\nurl = '{}'\ntls = true",
        origin.url()
    );
    let proxy = Jarkeeper::with_settings(&settings);
    let mut wire = Wire::connect(proxy.listener("reverse")).into_tls("localhost", &proxy.ca(), &[]);
    wire.send_head("GET / HTTP/1.0", &[]);
    let mut raw = Vec::new();
    wire.tcp.read_to_end(&mut raw).unwrap();
    // TLS 1.3 adds a type byte and a 16-byte tag. The handshake may have read into these bytes.
    let full = raw.windows(5).filter(|header| header == &[0x17, 3, 3, 2, 17]).count();
    assert!(full >= 9, "{full} full records");
}

#[test]
fn the_log_says_what_a_client_offered_in_vain() {
    let proxy = Jarkeeper::start(&[]);
    for (options, offer) in [
        (
            "-tls1_2 -cipher AES128-SHA",
            "offered TLS 1.2; cipher suites TLS_RSA_WITH_AES_128_CBC_SHA",
        ),
        (
            "-tls1 -cipher ECDHE-RSA-AES256-SHA@SECLEVEL=0",
            "offered TLS 1.0; cipher suites TLS_ECDHE_RSA_WITH_AES_256_CBC_SHA",
        ),
    ] {
        let arguments =
            format!("s_client -proxy {} -connect www.shop.test:443 {options}", proxy.address);
        let client = Command::new("openssl").args(arguments.split(' ')).output().unwrap();
        assert!(!client.status.success(), "{options}");
        proxy.logged(offer);
    }
}
