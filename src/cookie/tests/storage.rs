//! §5.4 to §5.7: parsing and storing.

use super::Reason::*;
use super::*;

#[test]
fn names_and_values_5_6() {
    for (line, header) in [
        (" a \t= 1 2 ; x", "a=1 2"),
        ("a==1=", "a==1="),
        ("a=", "a="),
        ("token", "token"),
        ("=token", "token"),
        ("=a=1", "a=1"),
        ("a=\"x;y\"", "a=\"x"),
        ("é=%20,ü", "é=%20,ü"),
    ] {
        let mut agent = TestAgent::new();
        agent.set(HTTP, line);
        assert_eq!(agent.get(HTTP), header, "{line}");
    }
}

#[test]
fn lifetimes_5_5_and_5_6() {
    const DAY: i64 = 86_400;
    for (attributes, seconds) in [
        ("", None),
        ("Max-Age=60", Some(60)),
        ("max-age = 060", Some(60)),
        ("Expires=2 Jan 2030 00:00:00", Some(DAY)),
        ("Max-Age=60; Expires=2 Jan 2030 00:00:00", Some(60)),
        ("Expires=2 Jan 2000 00:00:00; Max-Age=60", Some(60)),
        ("Max-Age=1; Max-Age=60; Max-Age=+5", Some(60)),
        ("Expires=2 Jan 2030 00:00:00; Expires=soon", Some(DAY)),
        ("Max-Age=1.5; Max-Age=-; Max-Age=", None),
        ("Max-Age=99999999999999999999999", Some(400 * DAY)),
        ("Expires=31 Dec 9999 23:59:59", Some(400 * DAY)),
    ] {
        let mut agent = TestAgent::new();
        agent.set(HTTP, &format!("a=1; {attributes}"));
        let expires = agent.jar.iter().next().unwrap().expires();
        assert_eq!(
            expires.map(|t| t.unix_seconds() - START.unix_seconds()),
            seconds,
            "{attributes}"
        );
    }
}

#[test]
fn domains_and_paths_5_7() {
    let long_path = format!("Path=/x; Path=/{}", "p".repeat(1024));
    for (url, attributes, domain, host_only, path) in [
        ("http://www.shop.test/a/b?c/d", "", "www.shop.test", true, "/a"),
        (HTTP, "Domain=.SHOP.test", "shop.test", false, "/"),
        (HTTP, "Domain=other.test; Domain=shop.test", "shop.test", false, "/"),
        (HTTP, "Domain=shop.test; Domain=", "www.shop.test", true, "/"),
        ("http://co.uk/", "Domain=co.uk", "co.uk", true, "/"),
        ("http://[::1]/", "", "[::1]", true, "/"),
        ("http://shop.test/a/b", "Path=/x; Path=x", "shop.test", true, "/a"),
        (HTTP, &long_path, "www.shop.test", true, "/x"),
    ] {
        let mut agent = TestAgent::new();
        agent.set(url, &format!("a=1; {attributes}"));
        let cookie = agent.jar.iter().next().unwrap();
        assert_eq!(cookie.domain().as_str(), domain, "{url} {attributes}");
        assert_eq!(cookie.host_only(), host_only, "{url} {attributes}");
        assert_eq!(cookie.path(), path.as_bytes(), "{url} {attributes}");
    }
}

