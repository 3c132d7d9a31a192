//! The clients: one request at a time on each connection. Any answer but a 200 fails the run.

use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::Instant;
use tokio_rustls::TlsConnector;

use crate::Result;
use crate::rig::{HOST, Kind, Rig, Server, cookies};

/// How to reach the origin through one proxy.
#[derive(Clone)]
pub struct Plan {
    proxy_port: u16,
    authority: String,
    tls: Option<TlsConnector>,
    /// A proxy with no jar gets the cookies from its clients.
    cookie_header: String,
}

impl Plan {
    pub fn new(rig: &Rig, proxy: &Server, tls: bool) -> Result<Self> {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(&proxy.ca)?)?;
        let config = ClientConfig::builder_with_provider(
            rustls::crypto::aws_lc_rs::default_provider().into(),
        );
        let config = config.with_safe_default_protocol_versions()?.with_root_certificates(roots);
        Ok(Self {
            proxy_port: proxy.port,
            authority: format!("{HOST}:{}", rig.ports[usize::from(tls)]),
            tls: tls.then(|| Arc::new(config.with_no_client_auth()).into()),
            cookie_header: match proxy.kind {
                Kind::Squid => format!("Cookie: {}\r\n", cookies().join("; ")),
                _ => String::new(),
            },
        })
    }

    fn request(&self, path: &str) -> String {
        let Self { authority, cookie_header, .. } = self;
        let (prefix, login) = match self.tls {
            Some(_) => (String::new(), ""),
            None => (format!("http://{authority}"), LOGIN),
        };
        format!(
            "GET {prefix}{path} HTTP/1.1\r\nHost: {authority}\r\nUser-Agent: benchmark\r\n\
             Accept: */*\r\n{login}{cookie_header}\r\n"
        )
    }
}

/// `alice:x`.
const LOGIN: &str = "Proxy-Authorization: Basic YWxpY2U6eA==\r\n";

trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

pub struct Session {
    io: BufReader<Box<dyn Duplex>>,
    plan: Plan,
}

impl Session {
    pub async fn open(plan: &Plan) -> Result<Self> {
        let tcp = TcpStream::connect(("127.0.0.1", plan.proxy_port)).await?;
        tcp.set_nodelay(true)?;
        let mut session = Self { io: BufReader::new(Box::new(tcp)), plan: plan.clone() };
        if let Some(tls) = &plan.tls {
            let connect =
                format!("CONNECT {0} HTTP/1.1\r\nHost: {0}\r\n{LOGIN}\r\n", plan.authority);
            session.ask(&connect).await?;
            let tls = tls.connect(HOST.try_into()?, session.io.into_inner()).await?;
            session.io = BufReader::new(Box::new(tls));
        }
        Ok(session)
    }

    /// Reads at `rate` bytes a second. Returns how many came.
    pub async fn download_slowly(&mut self, path: &str, rate: u64) -> Result<u64> {
        let (length, start) = (self.ask(&self.plan.request(path)).await?, Instant::now());
        let step = rate / 20;
        for done in (0..length).step_by(step.try_into()?) {
            tokio::time::sleep_until(start + Duration::from_millis(done * 1000 / rate)).await;
            self.skip(step.min(length - done)).await?;
        }
        Ok(length)
    }

    async fn fetch(&mut self, request: &str) -> Result {
        let length = self.ask(request).await?;
        self.skip(length).await
    }

    /// Sends a request and reads the response's head. Returns its Content-Length.
    async fn ask(&mut self, request: &str) -> Result<u64> {
        self.io.write_all(request.as_bytes()).await?;
        self.io.flush().await?;
        let (mut line, mut length) = (String::new(), 0);
        self.io.read_line(&mut line).await?;
        if !line.starts_with("HTTP/1.1 200") {
            return Err(format!("expected a 200, got {line:?}").into());
        }
        while line.len() > 2 {
            line.clear();
            self.io.read_line(&mut line).await?;
            if let Some(value) = line.strip_prefix("Content-Length:") {
                length = value.trim().parse()?;
            }
        }
        Ok(length)
    }

    async fn skip(&mut self, length: u64) -> Result {
        let mut left = usize::try_from(length)?;
        while left > 0 {
            let count = self.io.fill_buf().await?.len().min(left);
            if count == 0 {
                return Err("the body was cut short".into());
            }
            self.io.consume(count);
            left -= count;
        }
        Ok(())
    }
}

/// Has the origin set its cookies.
pub async fn log_in(plan: &Plan) -> Result {
    Session::open(plan).await?.fetch(&plan.request("/login")).await
}

/// Keeps every session busy for `time`. Returns them, with the count of requests answered.
pub async fn run(sessions: Vec<Session>, time: Duration) -> Result<(Vec<Session>, usize)> {
    let (end, mut tasks) = (Instant::now() + time, JoinSet::<Result<_>>::new());
    for mut session in sessions {
        tasks.spawn(async move {
            let (request, mut count) = (session.plan.request("/"), 0);
            while Instant::now() < end {
                session.fetch(&request).await?;
                count += 1;
            }
            Ok((session, count))
        });
    }
    let finished = tokio::time::timeout(time * 20, tasks.join_all()).await?;
    let (sessions, counts): (_, Vec<usize>) = finished.into_iter().collect::<Result<_>>()?;
    Ok((sessions, counts.iter().sum()))
}
