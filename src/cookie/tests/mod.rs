//! Tables by section of the specification, and properties of the jar.

mod algorithms;
mod context;
mod controls;
mod eviction;
mod properties;
mod retrieval;
mod storage;

use std::time::Duration;

use http::{HeaderMap, Method, Uri};

use super::*;

const HTTPS: &str = "https://www.shop.test/";
const HTTP: &str = "http://www.shop.test/";
/// 2030-01-01T00:00:00Z.
const START: Timestamp = Timestamp::from_unix_millis(1_893_456_000_000);

/// A jar, its rules and a clock. A request is written `[METHOD ]URL`, then a header on each line.
struct TestAgent {
    jar: Jar,
    rules: Rules,
    now: Timestamp,
}

impl TestAgent {
    fn new() -> Self {
        Self::with(Rules::default())
    }

    fn with(rules: Rules) -> Self {
        Self { jar: Jar::restore([]), rules, now: START }
    }

    fn wait(&mut self, seconds: u64) {
        self.now = self.now + Duration::from_secs(seconds);
    }

    /// Stores a Set-Cookie `line` from the response to `request`, and checks that the preview
    /// agrees.
    fn set(&mut self, request: &str, line: &str) -> Receipt {
        self.access(request, |jar, access, rules| {
            let expected = jar.preview(line.as_bytes(), access, rules);
            let receipt = jar.parse_and_store(line.as_bytes(), access, rules);
            assert_eq!(receipt.verdict, expected, "the preview of {line:?} differs");
            receipt
        })
    }

    /// Returns the Cookie header for `request`, and checks that the explanation agrees.
    fn get(&mut self, request: &str) -> String {
        let header = self.access(request, |jar, access, rules| {
            let verdicts = jar.explain(access, rules).into_iter();
            let sent = verdicts.filter(|(_, verdict)| verdict.outcome == Outcome::Sent);
            let expected: Vec<_> = sent.map(|(cookie, _)| cookie).collect();
            assert_eq!(jar.retrieve(access, rules), expected, "the explanation differs");
            cookie_string(&expected)
        });
        String::from_utf8(header).unwrap()
    }

    /// Returns the reason why each cookie of the site is sent with `request`, or withheld.
    fn reasons(&mut self, request: &str) -> Vec<Reason> {
        self.access(request, |jar, access, rules| {
            jar.explain(access, rules).iter().map(|(_, verdict)| verdict.reason).collect()
        })
    }

    /// Runs `act` with the access that `request` has.
    fn access<T>(&mut self, request: &str, act: impl FnOnce(&mut Jar, &Access, &Rules) -> T) -> T {
        let (url, context) = classify(request, &self.rules);
        let host = url.host().unwrap().parse().unwrap();
        let access = Access::new(&host, url.path(), url.scheme_str() == Some("https"), self.now);
        act(&mut self.jar, &context.apply(access), &self.rules)
    }
}

fn classify(request: &str, rules: &Rules) -> (Uri, RequestContext) {
    let mut lines = request.lines();
    let start = lines.next().unwrap();
    let (method, url) = start.split_once(' ').unwrap_or(("GET", start));
    let method: Method = method.parse().unwrap();
    let url: Uri = url.parse().unwrap();
    let headers: HeaderMap = lines
        .map(|line| line.split_once(": ").unwrap())
        .map(|(name, value)| (name.parse().unwrap(), value.as_bytes().try_into().unwrap()))
        .collect();
    let https = url.scheme_str() == Some("https");
    let host = url.host().unwrap().parse().unwrap();
    let context = RequestContext::classify(&method, https, &host, &headers, &rules.suffixes);
    (url, context)
}

fn rfc6265() -> Rules {
    Rules { profile: Profile::Rfc6265, ..Rules::default() }
}

#[test]
fn the_manual_has_every_reason() {
    let manual = include_str!("../../../docs/reference/reasons.md").replace('\\', "");
    for reason in Reason::ALL {
        let row = format!("| `{}` | {} | {} |", reason.code(), reason.section(), reason.sentence());
        assert!(manual.contains(&row), "docs/reference/reasons.md lacks {row}");
    }
}
