//! Real Redis servers on loopback. The store's own tests use this file too.

#![allow(dead_code, reason = "each of its users needs a part")]

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use tempfile::TempDir;

pub const PASSWORD: &str = "hunter2";

/// A redis-server process. Dropping it is a `kill -9`.
pub struct Redis {
    pub port: u16,
    pub process: Child,
    arguments: Vec<String>,
    dir: TempDir,
}

impl Redis {
    /// Starts a server. If redis-server is not installed, it says so and returns `None`, or fails
    /// if `REQUIRE_REDIS` is set, as it is in CI.
    pub fn start(options: &str) -> Option<Self> {
        if Command::new("redis-server").arg("--version").output().is_err() {
            assert!(std::env::var_os("REQUIRE_REDIS").is_none(), "redis-server is not installed");
            let test = std::thread::current().name().unwrap_or_default().to_owned();
            // Not eprintln!, which the test harness would hide.
            writeln!(
                std::io::stderr(),
                "SKIPPED the Redis part of {test}: redis-server is not installed"
            )
            .ok();
            return None;
        }
        let dir = TempDir::new().unwrap();
        let port = free_port();
        std::fs::write(dir.path().join("redis.conf"), "").unwrap();
        let text =
            format!("redis.conf --bind 127.0.0.1 --port {port} --requirepass {PASSWORD} {options}");
        let arguments: Vec<_> = text.split_whitespace().map(String::from).collect();
        Some(Self { port, process: launch(&dir, &arguments, port), arguments, dir })
    }

    /// Starts a cluster of three masters, with a third of the slots each.
    pub fn cluster() -> Option<[Self; 3]> {
        let buses = [(); 3].map(|()| free_port());
        let [a, b, c] =
            buses.map(|bus| Self::start(&format!("--cluster-enabled yes --cluster-port {bus}")));
        let nodes = [a?, b?, c?];
        for (number, node) in nodes.iter().enumerate() {
            let slots = ["0 5460", "5461 10922", "10923 16383"][number];
            node.cli(&format!("cluster set-config-epoch {}", number + 1));
            node.cli(&format!("cluster addslotsrange {slots}"));
        }
        for (node, next) in nodes.iter().zip([1, 2, 0]) {
            node.cli(&format!("cluster meet 127.0.0.1 {} {}", nodes[next].port, buses[next]));
        }
        for node in &nodes {
            node.wait_for("cluster info", "cluster_state:ok");
        }
        Some(nodes)
    }

    /// Starts a replica of this node of a cluster.
    pub fn with_cluster_replica(&self) -> Self {
        let bus = free_port();
        let options = format!("--cluster-enabled yes --cluster-port {bus} --masterauth {PASSWORD}");
        let replica = Self::start(&options).unwrap();
        self.cli("config set repl-diskless-sync-delay 0");
        self.cli(&format!("cluster meet 127.0.0.1 {} {bus}", replica.port));
        replica.wait_for(&format!("cluster replicate {}", self.cli("cluster myid")), "OK");
        // A replica is among the slots' nodes only once it has copied something.
        wait("the replica to be listed", || {
            for key in ["a", "b", "c"] {
                self.cli(&format!("set {key} 1"));
            }
            self.cli("cluster slots").contains(&replica.port.to_string())
        });
        replica
    }

    pub fn url(&self) -> String {
        format!("redis://:{PASSWORD}@127.0.0.1:{}", self.port)
    }

    pub fn cli(&self, command: &str) -> String {
        self.command(command.split(' '))
    }

    pub fn command<'a>(&self, words: impl Iterator<Item = &'a str>) -> String {
        let mut cli = Command::new("redis-cli");
        cli.env("REDISCLI_AUTH", PASSWORD).args(["-p", &self.port.to_string()]).args(words);
        String::from_utf8_lossy(&cli.output().unwrap().stdout).trim().into()
    }

    /// Repeats `command` until its reply contains `expected`.
    pub fn wait_for(&self, command: &str, expected: &str) {
        wait(expected, || self.cli(command).contains(expected));
    }

    pub fn kill(&mut self) {
        self.process.kill().ok();
        self.process.wait().ok();
    }

    pub fn restart(&mut self) {
        self.kill();
        self.process = launch(&self.dir, &self.arguments, self.port);
        self.wait_for("ping", "PONG");
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.kill();
    }
}

/// Returns a port below the range that the kernel hands out, so that no other test's socket takes it.
pub fn free_port() -> u16 {
    use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
    static NEXT: AtomicU32 = AtomicU32::new(0);
    loop {
        // Each test process starts at a port of its own.
        let offset = (std::process::id() * 97 + NEXT.fetch_add(1, Relaxed)) % 20_000;
        let port = 10_000 + offset as u16;
        if TcpListener::bind(("127.0.0.1", port)).is_ok() {
            return port;
        }
    }
}

fn launch(dir: &TempDir, arguments: &[String], port: u16) -> Child {
    let process =
        Command::new("redis-server").args(arguments).current_dir(dir).stdout(Stdio::null()).spawn();
    wait("Redis to listen", || TcpStream::connect(("127.0.0.1", port)).is_ok());
    process.unwrap()
}

fn wait(what: &str, mut is_done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !is_done() {
        assert!(start.elapsed() < Duration::from_secs(60), "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}
