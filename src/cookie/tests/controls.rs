//! §7.3: cookies that the user brings, and cookies for the session only.

use super::*;

fn scope(domain: &str) -> std::sync::Arc<Scope> {
    Scope::new(domain.parse().unwrap(), b"/", None)
}

fn adopt(agent: &mut TestAgent, precedence: Precedence, shape: impl FnOnce(&mut Cookie)) -> Reason {
    let mut cookie = Cookie::offer(b"n", b"offered", scope("www.shop.test"));
    shape(&mut cookie);
    let access = Access::new(cookie.domain(), "/", true, agent.now);
    agent.jar.adopt(&cookie, precedence, &access, &agent.rules).verdict.reason
}

#[test]
fn an_offered_cookie_meets_the_rules() {
    fn widen(cookie: &mut Cookie, domain: &str) {
        cookie.scope = scope(domain);
        cookie.host_only = false;
    }
    type Shape = fn(&mut Cookie);
    let cases: [(Shape, Reason); 11] = [
        (|_| {}, Reason::Updated),
        (|c| widen(c, "shop.test"), Reason::New),
        (|c| widen(c, "localhost"), Reason::New),
        (|c| widen(c, "co.uk"), Reason::PublicSuffix),
        (|c| c.pair = Pair::new(b"n", b"a; admin=1"), Reason::Delimiter),
        (|c| c.pair = Pair::new(b"a=b", b"v"), Reason::Delimiter),
        (|c| c.pair = Pair::new(b"n", b"a\r\nX: y"), Reason::ControlCharacter),
        (|c| c.pair = Pair::new(b"n", &[b'a'; 4096]), Reason::TooLarge),
        (|c| c.pair = Pair::new(b"__Host-n", b"v"), Reason::HostPrefix),
        (|c| c.same_site = SameSite::None, Reason::SameSiteNoneInsecure),
        (|c| c.set_expiry(Some(START)), Reason::Expired),
    ];
    for (shape, expected) in cases {
        let mut agent = TestAgent::new();
        agent.set(HTTPS, "n=old");
        assert_eq!(adopt(&mut agent, Precedence::Offered, shape), expected);
        assert_eq!(
            agent.get(HTTPS).starts_with("n=old"),
            expected != Reason::Updated,
            "{expected:?}"
        );
    }
}

#[test]
fn an_offered_lifetime_is_capped() {
    let mut agent = TestAgent::new();
    adopt(&mut agent, Precedence::Offered, |c| c.set_expiry(Some(Timestamp::LATEST)));
    assert_eq!(agent.jar.iter().next().unwrap().expires(), Some(START + agent.rules.max_lifetime));
}

#[test]
fn a_seed_replaces_only_what_it_is_known_to_be_newer_than() {
    let mut agent = TestAgent::new();
    agent.set(HTTPS, "n=old");
    agent.wait(10);
    assert_eq!(adopt(&mut agent, Precedence::Newer, |_| {}), Reason::JarIsNewer);
    assert_eq!(adopt(&mut agent, Precedence::Newer, |c| c.updated = START), Reason::JarIsNewer);
    let later = START + Duration::from_secs(1);
    assert_eq!(adopt(&mut agent, Precedence::Newer, |c| c.updated = later), Reason::Updated);
}

#[test]
fn a_session_only_cookie_goes_with_the_session_or_at_its_time() {
    let mut agent = TestAgent::new();
    agent.access(HTTPS, |jar, access, rules| {
        let access = Access { session_only: true, ..access.clone() };
        jar.parse_and_store(b"short=1; Max-Age=5", &access, rules);
        jar.parse_and_store(b"long=1; Max-Age=500", &access, rules);
    });
    agent.wait(5);
    assert_eq!(agent.get(HTTPS), "long=1");
    agent.jar.end_session();
    assert_eq!(agent.get(HTTPS), "");
}
