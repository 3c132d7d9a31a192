//! Several proxies on one Redis, and Redis going away.

use std::fs;

use rustix::process::{Pid, Signal, kill_process};

use crate::support::redis::{PASSWORD, Redis, free_port};
use crate::support::{
    Cli, FORM_LOGIN, Jarkeeper, Origin, Site, TEST_CA, assert_contains, assert_lacks, at_once,
    command, failure_of, wait_until,
};

fn readiness(proxy: &Jarkeeper) -> u16 {
    proxy.get("/readyz", &[]).status()
}

#[test]
fn replicas_share_jars_and_a_ca_and_one_that_differs_says_so() {
    let Some(redis) = Redis::start("") else { return };
    let origin = Origin::https(Origin::echo);
    let dir = Cli::new();

    let ca = dir.path("ca.pem").display().to_string();
    fs::write(&ca, TEST_CA.key().serialize_pem() + &TEST_CA.pem()).unwrap();
    let common = ["--store", &redis.url(), "--admin", "127.0.0.1:0"];
    let given = ["--ca-cert", &ca, "--ca-key", &ca, "--admin-token", "0123456789abcdef"];
    let replicas = [(); 2].map(|()| Jarkeeper::start(&[common.as_slice(), &given].concat()));
    for turn in 0..6 {
        let tunnel = replicas[turn % 2].tunnel(&origin.authority(), &[]);
        let mut wire = tunnel.into_tls("www.shop.test", &TEST_CA.pem(), &[]);
        let seen = wire.get("/", &[&format!("X-Set: n={}; Secure", turn + 1)]).echo();
        let expected = if turn == 0 { String::new() } else { format!("n={turn}") };
        assert_eq!(seen.header("cookie"), expected);
    }
    // From another machine, and through a replica's control socket.
    dir.ok(&["set", &origin.url(), "m=1", "--store", &redis.url()]);
    replicas[0].cli().ok(&["clear", "--name", "n"]);
    assert_eq!(replicas[1].cookies(&origin.url(), &[]), "m=1");

    for replica in &replicas {
        replica.logged("joined the other instances");
        assert!(!replica.log().contains("WARN"), "{}", replica.log());
    }
    let odd = Jarkeeper::start(&common);
    odd.logged("another instance has another CA");
    odd.logged("another instance has another admin token");
}

#[test]
fn one_login_serves_all_replicas() {
    let Some(redis) = Redis::start("") else { return };
    let site = Site::refusing_together(20);
    let replicas = [(); 2].map(|()| site.proxy_with_store("s&cret", "", FORM_LOGIN, &redis.url()));
    let statuses = at_once(20, |number| replicas[number % 2].get(&site.origin.url(), &[]).status());
    assert_eq!(statuses, [200; 20]);
    assert_eq!(site.logins(), 1);
}

#[test]
fn with_redis_away_nothing_goes_out_and_it_recovers_by_itself() {
    let Some(mut redis) = Redis::start("--appendonly yes") else { return };
    let origin = Origin::http(Origin::echo);
    redis.kill();
    let proxy = Jarkeeper::start(&["--store", &redis.url()]);
    let assert_unavailable = |words| {
        proxy.get(&origin.url(), &[]).assert_failure(503, "proxy_internal_error", words);
        assert_eq!(readiness(&proxy), 503, "{words}");
        assert_eq!(proxy.get("/healthz", &[]).status(), 200, "{words}");
    };
    assert_unavailable("Connection refused");
    assert_contains(
        &proxy.cli().fails(&["health", "--listen", &proxy.address.to_string()]),
        "Redis at",
    );
    assert_eq!(origin.connections(), 0);

    redis.restart();
    wait_until("readiness", || readiness(&proxy) == 200);
    proxy.get(&origin.url(), &["X-Set: a=1"]);
    redis.restart();
    assert_eq!(proxy.cookies(&origin.url(), &[]), "a=1", "a dead connection is replaced unnoticed");

    kill_process(Pid::from_child(&redis.process), Signal::STOP).unwrap();
    assert_unavailable("timed out");
    kill_process(Pid::from_child(&redis.process), Signal::CONT).unwrap();
    wait_until("readiness", || readiness(&proxy) == 200);

    redis.cli("config set maxmemory 1");
    proxy.get(&origin.url(), &["X-Set: a=secret"]).assert_failure(
        503,
        "proxy_internal_error",
        "could not be stored",
    );
    assert_eq!(proxy.cookies(&origin.url(), &[]), "a=1");
    assert_lacks(&proxy.log(), PASSWORD);
    assert_lacks(&proxy.log(), "secret");
}

