//! The CA: the user's own, and what clients make of its leaves.

use std::fs;
use std::sync::Arc;

use crate::support::{
    Jarkeeper, Origin, TEST_CA, assert_contains, command, failure_of, openssl, utf16le,
};

const OWN_CA: [&str; 4] = ["--ca-cert", "cert.pem", "--ca-key", "key.pem"];
const CA_USAGE: &str = "-addext keyUsage=critical,keyCertSign -days 2";

/// Has OpenSSL verify, strictly, the leaf that the proxy shows for a name.
fn verify_strictly(proxy: &Jarkeeper, root: &str, name: &str, options: &str) -> String {
    let arguments = format!(
        "s_client -proxy {} -connect {name}:443 -CAfile {root} -verify_hostname {name} -x509_strict \
         -verify_return_error -purpose sslserver {options}",
        proxy.address
    );
    openssl(proxy.dir.path(), arguments.trim())
}

#[test]
fn leaves_have_their_own_key_of_the_kind_that_the_client_can_use() {
    let proxy = Jarkeeper::start(&[]);
    for (options, signature) in [
        ("", "ECDSA"),
        ("-tls1_2 -cipher ECDHE-RSA-AES128-GCM-SHA256", "RSA"),
        ("-tls1_3 -sigalgs rsa_pss_rsae_sha256", "RSA"),
        ("-tls1_2 -groups X25519", "RSA"),
        ("-tls1_3 -groups X25519", "ECDSA"),
    ] {
        let report = verify_strictly(&proxy, "state/ca.pem", "www.shop.test", options);
        assert_contains(&report.to_uppercase(), &format!("PEER SIGNATURE TYPE: {signature}"));
        fs::write(proxy.state("leaf.pem"), report).unwrap();
        let leaf_key = openssl(proxy.dir.path(), "x509 -noout -pubkey -in state/leaf.pem");
        let ca_key = openssl(proxy.dir.path(), "x509 -noout -pubkey -in state/ca.pem");
        assert_ne!(leaf_key, ca_key, "{options}");
    }
}

#[test]
fn an_own_ca_loads_in_the_usual_forms() {
    for (make_key, subject) in [
        ("genrsa -traditional -out key.pem 2048", "/DC=example/DC=corp/CN=Root"),
        ("genpkey -algorithm RSA -out key.pem", "/OU=a/OU=b/CN=Root+UID=1"),
        ("ecparam -genkey -name secp384r1 -out key.pem", "/CN=Root"),
        ("genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256 -out key.pem", "/CN=Root"),
    ] {
        let dir = Arc::new(tempfile::tempdir().unwrap());
        openssl(dir.path(), make_key);
        openssl(
            dir.path(),
            &format!("req -x509 -key key.pem -out cert.pem -subj {subject} {CA_USAGE}"),
        );
        let proxy = Jarkeeper::start_in(dir, &OWN_CA);
        verify_strictly(&proxy, "cert.pem", "www.shop.test", "");
        assert_eq!(proxy.ca(), fs::read_to_string(proxy.dir.path().join("cert.pem")).unwrap());
    }
}

#[test]
fn an_intermediate_ca_in_one_windows_file_sends_its_chain() {
    let dir = Arc::new(tempfile::tempdir().unwrap());
    let new = format!("req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes {CA_USAGE}");
    openssl(dir.path(), &format!("{new} -subj /CN=Root -keyout root.key -out root.pem"));
    openssl(
        dir.path(),
        &format!("{new} -subj /CN=Sub -keyout sub.key -out sub.pem -CA root.pem -CAkey root.key"),
    );
    let parts = ["root.pem", "sub.key", "sub.pem"]
        .map(|file| fs::read_to_string(dir.path().join(file)).unwrap());
    let text = format!("\u{feff}{}", parts.concat().replace('\n', " \r\n  "));
    fs::write(dir.path().join("all.pem"), utf16le(&text)).unwrap();
    let proxy = Jarkeeper::start_in(dir, &["--ca-cert", "all.pem", "--ca-key", "all.pem"]);
    verify_strictly(&proxy, "root.pem", "www.shop.test", "");
}

#[test]
fn an_unusable_ca_is_explained() {
    let new =
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=x -out cert.pem -keyout";
    for (steps, words) in [
        (vec![format!("{new} key.pem -passout pass:abcd")], "passphrase"),
        (
            vec![format!("{new} key.pem -nodes"), format!("{new} other.pem -nodes")],
            "not the key of",
        ),
        (vec![format!("{new} key.pem -nodes -addext keyUsage=digitalSignature")], "not a CA"),
        (vec![format!("{new} key.pem -nodes -outform DER")], "not a PEM file"),
        (
            vec![
                "req -x509 -newkey rsa:1024 -subj /CN=x -out cert.pem -keyout key.pem -nodes"
                    .into(),
            ],
            "2048",
        ),
    ] {
        let dir = tempfile::tempdir().unwrap();
        for step in &steps {
            openssl(dir.path(), step);
        }
        let (_, message) = failure_of(command(dir.path()).args(OWN_CA));
        assert_contains(&message, words);
    }
}

#[test]
fn a_client_that_rejects_the_ca_is_told_how_to_trust_it() {
    let proxy = Jarkeeper::start(&[]);
    let origin = Origin::https(Origin::echo);
    let mut wire =
        proxy.tunnel(&origin.authority(), &[]).into_tls("www.shop.test", &TEST_CA.pem(), &[]);
    assert!(wire.line().is_err());
    assert_contains(&proxy.logged("does not trust our CA"), "state/ca.pem");
}

#[test]
fn a_mistyped_root_file_is_an_error() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("empty.pem"), "").unwrap();
    for (variable, path) in [
        ("SSL_CERT_FILE", "missing.pem"),
        ("SSL_CERT_FILE", "empty.pem"),
        ("SSL_CERT_DIR", "missing"),
    ] {
        let (_, message) = failure_of(command(dir.path()).env(variable, path));
        assert_contains(&message, variable);
        assert_contains(&message, path);
    }
}
