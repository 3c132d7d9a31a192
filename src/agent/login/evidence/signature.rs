//! What stays the same each time that a site refuses a request.

use std::collections::BTreeSet;

use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};
use http::header::{REFERER, SET_COOKIE};
use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};
use url::{Position, Url, form_urlencoded};

use crate::agent::page::{Numbers, Onward, Outline, Prompt, ResponseView, stable_words};
use crate::cookie::{Access, Rules, SetCookie, Timestamp};

/// A run of letters this long is taken for a random value.
const RANDOM_RUN: usize = 16;
/// A longer number is taken for a time or an id, and a shorter one for a message.
const MAX_MESSAGE_DIGITS: usize = 4;

/// One response, with all that changes from one request to the next left out. It holds digests in
/// place of text, since it is kept in the store.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Signature {
    pub status: u16,
    /// A digest of the request's origin and path.
    pub request_place: u32,
    /// Where the response leads, by a redirect or by itself.
    pub destination: Option<Destination>,
    /// How the page asks for a login, if it does.
    prompt: Option<Prompt>,
    /// A digest of the name and the meaning of each cookie that the response sets.
    cookies: BTreeSet<u32>,
    deletes_cookie: bool,
    /// A digest of each word on the page, or `None` for a page with more words than were read.
    words: Option<BTreeSet<u32>>,
    /// The words of the request's own target, which a refusal may repeat.
    target_words: BTreeSet<u32>,
}

/// The URL that a response leads to, with all that changes between requests left out.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Destination {
    /// A digest of the origin and the path.
    pub place: u32,
    /// A digest of the name and the meaning of each field of the query.
    pub query: BTreeSet<u32>,
    pub way_back: WayBack,
    /// True if the query has a random value, which may be good for only one visit.
    pub has_random_value: bool,
}

/// The page that a redirect's query names, for the login to return to.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum WayBack {
    None,
    /// The query names the request's own target, as a refusal does.
    ToRequest,
    /// The query names another page, perhaps one that the request has just created.
    Elsewhere,
}

/// What a value in a query or a cookie says, whichever request it came for.
enum Meaning {
    /// The value names the request's target. `root` is the start of the path that it leaves out.
    OwnTarget {
        root: String,
    },
    /// The value names another page, which has these words in its URL.
    OtherPage(String),
    Random,
    Words(String),
}

impl Signature {
    pub(crate) fn of(response: &ResponseView, outline: &Outline, now: Timestamp) -> Self {
        let Some(url) = response.request.url() else { return Self::default() };
        let referer = response.request.head.headers.get(REFERER);
        let referer = referer.and_then(|value| Url::parse(value.to_str().ok()?).ok());
        let onward = outline.onward.as_ref().and_then(Onward::url).cloned();
        let leads_to = response.redirect().or(onward);
        let target = decoded(&url[Position::BeforePath..]);
        let mut signature = Self {
            status: response.status.as_u16(),
            request_place: place_of(&url),
            destination: leads_to.map(|to| Destination::of(&to, &url, referer.as_ref())),
            prompt: outline.prompt(),
            words: outline.has_all_words().then(|| digests(&outline.words)),
            target_words: digests(stable_words(&target, Numbers::Keep)),
            ..Self::default()
        };

        let access = Access::new(&response.request.host, "/", true, now);
        let rules = Rules::default();
        for line in response.headers.get_all(SET_COOKIE) {
            let Ok(cookie) = SetCookie::parse(line.as_bytes(), &access, &rules) else { continue };
            if cookie.is_deletion(now) {
                signature.deletes_cookie = true;
                continue;
            }
            let name = String::from_utf8_lossy(cookie.name);
            let value = decoded(String::from_utf8_lossy(cookie.value).trim_matches('"'));
            signature.cookies.insert(Meaning::of(&value, &url).digest_with(&name));
        }
        signature
    }

