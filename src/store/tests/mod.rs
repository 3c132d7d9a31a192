//! One suite for every store, and what SQLite adds: locks and damage.

mod redis_faults;
mod released;
#[path = "../../../tests/it/support/redis.rs"]
mod servers;
mod sqlite_faults;
mod suite;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::*;
use crate::cookie::{Access, Cookie, Jar, Reason, Rules, Timestamp, cookie_string};

/// The edit that stores one Set-Cookie line from www.shop.test.
struct SetCookie {
    line: Vec<u8>,
    is_secure: bool,
}

impl SetCookie {
    fn over_https(line: impl AsRef<[u8]>) -> Self {
        Self { line: line.as_ref().into(), is_secure: true }
    }

    fn over_http(line: &str) -> Self {
        Self { line: line.into(), is_secure: false }
    }
}

fn with_access<T>(secure: bool, act: impl FnOnce(&Access, &Rules) -> T) -> T {
    let host = "www.shop.test".parse().unwrap();
    act(&Access::new(&host, "/", secure, SystemTime::now().into()), &Rules::default())
}

impl Edit for SetCookie {
    type Output = Reason;

    fn apply(&self, jar: &mut Jar) -> Reason {
        with_access(self.is_secure, |access, rules| {
            jar.parse_and_store(&self.line, access, rules).verdict.reason
        })
    }

    fn changes(&self, jar: &Jar) -> bool {
        with_access(self.is_secure, |access, rules| {
            jar.preview(&self.line, access, rules).changes_jar()
        })
    }
}

async fn set(store: &Store, jar: &str, line: impl AsRef<[u8]>) -> Reason {
    store.update(&jar.parse().unwrap(), SetCookie::over_https(line)).await.unwrap()
}

/// Returns the Cookie header that `jar` gives a secure request to www.shop.test.
async fn get(store: &Store, jar: &str) -> String {
    let look =
        |jar: &Jar| with_access(true, |access, rules| cookie_string(&jar.retrieve(access, rules)));
    store.read(&jar.parse().unwrap(), look).await.unwrap().escape_ascii().to_string()
}

/// Returns the cookies of the jar `a`.
async fn cookies(store: &Store) -> Vec<Cookie> {
    store.read(&"a".parse().unwrap(), |jar| jar.iter().cloned().collect()).await.unwrap()
}

#[test]
fn a_jar_name_is_short_text_of_one_or_two_parts() {
    let longest = "é".repeat(64);
    for good in ["a", "Zoë B", "::1", &longest] {
        assert_eq!(JarName::new(good.as_bytes()).unwrap().as_str(), good);
    }
    for bad in [&b""[..], b"a/b", b"a\n", b"a\xc2\x85", b"\xff", &[b'a'; 129]] {
        assert_eq!(JarName::new(bad), Err(InvalidName), "{bad:?}");
    }
    assert!("a/b".parse::<JarName>().is_ok());
    assert!("a/b/c".parse::<JarName>().is_err());
}

fn open(place: &StoreLocation, sealer: Sealer) -> Result<Store, StoreError> {
    Store::open(place.clone(), sealer, IdleLimits::default())
}

/// Returns a sealer whose key is made of `letter` alone.
fn key(letter: char) -> Sealer {
    Sealer::new(&letter.to_string().repeat(32)).unwrap()
}
