//! HTTP Archives. The responses are played into a jar in their order, so that rotations and
//! logouts count. A cookie that was set before the recording began shows only in requests.

use std::collections::HashMap;
use std::time::SystemTime;

use super::file::{CookieFile, Entry, FileError, Flaw, MAX_ENTRIES};
use super::object::{self, Lines, Object};
use crate::cookie::{
    Access, Cookie, Host, Jar, Outcome, Pair, Precedence, Reason, Receipt, Rules, Scope, SetCookie,
    Timestamp, path_matches, split_pair,
};

const STRIPPED: &str = "This HAR has no cookies. Browsers strip them on export: in Chrome or Edge, \
    turn on \"Allow to generate HAR with sensitive data\" in the DevTools settings, and export with \
    sensitive data.";

/// One request and its response.
struct Exchange<'a> {
    line: usize,
    time: Timestamp,
    host: Host,
    path: String,
    https: bool,
    request: Object<'a>,
    response: Option<Object<'a>>,
}

struct Player<'a> {
    rules: &'a Rules,
    lines: &'a Lines,
    jar: Jar,
    /// The scopes in which responses have set or deleted each name, as cookies with no value.
    settled: HashMap<Vec<u8>, Vec<Cookie>>,
    /// Where each name was last seen.
    places: HashMap<Vec<u8>, usize>,
    flawed: Vec<Entry>,
}

pub(super) fn read(log: &Object, lines: &Lines, rules: &Rules) -> Result<CookieFile, FileError> {
    let entries = log.list("entries").ok_or(FileError::NoEntries)?;
    if entries.len() > MAX_ENTRIES {
        return Err(FileError::TooMany("requests"));
    }
    let exchanges =
        entries.into_iter().filter_map(|raw| Exchange::new(&Object::new(raw)?, lines.find(raw)));
    let mut exchanges: Vec<_> = exchanges.collect();
    exchanges.sort_by_key(|exchange| exchange.time);

    let mut player = Player {
        rules,
        lines,
        jar: Jar::new(),
        settled: HashMap::new(),
        places: HashMap::new(),
        flawed: Vec::new(),
    };
    exchanges.iter().for_each(|exchange| player.play_response(exchange));
    exchanges.iter().for_each(|exchange| player.play_request(exchange));

    let mut cookies: Vec<_> = player.jar.iter().cloned().collect();
    cookies.sort_by_key(|cookie| cookie.sequence);
    let line = |cookie: &Cookie| player.places.get(cookie.name()).copied().unwrap_or(1);
    let entries =
        cookies.into_iter().map(|cookie| Entry { line: line(&cookie), cookie: Ok(cookie) });
    let entries = entries.chain(player.flawed).collect();
    Ok(CookieFile { format: "har", entries, hint: player.places.is_empty().then_some(STRIPPED) })
}

impl<'a> Exchange<'a> {
    /// `None` for an entry that can have no cookies, such as a `data:` URL's.
    fn new(entry: &Object<'a>, line: usize) -> Option<Self> {
        let request = entry.object("request")?;
        let url = url::Url::parse(&request.text(&["url"])?).ok()?;
        let time = entry.time(&["starteddatetime"]).ok().flatten();
        Some(Self {
            line,
            time: time.unwrap_or_else(|| SystemTime::now().into()),
            host: url.host_str()?.parse().ok()?,
            path: url.path().into(),
            https: matches!(url.scheme(), "https" | "wss"),
            request,
            response: entry.object("response"),
        })
    }

    /// Browsers take Secure cookies from localhost.
    fn is_secure(&self) -> bool {
        self.https
            || self.host.domain_matches("localhost")
            || self.host.ip().is_some_and(|ip| ip.is_loopback())
    }
}

