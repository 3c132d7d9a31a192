//! `run` and `env`. tests/clients tries them with more programs.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};

use crate::support::{Cli, Jarkeeper, Message, Origin, TEST_CA, command, eventually, output_of};

fn cookie(echo: &str) -> String {
    Message::echoed(echo).header("cookie")
}

#[test]
fn a_program_keeps_its_session_from_run_to_run() {
    let cli = Cli::new();
    let origin = Origin::https(Origin::echo);
    let loopback = format!("https://127.0.0.1:{}/", origin.port);
    let curl = |jar: &str, arguments: &[&str]| {
        let mut run = command(cli.0.path());
        run.env("no_proxy", "127.0.0.1").env("NO_PROXY", "*");
        run.args(["run", "--jar", jar, "curl", "-qsS", &loopback]).args(arguments);
        cookie(&output_of(&mut run))
    };
    curl("alice/work", &["-H", "X-Set: sid=1; Secure"]);
    assert_eq!(curl("alice/work", &[]), "sid=1");
    assert_eq!(curl("alice", &[]), "");
    assert_eq!(curl("alice", &["-H", "X-Cookie-Jar: work"]), "sid=1");
}

#[test]
fn runs_beside_each_other_and_a_server_lose_nothing() {
    let proxy = Jarkeeper::start(&[]);
    let origin = Origin::http(Origin::echo);
    let script =
        r#"for n in 1 2 3 4 5 6 7 8 9 10; do curl -qsSf -H "X-Set: $0$n=1" "$1" || exit; done"#;
    std::thread::scope(|scope| {
        for name in ["a", "b"] {
            let cli = proxy.cli();
            let url = origin.url();
            scope.spawn(move || cli.ok(&["run", "--", "sh", "-c", script, name, &url]));
        }
        for number in 0..10 {
            proxy.get(&origin.url(), &[&format!("X-Set: c{number}=1")]);
        }
    });
    assert_eq!(proxy.cookies(&origin.url(), &[]).split("; ").count(), 30);
}

#[test]
fn the_exit_status_and_the_streams_are_the_programs() {
    let cli = Cli::new();
    let run = cli.output(&["run", "--", "sh", "-c", "cat; echo e >&2; exit 7"], b"in");
    run.assert_status(7);
    assert_eq!(run.stdout, "in");
    assert_eq!(run.stderr.lines().count(), 2, "{run:?}");
    assert!(run.stderr.starts_with("e\njarkeeper: no request came through"), "{run:?}");
    cli.output(&["run", "--", "sh", "-c", "kill -9 $$"], b"").assert_status(137);
    cli.output(&["run", "--", "no-such-program"], b"").assert_status(127);
    cli.output(&["run", "--", "/"], b"").assert_status(126);
    cli.output(&["run"], b"").assert_status(2);
    let left: Vec<_> =
        cli.path("state").read_dir().unwrap().map(|entry| entry.unwrap().file_name()).collect();
    assert!(left.iter().all(|name| !name.to_string_lossy().starts_with('.')), "{left:?}");
}

#[test]
fn a_signal_goes_to_the_program_which_can_still_use_the_proxy() {
    let cli = Cli::new();
    let origin = Origin::http(Origin::echo);
    for signal in [Signal::TERM, Signal::INT, Signal::USR1] {
        let script =
            r#"trap 'curl -qsSf "$0" >/dev/null && exit 9' TERM INT USR1; echo ready; read line"#;
        let mut run = command(cli.0.path());
        run.args(["run", "--", "sh", "-c", script, &origin.url()])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        let mut run = run.spawn().unwrap();
        let _open = run.stdin.take();
        BufReader::new(run.stdout.take().unwrap()).read_line(&mut String::new()).unwrap();
        kill_process(Pid::from_child(&run), signal).unwrap();
        let status = eventually("an exit", || run.try_wait().unwrap());
        assert_eq!(status.code(), Some(9), "{signal:?}");
    }
}

#[test]
fn with_users_only_the_program_gets_in() {
    let cli = Cli::new();
    let origin = Origin::http(Origin::echo);
    cli.write("users", format!("a:{}", bcrypt::hash("x", 4).unwrap()));
    let script = r#"for p in "$http_proxy" "${http_proxy#*@}"; do curl -qs -o /dev/null -w '%{http_code} ' -x "$p" "$0"; done"#;
    assert_eq!(
        cli.ok(&["run", "--users", "users", "--", "sh", "-c", script, &origin.url()]),
        "200 407 "
    );
}

#[test]
fn env_points_a_shell_at_the_server_and_keeps_the_systems_roots() {
    let proxy = Jarkeeper::start(&[]);
    let origin = Origin::https(Origin::echo);
    proxy.cli().ok(&["set", &origin.url(), "sid=1", "--jar", "o'hara b"]);
    let lines = output_of(
        command(proxy.dir.path())
            .env("SSL_CERT_FILE", "origin-ca.pem")
            .args(["env", "--jar", "o'hara b"]),
    );
    let mut shell = std::process::Command::new("sh");
    shell.args(["-c", &format!("{lines} curl -qsS {}", origin.url())]).env("no_proxy", "*");
    assert_eq!(cookie(&output_of(&mut shell)), "sid=1");
    assert_eq!(
        fs::read_to_string(proxy.state("ca-bundle.pem")).unwrap(),
        proxy.ca() + &TEST_CA.pem()
    );
}

#[test]
fn run_dies_of_ctrl_c_if_its_program_does_and_leaves_nothing_behind() {
    use std::os::unix::process::ExitStatusExt;
    let cli = Cli::new();
    let mut run = command(cli.0.path());
    let output = run.args(["run", "--", "sh", "-c", "echo $SSL_CERT_FILE; kill -INT $$"]).output();
    let output = output.unwrap();
    assert_eq!(output.status.signal(), Some(Signal::INT.as_raw()));
    let scratch_file = String::from_utf8(output.stdout).unwrap();
    assert!(scratch_file.starts_with('/'), "{scratch_file}");
    assert!(!std::path::Path::new(scratch_file.trim()).exists(), "{scratch_file}");
}
