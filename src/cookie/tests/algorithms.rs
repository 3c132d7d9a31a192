//! §5.1: dates, hosts and paths; and public suffixes.

use super::*;

#[test]
fn dates_5_1_1() {
    const NOON: Option<i64> = Some(1_930_132_800); // 2031-03-01T12:00:00Z
    for (text, seconds) in [
        ("Sat, 01 Mar 2031 12:00:00 GMT", NOON),
        ("Saturday, 01-Mar-31 12:00:00 GMT", NOON),
        ("Sat Mar  1 12:00:00 2031", NOON),
        ("2031 MARCH 1st 12:0:0pm +0900", NOON),
        ("\"12:00:00\t1/mar/2031\"", NOON),
        ("1 Mar 2031 12:00:00 2 Apr 2032 13:00:00", NOON),
        ("1 Jan 70 00:00:00", Some(0)),
        ("31 Dec 69 23:59:59", Some(3_155_759_999)),
        ("1 Jan 1601 00:00:00", Some(-11_644_473_600)),
        ("29 Feb 2032 00:00:00", Some(1_961_625_600)),
        ("29 Feb 2031 00:00:00", None),
        ("31 Dec 1600 00:00:00", None),
        ("1 Mar 20311 12:00:00", None),
        ("0 Mar 2031 12:00:00", None),
        ("32 Mar 2031 12:00:00", None),
        ("1 Mar 2031 24:00:00", None),
        ("1 Mar 2031 12:60:00", None),
        ("1 Mar 2031 12:00:60", None),
        ("1 Mar 2031 12:00:000", None),
        ("1 Mar 2031 12:00", None),
        ("2031-03-01T12:00:00Z", None),
        ("", None),
    ] {
        assert_eq!(date::parse(text.as_bytes()).map(Timestamp::unix_seconds), seconds, "{text}");
    }
}

#[test]
fn canonical_hosts_5_1_2() {
    let too_long = "a.".repeat(128);
    for (text, canonical) in [
        ("WWW.Shop.Test", Some("www.shop.test")),
        ("Bücher.test", Some("xn--bcher-kva.test")),
        ("my_app_1", Some("my_app_1")),
        ("shop.test.", Some("shop.test.")),
        ("0x7f.1", Some("127.0.0.1")),
        ("[0:0:0:0:0:0:0:1]", Some("[::1]")),
        ("xn--a.test", None),
        ("a..test", None),
        (".test", None),
        ("a b", None),
        ("a*b", None),
        ("1.2.3.4.5", None),
        ("", None),
        (&too_long, None),
    ] {
        assert_eq!(text.parse::<Host>().ok().as_ref().map(Host::as_str), canonical, "{text}");
    }
}

#[test]
fn domain_matching_5_1_3() {
    for (host, domain, matches) in [
        ("shop.test", "shop.test", true),
        ("a.b.shop.test", "shop.test", true),
        ("workshop.test", "shop.test", false),
        ("shop.test", "www.shop.test", false),
        ("shop.test.", "shop.test", false),
        ("127.0.0.1", "127.0.0.1", true),
        ("127.0.0.1", "0.0.1", false),
    ] {
        let host: Host = host.parse().unwrap();
        assert_eq!(host.domain_matches(domain), matches, "{host} in {domain}");
    }
}

#[test]
fn paths_5_1_4() {
    for (request, default) in
        [("", "/"), ("*", "/"), ("x/y", "/"), ("/x", "/"), ("/x/", "/x"), ("/x/y/z", "/x/y")]
    {
        assert_eq!(path::default_path(request.as_bytes()), default.as_bytes(), "{request}");
    }
    for (request, cookie, matches) in [
        ("/app", "/app", true),
        ("/app/x", "/app", true),
        ("/app/x", "/app/", true),
        ("/app", "/app/", false),
        ("/apple", "/app", false),
        ("/App", "/app", false),
        ("/%61pp", "/app", false),
    ] {
        let found = path::path_matches(request.as_bytes(), cookie.as_bytes());
        assert_eq!(found, matches, "{request} in {cookie}");
    }
}

#[test]
fn sites_follow_the_suffix_list() {
    let own: SuffixList = "// ours\n  lan \n*.rig.lan\n!hub.rig.lan\nbücher.lan".parse().unwrap();
    for (list, host, site) in [
        (&SuffixList::default(), "a.b.shop.co.uk", "https://shop.co.uk"),
        (&SuffixList::default(), "a.shop.co.uk.", "https://shop.co.uk."),
        (&SuffixList::default(), "a.pages.github.io", "https://pages.github.io"),
        (&SuffixList::default(), "co.uk", "https://co.uk"),
        (&SuffixList::default(), "backend", "https://backend"),
        (&SuffixList::default(), "127.0.0.1", "https://127.0.0.1"),
        (&own, "a.b.c.rig.lan", "https://b.c.rig.lan"),
        (&own, "a.hub.rig.lan", "https://hub.rig.lan"),
        (&own, "a.b.bücher.lan", "https://b.xn--bcher-kva.lan"),
    ] {
        let found = list.site(true, &host.parse().unwrap());
        assert_eq!(found.to_string(), site);
        assert_eq!(Site::parse(site), Some(found));
    }
}

#[test]
fn other_text_is_no_suffix_list() {
    for (text, cause) in [("// nothing", "no rules"), ("com\n<html>", "line 2")] {
        assert!(text.parse::<SuffixList>().unwrap_err().to_string().contains(cause), "{text}");
    }
}

#[test]
fn times_keep_their_value_and_order() {
    let millis = [i64::MIN + 1, -1001, -1, 0, 1, 1_930_132_800_000, i64::MAX];
    let times = millis.map(Timestamp::from_unix_millis);
    assert_eq!(times.map(Timestamp::unix_millis), millis);
    assert!(times.is_sorted());
    assert_eq!(Timestamp::from_unix_millis(i64::MIN), Timestamp::EARLIEST);
}
