//! One suite for every store, and what SQLite adds: lasting, sharing and damage.

use std::sync::Arc;
use std::time::SystemTime;

use tempfile::{TempDir, tempdir};
use tokio::task::JoinSet;

use super::*;
use crate::cookie::{Access, Cookie, Reason, Rules, cookie_string};

struct Set(Vec<u8>, bool);

fn with_access<T>(secure: bool, act: impl FnOnce(&Access, &Rules) -> T) -> T {
    let host = "www.shop.test".parse().unwrap();
    act(&Access::new(&host, "/", secure, SystemTime::now().into()), &Rules::default())
}

impl Edit for Set {
    type Output = Reason;

    fn apply(&self, jar: &mut Jar) -> Reason {
        with_access(self.1, |access, rules| {
            jar.parse_and_store(&self.0, access, rules).verdict.reason
        })
    }

    fn changes(&self, jar: &Jar) -> bool {
        with_access(self.1, |access, rules| jar.preview(&self.0, access, rules).changes_jar())
    }
}

async fn set(store: &Store, jar: &str, line: impl AsRef<[u8]>) -> Reason {
    store.update(&jar.parse().unwrap(), Set(line.as_ref().into(), true)).await.unwrap()
}

async fn get(store: &Store, jar: &str) -> String {
    let look =
        |jar: &Jar| with_access(true, |access, rules| cookie_string(&jar.retrieve(access, rules)));
    store.read(&jar.parse().unwrap(), look).await.unwrap().escape_ascii().to_string()
}

async fn cookies(store: &Store) -> Vec<Cookie> {
    store.read(&"a".parse().unwrap(), |jar| jar.iter().cloned().collect()).await.unwrap()
}

fn sqlite(dir: &TempDir) -> Store {
    Store::open(&StoreKind::Sqlite, dir.path()).unwrap()
}

fn every_store(dir: &TempDir) -> [Store; 2] {
    [Store::open(&StoreKind::Memory, dir.path()).unwrap(), sqlite(dir)]
}

fn outsider(dir: &TempDir) -> rusqlite::Connection {
    rusqlite::Connection::open(dir.path().join(sqlite::DATABASE_FILE)).unwrap()
}

#[test]
fn names() {
    let longest = "é".repeat(64);
    for good in ["a", "Zoë B", "::1", &longest] {
        assert_eq!(JarName::new(good.as_bytes()).unwrap().as_str(), good);
    }
    for bad in [&b""[..], b"a/b", b"a\n", b"a\xc2\x85", b"\xff", &[b'a'; 129]] {
        assert_eq!(JarName::new(bad), Err(InvalidName), "{bad:?}");
    }
    assert!("a/b".parse::<JarName>().is_ok() && "a/b/c".parse::<JarName>().is_err());
}

#[tokio::test]
async fn jars_are_separate_and_keep_their_order() {
    let dir = tempdir().unwrap();
    for store in every_store(&dir) {
        for line in ["z=1", "y=1", "x=1", "z=2", "y=; Max-Age=0", "y=2"] {
            set(&store, "a", line).await;
        }
        set(&store, "a/b", "z=3").await;
        assert_eq!(get(&store, "a").await, "z=2; x=1; y=2");
        assert_eq!(get(&store, "a/b").await, "z=3");
        assert_eq!(get(&store, "A").await, "");
    }
}

