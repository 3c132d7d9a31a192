//! The promises that every kind of store keeps.

use tokio::task::JoinSet;

use super::servers::Redis;
use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn memory() {
    run(|_| StoreLocation::Memory).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn sqlite() {
    let dir = tempfile::tempdir().unwrap();
    run(|name| {
        StoreLocation::Sqlite(
            tempfile::Builder::new().prefix(name).tempdir_in(&dir).unwrap().keep(),
        )
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn redis() {
    let Some(server) = Redis::start("") else { return };
    run(|name| in_redis(&server, "/3", name)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn redis_cluster() {
    let Some(nodes) = Redis::cluster() else { return };
    run(|name| in_redis(&nodes[0], "", name)).await;
    assert!(nodes.iter().all(|node| node.cli("keys *jar:*").contains("jar")));
}

fn in_redis(server: &Redis, database: &str, prefix: &str) -> StoreLocation {
    let url = format!("{}{database}?prefix={prefix}", server.url());
    StoreLocation::Redis(Box::new(RedisUrl::parse(&url).unwrap()))
}

/// Runs the whole suite. `fresh` returns the place of an empty store for each name.
async fn run(fresh: impl Fn(&str) -> StoreLocation) {
    let pair = |name| open_twice(&fresh(name));
    jars_are_separate_and_keep_their_order(&pair("order")[0]).await;
    a_jar_is_listed_while_it_holds_a_cookie(&pair("list")[0]).await;
    count_together(pair("count").into()).await;
    each_sees_the_others_last_write(&pair("turns")).await;
    idleness_counts_from_the_last_use_by_either(&pair("idle")).await;
    limits_hold_across_processes(&pair("limits")).await;
    notes_lose_no_change(&pair("notes")).await;
    if !matches!(fresh("probe"), StoreLocation::Memory) {
        every_field_outlasts_a_restart(&fresh("plain"), Sealer::default).await;
        every_field_outlasts_a_restart(&fresh("sealed"), || key('k')).await;
        a_wrong_key_destroys_nothing(&fresh("keys")).await;
    }
}

/// Opens `place` as two processes would. Memory cannot be shared, so there both are one store.
fn open_twice(place: &StoreLocation) -> [Arc<Store>; 2] {
    let first = Arc::new(open(place, Sealer::default()).unwrap());
    let second = match place {
        StoreLocation::Memory => first.clone(),
        _ => Arc::new(open(place, Sealer::default()).unwrap()),
    };
    [first, second]
}

async fn jars_are_separate_and_keep_their_order(store: &Store) {
    for line in ["z=1", "y=1", "x=1", "z=2", "y=; Max-Age=0", "y=2"] {
        set(store, "a", line).await;
    }
    set(store, "a/b", "z=3").await;
    assert_eq!(get(store, "a").await, "z=2; x=1; y=2");
    assert_eq!(get(store, "a/b").await, "z=3");
    assert_eq!(get(store, "A").await, "");
}

async fn names_after(store: &Store, after: Option<&str>, limit: usize) -> Vec<String> {
    let after = after.map(|name| name.parse().unwrap());
    let names = store.names(Listing { after, limit, ..Listing::default() }).await;
    names.unwrap().iter().map(JarName::to_string).collect()
}

async fn a_jar_is_listed_while_it_holds_a_cookie(store: &Store) {
    for jar in ["é", "b", "a/x", "a", "gone"] {
        set(store, jar, "n=1").await;
    }
    set(store, "gone", "n=; Max-Age=0").await;
    set(store, "never", "n=1; Domain=test").await;
    assert_eq!(names_after(store, None, 2).await, ["a", "a/x"]);
    assert_eq!(names_after(store, Some("a/x"), 9).await, ["b", "é"]);
    for jar in ["a/y", "a0", "a.b/c", "{a}*/%41"] {
        set(store, jar, "n=1").await;
    }
    set(store, "a/x", "n=; Max-Age=0").await;
    set(store, "a/brief", "n=1; Max-Age=60").await;
    for (hours, expected) in [(0, 2), (1, 1)] {
        let now = Timestamp::from(SystemTime::now()) + Duration::from_hours(hours);
        assert_eq!(store.count_inside("a", now).await.unwrap(), expected);
    }
    assert_eq!(names_after(store, Some("b"), 1).await, ["{a}*/%41"]);
    set(store, "gone", "back=1").await;
    assert_eq!(get(store, "gone").await, "back=1");
}

/// Has each store add one to a counter 100 times, all at once.
async fn count_together(stores: Vec<Arc<Store>>) {
    let add_one = |jar: &mut Jar| {
        let count = jar.iter().next().map_or("0", |c| str::from_utf8(c.value()).unwrap());
        SetCookie::over_https(format!("n={}", count.parse::<u32>().unwrap() + 1)).apply(jar)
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

async fn each_sees_the_others_last_write(stores: &[Arc<Store>; 2]) {
    for turn in 0..50 {
        let writer = &stores[turn % 2];
        let reader = &stores[1 - turn % 2];
        set(writer, "a", format!("n={turn}; Secure")).await;
        // The reader's own write to another jar must not hide the writer's.
        set(reader, "b", format!("n={turn}")).await;
        assert_eq!(get(reader, "a").await, format!("n={turn}"));
    }
    set(&stores[0], "a", "s=1; Secure").await;
    let overlay = stores[1].update(&"a".parse().unwrap(), SetCookie::over_http("s=2")).await;
    assert_eq!(overlay.unwrap(), Reason::OverlaysSecure);
}

async fn idleness_counts_from_the_last_use_by_either(stores: &[Arc<Store>; 2]) {
    let idle =
        IdleLimits { session: Some(Duration::from_hours(2)), jar: Some(Duration::from_hours(10)) };
    let name = "a".parse().unwrap();
    let start = Timestamp::from(SystemTime::now());
    set(&stores[0], "a", "session=1").await;
    set(&stores[0], "a", "lasting=1; Max-Age=9999999").await;
    let both = "session=1; lasting=1";
    for (turn, (hour, expected)) in
        [(2, both), (4, both), (7, "lasting=1"), (17, "lasting=1"), (28, "")]
            .into_iter()
            .enumerate()
    {
        let store = &stores[turn % 2];
        let now = start + Duration::from_hours(hour);
        assert!(!store.read(&name, |jar| idle.try_use(jar, now)).await.unwrap());
        store.update(&name, move |jar: &mut Jar| idle.resume(jar, now)).await.unwrap();
        assert!(store.read(&name, |jar| idle.try_use(jar, now)).await.unwrap());
        assert_eq!(get(store, "a").await, expected, "at hour {hour}");
    }
    assert!(names_after(&stores[1], None, 1).await.is_empty());
}

async fn every_field_outlasts_a_restart(place: &StoreLocation, sealer: fn() -> Sealer) {
    let store = open(place, sealer()).unwrap();
    set(&store, "a", b"\xff=\xfe\t1; Path=/\xe9; Max-Age=60; SameSite=Strict; HttpOnly").await;
    set(&store, "a", "nameless; Domain=shop.test; Secure; Partitioned; SameSite=None").await;
    set(&store, "a", "e=; SameSite=Lax").await;
    let later = |jar: &Jar| {
        with_access(true, |access, rules| {
            let mut access = access.clone();
            access.now = access.now + Duration::from_secs(5);
            jar.retrieve(&access, rules).len()
        })
    };
    assert_eq!(store.read(&"a".parse().unwrap(), later).await.unwrap(), 2);
    let before = cookies(&store).await;
    store.close().await;
    assert_eq!(cookies(&open(place, sealer()).unwrap()).await, before);
}

async fn limits_hold_across_processes(stores: &[Arc<Store>; 2]) {
    let fill = async |number: usize| {
        for count in 0..100 {
            set(&stores[number], "a", format!("c{number}x{count}=1")).await;
        }
    };
    tokio::join!(fill(0), fill(1));
    for store in stores {
        assert_eq!(cookies(store).await.len(), 180);
    }
}

async fn notes_lose_no_change(stores: &[Arc<Store>; 2]) {
    let mut tasks = JoinSet::new();
    for store in stores.iter().cycle().take(20) {
        let store = store.clone();
        tasks.spawn(async move {
            store.update_note("count", |count: &mut u32| *count += 1).await.unwrap()
        });
    }
    tasks.join_all().await;
    assert_eq!(stores[0].update_note("count", |count: &mut u32| *count).await.unwrap(), 20);
}

async fn a_wrong_key_destroys_nothing(place: &StoreLocation) {
    set(&open(place, Sealer::default()).unwrap(), "a", "before=1").await;
    let right = Arc::new(open(place, key('k')).unwrap());
    right.prepare().await.unwrap();
    for (sealer, words) in [(key('w'), "is not the one"), (Sealer::default(), "there is no key")] {
        let store = Arc::new(open(place, sealer).unwrap());
        assert!(store.prepare().await.unwrap_err().to_string().contains(words));
        for jar in ["a", "new"] {
            assert!(
                store.update(&jar.parse().unwrap(), SetCookie::over_https("n=2")).await.is_err()
            );
        }
    }
    assert_eq!(get(&right, "a").await, "before=1");
}
