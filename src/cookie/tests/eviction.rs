//! §5.7: expiry, excess cookies and the end of a session.

use super::Reason::*;
use super::*;

fn limited(max_per_domain: usize, max_per_jar: usize, rules: Rules) -> TestAgent {
    TestAgent::with(Rules { max_per_domain, max_per_jar, ..rules })
}

/// Sets `line` a second later, and returns what that evicts.
fn evicted_by(agent: &mut TestAgent, url: &str, line: &str) -> Vec<(char, Reason)> {
    agent.wait(1);
    let evicted = agent.set(url, line).evicted;
    evicted.iter().map(|(cookie, verdict)| (cookie.name()[0].into(), verdict.reason)).collect()
}

#[test]
fn a_full_domain_drops_expired_then_insecure_then_secure_cookies() {
    let mut agent = limited(3, 100, Rules::default());
    for line in ["s=1; Secure", "i=1", "e=1; Secure; Max-Age=1"] {
        agent.set(HTTPS, line);
    }
    assert_eq!(evicted_by(&mut agent, HTTPS, "t=1; Secure"), [('e', Expired)]);
    assert_eq!(evicted_by(&mut agent, HTTPS, "u=1; Secure"), [('i', DomainFull)]);
    assert_eq!(evicted_by(&mut agent, HTTPS, "j=1"), [('j', DomainFull)]);
    assert_eq!(evicted_by(&mut agent, HTTPS, "v=1; Secure"), [('s', DomainFull)]);
    assert_eq!(evicted_by(&mut agent, HTTPS, "w=1; Domain=shop.test"), []);
}

#[test]
fn rfc_6265_does_not_spare_secure_cookies() {
    let mut agent = limited(1, 100, rfc6265());
    agent.set(HTTPS, "s=1; Secure");
    assert_eq!(evicted_by(&mut agent, HTTPS, "i=1"), [('s', DomainFull)]);
}

#[test]
fn a_full_jar_drops_the_cookie_unused_for_longest() {
    let mut agent = limited(10, 2, Rules::default());
    agent.set("https://a.test/", "a=1");
    agent.set("https://b.test/", "b=1; Secure");
    agent.wait(1);
    agent.get("https://a.test/");
    agent.reasons("https://b.test/");
    assert_eq!(evicted_by(&mut agent, "https://c.test/", "c=1"), [('b', JarFull)]);
}

#[test]
fn a_full_jar_drops_from_a_crowded_domain_first() {
    let mut agent = limited(10, 3, Rules::default());
    for (url, line) in [("https://a.test/", "a=1"), (HTTPS, "s=1; Secure"), (HTTPS, "i=1")] {
        agent.set(url, line);
    }
    agent.rules.max_per_domain = 1;
    assert_eq!(evicted_by(&mut agent, "https://c.test/", "c=1"), [('i', JarFull)]);
}

#[test]
fn the_end_of_a_session_keeps_persistent_cookies() {
    let mut agent = TestAgent::new();
    agent.set(HTTP, "session=1");
    agent.set(HTTP, "lasting=1; Max-Age=60");
    assert_eq!(agent.jar.end_session().len(), 1);
    assert_eq!(agent.get(HTTP), "lasting=1");
}
