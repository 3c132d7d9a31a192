//! Giving sessions back, and leaving time between logins.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use crate::support::{App, Cli, Jarkeeper, assert_contains};

const KEYS: &str = "[[site.login.step]]\nurl = '/in'\nform.p = '{{password}}'\ncapture.id.body = true\n\
                    [[site.login.logout]]\nurl = '/out/{{id}}'\nmethod = 'DELETE'";

/// A device that knows which of its sessions are open.
struct Device {
    app: App,
    seats: Arc<Mutex<BTreeSet<String>>>,
    cli: Cli,
}

impl Device {
    /// Starts a device whose response to a logout is `logout`. `keys` go before the rule's steps.
    fn start(logout: &'static str, keys: &str) -> Self {
        let seats = Arc::<Mutex<BTreeSet<String>>>::default();
        let open = seats.clone();
        let last_id = Mutex::new(0);
        let app = App::start(move |route, request| {
            let mut open = open.lock().unwrap();
            let id = request.header("cookie").replace("sid=", "");
            if route == "POST /in" {
                let mut last_id = last_id.lock().unwrap();
                *last_id += 1;
                open.insert(last_id.to_string());
                format!("200 OK\nSet-Cookie: sid={last_id}\n\n{last_id}")
            } else if !open.contains(&id) {
                "401 No".into()
            } else if route == format!("DELETE /out/{id}") {
                open.remove(&id);
                logout.into()
            } else {
                "200 OK".into()
            }
        });
        let cli = Cli::new();
        cli.write("c", app.rule(&format!("{keys}\n{KEYS}")));
        Self { app, seats, cli }
    }

    /// Starts a proxy, and has it log in.
    fn proxy(&self, flags: &[&str]) -> Jarkeeper {
        let proxy = self.cli.serve(&[&["--config", "c"], flags].concat());
        assert_eq!(proxy.get(&self.app.url("a"), &[]).status(), 200);
        proxy
    }

    /// Returns the ids of the open sessions.
    fn seats(&self) -> Vec<String> {
        self.seats.lock().unwrap().iter().cloned().collect()
    }
}

#[test]
fn end_session_and_clear_give_the_seat_back() {
    for command in [&["end-session"][..], &["clear"], &["end-session", "--all-jars"]] {
        let device = Device::start("200 OK", "");
        let _proxy = device.proxy(&[]);
        device.cli.ok(command);
        assert_eq!(device.seats(), [""; 0], "{command:?}");
    }
}

#[test]
fn a_command_with_no_server_gives_the_seat_back() {
    let device = Device::start("200 OK", "");
    drop(device.proxy(&[]));
    device.cli.ok(&["end-session", "--config", "c"]);
    assert_eq!(device.seats(), [""; 0]);
}

#[test]
fn clearing_another_sites_cookies_keeps_the_session() {
    let device = Device::start("200 OK", "");
    let _proxy = device.proxy(&[]);
    device.cli.ok(&["clear", "--domain", "other.test"]);
    assert_eq!(device.seats(), ["1"]);
}

#[test]
fn a_login_over_a_live_session_gives_the_old_seat_back_first() {
    let device = Device::start("200 OK", "");
    let _proxy = device.proxy(&[]);
    device.cli.ok(&["login", "--config", "c", &device.app.url("home")]);
    assert_eq!(device.seats(), ["2"]);
}

#[test]
fn an_exit_gives_the_seat_back_only_if_the_session_would_be_lost() {
    for (flags, seats) in [(&["--store", "memory"][..], &[][..]), (&[], &["1"])] {
        let device = Device::start("200 OK", "");
        let mut proxy = device.proxy(flags);
        proxy.terminate();
        assert!(proxy.exit_status().success());
        assert_eq!(device.seats(), seats, "{flags:?}");
    }
}

#[test]
fn a_run_in_memory_gives_the_seat_back() {
    let device = Device::start("200 OK", "");
    let url = device.app.url("a");
    device.cli.ok(&["run", "--config", "c", "--store", "memory", "--", "curl", "-qsf", &url]);
    assert_eq!(device.app.seen("POST /in").len(), 1);
    assert_eq!(device.seats(), [""; 0]);
}

#[test]
fn a_logout_that_fails_is_logged_and_blocks_nothing() {
    let device = Device::start("500 Broken", "");
    let proxy = device.proxy(&[]);
    device.cli.ok(&["end-session"]);
    assert_contains(&proxy.logged("the logout failed"), "500");
    assert_eq!(device.cli.json(&["jars"]), serde_json::json!([]));
    assert_eq!(proxy.get(&device.app.url("a"), &[]).status(), 200);
}

#[test]
fn a_session_that_a_person_gave_us_is_not_ours_to_end() {
    let device = Device::start("200 OK", "");
    device.seats.lock().unwrap().insert("mine".into());
    device.cli.ok(&["set", &device.app.url(""), "sid=mine"]);
    let _proxy = device.proxy(&[]);
    device.cli.ok(&["end-session"]);
    assert_eq!(device.app.seen("DELETE"), [""; 0]);
}

#[test]
fn a_poller_waits_for_min_interval_before_it_takes_the_seat_again() {
    let device = Device::start("200 OK", "min_interval = '1h'");
    let proxy = device.proxy(&[]);
    device.seats.lock().unwrap().clear();
    let response = proxy.get(&device.app.url("a"), &[]);
    assert!(response.header("proxy-status").contains("too-often"), "{response:?}");
    assert_eq!(device.app.seen("POST /in").len(), 1);

    device.cli.ok(&["login", "--config", "c", &device.app.url("home")]);
    assert_eq!(proxy.get(&device.app.url("a"), &[]).status(), 200);
}