#[test]
fn each_refusal_has_its_reason_and_rfc_6265_fewer_of_them() {
    let largest = format!("a={}", "v".repeat(4095));
    let too_large = "v".repeat(4097);
    let image = "https://www.shop.test/\nReferer: https://other.test/\nAccept: image/png";
    let preflight = "OPTIONS https://www.shop.test/\nAccess-Control-Request-Method: PUT";
    for (request, line, bis, classic) in [
        (HTTP, largest.as_str(), New, New),
        (HTTP, &too_large, TooLarge, TooLarge),
        (HTTP, "a=1; x=\x7f", ControlCharacter, ControlCharacter),
        (HTTP, " = ; Path=/", Empty, Empty),
        (HTTP, "token", New, Nameless),
        (HTTP, "a=1; Domain=shöp.test", DomainNotAscii, DomainNotAscii),
        (HTTP, "a=1; Domain=hop.test", DomainMismatch, DomainMismatch),
        (HTTP, "a=1; Domain=x.www.shop.test", DomainMismatch, DomainMismatch),
        (HTTP, "a=1; Domain=other.test; Domain=", New, DomainMismatch),
        (HTTP, "a=1; Domain=test", PublicSuffix, PublicSuffix),
        ("http://a.github.io/", "a=1; Domain=github.io", PublicSuffix, PublicSuffix),
        ("http://a.s3.amazonaws.com/", "a=1; Domain=amazonaws.com", PublicSuffix, PublicSuffix),
        (HTTP, "a=1; Expires=1 Jan 1970 01:00:00", AlreadyExpired, AlreadyExpired),
        (HTTP, "a=1; Max-Age=-1", NothingToDelete, NothingToDelete),
        (HTTP, "a=1; Secure", SecureFromInsecure, New),
        (HTTPS, "a=1; SameSite=None", SameSiteNoneInsecure, New),
        (image, "a=1", CrossSiteSet, New),
        (image, "a=1; SameSite=none; Secure", New, New),
        (preflight, "a=1", CorsPreflight, CorsPreflight),
        (HTTPS, "__sEcUrE-a=1", SecurePrefix, New),
        (HTTPS, "__Secure-a=1; Secure", New, New),
        (HTTPS, "__Host-a=1; Secure", HostPrefix, New),
        (HTTPS, "__Host-a=1; Path=/", HostPrefix, New),
        (HTTPS, "__Host-a=1; Secure; Path=/x", HostPrefix, New),
        (HTTPS, "__Host-a=1; Secure; Path=/; Domain=www.shop.test", HostPrefix, New),
        (HTTPS, "__Host-a=1; Secure; Path=/", New, New),
        (HTTPS, "__Http-a=1; Secure", HttpPrefix, New),
        (HTTPS, "__Host-Http-a=1; Secure; Path=/", HttpPrefix, New),
        (HTTPS, "__Host-Http-a=1; Secure; Path=/; HttpOnly", New, New),
        (HTTPS, "=__host-a=1; Secure; Path=/", NamelessPrefix, Nameless),
    ] {
        for (rules, reason) in [(Rules::default(), bis), (rfc6265(), classic)] {
            let mut agent = TestAgent::with(rules);
            assert_eq!(agent.set(request, line).verdict.reason, reason, "{line:.60}");
            assert_eq!(agent.jar.len(), usize::from(reason == New), "{line:.60}");
        }
    }
}

#[test]
fn leave_secure_alone_5_7_step_16() {
    for (secure, url, line, reason) in [
        ("", HTTP, "a=2", OverlaysSecure),
        ("", HTTP, "a=; Max-Age=0", OverlaysSecure),
        ("", "http://shop.test/", "a=2", OverlaysSecure),
        ("", "http://x.www.shop.test/", "a=2", OverlaysSecure),
        ("", "http://xwww.shop.test/", "a=2", New),
        ("", HTTP, "A=2", New),
        ("", HTTPS, "a=2", Updated),
        ("Path=/in", HTTP, "a=2; Path=/in/x", OverlaysSecure),
        ("Path=/in", HTTP, "a=2; Path=/", New),
        ("Max-Age=5", HTTP, "a=2", New),
    ] {
        let mut agent = TestAgent::new();
        agent.set(HTTPS, &format!("a=1; Secure; {secure}"));
        agent.wait(5);
        assert_eq!(agent.set(url, line).verdict.reason, reason, "{secure} then {url} {line}");
    }
}

#[test]
fn replacement_5_7_step_23() {
    for (rules, line, reason, header) in [
        (Rules::default(), "a=1", Unchanged, "a=1; b=1"),
        (Rules::default(), "a=2", Updated, "a=2; b=1"),
        (Rules::default(), "a=1; HttpOnly", Updated, "a=1; b=1"),
        (Rules::default(), "a=x; Max-Age=0", ExpiredByServer, "b=1"),
        (Rules::default(), "a=2; Domain=www.shop.test", New, "a=1; b=1; a=2"),
        (rfc6265(), "a=2; Domain=www.shop.test", Updated, "a=2; b=1"),
    ] {
        let mut agent = TestAgent::with(rules);
        agent.set(HTTP, "a=1");
        agent.set(HTTP, "b=1");
        agent.jar.take_changes();
        agent.wait(1);
        assert_eq!(agent.set(HTTP, line).verdict.reason, reason, "{line}");
        assert_eq!(agent.get(HTTP), header, "{line}");
        assert_eq!(agent.jar.take_changes().is_empty(), reason == Unchanged, "{line}");
        assert_eq!(agent.jar.iter().next().unwrap().created(), START);
    }
}

