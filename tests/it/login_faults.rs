//! Logins under load, crashes and hostile pages, and stores that an earlier release wrote.

use std::fs;
use std::sync::Barrier;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread::scope;
use std::time::Instant;

use crate::support::redis::Redis;
use crate::support::{
    App, Cli, Jarkeeper, LOGIN_FORM, Origin, Portal, Signal, Wire, assert_contains, at_once,
    command, eventually, output_of, wait_until,
};

/// Starts a request, and returns its connection once the login has reached the origin.
fn start_login(portal: &Portal, proxy: &Jarkeeper) -> Wire {
    let mut wire = proxy.connect();
    wire.send_get(&portal.app.url("a"), &[]);
    wait_until("the login", || portal.logins() == 1);
    wire
}

#[test]
fn a_login_that_dies_with_its_process_holds_nobody_up() {
    let (portal, may_finish) = Portal::with_slow_login();
    let cli = Cli::new();
    cli.write("c", portal.rule(""));
    let first = cli.serve(&["--config", "c"]);
    let _client = start_login(&portal, &first);
    drop(first);
    may_finish.give();
    // The client's read timeout is a third of the login's timeout, so it cannot wait that out.
    let second = cli.serve(&["--config", "c"]);
    assert_eq!(portal.get(&second, "a", "default").status(), 200);
}

#[test]
fn a_login_that_the_store_fails_says_so_and_holds_nobody_up() {
    let Some(mut redis) = Redis::start("--appendonly yes --appendfsync always") else { return };
    let (portal, may_finish) = Portal::with_slow_login();
    let proxy =
        Jarkeeper::with_settings(&format!("store = '{}'\n{}", redis.url(), portal.rule("")));
    let mut client = start_login(&portal, &proxy);
    redis.kill();
    may_finish.give();
    assert_contains(&client.message().unwrap().header("proxy-status"), "failed");
    redis.restart();
    wait_until("readiness", || proxy.get("/readyz", &[]).status() == 200);
    assert_eq!(portal.get(&proxy, "a", "default").status(), 200);
}

/// Returns how many GET commands Redis has run.
fn reads_of(redis: &Redis) -> u128 {
    let stats = redis.cli("info commandstats");
    let Some((_, rest)) = stats.split_once("cmdstat_get:calls=") else { return 0 };
    rest.split(',').next().unwrap().parse().unwrap()
}

#[test]
fn many_jars_wait_for_a_login_with_one_watch_on_the_store() {
    let Some(redis) = Redis::start("") else { return };
    let (portal, may_finish) = Portal::with_slow_login();
    let settings = format!("store = '{}'\nlog_level = 'debug'\n{}", redis.url(), portal.rule(""));
    let proxy = Jarkeeper::with_settings(&settings);
    scope(|scope| {
        let statuses =
            scope.spawn(|| at_once(30, |jar| portal.get(&proxy, "a", &jar.to_string()).status()));
        wait_until("all to wait", || proxy.log().matches("AskGate").count() == 30);
        let before = reads_of(&redis);
        let start = Instant::now();
        let count = eventually("some reads", || {
            let count = reads_of(&redis) - before;
            (count >= 30).then_some(count)
        });
        // One watch reads every 50 ms. A slow machine can only make this easier to pass.
        assert!(start.elapsed().as_millis() >= 10 * count, "{count} in {:?}", start.elapsed());
        may_finish.give();
        assert_eq!(statuses.join().unwrap(), [200; 30]);
    });
}

#[test]
fn a_refusal_that_arrives_during_another_processs_login_is_replayed() {
    let (portal, may_finish) = Portal::with_slow_login();
    let cli = Cli::new();
    cli.write("c", portal.rule(""));
    let [one, two] = [(); 2].map(|()| cli.serve(&["--config", "c"]));
    let mut first = start_login(&portal, &one);
    let mut second = two.connect();
    second.send_get(&portal.app.url("b"), &[]);
    eventually("the refusal", || portal.app.seen("GET /b").pop());
    may_finish.give();
    assert_eq!(first.message().unwrap().status(), 200);
    assert_eq!(second.message().unwrap().status(), 200);
    assert_eq!(portal.logins(), 1);
}