    /// True if this response is the same as `refusal`, in all but the target that it names.
    ///
    /// A write is replayed on the strength of this, so any difference that could be a message
    /// counts: another status, a flash cookie, a word in the query or on the page.
    pub(crate) fn matches(&self, refusal: &Self) -> bool {
        let asks_to_come_back = self.way_back() == WayBack::ToRequest;
        // Some sites refuse a GET with a 302, and a POST with a 303.
        let is_same_status = self.status == refusal.status
            || (asks_to_come_back && self.status == 303 && refusal.status == 302);
        if !is_same_status || !self.cookies.is_subset(&refusal.cookies) {
            return false;
        }
        match (&self.destination, &refusal.destination) {
            (Some(ours), Some(usual)) => {
                if ours.place != usual.place || ours.query != usual.query {
                    return false;
                }
                // A logout or a change of password deletes the session's cookie and leads to the
                // login too. Unlike a refusal, it does not ask to come back.
                let may_be_logout = self.deletes_cookie && !asks_to_come_back;
                !may_be_logout && (self.is_redirect() || self.says_the_same_as(refusal))
            }
            (None, None) => {
                self.prompt.is_some()
                    && self.prompt == refusal.prompt
                    && self.says_the_same_as(refusal)
            }
            (Some(_), None) | (None, Some(_)) => false,
        }
    }

    /// Returns which page the response's destination names, for the login to return to.
    pub(super) fn way_back(&self) -> WayBack {
        self.destination.as_ref().map_or(WayBack::None, |destination| destination.way_back)
    }

    /// True if the response leads to the origin and path whose digest is `place`.
    pub(super) fn leads_to(&self, place: u32) -> bool {
        self.destination.as_ref().is_some_and(|destination| destination.place == place)
    }

    /// True if both pages have the same words, but for those of their own targets.
    pub(crate) fn says_the_same_as(&self, other: &Self) -> bool {
        let (Some(ours), Some(theirs)) = (&self.words, &other.words) else { return false };
        ours.symmetric_difference(theirs)
            .all(|word| self.target_words.contains(word) || other.target_words.contains(word))
    }

    pub(crate) fn is_redirect(&self) -> bool {
        (300..400).contains(&self.status)
    }

    pub(crate) fn sets_cookies(&self) -> bool {
        !self.cookies.is_empty()
    }

    pub(crate) fn deletes_cookie(&self) -> bool {
        self.deletes_cookie
    }
}

impl Destination {
    /// Describes `to`, which the response to a request for `from` leads to.
    fn of(to: &Url, from: &Url, referer: Option<&Url>) -> Self {
        let mut destination = Self {
            place: place_of(to),
            query: BTreeSet::new(),
            way_back: WayBack::None,
            has_random_value: false,
        };
        let fragment = form_urlencoded::parse(to.fragment().unwrap_or_default().as_bytes());
        for (name, value) in to.query_pairs().chain(fragment) {
            // Some sites make the way back the whole query, as in `/login?/orders`.
            let (name, value) = if value.is_empty() { (value, name) } else { (name, value) };
            let meaning = Meaning::of(&value, from);
            destination.query.insert(meaning.digest_with(&name));
            match meaning {
                Meaning::OwnTarget { .. } => destination.way_back = WayBack::ToRequest,
                Meaning::OtherPage(_) => {
                    // Some sites send a refused write back to the page that had its form.
                    let is_referer = referer
                        .is_some_and(|referer| root_before(&unwrapped(&value), referer).is_some());
                    if !is_referer && destination.way_back == WayBack::None {
                        destination.way_back = WayBack::Elsewhere;
                    }
                }
                Meaning::Random => destination.has_random_value = true,
                Meaning::Words(_) => {}
            }
        }
        destination
    }
}

impl Meaning {
    fn of(value: &str, request: &Url) -> Self {
        let value = unwrapped(value);
        let mut words = value.split(|c: char| !c.is_alphanumeric());
        if let Some(root) = root_before(&value, request) {
            Self::OwnTarget { root }
        } else if is_page(&value) {
            Self::OtherPage(words.filter(|word| !looks_random(word)).collect())
        } else if words.any(looks_random) {
            Self::Random
        } else {
            // A time or an id changes between requests, and is no message.
            let words: Vec<_> =
                stable_words(&value, Numbers::Keep).filter(|word| !is_long_number(word)).collect();
            Self::Words(words.join(" "))
        }
    }