impl Player<'_> {
    fn play_response(&mut self, exchange: &Exchange) {
        let Some(response) = &exchange.response else { return };
        let access =
            Access::new(&exchange.host, &exchange.path, exchange.is_secure(), exchange.time);
        let headers = self.headers(response, "set-cookie");
        for (line, text) in &headers {
            // Some tools join a response's lines into one value.
            for text in text.lines().map(str::as_bytes) {
                let set = SetCookie::parse(text, &access, self.rules).ok();
                let domain: Option<Host> =
                    set.as_ref().and_then(|set| str::from_utf8(set.domain).ok()?.parse().ok());
                let host_only = domain.is_none();
                let path = set.map_or(&b"/"[..], |set| set.path);
                let scope = Scope::new(domain.unwrap_or(exchange.host.clone()), path, None);
                let scope = Cookie { host_only, ..Cookie::offer(split_pair(text).0, b"", scope) };
                let receipt = self.jar.parse_and_store(text, &access, self.rules);
                self.note_response(scope, *line, &receipt);
            }
        }
        if headers.is_empty() {
            for (line, mut cookie, has_domain) in self.listed(response, exchange) {
                cookie.host_only = !has_domain;
                if exchange.host.domain_matches(cookie.domain().as_str()) {
                    let receipt = self.adopt(&cookie, exchange);
                    self.note_response(
                        Cookie { pair: Pair::new(cookie.name(), b""), ..cookie },
                        line,
                        &receipt,
                    );
                } else {
                    self.note(cookie.name(), line, Some(Reason::DomainMismatch));
                }
            }
        }
    }

    /// A request seldom tells a cookie's scope, so it gets the narrowest that fits.
    fn play_request(&mut self, exchange: &Exchange) {
        let mut cookies = self.listed(&exchange.request, exchange);
        if cookies.is_empty() {
            for (_, header) in self.headers(&exchange.request, "cookie") {
                let pairs = header.split(';').filter(|pair| !pair.trim().is_empty());
                cookies.extend(pairs.map(|pair| split_pair(pair.as_bytes())).map(
                    |(name, value)| {
                        (
                            exchange.line,
                            Cookie::offer(
                                name,
                                value,
                                Scope::new(exchange.host.clone(), b"/", None),
                            ),
                            false,
                        )
                    },
                ));
            }
        }
        for (line, mut cookie, has_domain) in cookies {
            let covers = |scope: &Cookie| {
                scope.reaches(&exchange.host)
                    && path_matches(exchange.path.as_bytes(), scope.path())
            };
            if !self.settled.get(cookie.name()).is_some_and(|scopes| scopes.iter().any(covers)) {
                cookie.secure |= exchange.https && !has_domain;
                let receipt = self.adopt(&cookie, exchange);
                self.note(cookie.name(), line, refusal(&receipt));
            }
        }
    }

    fn adopt(&mut self, cookie: &Cookie, exchange: &Exchange) -> Receipt {
        let access = Access::new(cookie.domain(), "/", true, exchange.time);
        self.jar.adopt(cookie, Precedence::Offered, &access, self.rules)
    }

    fn note_response(&mut self, scope: Cookie, line: usize, receipt: &Receipt) {
        let refusal = refusal(receipt);
        self.note(scope.name(), line, refusal);
        let scopes = self.settled.entry(scope.name().into()).or_default();
        if refusal.is_none() && !scopes.contains(&scope) {
            scopes.push(scope);
        }
    }

    fn note(&mut self, name: &[u8], line: usize, refusal: Option<Reason>) {
        self.places.insert(name.into(), line);
        let flaw =
            |reason| Entry { line, cookie: Err(Flaw::Refused { name: name.into(), reason }) };
        self.flawed.extend(refusal.map(flaw));
    }

    /// The lines and values of a message's headers called `name`.
    fn headers(&self, message: &Object, name: &str) -> Vec<(usize, String)> {
        let header = |raw| {
            let header = Object::new(raw)?;
            header.text(&["name"]).filter(|found| found.eq_ignore_ascii_case(name))?;
            Some((self.lines.find(raw), header.text(&["value"])?))
        };
        message.list("headers").into_iter().flatten().filter_map(header).collect()
    }

    /// A message's list of cookies, each with its line and whether it names a domain.
    fn listed(&mut self, message: &Object, exchange: &Exchange) -> Vec<(usize, Cookie, bool)> {
        let mut cookies = Vec::new();
        for raw in message.list("cookies").into_iter().flatten() {
            let Some(object) = Object::new(raw) else { continue };
            let line = self.lines.find(raw);
            let has_domain = object.text(&["domain"]).is_some_and(|domain| !domain.is_empty());
            match object::cookie(&object, Some(&exchange.host), self.rules) {
                Ok(cookie) => cookies.push((line, cookie, has_domain)),
                flaw => self.flawed.push(Entry { line, cookie: flaw }),
            }
        }
        cookies
    }
}

/// A date in the past is a logout, whether or not the recording saw the login.
fn refusal(receipt: &Receipt) -> Option<Reason> {
    let is_logout = matches!(receipt.verdict.reason, Reason::AlreadyExpired | Reason::Expired);
    (receipt.verdict.outcome == Outcome::Refused && !is_logout).then_some(receipt.verdict.reason)
}