/// Has each store add one to a counter 100 times, all at once.
async fn count_together(stores: Vec<Arc<Store>>) {
    let add_one = |jar: &mut Jar| {
        let count = jar.iter().next().map_or("0", |c| str::from_utf8(c.value()).unwrap());
        Set(format!("n={}", count.parse::<u32>().unwrap() + 1).into(), true).apply(jar)
    };
    let mut tasks = JoinSet::new();
    for store in stores.iter().cycle().take(stores.len() * 10) {
        let store = store.clone();
        tasks.spawn(async move {
            for _ in 0..10 {
                store.update(&JarName::default(), add_one).await.unwrap();
            }
        });
    }
    tasks.join_all().await;
    for store in &stores {
        assert_eq!(get(store, "default").await, format!("n={}", stores.len() * 100));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_edits_lose_nothing() {
    let dir = tempdir().unwrap();
    for store in every_store(&dir) {
        count_together(vec![Arc::new(store)]).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_edits_through_one_file_lose_nothing() {
    let dir = tempdir().unwrap();
    let open = || Arc::new(sqlite(&dir));
    let stores = std::thread::scope(|s| [(); 3].map(|()| s.spawn(open)).map(|t| t.join().unwrap()));
    count_together(stores.into()).await;
}

#[tokio::test]
async fn every_field_outlasts_a_restart() {
    let dir = tempdir().unwrap();
    let store = sqlite(&dir);
    set(&store, "a", b"\xff=\xfe\t1; Path=/\xe9; Max-Age=60; SameSite=Strict; HttpOnly").await;
    set(&store, "a", "nameless; Domain=shop.test; Secure; Partitioned; SameSite=None").await;
    set(&store, "a", "e=; SameSite=Lax").await;
    let later = |jar: &Jar| {
        with_access(true, |access, rules| {
            let mut access = access.clone();
            access.now = access.now + std::time::Duration::from_secs(5);
            jar.retrieve(&access, rules).len()
        })
    };
    assert_eq!(store.read(&"a".parse().unwrap(), later).await.unwrap(), 2);
    let before = cookies(&store).await;
    store.close().await;
    assert!(matches!(store.check().await, Err(StoreError::Closed)));
    assert_eq!(cookies(&sqlite(&dir)).await, before);
}

#[tokio::test]
async fn each_store_on_a_file_sees_the_others_last_write() {
    let dir = tempdir().unwrap();
    let stores = [sqlite(&dir), sqlite(&dir)];
    for turn in 0..50 {
        let (writer, reader) = (&stores[turn % 2], &stores[1 - turn % 2]);
        set(writer, "a", format!("n={turn}; Secure")).await;
        // The reader's own write to another jar must not hide the writer's.
        set(reader, "b", format!("n={turn}")).await;
        assert_eq!(get(reader, "a").await, format!("n={turn}"));
    }
    set(&stores[0], "a", "s=1; Secure").await;
    let overlay = stores[1].update(&"a".parse().unwrap(), Set("s=2".into(), false)).await;
    assert_eq!(overlay.unwrap(), Reason::OverlaysSecure);
}

#[tokio::test]
async fn reads_and_idle_edits_need_no_lock_and_write_nothing() {
    let dir = tempdir().unwrap();
    let store = sqlite(&dir);
    set(&store, "a", "n=1").await;
    let outsider = outsider(&dir);
    outsider.execute_batch("BEGIN IMMEDIATE").unwrap();
    assert_eq!(set(&store, "a", "n=1").await, Reason::Unchanged);
    assert_eq!(set(&store, "a", "x=1; Domain=test").await, Reason::PublicSuffix);
    assert_eq!(set(&store, "a", "x=; Max-Age=0").await, Reason::NothingToDelete);
    assert_eq!([get(&store, "a").await, get(&store, "unknown").await], ["n=1", ""]);
}

#[tokio::test]
async fn a_failed_write_leaves_the_jar_as_it_was() {
    let dir = tempdir().unwrap();
    let store = sqlite(&dir);
    set(&store, "a", "n=1").await;
    let trigger = "CREATE TRIGGER t BEFORE INSERT ON cookie BEGIN SELECT raise(ABORT, 'no'); END";
    outsider(&dir).execute_batch(trigger).unwrap();
    let failed = store.update(&"a".parse().unwrap(), Set("n=2".into(), true)).await;
    assert!(matches!(failed, Err(StoreError::Unusable { .. })), "{failed:?}");
    assert_eq!(get(&store, "a").await, "n=1");
    outsider(&dir).execute_batch("DROP TRIGGER t").unwrap();
    assert_eq!(set(&store, "a", "n=2").await, Reason::Updated);
}

#[tokio::test]
async fn a_damaged_or_newer_file_is_reported_and_untouched() {
    type Spoil = fn(&TempDir, &mut Vec<u8>);
    fn sql(dir: &TempDir, bytes: &mut Vec<u8>, sql: &str) {
        outsider(dir).execute_batch(sql).unwrap();
        *bytes = std::fs::read(dir.path().join(sqlite::DATABASE_FILE)).unwrap();
    }
    let cases: [(Spoil, &str); 7] = [
        (|_, bytes| *bytes = b"not a database at all".repeat(20), "damaged"),
        (|_, bytes| bytes.truncate(1), "damaged"),
        (|_, bytes| bytes.truncate(6000), "damaged"),
        (|_, bytes| bytes[4096..].fill(0xAA), "damaged"),
        (|dir, bytes| sql(dir, bytes, "DROP TABLE cookie"), "damaged"),
        (|dir, bytes| sql(dir, bytes, "PRAGMA application_id = 7"), "not a jarkeeper database"),
        (|dir, bytes| sql(dir, bytes, "PRAGMA user_version = 99"), "format 99"),
    ];
    for (spoil, message) in cases {
        let dir = tempdir().unwrap();
        let (store, path) = (sqlite(&dir), dir.path().join(sqlite::DATABASE_FILE));
        set(&store, "a", "n=1").await;
        store.close().await;
        let mut bytes = std::fs::read(&path).unwrap();
        spoil(&dir, &mut bytes);
        std::fs::write(&path, &bytes).unwrap();
        let error = Store::open(&StoreKind::Sqlite, dir.path()).err().unwrap().to_string();
        assert!(error.contains(message), "{error}");
        assert!(std::fs::read(&path).unwrap() == bytes, "{error}");
    }
}

async fn names_after(store: &Store, after: Option<&str>, limit: usize) -> Vec<String> {
    let after = after.map(|name| name.parse().unwrap());
    let names = store.names(Listing { after, last_used_before: Timestamp::LATEST, limit }).await;
    names.unwrap().iter().map(JarName::to_string).collect()
}

#[tokio::test]
async fn a_jar_is_listed_while_it_holds_a_cookie() {
    let dir = tempdir().unwrap();
    for store in every_store(&dir) {
        for jar in ["é", "b", "a/x", "a", "gone"] {
            set(&store, jar, "n=1").await;
        }
        set(&store, "gone", "n=; Max-Age=0").await;
        set(&store, "never", "n=1; Domain=test").await;
        assert_eq!(names_after(&store, None, 2).await, ["a", "a/x"]);
        assert_eq!(names_after(&store, Some("a/x"), 9).await, ["b", "é"]);
        set(&store, "gone", "back=1").await;
        assert_eq!(get(&store, "gone").await, "back=1");
    }
}

#[tokio::test]
async fn idleness_counts_from_the_last_use_by_any_process() {
    let dir = tempdir().unwrap();
    let hours = |count| std::time::Duration::from_hours(count);
    let idle = Idle { session: Some(hours(2)), jar: Some(hours(10)) };
    let (stores, name, start) =
        ([sqlite(&dir), sqlite(&dir)], "a".parse().unwrap(), Timestamp::from(SystemTime::now()));
    set(&stores[0], "a", "session=1").await;
    set(&stores[0], "a", "lasting=1; Max-Age=9999999").await;
    let both = "session=1; lasting=1";
    for (turn, (hour, expected)) in
        [(2, both), (4, both), (7, "lasting=1"), (17, "lasting=1"), (28, "")]
            .into_iter()
            .enumerate()
    {
        let (store, now) = (&stores[turn % 2], start + hours(hour));
        assert!(!store.read(&name, |jar| idle.try_use(jar, now)).await.unwrap());
        store.update(&name, move |jar: &mut Jar| idle.resume(jar, now)).await.unwrap();
        assert!(store.read(&name, |jar| idle.try_use(jar, now)).await.unwrap());
        assert_eq!(get(store, "a").await, expected, "at hour {hour}");
    }
    assert!(names_after(&stores[1], None, 1).await.is_empty());
}
