//! The cookie engine beside the cookie_store crate: `cargo bench --bench engine`.
//!
//! Each has 3,000 cookies, ten of them the site's, and gets its URL already parsed. Both read the clock.

#![allow(clippy::unwrap_used, missing_docs, reason = "a benchmark fails by panicking")]

use std::hint::black_box;
use std::time::SystemTime;

use cookie_store::CookieStore;
use criterion::{Criterion, criterion_group, criterion_main};
use jarkeeper::cookie::{Access, Host, Jar, Rules, cookie_string};
use url::Url;

const PATH: &str = "/cart/items";

/// Returns a Set-Cookie line whose value is `letter`, 32 times.
fn line(number: usize, letter: char) -> String {
    let lifetime = if number.is_multiple_of(2) {
        "Max-Age=86400"
    } else {
        "Expires=Fri, 01 Jan 2100 00:00:00 GMT"
    };
    let value = letter.to_string().repeat(32);
    format!("cookie{number}={value}; Path=/; Secure; HttpOnly; SameSite=Lax; {lifetime}")
}

/// Returns a site's address in the form that each engine takes.
fn site(number: usize) -> (Host, Url) {
    let name = format!("www.site{number}.example");
    (name.parse().unwrap(), format!("https://{name}{PATH}").parse().unwrap())
}

fn access(host: &Host) -> Access<'_> {
    Access::new(host, PATH, true, SystemTime::now().into())
}

fn our_header(jar: &Jar, host: &Host, rules: &Rules) -> Vec<u8> {
    cookie_string(&jar.retrieve(&access(black_box(host)), rules))
}

fn their_header(store: &CookieStore, url: &Url) -> String {
    let mut header = String::with_capacity(512);
    for (name, value) in store.get_request_values(black_box(url)) {
        if !header.is_empty() {
            header.push_str("; ");
        }
        header.extend([name, "=", value]);
    }
    header
}

fn engines(criterion: &mut Criterion) {
    let rules = Rules::default();
    let mut ours = Jar::new();
    let mut theirs = CookieStore::default();
    for number in 0..3000 {
        let (host, url) = site(number / 10);
        let line = line(number % 10, 'a');
        ours.parse_and_store(line.as_bytes(), &access(&host), &rules);
        theirs.parse(&line, &url).unwrap();
    }
    let (host, url) = site(150);
    assert_eq!(our_header(&ours, &host, &rules).len(), their_header(&theirs, &url).len());
    criterion.bench_function("header/jarkeeper", |bench| {
        bench.iter(|| our_header(&ours, &host, &rules))
    });
    criterion
        .bench_function("header/cookie_store", |bench| bench.iter(|| their_header(&theirs, &url)));

    // Each line changes its cookie's value.
    let lines: Vec<_> =
        (0..20).map(|number| line(number % 10, if number < 10 { 'b' } else { 'a' })).collect();
    let mut next = lines.iter().cycle();
    criterion.bench_function("store/jarkeeper", |bench| {
        bench
            .iter(|| ours.parse_and_store(next.next().unwrap().as_bytes(), &access(&host), &rules));
    });
    criterion.bench_function("store/cookie_store", |bench| {
        bench.iter(|| theirs.parse(next.next().unwrap(), &url))
    });
}

criterion_group!(benches, engines);
criterion_main!(benches);
