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
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use tempfile::TempDir;

pub use client::{Plan, Session, Wire};
pub use server::{Server, free_port};

pub type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

pub const HOST: &str = "www.shop.test";
pub const JARKEEPER: &str = env!("CARGO_BIN_EXE_jarkeeper");

/// Whether the command line asks for the part called `name`. With no names, it asks for all.
pub fn is_wanted(name: &str) -> bool {
    let names: Vec<_> =
        std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    names.is_empty() || names.iter().any(|wanted| wanted == name)
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Jarkeeper,
    Nginx,
    Haproxy,
    Squid,
    Mitmproxy,
    Helper,
}

impl Kind {
    /// Whether it has no CONNECT, and so stands for the origin.
    pub fn is_reverse(self) -> bool {
        matches!(self, Self::Nginx | Self::Haproxy)
    }
}

pub struct Rig {
    /// A command that each proxy is run under, such as a tracer.
    pub wrapper: RefCell<Vec<&'static str>>,
    /// The origin's ports: plain, then TLS.
    pub ports: [u16; 2],
    _origin: Server,
    /// The cores of the next proxy, as a list for taskset.
    pub proxy_cores: RefCell<String>,
    pub own_core: usize,
    dir: TempDir,
}

impl Rig {
    /// Pins this process, and the origin with it, to one core. Proxies get another.
    pub fn start() -> Result<Self> {
        let allowed = sched_getaffinity(None)?;
        let mut cores = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core));
        let (own_core, proxy_core) =
            cores.next().zip(cores.next_back()).ok_or("needs two cores")?;
        let mut only = CpuSet::new();
        only.set(own_core);
        sched_setaffinity(None, &only)?;
        let maximum = rustix::process::getrlimit(rustix::process::Resource::Nofile).maximum;
        rustix::process::setrlimit(
            rustix::process::Resource::Nofile,
            rustix::process::Rlimit { current: maximum, maximum },
        )?;

        // Started by root, Squid and nginx change to another user.
        let dir = TempDir::new()?;
        fs::set_permissions(&dir, fs::Permissions::from_mode(0o755))?;
        write_certificates(dir.path())?;
        fs::File::create(dir.path().join("large"))?.set_len(1 << 30)?;
        let row = "<tr><td class=name><a href=/files/report>A report</a><td>as of last week</tr>\n";
        let page = format!("<a href=/logout>Log out</a><table>{}", row.repeat(50_000 / row.len()));
        fs::write(dir.path().join("page"), page)?;
        let ports = [free_port()?, free_port()?];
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

    /// With its default settings but for `flags`, and its state in the folder called `state`.
    pub fn jarkeeper(&self, binary: &str, state: &str, flags: &[&str]) -> Result<Server> {
        let port = free_port()?;
        let mut command = self.pinned(binary);
        command.args([
            "--listen",
            &format!("127.0.0.1:{port}"),
            "--admin",
            "127.0.0.1:0",
            "--state-dir",
            state,
        ]);
        command.args([
            "--resolve",
            "*=127.0.0.1",
            "--upstream-ca",
            "ca.pem",
            "--log-level",
            "warn",
        ]);
        Server::start(
            Kind::Jarkeeper,
            command.args(flags),
            [port; 2],
            self.path().join(state).join("ca.pem"),
        )
    }

    pub fn peer(&self, kind: Kind) -> Result<Server> {
        let port = free_port()?;
        let dir = self.path();
        let mut ports = [port; 2];
        let mut ca = dir.join("ca.pem");
        let mut command = self.pinned(match kind {
            Kind::Nginx => "nginx",
            Kind::Haproxy => "haproxy",
            Kind::Squid => "squid",
            _ => "mitmdump",
        });
        match kind {
            Kind::Nginx => {
                ports[1] = free_port()?;
                fs::write(dir.join("proxy.conf"), configs::nginx(ports, self.ports))?;
                command.args(["-p", ".", "-c", "proxy.conf", "-e", "stderr"]);
            }
            Kind::Haproxy => {
                ports[1] = free_port()?;
                fs::write(dir.join("haproxy.conf"), configs::haproxy(ports, self.ports))?;
                command.args(["-db", "-f", "haproxy.conf"]);
            }
            Kind::Squid => {
                fs::write(dir.join("hosts"), format!("127.0.0.1 {HOST}\n"))?;
                fs::write(dir.join("squid.conf"), configs::squid(port, &dir.to_string_lossy()))?;
                command.args(["-N", "-n", &format!("bench{port}"), "-f", "squid.conf"]);
            }
            _ => {
                command.args(["-q", "--listen-host", "127.0.0.1", "-p", &port.to_string()]);
                command.args(configs::MITMPROXY.iter().flat_map(|setting| ["--set", setting]));
                ca = dir.join("mitm/mitmproxy-ca-cert.pem");
            }
        }
        Server::start(kind, &mut command, ports, ca)
    }

    /// On the clients' core. Returns it with its URL.
    pub fn redis(&self) -> Result<(Server, String)> {
        let port = free_port()?;
        Ok((self.redis_on(port, "")?, format!("redis://127.0.0.1:{port}")))
    }

    /// `options` are its arguments, between spaces.
    pub fn redis_on(&self, port: u16, options: &str) -> Result<Server> {
        let settings = self.path().join(format!("{port}.conf"));
        fs::write(&settings, "")?;
        let mut command = Command::new("redis-server");
        command.current_dir(self.path()).arg(settings).args([
            "--bind",
            "127.0.0.1",
            "--save",
            "",
            "--port",
            &port.to_string(),
        ]);
        command.args(["--dbfilename", &format!("{port}.rdb")]).args(options.split_whitespace());
        Server::start(Kind::Helper, &mut command, [port; 2], Default::default())
    }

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
    Ok(fs::write(dir.join("origin.pem"), leaf.pem() + &key.serialize_pem())?)
}

/// What redis-cli prints for a command of these words.
pub async fn ask_redis(port: u16, words: &[&str]) -> Result<String> {
    let output = tokio::process::Command::new("redis-cli")
        .args(["-p", &port.to_string()])
        .args(words)
        .output()
        .await?;
    Ok(String::from_utf8_lossy(&output.stdout).into())
}
