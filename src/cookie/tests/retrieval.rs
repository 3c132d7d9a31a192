//! §5.8: retrieval; and §7.1: third parties.

use super::Reason::*;
use super::*;

const LINK: &str = "https://www.shop.test/\nReferer: https://other.test/";
const FORM: &str = "POST https://www.shop.test/\nOrigin: https://other.test";
const SCRIPT: &str = "https://www.shop.test/\nOrigin: https://other.test";
const ELSEWHERE: &str = "https://www.shop.test/\nOrigin: https://third.test";
const OPAQUE: &str = "https://www.shop.test/\nOrigin: null";

#[test]
fn each_cookie_is_sent_or_withheld_for_a_reason_5_8_3() {
    for (attributes, request, reason) in [
        ("", HTTP, Matches),
        ("", "http://www.shop.test:8080/x", Matches),
        ("", "https://x.www.shop.test/", HostOnly),
        ("", "https://shop.test/", HostOnly),
        ("Domain=www.shop.test", "https://x.www.shop.test/", Matches),
        ("Domain=www.shop.test", "https://api.shop.test/", DomainMismatch),
        ("Path=/app", HTTPS, PathMismatch),
        ("Secure", HTTP, SecureOnly),
        ("Max-Age=120", HTTPS, Expired),
        ("", "TRACE https://www.shop.test/", TraceRequest),
        ("SameSite=Strict", LINK, SameSiteStrict),
        ("SameSite=Lax", LINK, Matches),
        ("SameSite=Lax", FORM, SameSiteLax),
        ("SameSite=Lax", SCRIPT, SameSiteLax),
        ("", LINK, Matches),
        ("", FORM, LaxAllowingUnsafe),
        ("", SCRIPT, SameSiteDefault),
        ("SameSite=None; Secure", SCRIPT, Matches),
    ] {
        let mut agent = TestAgent::new();
        agent.set(HTTPS, &format!("a=1; {attributes}"));
        agent.wait(120);
        assert_eq!(agent.reasons(request), [reason], "{attributes} on {request}");
        let sent = matches!(reason, Matches | LaxAllowingUnsafe);
        assert_eq!(agent.get(request), if sent { "a=1" } else { "" });
    }
}

#[test]
fn lax_allowing_unsafe_ends_after_two_minutes_5_6_7_2() {
    let mut agent = TestAgent::new();
    agent.set(HTTPS, "a=1");
    agent.wait(121);
    agent.set(HTTPS, "a=2");
    assert_eq!(agent.reasons(FORM), [SameSiteDefault]);

    let mut agent =
        TestAgent::with(Rules { lax_allowing_unsafe: Duration::ZERO, ..Rules::default() });
    agent.set(HTTPS, "a=1");
    assert_eq!(agent.reasons(FORM), [SameSiteDefault]);
}

#[test]
fn order_is_by_path_length_and_then_creation_5_8_3() {
    let mut agent = TestAgent::new();
    for line in ["z=1", "y=1; Domain=shop.test", "x=1; Path=/a", "w=1", "v=1; Path=/a/", "z=2"] {
        agent.set(HTTP, line);
    }
    assert_eq!(agent.get("http://www.shop.test/a/b"), "v=1; x=1; z=2; y=1; w=1");
}

#[test]
fn a_domain_that_became_a_public_suffix_is_withheld_5_8_3() {
    let mut agent = TestAgent::new();
    agent.set(HTTP, "a=1; Domain=shop.test");
    agent.set(HTTP, "b=1");
    agent.rules.suffixes = "shop.test".parse().unwrap();
    assert_eq!(agent.reasons(HTTP), [Matches, PublicSuffix]);
}

#[test]
fn an_embedder_may_allow_public_suffixes() {
    TestAgent::new().access(HTTP, |jar, access, rules| {
        let lenient =
            Access { allow_non_host_only_cookie_for_public_suffix: true, ..access.clone() };
        jar.parse_and_store(b"a=1; Domain=test", &lenient, rules);
        assert_eq!(jar.retrieve(&lenient, rules).len(), 1);
        assert_eq!(jar.retrieve(access, rules).len(), 0);
    });
}

#[test]
fn a_lookup_visits_no_other_site() {
    let mut agent = TestAgent::new();
    for host in ["www.shop.test", "workshop.test", "shop.test.test", "a-shop.test", "shop.tes"] {
        agent.set(&format!("http://{host}/"), "a=1");
    }
    assert_eq!(agent.jar.at_or_above(&"www.shop.test".parse().unwrap()).count(), 1);
    assert_eq!(agent.jar.at_or_below(&"shop.test".parse().unwrap()).count(), 1);
}

#[test]
fn third_party_policies_7_1() {
    use ThirdParty::{Allow, Block, Partition};
    // The last three columns: under the same top-level site, under a third, and as first party.
    for (third_party, setter, attribute, stored, same, third, first) in [
        (Allow, SCRIPT, "", New, "a=1", "a=1", "a=1"),
        (Allow, SCRIPT, "Partitioned", New, "a=1", "", ""),
        (Allow, HTTPS, "Partitioned", New, "", "", "a=1"),
        (Allow, OPAQUE, "Partitioned", UnknownPartition, "", "", ""),
        (Block, SCRIPT, "", ThirdPartyBlocked, "", "", ""),
        (Block, SCRIPT, "Partitioned", New, "a=1", "", ""),
        (Block, LINK, "", New, "", "", "a=1"),
        (Partition, SCRIPT, "", New, "a=1", "", ""),
        (Partition, HTTPS, "", New, "", "", "a=1"),
        (Partition, OPAQUE, "", UnknownPartition, "", "", ""),
    ] {
        let mut agent = TestAgent::with(Rules { third_party, ..Rules::default() });
        let receipt = agent.set(setter, &format!("a=1; Secure; SameSite=None; {attribute}"));
        let case = format!("{third_party:?} {attribute} from {setter}");
        assert_eq!(receipt.verdict.reason, stored, "{case}");
        assert_eq!(agent.get(SCRIPT), same, "{case}");
        assert_eq!(agent.get(ELSEWHERE), third, "{case}");
        assert_eq!(agent.get(HTTPS), first, "{case}");
    }
}

#[test]
fn domains_that_end_alike_keep_their_own_cookies() {
    let mut agent = TestAgent::new();
    let url = |label| format!("https://{label}.a-name-past-sixteen-bytes.test/");
    let labels = ["m", "z", "a", "x.m", "am", "b"];
    for label in labels {
        agent.set(&url(label), &format!("id={label}"));
    }
    for label in labels {
        assert_eq!(agent.get(&url(label)), format!("id={label}"));
    }
    assert_eq!(agent.get(&url("c")), "");
}
