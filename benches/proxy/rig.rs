//! The processes: an nginx origin, and the proxies under test.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustix::process::{Pid, Signal, kill_process_group};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use tempfile::TempDir;

use crate::Result;

pub const HOST: &str = "www.shop.test";

/// The ten cookies, as pairs.
pub fn cookies() -> Vec<String> {
    (0..10).map(|number| format!("cookie{number}=0123456789abcdef0123456789abcdef")).collect()
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Origin,
    Jarkeeper,
    /// With site rules, for hosts other than the one requested.
    WithRules,
    /// The other build of jarkeeper that `BASELINE` names.
    Baseline,
    Squid,
}

pub struct Rig {
    /// The origin's ports: plain, then TLS.
    pub ports: [u16; 2],
    _origin: Server,
    proxy_core: usize,
    dir: TempDir,
}

/// A process group, ended when this is dropped.
pub struct Server {
    pub kind: Kind,
    pub port: u16,
    /// The CA that clients of this server must trust.
    pub ca: PathBuf,
    process: Child,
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

        // Started by root, Squid and nginx change to another user.
        let dir = TempDir::new()?;
        fs::set_permissions(&dir, fs::Permissions::from_mode(0o755))?;
        write_certificates(&dir)?;
        fs::File::create(dir.path().join("large"))?.set_len(1 << 30)?;
        let ports = [free_port()?, free_port()?];
        fs::write(dir.path().join("origin.conf"), origin_config(ports))?;
        let mut nginx = Command::new("nginx");
        nginx.arg("-p").arg(dir.path()).args(["-c", "origin.conf", "-e", "stderr"]);
        let origin = Server::start(Kind::Origin, &mut nginx, ports[0], dir.path().join("ca.pem"))?;
        Ok(Self { ports, _origin: origin, proxy_core, dir })
    }

    pub fn proxy(&self, kind: Kind) -> Result<Server> {
        let (port, dir) = (free_port()?, self.dir.path());
        let mut command = Command::new("taskset");
        command.current_dir(dir).args(["-c", &self.proxy_core.to_string()]);
        let mut ca = dir.join("ca.pem");
        if kind != Kind::Squid {
            let state = format!("state-{port}");
            let baseline = std::env::var_os("BASELINE").filter(|_| kind == Kind::Baseline);
            command.arg(baseline.unwrap_or(env!("CARGO_BIN_EXE_jarkeeper").into()));
            command.env("JARKEEPER_ADMIN", "127.0.0.1:0");
            if kind == Kind::WithRules {
                command.env("JARKEEPER_CONFIG_TOML", other_sites());
            }
            command.args(["--listen", &format!("127.0.0.1:{port}"), "--state-dir", &state]);
            command.args([
                "--resolve",
                "*=127.0.0.1",
                "--upstream-ca",
                "ca.pem",
                "--log-level",
                "warn",
            ]);
            ca = dir.join(state).join("ca.pem");
        } else {
            fs::write(dir.join("hosts"), format!("127.0.0.1 {HOST}\n"))?;
            fs::write(dir.join("squid.conf"), squid_config(port, &dir.to_string_lossy()))?;
            command.args(["squid", "-N", "-n", &format!("bench{port}"), "-f", "squid.conf"]);
        }
        Server::start(kind, &mut command, port, ca)
    }
}

impl Server {
    fn start(kind: Kind, command: &mut Command, port: u16, ca: PathBuf) -> Result<Self> {
        let process = command.process_group(0).stdout(Stdio::null()).spawn();
        let process = process.map_err(|error| format!("{command:?}: {error}"))?;
        let (mut server, start) = (Self { kind, port, ca, process }, Instant::now());
        while TcpStream::connect(("127.0.0.1", port)).is_err() {
            if server.process.try_wait()?.is_some() || start.elapsed() > Duration::from_secs(30) {
                return Err(format!("{kind:?} did not start; see docs/performance.md").into());
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(server)
    }

    /// User and system time, of all its threads.
    pub fn cpu_time(&self) -> Result<Duration> {
        let mut nanos = 0;
        for thread in fs::read_dir(format!("/proc/{}/task", self.process.id()))? {
            let figures = fs::read_to_string(thread?.path().join("schedstat"))?;
            nanos += figures.split(' ').next().unwrap_or_default().parse::<u64>()?;
        }
        Ok(Duration::from_nanos(nanos))
    }

    pub fn peak_mib(&self) -> Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.process.id()))?;
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).ok_or("no VmHWM")?;
        Ok(line.trim_end_matches("kB").trim().parse::<f64>()? / 1024.0)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        kill_process_group(Pid::from_child(&self.process), Signal::KILL).ok();
        self.process.wait().ok();
    }
}

fn free_port() -> Result<u16> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?.port())
}

fn write_certificates(dir: &TempDir) -> Result {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(DnType::CommonName, "benchmark CA");
    let generate = || KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256);
    let (ca, key) = (CertifiedIssuer::self_signed(params, generate()?)?, generate()?);
    let leaf = CertificateParams::new([HOST.into()])?.signed_by(&key, &ca)?;
    fs::write(dir.path().join("ca.pem"), ca.pem())?;
    fs::write(dir.path().join("ca-key.pem"), ca.key().serialize_pem())?;
    Ok(fs::write(dir.path().join("origin.pem"), leaf.pem() + &key.serialize_pem())?)
}

/// The origin answers `/` with 1 KiB if the ten cookies came, and with a 403 if they did not.
fn origin_config([plain, tls]: [u16; 2]) -> String {
    let (body, expected) = ("x".repeat(1024), cookies().join("; "));
    let set: String =
        cookies().iter().map(|pair| format!("add_header Set-Cookie {pair};")).collect();
    format!(
        r#"daemon off; master_process off; pid origin.pid; events {{ worker_connections 4096; }}
        http {{
            access_log off; keepalive_requests 1000000000; keepalive_timeout 600;
            client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t; uwsgi_temp_path t; scgi_temp_path t;
            server {{
                listen 127.0.0.1:{plain}; listen 127.0.0.1:{tls} ssl; root .;
                ssl_certificate origin.pem; ssl_certificate_key origin.pem; ssl_protocols TLSv1.3;
                location = /login {{ {set} return 200 ok; }}
                location = /large {{ }}
                location / {{ if ($http_cookie != "{expected}") {{ return 403; }} return 200 {body}; }}
            }}
        }}"#
    )
}

fn other_sites() -> String {
    let rule = |number| {
        format!("[[site]]\nhost = '*.other{number}.test'\nlogin.url = 'http://localhost/'\n")
    };
    (0..10).map(rule).collect()
}

/// No cache and no log, so that Squid does as little as it can.
fn squid_config(port: u16, dir: &str) -> String {
    format!(
        "http_port 127.0.0.1:{port} ssl-bump generate-host-certificates=on tls-cert={dir}/ca.pem tls-key={dir}/ca-key.pem
        sslcrtd_program /usr/lib/squid/security_file_certgen
        tls_outgoing_options cafile={dir}/ca.pem
        acl first at_step SslBump1
        ssl_bump peek first
        ssl_bump bump all
        http_access allow localhost
        hosts_file {dir}/hosts
        dns_nameservers 127.0.0.1
        visible_hostname benchmark
        cache deny all
        cache_mem 0
        access_log none
        cache_log /dev/null
        pid_filename none
        pinger_enable off
        netdb_filename none
        max_filedescriptors 4096
        "
    )
}
