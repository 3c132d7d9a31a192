//! HTTP Archives. The responses are played into a jar in their order, so that rotations and
//! logouts count. A cookie that was set before the recording began shows only in requests.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::time::SystemTime;

use serde_json::value::RawValue;

use super::file::{CookieFile, FileEntry, FileError, MAX_ENTRIES};
use super::object::{self, JsonObject, LineIndex};
use super::player::{Player, refusal};
use crate::cookie::{
    Access, Cookie, Host, Reason, Rules, Scope, SetCookie, Timestamp, pairs_in, split_pair,
};

const STRIPPED: &str = "This HAR has no cookies. Browsers strip them on export: in Chrome or Edge, \
    turn on \"Allow to generate HAR with sensitive data\" in the DevTools settings, and export with \
    sensitive data.";
/// How many segments of a request's path are searched for the path of a cookie.
const MAX_SEGMENTS: usize = 32;

pub(super) fn read(
    log: &JsonObject,
    lines: &LineIndex,
    rules: &Rules,
) -> Result<CookieFile, FileError> {
    let mut entries: Vec<&RawValue> = log.list("entries").ok_or(FileError::NoEntries)?;
    if entries.len() > MAX_ENTRIES {
        return Err(FileError::TooMany("requests"));
    }
    let now = SystemTime::now().into();
    entries.sort_by_cached_key(|raw| JsonObject::new(raw).map(|entry| time_of(&entry, now)));

    let mut reader = HarReader {
        lines,
        player: Player::new(rules),
        set_by_responses: HashSet::new(),
        hasher: RandomState::new(),
    };
    // Responses go first, so that requests add only the cookies that no response speaks of. Each
    // entry is parsed anew for each pass, since all together would take several times the file.
    for entry in &entries {
        if let Some(exchange) = HarExchange::parse(entry, lines, now) {
            reader.play_response(&exchange);
        }
    }
    for entry in &entries {
        if let Some(exchange) = HarExchange::parse(entry, lines, now) {
            reader.play_request(&exchange);
        }
    }
    if reader.player.is_overfull() {
        return Err(FileError::TooMany("cookies"));
    }
    let hint = if reader.player.has_seen_cookie() { None } else { Some(STRIPPED.into()) };
    Ok(CookieFile { hint, ..reader.player.finish("har") })
}

/// Returns when an entry's request began, or `now` if the entry does not say.
fn time_of(entry: &JsonObject, now: Timestamp) -> Timestamp {
    entry.time(&["starteddatetime"]).ok().flatten().unwrap_or(now)
}

/// One request and its response.
struct HarExchange<'a> {
    line: usize,
    time: Timestamp,
    host: Host,
    path: String,
    https: bool,
    request: JsonObject<'a>,
    response: Option<JsonObject<'a>>,
}

impl<'a> HarExchange<'a> {
    /// Returns `None` for an entry that can have no cookies, such as a `data:` URL's.
    fn parse(raw: &'a RawValue, lines: &LineIndex, now: Timestamp) -> Option<Self> {
        let entry = JsonObject::new(raw)?;
        let request = entry.object("request")?;
        let url = url::Url::parse(&request.text(&["url"])?).ok()?;
        Some(Self {
            line: lines.find(raw),
            time: time_of(&entry, now),
            host: Host::of_url(&url)?,
            path: url.path().into(),
            https: matches!(url.scheme(), "https" | "wss"),
            request,
            response: entry.object("response"),
        })
    }

    /// True if the response may set Secure cookies. Browsers take those from localhost too.
    fn is_secure(&self) -> bool {
        self.https
            || self.host.domain_matches("localhost")
            || self.host.ip().is_some_and(|ip| ip.is_loopback())
    }
}

struct HarReader<'a> {
    lines: &'a LineIndex,
    player: Player,
    /// The hash of the [`CookieKey`] of each cookie that a response has set or deleted.
    set_by_responses: HashSet<u64>,
    hasher: RandomState,
}

/// The fields that tell one cookie from another.
#[derive(Hash)]
struct CookieKey<'a> {
    name: &'a [u8],
    domain: &'a str,
    host_only: bool,
    path: &'a [u8],
}

/// A cookie of a request or a response.
struct HarCookie {
    line: usize,
    cookie: Cookie,
    /// False if the file names no domain, so that the cookie has the request's host.
    has_domain: bool,
}

