//! What the benchmark and the soak share: an nginx origin, the proxies under test, and clients.

#![allow(dead_code, reason = "each of its users needs a part")]

mod client;
pub mod configs;
pub mod messages;
mod server;

use std::cell::RefCell;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use tempfile::TempDir;

pub use client::{Plan, Session, Wire};
pub use server::{Ports, Server, free_port};

pub type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

pub const HOST: &str = "www.shop.test";
pub const JARKEEPER: &str = env!("CARGO_BIN_EXE_jarkeeper");

/// True if the command line asks for the part called `name`. With no names, it asks for all.
pub fn is_wanted(name: &str) -> bool {
    let names: Vec<_> =
        std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    names.is_empty() || names.iter().any(|wanted| wanted == name)
}

/// The program that a [`Server`] runs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Jarkeeper,
    Nginx,
    Haproxy,
    Squid,
    Mitmproxy,
    /// The origin or Redis, which are not measured.
    Helper,
}

impl Kind {
    /// True for a proxy that has no CONNECT, and so stands for the origin.
    pub fn is_reverse(self) -> bool {
        matches!(self, Self::Nginx | Self::Haproxy)
    }
}

/// A running origin, and the folder and the cores in which proxies are started.
pub struct Rig {
    /// A command that each proxy is run under, such as a tracer.
    pub wrapper: RefCell<Vec<&'static str>>,
    /// The origin's ports.
    pub ports: Ports,
    _origin: Server,
    /// The cores of the next proxy, as a list for taskset.
    pub proxy_cores: RefCell<String>,
    /// The core of the clients and the origin.
    pub own_core: usize,
    dir: TempDir,
}