#[test]
fn requests_that_are_refused_together_share_a_check_that_fails() {
    let may_fail = Signal::default();
    let fail = may_fail.clone();
    let portal = Portal::with(move |visit| {
        if visit.route != "GET /home" {
            return None;
        }
        fail.wait();
        Some("503 Down".into())
    });
    let proxy = Jarkeeper::with_settings(&format!("log_level = 'debug'\n{}", portal.rule("")));
    scope(|scope| {
        let statuses = scope.spawn(|| at_once(12, |_| portal.get(&proxy, "a", "a").status()));
        wait_until("all to queue", || proxy.log().matches("TakeTurn").count() == 12);
        may_fail.give();
        assert_eq!(statuses.join().unwrap(), [302; 12]);
    });
    // Those that were refused after the first check began need a second.
    assert!(portal.app.seen("GET /home").len() <= 2);
}

#[test]
fn writes_with_a_stale_token_share_one_fetch_where_only_the_newest_is_good() {
    let newest = AtomicUsize::new(0);
    let all_refused = Barrier::new(8);
    let portal = Portal::with(move |visit| match visit.route {
        "GET /token" => Some(format!("200 OK\n\n{}", newest.fetch_add(1, SeqCst) + 1)),
        "GET /spoil" => Some(format!("204 {}", newest.fetch_add(1, SeqCst))),
        "POST /save" if visit.request.header("x-t") != newest.load(SeqCst).to_string() => {
            all_refused.wait();
            Some("403 No".into())
        }
        _ => None,
    });
    let proxy = portal.proxy("token.t = { url = '/token', from.body = true, to.header = 'X-T' }");
    portal.get(&proxy, "home", "default");
    portal.get(&proxy, "spoil", "default");
    let save = |_| proxy.connect().post(&portal.app.url("save"), "a").unwrap().status();
    assert_eq!(at_once(8, save), [200; 8]);
    assert_eq!(portal.app.seen("GET /token").len(), 2);
}

#[test]
fn a_login_does_not_wait_for_another_jars_long_poll() {
    let may_end = Signal::default();
    let end = may_end.clone();
    let portal = Portal::with(move |visit| {
        if visit.route == "GET /poll" && visit.is_logged_in {
            end.wait();
        }
        None
    });
    let rule = portal.rule("when_redirected_to = '/login'\nform.password = '{{password}}'");
    let proxy =
        Jarkeeper::with_settings(&rule.replace("page = ", "url = ").replace("/home", "/login"));
    assert_eq!(portal.get(&proxy, "a", "first").status(), 200);
    scope(|scope| {
        let poll = scope.spawn(|| portal.get(&proxy, "poll", "second").status());
        wait_until("the replay", || portal.app.seen("GET /poll").len() == 2);
        assert_eq!(portal.get(&proxy, "a", "third").status(), 200);
        assert!(!poll.is_finished());
        may_end.give();
    });
}

#[test]
fn a_refusal_gives_up_the_one_connection_that_its_login_needs() {
    for size in [200_000, 3_000_000] {
        let portal = Portal::with(move |visit| {
            (visit.route == "GET /a" && !visit.is_logged_in)
                .then(|| format!("401 No\n\n{}", "x".repeat(size)))
        });
        let rule = portal.rule("").replace("[site.login]", "max_connections = 1\n[site.login]");
        assert_eq!(portal.get(&Jarkeeper::with_settings(&rule), "a", "a").status(), 200, "{size}");
    }
}

#[test]
fn a_form_past_a_limit_is_reported_with_that_limit() {
    for (before, words) in [
        ("<div>".repeat(5000), "nested more than 512 deep"),
        (format!("<!--{}-->", " ".repeat(2 << 20)), "more than 2 MiB"),
    ] {
        let portal = Portal::with(move |visit| {
            (visit.route == "GET /login").then(|| format!("200 OK\n\n{before}{LOGIN_FORM}"))
        });
        let proxy = portal.proxy("");
        portal.get(&proxy, "a", "a");
        proxy.logged(words);
    }
}

