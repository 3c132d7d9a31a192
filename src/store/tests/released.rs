//! Stores that release 2e10888 wrote, with the encryption key of `key('k')`. Never write them anew.

use super::servers::Redis;
use super::*;
use crate::formats::{Export, write};

macro_rules! kept {
    ($name:literal) => {
        include_bytes!(concat!("../../../tests/released/", $name))
    };
}

/// `exported` is that release's own export of the jar.
async fn assert_whole(place: Place, exported: &[u8]) {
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
    std::fs::write(dir.path().join("jars.sqlite"), kept!("sqlite-1.db")).unwrap();
    assert_whole(Place::Sqlite(dir.path().into()), kept!("sqlite-1.json")).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn redis_format_1() {
    let Some(server) = Redis::start("") else { return };
    for command in String::from_utf8_lossy(kept!("redis-1.txt")).lines() {
        server.cli(command);
    }
    assert_whole(
        Place::Redis(Box::new(RedisUrl::parse(&server.url()).unwrap())),
        kept!("redis-1.json"),
    )
    .await;
}