impl HarReader<'_> {
    /// Plays the response's Set-Cookie headers, or its list of cookies if it has no such header.
    fn play_response(&mut self, exchange: &HarExchange) {
        let Some(response) = &exchange.response else { return };
        let headers = self.headers(response, "set-cookie");
        if headers.is_empty() {
            for listed in self.listed_cookies(response, exchange) {
                self.play_listed_cookie(listed, exchange);
            }
            return;
        }
        let access =
            Access::new(&exchange.host, &exchange.path, exchange.is_secure(), exchange.time);
        for (line, value) in &headers {
            // Some tools join a response's lines into one value.
            for set_cookie in value.lines() {
                if self.player.is_overfull() {
                    return;
                }
                self.play_set_cookie(set_cookie.as_bytes(), *line, &access);
            }
        }
    }

    fn play_set_cookie(&mut self, set_cookie: &[u8], line: usize, access: &Access) {
        let receipt = self.player.store(set_cookie, line, access);
        if refusal(&receipt).is_some() {
            return;
        }
        // The receipt of a logout may have no scope, so the key comes from the line itself.
        let Ok(parsed) = SetCookie::parse(set_cookie, access, &self.player.rules) else { return };
        let domain: Option<Host> =
            str::from_utf8(parsed.domain).ok().and_then(|domain| domain.parse().ok());
        self.mark_set_by_response(CookieKey {
            name: parsed.name,
            domain: domain.as_ref().unwrap_or(access.host).as_str(),
            host_only: domain.is_none(),
            path: parsed.path,
        });
    }

    fn play_listed_cookie(&mut self, listed: HarCookie, exchange: &HarExchange) {
        let HarCookie { line, mut cookie, has_domain } = listed;
        cookie.host_only = !has_domain;
        if !exchange.host.domain_matches(cookie.domain().as_str()) {
            self.player.record(cookie.name(), line, Some(Reason::DomainMismatch));
            return;
        }
        let receipt = self.player.offer(&cookie, line, exchange.time);
        if refusal(&receipt).is_none() {
            self.mark_set_by_response(CookieKey {
                name: cookie.name(),
                domain: cookie.domain().as_str(),
                host_only: cookie.host_only,
                path: cookie.path(),
            });
        }
    }

    /// Adds the request's cookies that no response has set or deleted.
    ///
    /// A request seldom tells a cookie's scope, so the cookie gets the narrowest scope that fits.
    fn play_request(&mut self, exchange: &HarExchange) {
        let mut cookies = self.listed_cookies(&exchange.request, exchange);
        if cookies.is_empty() {
            cookies = self.cookies_in_headers(exchange);
        }
        for HarCookie { line, mut cookie, has_domain } in cookies {
            if self.player.is_overfull() || self.was_set_by_response(cookie.name(), exchange) {
                continue;
            }
            if exchange.https && !has_domain {
                cookie.secure = true;
            }
            self.player.offer(&cookie, line, exchange.time);
        }
    }

    fn mark_set_by_response(&mut self, key: CookieKey) {
        self.set_by_responses.insert(self.hasher.hash_one(key));
    }

    /// True if a response has set or deleted a cookie called `name` that the request would carry.
    fn was_set_by_response(&self, name: &[u8], exchange: &HarExchange) -> bool {
        let host = exchange.host.as_str();
        let parents = host.match_indices('.').map(|(dot, _)| &host[dot + 1..]);
        matching_paths(&exchange.path).any(|path| {
            let was_set = |domain, host_only| {
                let key = CookieKey { name, domain, host_only, path };
                self.set_by_responses.contains(&self.hasher.hash_one(key))
            };
            was_set(host, true)
                || was_set(host, false)
                || parents.clone().any(|parent| was_set(parent, false))
        })
    }

    /// Returns the line and the value of each of a message's headers that is called `name`.
    fn headers(&self, message: &JsonObject, name: &str) -> Vec<(usize, String)> {
        let mut headers = Vec::new();
        for raw in message.list("headers").unwrap_or_default() {
            if let Some(header) = JsonObject::new(raw)
                && header.text(&["name"]).is_some_and(|found| found.eq_ignore_ascii_case(name))
                && let Some(value) = header.text(&["value"])
            {
                headers.push((self.lines.find(raw), value));
            }
        }
        headers
    }

    /// Returns the cookies in the request's Cookie headers.
    fn cookies_in_headers(&self, exchange: &HarExchange) -> Vec<HarCookie> {
        let scope = Scope::new(exchange.host.clone(), b"/", None);
        let headers = self.headers(&exchange.request, "cookie");
        let pairs = headers.iter().flat_map(|(_, header)| pairs_in(header.as_bytes()));
        let mut cookies = Vec::new();
        for (name, value) in pairs.map(split_pair).take(MAX_ENTRIES + 1) {
            let cookie = Cookie::offer(name, value, scope.clone());
            cookies.push(HarCookie { line: exchange.line, cookie, has_domain: false });
        }
        cookies
    }

    /// Returns the cookies in a message's `cookies` list, and records a flaw for each bad one.
    fn listed_cookies(&mut self, message: &JsonObject, exchange: &HarExchange) -> Vec<HarCookie> {
        let mut cookies = Vec::new();
        for raw in message.list("cookies").unwrap_or_default().into_iter().take(MAX_ENTRIES + 1) {
            let Some(object) = JsonObject::new(raw) else { continue };
            let line = self.lines.find(raw);
            let has_domain = object.text(&["domain"]).is_some_and(|domain| !domain.is_empty());
            match object::cookie(&object, Some(&exchange.host), &self.player.rules) {
                Ok(cookie) => cookies.push(HarCookie { line, cookie, has_domain }),
                Err(flaw) => self.player.flawed.push(FileEntry { line, cookie: Err(flaw) }),
            }
        }
        cookies
    }
}

/// Returns the cookie paths that `request_path` lies within: the part before each slash, with and
/// without that slash, and the whole path.
fn matching_paths(request_path: &str) -> impl Iterator<Item = &[u8]> {
    let slashes = request_path.match_indices('/').take(MAX_SEGMENTS);
    let ends = slashes.flat_map(|(slash, _)| [slash, slash + 1]).chain([request_path.len()]);
    ends.map(|end| &request_path.as_bytes()[..end])
}