impl Rig {
    /// Pins this process, and the origin with it, to one core. Proxies get another.
    pub fn start() -> Result<Self> {
        let allowed = sched_getaffinity(None)?;
        let mut cores = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core));
        let own_core = cores.next().ok_or("needs two cores")?;
        let proxy_core = cores.next_back().ok_or("needs two cores")?;
        let mut only = CpuSet::new();
        only.set(own_core);
        sched_setaffinity(None, &only)?;
        let maximum = getrlimit(Resource::Nofile).maximum;
        setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?;

        // Started by root, Squid and nginx change to another user, who must be able to read this.
        let dir = TempDir::new()?;
        fs::set_permissions(&dir, fs::Permissions::from_mode(0o755))?;
        write_certificates(dir.path())?;
        fs::File::create(dir.path().join("large"))?.set_len(1 << 30)?;
        let row = "<tr><td class=name><a href=/files/report>A report</a><td>as of last week</tr>\n";
        let page = format!("<a href=/logout>Log out</a><table>{}", row.repeat(50_000 / row.len()));
        fs::write(dir.path().join("page"), page)?;
        let ports = Ports { plain: free_port()?, tls: free_port()? };
        fs::write(dir.path().join("origin.conf"), configs::origin(ports))?;
        let mut nginx = Command::new("nginx");
        nginx.arg("-p").arg(dir.path()).args(["-c", "origin.conf", "-e", "stderr"]);
        let origin = Server::start(Kind::Helper, &mut nginx, ports, dir.path().join("ca.pem"))?;
        Ok(Self {
            wrapper: RefCell::default(),
            ports,
            _origin: origin,
            proxy_cores: proxy_core.to_string().into(),
            own_core,
            dir,
        })
    }

    pub fn path(&self) -> &Path {
        self.dir.path()
    }

    /// Starts jarkeeper with its default settings but for `flags`, and its state in the folder `state`.
    pub fn jarkeeper(&self, binary: &str, state: &str, flags: &[&str]) -> Result<Server> {
        let port = free_port()?;
        let mut command = self.pinned(binary);
        command.args(["--listen", &format!("127.0.0.1:{port}"), "--admin", "127.0.0.1:0"]);
        command.args(["--state-dir", state, "--resolve", "*=127.0.0.1"]);
        command.args(["--upstream-ca", "ca.pem", "--log-level", "warn"]).args(flags);
        let ca = self.path().join(state).join("ca.pem");
        Server::start(Kind::Jarkeeper, &mut command, Ports::single(port), ca)
    }

    /// Starts one of the proxies that jarkeeper is compared with.
    pub fn peer(&self, kind: Kind) -> Result<Server> {
        let port = free_port()?;
        let dir = self.path();
        let mut ports = Ports::single(port);
        let mut ca = dir.join("ca.pem");
        let mut command;
        match kind {
            Kind::Nginx => {
                ports.tls = free_port()?;
                fs::write(dir.join("proxy.conf"), configs::nginx(ports, self.ports))?;
                command = self.pinned("nginx");
                command.args(["-p", ".", "-c", "proxy.conf", "-e", "stderr"]);
            }
            Kind::Haproxy => {
                ports.tls = free_port()?;
                fs::write(dir.join("haproxy.conf"), configs::haproxy(ports, self.ports))?;
                command = self.pinned("haproxy");
                command.args(["-db", "-f", "haproxy.conf"]);
            }
            Kind::Squid => {
                fs::write(dir.join("hosts"), format!("127.0.0.1 {HOST}\n"))?;
                fs::write(dir.join("squid.conf"), configs::squid(port, &dir.to_string_lossy()))?;
                command = self.pinned("squid");
                command.args(["-N", "-n", &format!("bench{port}"), "-f", "squid.conf"]);
            }
            Kind::Mitmproxy => {
                command = self.pinned("mitmdump");
                command.args(["-q", "--listen-host", "127.0.0.1", "-p", &port.to_string()]);
                for setting in configs::MITMPROXY {
                    command.args(["--set", setting]);
                }
                ca = dir.join("mitm/mitmproxy-ca-cert.pem");
            }
            Kind::Jarkeeper | Kind::Helper => return Err(format!("{kind:?} is no peer").into()),
        }
        Server::start(kind, &mut command, ports, ca)
    }

    /// Starts Redis on the clients' core, and returns the server and its URL.
    pub fn redis(&self) -> Result<(Server, String)> {
        let port = free_port()?;
        Ok((self.redis_on(port, "")?, format!("redis://127.0.0.1:{port}")))
    }

    /// Starts Redis on `port`. `options` are more arguments, separated by spaces.
    pub fn redis_on(&self, port: u16, options: &str) -> Result<Server> {
        let settings = self.path().join(format!("{port}.conf"));
        fs::write(&settings, "")?;
        let mut command = Command::new("redis-server");
        command.current_dir(self.path()).arg(settings);
        command.args(["--bind", "127.0.0.1", "--save", "", "--port", &port.to_string()]);
        command.args(["--dbfilename", &format!("{port}.rdb")]).args(options.split_whitespace());
        let no_ca = std::path::PathBuf::new();
        Server::start(Kind::Helper, &mut command, Ports::single(port), no_ca)
    }

    /// Returns a command that runs `program` on the proxies' cores, under the wrapper if there is one.
    pub fn pinned(&self, program: &str) -> Command {
        let mut command = Command::new("taskset");
        command.current_dir(self.path()).args(["-c", &self.proxy_cores.borrow()]);
        command.args(self.wrapper.borrow().iter()).arg(program);
        command
    }
}

fn write_certificates(dir: &Path) -> Result {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(DnType::CommonName, "benchmark CA");
    let generate = || KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256);
    let ca = CertifiedIssuer::self_signed(params, generate()?)?;
    let key = generate()?;
    let leaf = CertificateParams::new([HOST.into(), "localhost".into()])?.signed_by(&key, &ca)?;
    fs::write(dir.join("ca.pem"), ca.pem())?;
    fs::write(dir.join("ca-key.pem"), ca.key().serialize_pem())?;
    fs::write(dir.join("origin.pem"), leaf.pem() + &key.serialize_pem())?;
    Ok(())
}

/// Returns what redis-cli prints for a command of these words.
pub async fn ask_redis(port: u16, words: &[&str]) -> Result<String> {
    let output = tokio::process::Command::new("redis-cli")
        .args(["-p", &port.to_string()])
        .args(words)
        .output()
        .await?;
    Ok(String::from_utf8_lossy(&output.stdout).into())
}