    fn digest_with(&self, name: &str) -> u32 {
        match self {
            Self::OwnTarget { root } => digest(&[name, "own target", root]),
            Self::OtherPage(words) => digest(&[name, "other page", words]),
            Self::Random => digest(&[name, "random"]),
            Self::Words(words) => digest(&[name, "words", words]),
        }
    }
}

/// Returns the URL that `value` spells in Base64, as Joomla's return URL does, or else `value`
/// itself.
fn unwrapped(value: &str) -> String {
    // Sites use the URL-safe alphabet and other padding, and a query turns `+` into a space.
    let standard =
        value.trim_end_matches(['=', ',', '~']).replace(['-', ' '], "+").replace('_', "/");
    let bytes = BASE64_STANDARD_NO_PAD.decode(standard).unwrap_or_default();
    match String::from_utf8(bytes) {
        Ok(url) if is_page(&url) || url.starts_with("index.") => url,
        _ => value.into(),
    }
}

/// True if `value` is the path or the URL of a page other than a site's root.
fn is_page(value: &str) -> bool {
    match value.strip_prefix("http://").or(value.strip_prefix("https://")) {
        Some(rest) => rest.split_once('/').is_some_and(|(_, path)| !path.is_empty()),
        None => value.starts_with('/') && value != "/",
    }
}

/// If `value` is the URL of `request`, in one of the spellings that sites use for a return URL,
/// this returns the start of the path that `value` leaves out.
///
/// For a request to `/app/orders`, the value `/orders` gives `/app`.
fn root_before(value: &str, request: &Url) -> Option<String> {
    let (before_query, query) = value.split_once('?').unwrap_or((value, ""));
    let has_only_our_query = form_urlencoded::parse(query.as_bytes())
        .all(|field| request.query_pairs().any(|own| own == field));
    let path = decoded(path_in(before_query));
    let own_path = decoded(request.path());
    // The path may be relative to the application's root, or be the title of a wiki's page, as
    // `Main` is for `/wiki/Main`.
    let root = own_path.strip_suffix(&path)?;
    let starts_at_segment = root.ends_with('/') || path.starts_with('/');
    // A lone slash ends many paths, and so says nothing of ours.
    let is_more_than_slash = path.len() > 1;
    let is_own_path = root.is_empty() || (is_more_than_slash && starts_at_segment);
    if is_own_path && has_only_our_query { Some(root.into()) } else { None }
}

/// Returns the path in `text`, which is a URL or a path with no query.
fn path_in(text: &str) -> &str {
    if let Some((_, host_and_path)) = text.split_once("://") {
        return host_and_path.find('/').map_or("/", |slash| &host_and_path[slash..]);
    }
    // OAuth's `state` may be a random value, a colon, and the path.
    match text.find(":/") {
        Some(colon) => &text[colon + 1..],
        None => text,
    }
}

fn is_long_number(word: &str) -> bool {
    word.len() > MAX_MESSAGE_DIGITS && word.parse::<u64>().is_ok()
}

/// True if `word` mixes digits and letters or is very long, as ids and tokens are.
pub(super) fn looks_random(word: &str) -> bool {
    let has_digit = word.contains(|c: char| c.is_ascii_digit());
    (has_digit && word.contains(char::is_alphabetic)) || word.len() >= RANDOM_RUN
}

/// Returns a digest of a URL's origin and path.
pub(super) fn place_of(url: &Url) -> u32 {
    digest(&[&url[..Position::BeforePath], path_without_parameters(url)])
}

/// Returns the path of `url`, without the `;jsessionid=` that servlet containers add.
pub(super) fn path_without_parameters(url: &Url) -> &str {
    url.path().split(';').next().unwrap_or_default()
}

/// Hashes `parts` with FNV-1a, which unlike the standard library's hash is the same in every
/// process and release.
pub(crate) fn digest(parts: &[&str]) -> u32 {
    let mut hash = 0x811C_9DC5_u32;
    // A zero ends each part, so that "ab", "c" and "a", "bc" differ.
    for byte in parts.iter().flat_map(|part| part.bytes().chain([0])) {
        hash = (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
    }
    hash
}

pub(super) fn digests(words: impl IntoIterator<Item = impl AsRef<str>>) -> BTreeSet<u32> {
    words.into_iter().map(|word| digest(&[word.as_ref()])).collect()
}

fn decoded(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}
