//! Stores that release 2e10888 wrote, with the encryption key of `key('k')`. Never write them anew.

use super::servers::Redis;
use super::*;
use crate::formats::{Export, write};

macro_rules! released_file {
    ($name:literal) => {
        include_bytes!(concat!("../../../tests/released/", $name))
    };
}

/// Checks the jar in `place` against `exported`, which is that release's own export of it.
async fn assert_jar_is_intact(place: StoreLocation, exported: &[u8]) {
    let store = Arc::new(open(&place, key('k')).unwrap());
    store.prepare().await.unwrap();
    let (file, _) =
        store.read(&"ann/shop".parse().unwrap(), |jar| write(jar, Export::Json)).await.unwrap();
    let [found, expected] = [&file[..], exported]
        .map(|json| serde_json::from_slice::<serde_json::Value>(json).unwrap());
    assert_eq!(found, expected);
    assert_eq!(expected["cookies"].as_array().unwrap().len(), 4);
    assert_eq!(store.count_inside("ann", SystemTime::now().into()).await.unwrap(), 1);
    assert_eq!(set(&store, "ann/shop", "new=1").await, Reason::New);
}

#[tokio::test]
async fn sqlite_format_1() {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join("jars.sqlite"), released_file!("sqlite-1.db")).unwrap();
    assert_jar_is_intact(StoreLocation::Sqlite(dir.path().into()), released_file!("sqlite-1.json"))
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn redis_format_1() {
    let Some(server) = Redis::start("") else { return };
    for command in String::from_utf8_lossy(released_file!("redis-1.txt")).lines() {
        server.cli(command);
    }
    assert_jar_is_intact(
        StoreLocation::Redis(Box::new(RedisUrl::parse(&server.url()).unwrap())),
        released_file!("redis-1.json"),
    )
    .await;
}