#[test]
fn a_read_is_one_command_and_keys_expire_with_their_jar() {
    let Some(redis) = Redis::start("") else { return };
    let origin = Origin::http(Origin::echo);
    let proxy = Jarkeeper::start(&["--store", &format!("{}?prefix=app", redis.url())]);
    let alice = Jarkeeper::login("al ice:x");
    let lifetime = |key: &str| redis.cli(&format!("ttl app:v1:{key}")).parse::<i32>().unwrap();
    let get = |line: &str| proxy.get(&origin.url(), &[&alice, "X-Cookie-Jar: a", line]);
    // TTL gives -1 for a key that never expires, and -2 for a key that does not exist.
    for (line, expected) in [
        ("a=1; Max-Age=500", 400..=500),
        ("b=1", -1..=-1),
        ("b=; Max-Age=0", 400..=500),
        ("a=; Max-Age=0", -2..=-2),
        ("c=1", -1..=-1),
    ] {
        get(&format!("X-Set: {line}"));
        for key in ["jar:{al%20ice}/a", "inside:{al%20ice}"] {
            assert!(expected.contains(&lifetime(key)), "{key} after {line}: {}", lifetime(key));
        }
    }
    proxy.logged("joined the other instances");
    redis.cli("config resetstat");
    for _ in 0..10 {
        get("Accept: */*");
    }
    assert_contains(&redis.cli("info commandstats"), "cmdstat_eval:calls=10,");

    let idle = Jarkeeper::start(&[
        "--store",
        &format!("{}?prefix=app", redis.url()),
        "--jar-idle",
        "1000s",
    ]);
    idle.get(&origin.url(), &["X-Set: a=1"]);
    assert!((900..=1050).contains(&lifetime("jar:{default}")));
    assert_eq!(proxy.cookies(&origin.url(), &[]), "a=1");
    assert_eq!(lifetime("jar:{default}"), -1);
}

