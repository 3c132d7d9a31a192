//! What only SQLite can do to a store: locks, damaged files, and values that linger on the disk.

use futures_util::future::join_all;
use tempfile::{TempDir, tempdir};

use super::*;

fn try_sqlite(dir: &TempDir) -> Result<Store, StoreError> {
    open(&StoreLocation::Sqlite(dir.path().into()), Sealer::default())
}

fn sqlite(dir: &TempDir) -> Store {
    try_sqlite(dir).unwrap()
}

/// Opens the database as another program would.
fn outsider(dir: &TempDir) -> rusqlite::Connection {
    rusqlite::Connection::open(dir.path().join(sqlite::DATABASE_FILE)).unwrap()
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
    assert_eq!(get(&store, "a").await, "n=1");
    assert_eq!(get(&store, "unknown").await, "");
}

#[tokio::test]
async fn a_failed_write_leaves_the_jar_as_it_was() {
    let dir = tempdir().unwrap();
    let store = sqlite(&dir);
    set(&store, "a", "n=1").await;
    let trigger = "CREATE TRIGGER t BEFORE INSERT ON cookie BEGIN SELECT raise(ABORT, 'no'); END";
    outsider(&dir).execute_batch(trigger).unwrap();
    let failed = store.update(&"a".parse().unwrap(), SetCookie::over_https("n=2")).await;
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
        let store = sqlite(&dir);
        let path = dir.path().join(sqlite::DATABASE_FILE);
        set(&store, "a", "n=1").await;
        store.close().await;
        let mut bytes = std::fs::read(&path).unwrap();
        spoil(&dir, &mut bytes);
        std::fs::write(&path, &bytes).unwrap();
        let error = try_sqlite(&dir).err().unwrap().to_string();
        assert!(error.contains(message), "{error}");
        assert!(std::fs::read(&path).unwrap() == bytes, "{error}");
    }
}

#[test]
fn processes_may_set_up_one_file_at_once() {
    let dir = tempdir().unwrap();
    let opened = std::thread::scope(|scope| {
        let threads = [(); 4].map(|()| scope.spawn(|| try_sqlite(&dir)));
        threads.map(|thread| thread.join().unwrap())
    });
    assert!(opened.iter().all(Result::is_ok));
}

#[tokio::test]
async fn no_file_keeps_a_value_from_before_the_key() {
    let dir = tempdir().unwrap();
    let store = sqlite(&dir);
    set(&store, "a", "n=plain-secret").await;
    store.close().await;
    let store = Arc::new(open(&StoreLocation::Sqlite(dir.path().into()), key('k')).unwrap());
    store.prepare().await.unwrap();
    set(&store, "a", "m=new-secret").await;
    for file in dir.path().read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        assert!(
            !String::from_utf8_lossy(&std::fs::read(&file).unwrap()).contains("-secret"),
            "{file:?}"
        );
    }
    store.close().await;

    // A value that was moved to another host is no use there.
    outsider(&dir).execute_batch("UPDATE cookie SET domain = 'evil.test'").unwrap();
    let store = open(&StoreLocation::Sqlite(dir.path().into()), key('k')).unwrap();
    assert!(matches!(store.read(&"a".parse().unwrap(), Jar::len).await, Err(StoreError::WrongKey)));
}

#[tokio::test]
async fn jars_that_leave_a_crowded_cache_come_back_whole() {
    let dir = tempdir().unwrap();
    let place = StoreLocation::Sqlite(dir.path().into());
    let store =
        Store::open_with_cache(place, Sealer::default(), IdleLimits::default(), 300_000).unwrap();
    let names: Vec<_> = (0..1000).map(|number| number.to_string()).collect();
    join_all(names.iter().map(|name| set(&store, name, format!("n={name}")))).await;
    // Only a jar that is read from the file again can show this.
    store.check().await.unwrap();
    outsider(&dir).execute_batch("UPDATE cookie SET name = x'6d'").unwrap();
    let headers = join_all(names.iter().map(|name| get(&store, name))).await;
    assert!(headers.iter().zip(&names).all(|(header, name)| header[2..] == *name));
    let stayed = headers.iter().filter(|header| header.starts_with('n')).count();
    assert!((1..=500).contains(&stayed), "{stayed}");
}

#[tokio::test]
async fn a_jar_that_cannot_be_decrypted_fails_alone() {
    let dir = tempdir().unwrap();
    let start = || open(&StoreLocation::Sqlite(dir.path().into()), key('k')).unwrap();
    set(&start(), "bad", "n=1").await;
    outsider(&dir).execute_batch("UPDATE cookie SET value = zeroblob(40)").unwrap();
    let store = start();
    let bad = "bad".parse().unwrap();
    store.check().await.unwrap();
    let (failed, stored) =
        tokio::join!(store.update(&bad, SetCookie::over_https("n=2")), set(&store, "good", "n=3"));
    assert!(matches!(failed, Err(StoreError::WrongKey)), "{failed:?}");
    assert_eq!(stored, Reason::New);
    assert_eq!(get(&start(), "good").await, "n=3");
}

#[tokio::test]
async fn a_read_passes_a_write_that_waits_for_another_programs_lock() {
    let dir = tempdir().unwrap();
    let store = sqlite(&dir);
    set(&sqlite(&dir), "a", "n=1").await;
    let outsider = outsider(&dir);
    outsider.execute_batch("BEGIN IMMEDIATE").unwrap();
    let read = async {
        tokio::task::yield_now().await;
        assert_eq!(get(&store, "a").await, "n=1");
        outsider.execute_batch("COMMIT").unwrap();
    };
    let (stored, ()) = tokio::join!(set(&store, "b", "n=2"), read);
    assert_eq!(stored, Reason::New);
}

#[tokio::test]
async fn cleared_and_expired_values_leave_the_files() {
    let dir = tempdir().unwrap();
    let first = sqlite(&dir);
    set(&first, "unvisited", "n=old-secret; Max-Age=600").await;
    first.close().await;
    outsider(&dir).execute_batch("UPDATE cookie SET expires = 1").unwrap();
    let store = sqlite(&dir);
    for line in ["keep=1", "n=new-secret", "n=; Max-Age=0"] {
        set(&store, "a", line).await;
    }
    // Another process reads them: to close a file here would drop SQLite's locks on it.
    let has_secret = || {
        std::process::Command::new("grep")
            .args(["-rqe", "-secret"])
            .arg(dir.path())
            .status()
            .unwrap()
            .success()
    };
    let gone = async {
        while has_secret() {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(20), gone).await.unwrap();
}
