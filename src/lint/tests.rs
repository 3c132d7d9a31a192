//! §4: the rules for servers.

use super::*;

/// 2030-01-01T00:00:00Z.
const START: Timestamp = Timestamp::from_unix_millis(1_893_456_000_000);

#[test]
fn each_departure_has_its_finding() {
    let long = format!("a=1; Path=/{}", "x".repeat(1024));
    for (line, expected) in [
        ("a=", ""),
        (
            "a = \"b\" ; expires = Wed, 09 Jun 2027 10:18:14 GMT;Max-Age=10; Domain=1a.test; Path=/ x",
            "",
        ),
        ("__Host-a=1; Secure; HTTPONLY; Path=/; SameSite=none; Partitioned; Priority=High", ""),
        ("a=gone; Expires=Thu, 01 Jan 1970 00:00:00 GMT", ""),
        ("value", "nameless"),
        ("a[0]=1", "name-syntax"),
        ("a=1,2", "value-syntax"),
        ("a=\"1", "value-syntax"),
        ("a=é", "value-syntax"),
        ("a=1;", "empty-attribute"),
        ("a=1; Path=/; path=/", "repeated-attribute"),
        ("a=1; Expires=Wed, 09-Jun-2027 10:18:14 GMT", "expires-syntax"),
        ("a=1; Expires=Thu, 09 Jun 2027 10:18:14 GMT", "expires-syntax"),
        ("a=1; Max-Age=0", "max-age-syntax"),
        ("a=1; Max-Age=1h", "max-age-syntax"),
        ("a=1; Domain=.a.test", "domain-syntax"),
        ("a=1; Domain=a.test:80", "domain-syntax domain-mismatch"),
        ("a=1; Domain=co.uk", "public-suffix"),
        ("a=1; Path=x", "path-syntax"),
        ("a=1; Secure=false", "flag-with-value"),
        ("a=1; SameSite", "same-site-syntax"),
        ("a=1; SameSite=None", "same-site-none-insecure"),
        ("a=1; Comment=é", "attribute-syntax"),
        ("__Secure-a=1", "secure-prefix"),
        ("__Host-a=1; Secure", "host-prefix"),
        (&long, "attribute-too-long"),
    ] {
        let rules = Rules::default();
        let findings = Linter::new(None, &rules, START).check(line.as_bytes());
        let codes: Vec<_> = findings.iter().map(|finding| finding.code).collect();
        assert_eq!(codes.join(" "), expected, "{line}");
    }
}

#[test]
fn a_response_and_its_url_count_too() {
    let rules = Rules::default();
    let host = "device.test".parse().unwrap();
    let access = Access::new(&host, "/", false, START);
    let mut linter = Linter::new(Some(&access), &rules, START);
    assert_eq!(linter.check(b"a=1; Secure")[0].code, "secure-from-insecure");
    assert_eq!(linter.check(b"a=2")[0].code, "repeated-cookie");
}
