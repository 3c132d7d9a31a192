//! What holds for a jar after any run of requests.

use std::collections::{BTreeMap, HashSet};

use proptest::prelude::*;
use proptest::sample::{select, subsequence};
use proptest::test_runner::RngSeed;

use super::*;

#[derive(Clone, Debug)]
enum Step {
    Set(String, String),
    Get(String),
    Wait(u64),
    EndSession,
}

fn request() -> impl Strategy<Value = String> {
    let hosts = &["a.test", "x.a.test", "y.x.a.test", "xa.test", "b.test", "test", "127.0.0.1"];
    let headers = &["", "", "\nReferer: https://b.test/", "\nOrigin: https://b.test"];
    (select(&["http", "https"]), select(hosts), select(&["/", "/p", "/p/q"]), select(headers))
        .prop_map(|(scheme, host, path, header)| format!("{scheme}://{host}{path}{header}"))
}

fn line() -> impl Strategy<Value = String> {
    let attributes = vec![
        "Secure",
        "HttpOnly",
        "Max-Age=0",
        "Max-Age=3",
        "Path=/",
        "Path=/p",
        "Domain=a.test",
        "Domain=x.a.test",
        "Domain=test",
        "SameSite=None",
        "SameSite=Strict",
        "Partitioned",
    ];
    (select(&["a", "b", "c", "", "__Host-a"]), 0..3, subsequence(attributes, 0..4))
        .prop_map(|(name, value, attributes)| format!("{name}={value}; {}", attributes.join("; ")))
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let step = prop_oneof![
        12 => (request(), line()).prop_map(|(request, line)| Step::Set(request, line)),
        6 => request().prop_map(Step::Get),
        2 => (0..3u64).prop_map(Step::Wait),
        1 => Just(Step::EndSession),
    ];
    prop::collection::vec(step, 1..80)
}

fn check_shape(agent: &TestAgent) {
    let TestAgent { jar, rules, .. } = agent;
    let identities: HashSet<_> =
        jar.iter().map(|c| (c.name(), c.domain(), c.host_only, c.path(), c.partition())).collect();
    let sequences: HashSet<_> = jar.iter().map(|cookie| cookie.sequence).collect();
    assert_eq!(jar.iter().count(), jar.len());
    assert_eq!(identities.len(), jar.len(), "two cookies have one identity");
    assert_eq!(sequences.len(), jar.len(), "two cookies have one sequence number");
    assert!(jar.len() <= rules.max_per_jar);
    assert!(jar.by_domain().all(|cookies| (1..=rules.max_per_domain).contains(&cookies.len())));
}

/// Checks the indexed lookup against a scan of the whole jar.
fn check_retrieval(jar: &mut Jar, access: &Access, rules: &Rules) {
    let sent = jar.retrieve(access, rules);
    for cookie in jar.iter() {
        let below = access.host.as_str().ends_with(&format!(".{}", cookie.domain()));
        let fits = (cookie.domain() == access.host || (below && !cookie.host_only))
            && path::path_matches(access.path.as_bytes(), cookie.path())
            && (access.is_secure || !cookie.secure)
            && !cookie.is_expired(access.now);
        let unrestricted =
            access.same_site == SameSiteMode::StrictOrLess && cookie.partition().is_none();
        if unrestricted || !fits {
            assert_eq!(sent.contains(&cookie), fits, "{cookie:?}");
        }
    }
    assert!(sent.is_sorted_by_key(|c| (std::cmp::Reverse(c.path().len()), c.created)));
}

/// Applies the jar's changes to `saved`, as a store would.
fn save_changes(jar: &mut Jar, saved: &mut BTreeMap<i64, Cookie>) {
    for change in jar.take_changes() {
        match change {
            Change::Put(cookie) => {
                saved.insert(cookie.sequence, cookie);
            }
            Change::Delete { sequence } => {
                saved.remove(&sequence);
            }
            Change::Jar => {}
        }
    }
}

/// Returns the jar's cookies with one last-access time, since a retrieval is not saved as a change.
fn without_last_access(jar: &Jar) -> Vec<Cookie> {
    jar.iter().map(|cookie| Cookie { last_access: START.into(), ..cookie.clone() }).collect()
}

fn secure_cookies(jar: &Jar) -> Vec<Cookie> {
    jar.iter().filter(|cookie| cookie.secure).cloned().collect()
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 200,
        rng_seed: RngSeed::Fixed(6265),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    /// Only a name in lower case can pass by the URL parser.
    #[test]
    fn letter_case_makes_no_other_host(name in "((xn--|0x|[0-9]|[a-f_ -]|caf-dma){0,3}\\.){0,2}(xn--|0x|[0-9]|[a-f_-]){0,3}") {
        prop_assert_eq!(name.parse::<Host>(), name.to_ascii_uppercase().parse::<Host>());
    }

    #[test]
    fn a_jar_keeps_its_invariants_and_its_changes_rebuild_it(steps in steps(), bis: bool) {
        let rules = if bis { Rules::default() } else { rfc6265() };
        let mut agent = TestAgent::with(Rules { max_per_domain: 4, max_per_jar: 9, ..rules });
        let mut saved = BTreeMap::new();
        for step in steps {
            match step {
                Step::Set(request, line) => {
                    agent.set(&request, &line);
                }
                Step::Get(request) => {
                    agent.get(&request);
                    agent.access(&request, check_retrieval);
                }
                Step::Wait(seconds) => agent.wait(seconds),
                Step::EndSession => {
                    agent.jar.end_session();
                }
            }
            check_shape(&agent);
            save_changes(&mut agent.jar, &mut saved);
            let restored = Jar::restore(saved.values().cloned());
            prop_assert_eq!(without_last_access(&restored), without_last_access(&agent.jar));
        }
    }

    #[test]
    fn plain_http_never_changes_a_secure_cookie(steps in steps()) {
        let mut agent = TestAgent::new();
        for step in steps {
            if let Step::Set(request, line) = step {
                let before = secure_cookies(&agent.jar);
                agent.set(&request, &line);
                if !request.starts_with("https") {
                    prop_assert_eq!(secure_cookies(&agent.jar), before);
                }
            }
        }
    }

    #[test]
    fn any_line_leaves_a_valid_header_with_one_cookie_at_most(
        line in "(a=|;|=| |Expires=|Max-Age=|Domain=|Path=/|[0-9]{1,5}|:|-|\\.|jan|(?s:.)){0,24}",
    ) {
        let mut agent = TestAgent::new();
        agent.set(HTTPS, &line);
        let header = agent.get(HTTPS);
        prop_assert!(http::HeaderValue::from_bytes(header.as_bytes()).is_ok());
        prop_assert!(!header.contains(';'));
    }
}