/// Returns a figure for the proxy's memory, by its name in `/proc/PID/status`.
#[cfg(target_os = "linux")]
fn mebibytes(proxy: &Jarkeeper, field: &str) -> usize {
    let status = fs::read_to_string(format!("/proc/{}/status", proxy.pid().as_raw_pid())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
    line.trim_matches(|c: char| !c.is_ascii_digit()).parse::<usize>().unwrap() >> 10
}

#[cfg(target_os = "linux")]
#[test]
fn no_page_takes_64_mebibytes() {
    let long = "n".repeat(30_000);
    let attributes: String = (0..2000).map(|number| format!(" a{number}")).collect();
    let open_tags: String = (0..400).map(|number| format!("<b a={number}>")).collect();
    for page in [
        format!("<p><a href=/{long}>{}", "<p>x".repeat(8000)),
        format!("<p><a{attributes}>{}", "<p>x".repeat(8000)),
        format!("<p>{open_tags}{}", "<p>x".repeat(8000)),
        format!("<form><select multiple name={long}>{}", "<option selected>".repeat(4000)),
        format!("<form>{}", "<input>".repeat(290_000)),
        "<br>".repeat(500_000),
    ] {
        let start = page[..30].to_owned();
        let app = App::start(move |_, _| format!("200 OK\n\n{page}"));
        let proxy = app.proxy("step = { url = '/home', capture.a.html = 'i' }");
        let before = mebibytes(&proxy, "VmHWM");
        proxy.cli().output(&["login", &app.url("home")], b"");
        let taken = mebibytes(&proxy, "VmHWM") - before;
        assert!(taken < 64, "{taken} MiB for {start}");
    }
}

#[cfg(all(target_os = "linux", feature = "old-tls"))]
#[test]
fn rules_with_old_tls_share_their_roots() {
    let [one, many] = [1, 100].map(|count| {
        let rules =
            (0..count).map(|number| format!("[[site]]\nhost = 'd{number}.test'\nold_tls = true\n"));
        mebibytes(&Jarkeeper::with_settings(&rules.collect::<String>()), "VmRSS")
    });
    assert!(many < one + 20, "{one} MiB with one rule, and {many} with 100");
}

#[cfg(target_os = "linux")]
#[test]
fn run_raises_its_own_limit_on_descriptors_and_not_the_programs() {
    let origin = Origin::http(Origin::echo);
    let script = format!(
        "ulimit -Sn 100; exec \"$0\" run sh -c 'curl -qso /dev/null {}; ulimit -Sn; grep \"open files\" /proc/$PPID/limits'",
        origin.url()
    );
    let cli = Cli::new();
    let jarkeeper = command(cli.0.path());
    let mut shell = std::process::Command::new("sh");
    shell.envs(jarkeeper.get_envs().map(|(name, value)| (name, value.unwrap())));
    shell.current_dir(cli.0.path()).args(["-c", &script]).arg(jarkeeper.get_program());
    let output = output_of(&mut shell);
    let limits: Vec<u64> = output.split_whitespace().filter_map(|word| word.parse().ok()).collect();
    let [programs_soft, own_soft, own_hard] = limits[..] else { panic!("{output}") };
    assert_eq!(programs_soft, 100);
    assert_eq!(own_soft, own_hard);
}

/// Checks that the sessions work which release 69584f3 stored under `tests/released/logins-1.toml`.
fn assert_sessions_go_on(cli: Cli, store: &str) {
    // The rules name no port, so the mock stands in for an upstream proxy.
    let app = App::start(|_, request| {
        let is_known = request.header("x-key") == "key-1"
            || request.header("authorization") == "Basic YW5uOnJpZ2h0";
        if is_known { "200 OK" } else { "401 No" }.into()
    });
    let settings = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/released/logins-1.toml");
    let parent = format!("http://127.0.0.1:{}", app.origin.port);
    let key = "k".repeat(32);
    let flags = [
        "--config",
        settings,
        "--store",
        store,
        "--encryption-key",
        &key,
        "--upstream-proxy",
        &parent,
        "--metrics",
        "127.0.0.1:0",
    ];
    let proxy = cli.serve(&flags);
    for host in ["api", "basic"] {
        assert_eq!(proxy.get(&format!("http://{host}.shop.test/"), &[]).status(), 200, "{host}");
    }
    assert_eq!(app.seen("").len(), 2);
    let mut wire = Wire::connect(proxy.listener("metrics"));
    let metrics = wire.request("GET /metrics HTTP/1.1", &["Host: localhost"]);
    assert!(metrics.body.contains("jarkeeper_failing_accounts 1"), "{metrics:?}");
}

#[test]
fn tokens_and_accounts_in_sqlite_format_1_go_on_with_no_login() {
    let cli = Cli::new();
    fs::create_dir(cli.path("state")).unwrap();
    cli.write("state/jars.sqlite", include_bytes!("../released/sqlite-1-logins.db"));
    assert_sessions_go_on(cli, "sqlite");
}

#[test]
fn tokens_and_accounts_in_redis_format_1_go_on_with_no_login() {
    let Some(redis) = Redis::start("") else { return };
    for command in include_str!("../released/redis-1-logins.txt").lines() {
        redis.command(command.split('\t'));
    }
    assert_sessions_go_on(Cli::new(), &redis.url());
}