#[test]
fn values_are_sealed_once_redis_is_up_and_a_lost_note_lets_no_other_key_in() {
    let Some(mut redis) = Redis::start("--appendonly yes") else { return };
    let origin = Origin::http(Origin::echo);
    let cli = Cli::new();
    let url = redis.url();
    let [right, wrong] = ["k", "w"].map(|letter| letter.repeat(32));
    cli.ok(&["set", &origin.url(), "a=1", "--store", &url]);
    redis.kill();
    let proxy =
        Jarkeeper::start(&["--store", &url, "--encryption-key", &right, "--session-idle", "1h"]);
    redis.restart();
    proxy.logged("Redis has come up");
    assert!(redis.cli("hgetall jarkeeper:v1:jar:{default}").contains(r#""sealed":true"#));

    redis.cli("del jarkeeper:v1:note:encryption");
    assert_contains(
        &cli.fails(&["list", "--store", &url, "--encryption-key", &wrong]),
        "is not the one",
    );
    cli.ok(&["list", "--store", &url, "--encryption-key", &right]);

    // A use that cannot be saved does not stop a read.
    redis.cli("hincrby jarkeeper:v1:jar:{default} used -600000");
    redis.cli("hset jarkeeper:v1:jar:{default} version other");
    redis.cli("config set maxmemory 1");
    assert_eq!(proxy.cookies(&origin.url(), &[]), "a=1");
}

#[test]
fn a_wrong_password_a_wrong_key_and_a_newer_format_are_explained() {
    let Some(redis) = Redis::start("") else { return };
    let cli = Cli::new();
    let origin = Origin::http(Origin::echo);

    let wrong = cli.fails(&["jars", "--store", &redis.url().replace(PASSWORD, "hunter3")]);
    assert_contains(&wrong.to_lowercase(), "password");
    assert_lacks(&wrong, "hunter");

    let right = "k".repeat(32);
    let other = "w".repeat(32);
    let proxy = Jarkeeper::start(&["--store", &redis.url(), "--encryption-key", &right]);
    proxy.get(&origin.url(), &["X-Set: a=secret"]);
    let secret_in_base64 = "c2VjcmV0";
    assert_lacks(&redis.cli("hgetall jarkeeper:v1:jar:{default}"), secret_in_base64);
    let (_, message) = failure_of(command(cli.0.path()).args([
        "--store",
        &redis.url(),
        "--encryption-key",
        &other,
    ]));
    assert_contains(&message, "encryption key is not the one");
    assert_eq!(proxy.cookies(&origin.url(), &[]), "a=secret");

    redis.cli("set jarkeeper:format 2");
    assert_contains(&cli.fails(&["jars", "--store", &redis.url()]), "newer jarkeeper");
}

#[test]
fn redis_over_tls_is_verified() {
    let cli = Cli::new();
    let key = rcgen::KeyPair::generate().unwrap();
    let port = free_port();
    let leaf = rcgen::CertificateParams::new(["127.0.0.1".into()])
        .unwrap()
        .signed_by(&key, &TEST_CA)
        .unwrap();
    cli.write("redis.pem", leaf.pem() + &key.serialize_pem());
    let pem = cli.path("redis.pem").display().to_string();
    // The first command writes the test's CA into the folder.
    cli.ok(&["jars"]);
    let ca = cli.path("origin-ca.pem").display().to_string();
    let options = format!(
        "--tls-port {port} --tls-cert-file {pem} --tls-key-file {pem} --tls-ca-cert-file {ca}"
    );
    let Some(_redis) = Redis::start(&options) else { return };
    let url = format!("rediss://default:{PASSWORD}@127.0.0.1:{port}");
    assert_contains(&cli.fails(&["jars", "--store", &url]), "UnknownIssuer");
    let url = format!("{url}?ca=origin-ca.pem");
    let refusal = cli.fails(&["jars", "--store", &url]);
    assert_contains(&refusal, "client certificate");
    let url = format!("{url}&cert=redis.pem");
    assert_contains(&cli.ok(&["set", "https://a.test/", "a=1", "--store", &url]), "stored");
}

#[test]
fn a_cluster_may_close_its_idle_connections() {
    let Some(nodes) = Redis::cluster() else { return };
    // The crate's own retries suffice for three nodes, so there are more.
    let replicas = [0, 1, 2, 0].map(|master| nodes[master].with_cluster_replica());
    let origin = Origin::http(Origin::echo);
    let proxy = Jarkeeper::start(&["--store", &nodes[0].url()]);
    for _ in 0..5 {
        for jar in ["X-Cookie-Jar: a", "X-Cookie-Jar: b", "X-Cookie-Jar: c"] {
            assert_eq!(proxy.get(&origin.url(), &[jar, "X-Set: a=1"]).status(), 200);
        }
        for node in nodes.iter().chain(&replicas) {
            node.cli("client kill type normal");
        }
    }
}

#[test]
fn a_jar_is_written_while_its_slot_moves() {
    let Some([source, target, _other]) = Redis::cluster() else { return };
    let cli = Cli::new();
    let url = source.url();
    let set = |jar, line| cli.ok(&["set", "https://a.test/", line, "--jar", jar, "--store", &url]);
    set("b", "a=1");
    set("b/old", "a=1");
    let slot = source.cli("cluster keyslot b");
    target.cli(&format!("cluster setslot {slot} importing {}", source.cli("cluster myid")));
    source.cli(&format!("cluster setslot {slot} migrating {}", target.cli("cluster myid")));
    for jar in ["b", "b/old", "b/new"] {
        set(jar, "b=2");
        assert!(cli.ok(&["export", "--jar", jar, "--store", &url]).contains(r#""value": "2""#));
    }
    assert_eq!(source.cli("zrange jarkeeper:v1:inside:{b} 0 -1"), "new\nold");
}

#[test]
fn sentinels_lead_to_the_new_master() {
    let Some(mut master) = Redis::start("--repl-diskless-sync-delay 0") else { return };
    let origin = Origin::http(Origin::echo);
    let replica =
        Redis::start(&format!("--replicaof 127.0.0.1 {} --masterauth {PASSWORD}", master.port))
            .unwrap();
    replica.wait_for("info replication", "master_link_status:up");
    let sentinel = Redis::start("--sentinel").unwrap();
    sentinel.cli(&format!("sentinel monitor main 127.0.0.1 {} 1", master.port));
    sentinel.cli(&format!(
        "sentinel set main auth-pass {PASSWORD} down-after-milliseconds 500 failover-timeout 2000"
    ));
    sentinel.wait_for("sentinel replicas main", "master-link-status\nok");

    let both = format!("{},127.0.0.1:{}", replica.url(), master.port);
    Cli::new().ok(&[
        "set",
        "https://a.test/",
        "a=1",
        "--store",
        &both,
        "--jar",
        "past-the-replica",
    ]);

    sentinel.cli("acl setuser watcher on >seen +sentinel|get-master-addr-by-name");
    // The first sentinel is down.
    let hosts = format!("127.0.0.1:{},127.0.0.1:{}", free_port(), sentinel.port);
    let proxy = Jarkeeper::start(&[
        "--store",
        &format!(
            "redis://:{PASSWORD}@{hosts}?sentinel=main&sentinel_user=watcher&sentinel_password=seen"
        ),
    ]);
    proxy.get(&origin.url(), &["X-Set: a=1"]).echo();
    replica.wait_for("keys *", "jar:{default}");
    master.kill();
    wait_until("a new master", || readiness(&proxy) == 200);
    proxy.get(&origin.url(), &["X-Set: b=1"]).echo();
    assert_eq!(proxy.cookies(&origin.url(), &[]), "a=1; b=1");
}