#[test]
fn a_repeated_max_age_is_exact_in_memory_and_saved_once_a_second() {
    let mut agent = TestAgent::new();
    agent.set(HTTP, "a=1; Max-Age=1");
    agent.now = START + Duration::from_millis(900);
    assert_eq!(agent.set(HTTP, "a=1; Max-Age=1").verdict.reason, Unchanged);
    agent.now = START + Duration::from_millis(1800);
    assert_eq!(agent.set(HTTP, "a=1; Max-Age=1").verdict.reason, Updated);
}

#[test]
fn a_non_http_api_cannot_touch_http_only_cookies() {
    let mut agent = TestAgent::new();
    agent.set(HTTP, "a=1; HttpOnly");
    agent.access(HTTP, |jar, access, rules| {
        let script = Access { http_only_allowed: false, ..access.clone() };
        for (line, reason) in
            [("b=1; HttpOnly", HttpOnly), ("a=2", OverwritesHttpOnly), ("c=1", New)]
        {
            assert_eq!(jar.parse_and_store(line.as_bytes(), &script, rules).verdict.reason, reason);
        }
        assert_eq!(cookie_string(&jar.retrieve(&script, rules)), b"c=1");
    });
    assert_eq!(agent.get(HTTP), "a=1; c=1");
}

#[test]
fn rfc_6265_has_no_lifetime_cap() {
    let mut agent = TestAgent::with(rfc6265());
    agent.set(HTTP, "a=1; Max-Age=99999999999999999999");
    agent.wait(86_400 * 365 * 100);
    assert_eq!(agent.get(HTTP), "a=1");
}

#[test]
fn debug_output_holds_no_value() {
    let mut agent = TestAgent::new();
    agent.set(HTTP, "sid=hunter2");
    let text = format!("{:?}", agent.jar);
    assert!(text.contains("sid"), "{text}");
    assert!(!text.contains("hunter2"), "{text}");
}

#[test]
fn expires_against_the_origins_clock() {
    use Reason::{ExpiredByServer, OriginClock, Updated};
    // Our clock says 2030. Each row gives the reason without the setting, and with it.
    for (date, line, expected) in [
        ("1 Jan 1970 00:00:00", "a=2; Expires=1 Jan 1970 01:00:00", [OriginClock, Updated]),
        ("1 Jan 1970 00:00:00", "a=2; Expires=1 Jan 1970 00:00:10", [ExpiredByServer; 2]),
        ("1 Jan 1970 00:00:00", "a=; Expires=31 Dec 1999 00:00:00", [ExpiredByServer; 2]),
        (
            "1 Jan 1970 00:00:00",
            "a=2; Expires=1 Jan 1971 00:00:00; Max-Age=0",
            [ExpiredByServer; 2],
        ),
        ("1 Jan 2020 00:00:00", "a=2; Expires=1 Jan 2020 00:00:00", [ExpiredByServer; 2]),
        ("1 Jan 2040 00:00:00", "a=2; Expires=1 Jan 2039 00:00:00", [Updated, ExpiredByServer]),
        ("no date", "a=2; Expires=1 Jan 2020 00:00:00", [ExpiredByServer; 2]),
    ] {
        let reasons = [false, true].map(|expires_from_date| {
            let mut agent = TestAgent::new();
            agent.set(HTTPS, "a=1");
            let reason = agent.access(HTTPS, |jar, access, rules| {
                let access = Access {
                    origin_time: parse_date(date.as_bytes()),
                    expires_from_date,
                    ..access.clone()
                };
                jar.parse_and_store(line.as_bytes(), &access, rules).verdict.reason
            });
            assert_eq!(agent.get(HTTPS), if reason == Updated { "a=2" } else { "" });
            reason
        });
        assert_eq!(reasons, expected, "{line}");
    }
}
