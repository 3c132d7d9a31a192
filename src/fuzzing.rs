//! What `fuzz/` runs: each parser of our own, with the properties that must hold on any input.

use crate::cookie::{
    Access, Cookie, Jar, Precedence, Profile, Rules, Timestamp, cookie_string, parse_date,
};
use crate::formats::{self, Export};
use crate::lint::Linter;
use crate::wire::{Frames, Repairs, RequestRepairs, ResponseRepairs, repair_in_pieces};

const NOW: Timestamp = Timestamp::from_unix_millis(1_893_456_000_000);

/// Takes `data` as the Set-Cookie lines of one response. Checks that what they store can be sent,
/// and stays within the limits.
pub fn set_cookie(data: &[u8]) {
    let Ok(host) = "www.shop.co.uk".parse() else { return };
    for profile in [Profile::Rfc6265bis, Profile::Rfc6265] {
        let rules = Rules { profile, max_per_domain: 3, max_per_jar: 5, ..Rules::default() };
        let mut jar = Jar::new();
        let mut linter = Linter::new(None, &rules, NOW);
        for (number, line) in data.split(|&byte| byte == b'\n').enumerate() {
            let is_secure = number % 2 == 0;
            let access = Access::new(&host, "/a/b", is_secure, NOW);
            let expected = jar.preview(line, &access, &rules);
            assert_eq!(jar.parse_and_store(line, &access, &rules).verdict, expected);
            linter.check(line);
            assert!(jar.len() <= rules.max_per_jar);
            assert_sendable(&jar, &access, &rules);
        }
    }
}

/// Checks that a cookie date lies within the years 1601 to 9999, and that any time we print reads
/// back.
pub fn date(data: &[u8]) {
    if let Some(time) = parse_date(data) {
        assert!((-11_644_473_600..=253_402_300_799).contains(&time.unix_seconds()));
    }
    if let Some(time) = formats::parse_time(&String::from_utf8_lossy(data)) {
        let printed = time.rfc3339();
        assert_eq!(formats::parse_time(&printed).map(Timestamp::rfc3339), Some(printed));
    }
}

/// Checks that whatever a file gives can be sent, and comes back whole from an export. The file is
/// also given to the login learner, as a HAR.
pub fn import(data: &[u8]) {
    crate::agent::learn_from_any_har(&String::from_utf8_lossy(data));
    let rules = Rules::default();
    let Some(jar) = imported(data, &rules) else { return };
    for format in [Export::Json, Export::Netscape, Export::Playwright] {
        let (file, left_out) = formats::write(&jar, format);
        let Some(copy) = imported(&file, &rules) else {
            unreachable!("our own export is unreadable")
        };
        assert!(copy.len() <= jar.len() - left_out);
        if format == Export::Json {
            assert!(copy.iter().map(Cookie::value).eq(jar.iter().map(Cookie::value)));
        }
    }
}

/// Checks that a tunnel's bytes are taken for the same protocol, however they are split.
pub fn sniff(data: &[u8]) {
    let whole = crate::listen::identify(data);
    for end in 0..data.len().min(256) {
        if let Some(early) = crate::listen::identify(&data[..end]) {
            assert!(Some(early) == whole);
        }
    }
    crate::tls::describe_offer(data);
}

/// Checks that a message is repaired alike however its bytes are split, and that a second repair
/// finds nothing. What needs no repair must pass untouched, but for `Connection: keep-alive`.
pub fn repair(data: &[u8]) {
    fn check<R: Repairs>(new: fn() -> R, data: &[u8]) {
        let (whole, was_repaired) = repair_in_pieces(new(), data, data.len().max(1));
        for size in [1, 7] {
            assert_eq!(repair_in_pieces(new(), data, size), (whole.clone(), was_repaired));
        }
        if !was_repaired {
            assert_eq!(without_keep_alive(&whole), without_keep_alive(data));
        }
        let (again, _) = repair_in_pieces(new(), &whole, 64);
        assert_eq!(without_keep_alive(&again), without_keep_alive(&whole));
    }
    check(ResponseRepairs::expected, data);
    check(RequestRepairs::default, data);
    check(Frames::default, data);
}

fn without_keep_alive(message: &[u8]) -> Vec<&[u8]> {
    let lines = message.split_inclusive(|&byte| byte == b'\n');
    lines.filter(|line| !line.eq_ignore_ascii_case(b"connection: keep-alive\r\n")).collect()
}

/// Checks that reading a page ends within its limits, whatever the page holds and in whatever
/// coding.
pub fn page(data: &[u8]) {
    crate::agent::read_any_page(data);
}

/// Checks that a recipe becomes a rule or an error, and never a panic.
pub fn recipe(data: &[u8]) {
    crate::config::build_any_recipe(&String::from_utf8_lossy(data));
}

/// Returns a jar with the cookies of `file`, or `None` if the file cannot be read.
fn imported(file: &[u8], rules: &Rules) -> Option<Jar> {
    let hints = formats::ImportHints { url: "https://a.test/".parse().ok(), domain: None };
    let mut jar = Jar::new();
    for entry in formats::read(file.into(), &hints, rules).ok()?.entries {
        let Ok(cookie) = entry.cookie else { continue };
        let path = String::from_utf8_lossy(cookie.path());
        let access = Access::new(cookie.domain(), &path, true, NOW);
        jar.adopt(&cookie, Precedence::Offered, &access, rules);
        assert_sendable(&jar, &access, rules);
    }
    Some(jar)
}

/// Checks that the jar gives a valid Cookie header, in which no cookie can pass for two.
fn assert_sendable(jar: &Jar, access: &Access, rules: &Rules) {
    let cookies = jar.retrieve(access, rules);
    let header = cookie_string(&cookies);
    assert!(http::HeaderValue::from_bytes(&header).is_ok());
    let separators = header.iter().filter(|&&byte| byte == b';').count();
    assert_eq!(separators, cookies.len().saturating_sub(1));
}

/// The seeds hold each input that a fuzzer has found a fault with.
#[test]
fn every_seed_passes() {
    let seeds = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz/seeds");
    for (name, target) in [
        ("set_cookie", set_cookie as fn(&[u8])),
        ("date", date),
        ("import", import),
        ("sniff", sniff),
        ("repair", repair),
        ("page", page),
        ("recipe", recipe),
    ] {
        let files: Vec<_> =
            seeds.join(name).read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
        assert!(!files.is_empty());
        for path in files {
            target(&std::fs::read(path).unwrap());
        }
    }
}
