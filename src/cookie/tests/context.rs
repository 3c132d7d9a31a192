//! §5.2: same-site and top-level, from headers.

use super::Evidence as By;
use super::*;

fn context(method: &str, headers: &str) -> RequestContext {
    classify(&format!("{method} {HTTPS}\n{headers}"), &Rules::default()).1
}

#[test]
fn the_first_row_that_applies_decides_cross_site() {
    for (headers, cross_site, evidence) in [
        ("", false, By::None),
        ("Sec-Fetch-Storage-Access: none\nSec-Fetch-Site: none", true, By::SecFetchStorageAccess),
        ("Sec-Fetch-Site: cross-site\nOrigin: https://shop.test", true, By::SecFetchSite),
        ("Sec-Fetch-Site: same-site\nOrigin: null", false, By::SecFetchSite),
        ("Origin: https://APP.shop.test:8443\nReferer: https://other.test/", false, By::Origin),
        ("Origin: http://www.shop.test", true, By::Origin),
        ("Origin: null", true, By::Origin),
        ("Origin: www.shop.test", true, By::Origin),
        ("Origin: app://www.shop.test", true, By::Origin),
        ("Referer: https://shop.test/é", false, By::Referer),
        ("Referer: https://shop.test./", true, By::Referer),
        ("Referer: https://www.shop.test@other.test/", true, By::Referer),
        ("Referer: android-app://test.shop/", true, By::Referer),
        ("Referer: /login", false, By::None),
        ("Referer: other.test", false, By::None),
    ] {
        let found = context("GET", headers);
        assert_eq!(found.cross_site(), (cross_site, evidence), "{headers}");
    }
}

#[test]
fn the_first_row_that_applies_decides_top_level() {
    for (method, headers, top_level, evidence) in [
        ("GET", "Referer: https://other.test/", true, By::None),
        ("GET", "Sec-Fetch-Dest: document\nSec-Fetch-Mode: cors", true, By::SecFetchDest),
        ("GET", "Sec-Fetch-Dest: iframe\nSec-Fetch-Mode: navigate", false, By::SecFetchDest),
        ("GET", "Sec-Fetch-Mode: navigate\nOrigin: null", true, By::SecFetchMode),
        ("POST", "Sec-Fetch-Mode: cors", false, By::SecFetchMode),
        ("PUT", "Origin: https://other.test", false, By::Origin),
        ("POST", "Origin: https://other.test", true, By::None),
        ("GET", "Accept: text/css,*/*", false, By::Accept),
        ("GET", "Accept: Font/woff2", false, By::Accept),
        ("GET", "Accept: text/html,image/png", true, By::None),
    ] {
        let found = context(method, headers);
        assert_eq!(found.top_level(), (top_level, evidence), "{headers}");
    }
}
