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

fn line(number: usize, value: char) -> String {
    let scope = if number.is_multiple_of(2) {
        "Max-Age=86400"
    } else {
        "Expires=Fri, 01 Jan 2100 00:00:00 GMT"
    };
    format!(
        "cookie{number}={}; Path=/; Secure; HttpOnly; SameSite=Lax; {scope}",
        value.to_string().repeat(32)
    )
}

fn engines(criterion: &mut Criterion) {
    let rules = Rules::default();
    let mut ours = Jar::new();
    let mut theirs = CookieStore::default();
    let at = |site: usize| -> (Host, Url) {
        let name = format!("www.site{site}.example");
        (name.parse().unwrap(), format!("https://{name}/cart/items").parse().unwrap())
    };
    fn access(host: &Host) -> Access<'_> {
        Access::new(host, "/cart/items", true, SystemTime::now().into())
    }
    for number in 0..3000 {
        let (host, url) = at(number / 10);
        let line = line(number % 10, 'a');
        ours.parse_and_store(line.as_bytes(), &access(&host), &rules);
        theirs.parse(&line, &url).unwrap();
    }
    let (host, url) = at(150);
    let our_header = |jar: &Jar| cookie_string(&jar.retrieve(&access(black_box(&host)), &rules));
    let their_header = |store: &CookieStore| {
        store.get_request_values(black_box(&url)).fold(
            String::with_capacity(512),
            |mut header, (name, value)| {
                header.extend([if header.is_empty() { "" } else { "; " }, name, "=", value]);
                header
            },
        )
    };
    assert_eq!(our_header(&ours).len(), their_header(&theirs).len());
    criterion.bench_function("header/jarkeeper", |bench| bench.iter(|| our_header(&ours)));
    criterion.bench_function("header/cookie_store", |bench| bench.iter(|| their_header(&theirs)));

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
