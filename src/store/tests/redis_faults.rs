//! What only Redis can do to a store: failovers, ACLs and lost data.

use super::servers::Redis;
use super::*;

/// Returns the ACL that docs/guides/replicas.md says is enough.
fn least_acl() -> &'static str {
    let manual = include_str!("../../../docs/guides/replicas.md");
    manual.lines().find_map(|line| line.strip_prefix("ACL SETUSER ")).unwrap()
}

fn store_at(url: &str, sealer: Sealer) -> Store {
    open(&StoreLocation::Redis(Box::new(RedisUrl::parse(url).unwrap())), sealer).unwrap()
}

fn replica_of(master: &Redis) -> Redis {
    master.cli("config set repl-diskless-sync-delay 0");
    let replica =
        Redis::start(&format!("--replicaof 127.0.0.1 {} --masterauth hunter2", master.port))
            .unwrap();
    replica.wait_for("info replication", "master_link_status:up");
    master.cli("set flowing yes");
    replica.wait_for("get flowing", "yes");
    replica
}

async fn try_set(store: &Store, line: &str) -> Result<Reason, StoreError> {
    store.update(&"a/b".parse().unwrap(), SetCookie::over_https(line)).await
}

#[tokio::test(flavor = "multi_thread")]
async fn under_the_least_acl_the_master_is_found_and_followed() {
    let Some(old) = Redis::start("") else { return };
    let new = replica_of(&old);
    for server in [&old, &new] {
        assert_eq!(server.cli(&format!("acl setuser {}", least_acl())), "OK");
    }
    let store = store_at(
        &format!(
            "redis://jarkeeper:PASSWORD@127.0.0.1:{},127.0.0.1:{}?replicas=1",
            new.port, old.port
        ),
        key('k'),
    );
    for line in ["n=1; Max-Age=600", "x=1", "x=; Max-Age=0"] {
        try_set(&store, line).await.unwrap();
    }
    assert_eq!(get(&store, "a/b").await, "n=1");
    for inside in [None, "a".parse().ok()] {
        assert_eq!(
            store.names(Listing { inside, limit: 9, ..Listing::default() }).await.unwrap().len(),
            1
        );
    }
    assert_eq!(store.count_inside("a", Timestamp::EARLIEST).await.unwrap(), 1);
    store.close().await;
    let refusals = old.cli("acl log");
    assert!(!refusals.contains("reason"), "{refusals}");

    // The old master keeps its jar, and hears of no change.
    new.cli("replicaof no one");
    old.cli("replicaof 127.0.0.1 1");
    try_set(&store_at(&new.url(), key('k')), "n=2").await.unwrap();
    assert_eq!(get(&store, "a/b").await, "n=2");
    let result = try_set(&store, "n=3").await;
    assert!(
        matches!(result, Err(StoreError::Unreplicated { reached: 0, wanted: 1 })),
        "{result:?}"
    );
    assert!(try_set(&store, "n=3").await.is_err(), "a repeat has reached no replica either");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_that_lost_its_data_is_checked_for_the_key_again() {
    let Some(nodes) = Redis::cluster() else { return };
    let store = store_at(&nodes[0].url(), key('k'));
    try_set(&store, "n=1").await.unwrap();
    for node in &nodes {
        node.cli("flushall");
    }
    set(&store_at(&nodes[0].url(), key('x')), "other", "n=1").await;
    let noticed = async {
        while !matches!(store.check().await, Err(StoreError::WrongKey)) {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(20), noticed).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn the_pages_of_a_listing_share_one_scan() {
    let Some(server) = Redis::start("") else { return };
    let store = store_at(&server.url(), Sealer::default());
    for name in ["a", "b", "c", "d", "e"] {
        set(&store, name, "n=1").await;
    }
    let page = async |after: Option<&str>| {
        let listing = Listing {
            after: after.map(|name| name.parse().unwrap()),
            limit: 2,
            ..Listing::default()
        };
        store.names(listing).await.unwrap().iter().map(JarName::as_str).collect::<String>()
    };
    assert_eq!(page(None).await, "ab");
    assert_eq!(page(Some("b")).await, "cd");
    assert_eq!(page(Some("d")).await, "e");
    assert!(server.cli("info commandstats").contains("cmdstat_scan:calls=1,"));
}
