//! HTTP Archives. The responses are played into a jar in their order, so that rotations and
//! logouts count. A cookie that was set before the recording began shows only in requests.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::time::SystemTime;

use serde_json::value::RawValue;

use super::file::{CookieFile, Entry, FileError, MAX_ENTRIES};
use super::object::{self, Lines, Object};
use super::player::{Player, refusal};
use crate::cookie::{
    Access, Cookie, Host, Reason, Receipt, Rules, Scope, SetCookie, Timestamp, pairs_in, split_pair,
};

const STRIPPED: &str = "This HAR has no cookies. Browsers strip them on export: in Chrome or Edge, \
    turn on \"Allow to generate HAR with sensitive data\" in the DevTools settings, and export with \
    sensitive data.";
/// How deep a cookie's path is looked for.
const MAX_SEGMENTS: usize = 32;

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

struct Reader<'a> {
    lines: &'a Lines,
    player: Player,
    /// Hashes of each name and scope in which a response has set or deleted a cookie.
    settled: HashSet<u64>,
    hasher: RandomState,
}

pub(super) fn read(log: &Object, lines: &Lines, rules: &Rules) -> Result<CookieFile, FileError> {
    let mut entries: Vec<&RawValue> = log.list("entries").ok_or(FileError::NoEntries)?;
    if entries.len() > MAX_ENTRIES {
        return Err(FileError::TooMany("requests"));
    }
    let now = SystemTime::now().into();
    entries.sort_by_cached_key(|raw| Object::new(raw).map(|entry| time_of(&entry, now)));
    // Each is parsed anew for each pass, since all together would take several times the file.
    let exchanges =
        || entries.iter().filter_map(|raw| Exchange::new(&Object::new(raw)?, lines.find(raw), now));
    let mut reader = Reader {
        lines,
        player: Player::new(rules),
        settled: HashSet::new(),
        hasher: RandomState::new(),
    };
    exchanges().for_each(|exchange| reader.play_response(&exchange));
    exchanges().for_each(|exchange| reader.play_request(&exchange));
    if reader.player.is_overfull() {
        return Err(FileError::TooMany("cookies"));
    }
    Ok(CookieFile {
        hint: reader.player.places.is_empty().then(|| STRIPPED.into()),
        ..reader.player.finish("har")
    })
}

fn time_of(entry: &Object, now: Timestamp) -> Timestamp {
    entry.time(&["starteddatetime"]).ok().flatten().unwrap_or(now)
}

impl<'a> Exchange<'a> {
    /// `None` for an entry that can have no cookies, such as a `data:` URL's.
    fn new(entry: &Object<'a>, line: usize, now: Timestamp) -> Option<Self> {
        let request = entry.object("request")?;
        let url = url::Url::parse(&request.text(&["url"])?).ok()?;
        Some(Self {
            line,
            time: time_of(entry, now),
            host: Host::of_url(&url)?,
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

impl Reader<'_> {
    fn play_response(&mut self, exchange: &Exchange) {
        let Some(response) = &exchange.response else { return };
        let access =
            Access::new(&exchange.host, &exchange.path, exchange.is_secure(), exchange.time);
        let headers = self.headers(response, "set-cookie");
        for (line, text) in &headers {
            // Some tools join a response's lines into one value.
            for text in text.lines().map(str::as_bytes) {
                if self.player.is_overfull() {
                    return;
                }
                let set = SetCookie::parse(text, &access, &self.player.rules).ok();
                let domain: Option<Host> =
                    set.as_ref().and_then(|set| str::from_utf8(set.domain).ok()?.parse().ok());
                let host_only = domain.is_none();
                let path = set.map_or(&b"/"[..], |set| set.path);
                let scope = Scope::new(domain.unwrap_or(exchange.host.clone()), path, None);
                let scope = Cookie { host_only, ..Cookie::offer(split_pair(text).0, b"", scope) };
                let receipt = self.player.jar.parse_and_store(text, &access, &self.player.rules);
                self.note_response(&scope, *line, &receipt);
            }
        }
        if headers.is_empty() {
            for (line, mut cookie, has_domain) in self.listed(response, exchange) {
                cookie.host_only = !has_domain;
                if exchange.host.domain_matches(cookie.domain().as_str()) {
                    let receipt = self.player.adopt(&cookie, exchange.time);
                    self.note_response(&cookie, line, &receipt);
                } else {
                    self.player.note(cookie.name(), line, Some(Reason::DomainMismatch));
                }
            }
        }
    }

    /// A request seldom tells a cookie's scope, so it gets the narrowest that fits.
    fn play_request(&mut self, exchange: &Exchange) {
        let listed = self.listed(&exchange.request, exchange);
        let headers = self.headers(&exchange.request, "cookie");
        let unlisted = headers.iter().filter(|_| listed.is_empty());
        let pairs = unlisted.flat_map(|(_, header)| pairs_in(header.as_bytes())).map(split_pair);
        let offer = |(name, value)| {
            let scope = Scope::new(exchange.host.clone(), b"/", None);
            (exchange.line, Cookie::offer(name, value, scope), false)
        };
        let cookies = listed.iter().cloned().chain(pairs.map(offer));
        for (line, mut cookie, has_domain) in cookies.take(MAX_ENTRIES + 1) {
            if !self.player.is_overfull() && !self.is_settled(cookie.name(), exchange) {
                cookie.secure |= exchange.https && !has_domain;
                self.player.offer(&cookie, line, exchange.time);
            }
        }
    }

    fn note_response(&mut self, scope: &Cookie, line: usize, receipt: &Receipt) {
        self.player.note(scope.name(), line, refusal(receipt));
        if refusal(receipt).is_none() {
            self.settled.insert(self.key(
                scope.name(),
                scope.domain().as_str(),
                scope.host_only,
                scope.path(),
            ));
        }
    }

    /// Whether a response has had its say on a cookie of that name that the request would carry.
    fn is_settled(&self, name: &[u8], Exchange { host, path, .. }: &Exchange) -> bool {
        let host = host.as_str();
        let parents = host.match_indices('.').map(|(dot, _)| (&host[dot + 1..], false));
        let ends = path
            .match_indices('/')
            .take(MAX_SEGMENTS)
            .flat_map(|(slash, _)| [slash, slash + 1])
            .chain([path.len()]);
        [(host, true), (host, false)].into_iter().chain(parents).any(|(domain, host_only)| {
            ends.clone().any(|end| {
                self.settled.contains(&self.key(name, domain, host_only, &path.as_bytes()[..end]))
            })
        })
    }

    fn key(&self, name: &[u8], domain: &str, host_only: bool, path: &[u8]) -> u64 {
        self.hasher.hash_one((name, domain, host_only, path))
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
        for raw in message.list("cookies").into_iter().flatten().take(MAX_ENTRIES + 1) {
            let Some(object) = Object::new(raw) else { continue };
            let line = self.lines.find(raw);
            let has_domain = object.text(&["domain"]).is_some_and(|domain| !domain.is_empty());
            match object::cookie(&object, Some(&exchange.host), &self.player.rules) {
                Ok(cookie) => cookies.push((line, cookie, has_domain)),
                flaw => self.player.flawed.push(Entry { line, cookie: flaw }),
            }
        }
        cookies
    }
}
