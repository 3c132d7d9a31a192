//! The clients: one request at a time on each connection. Any response but a 200 is an error.

use std::sync::Arc;
use std::time::Duration;

use base64::prelude::*;
use h2::client::SendRequest;
use rustls::client::Resumption;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::Instant;
use tokio_rustls::TlsConnector;

use super::messages::{RequestHeaders, TOKEN, cookies};
use super::{HOST, Kind, Result, Rig, Server};

/// How many connections [`Plan::for_jars`] uses.
const CONNECTIONS: usize = 64;

/// The protocol between a client and the proxy.
#[derive(Clone, Copy, PartialEq)]
pub enum Wire {
    Plain,
    Tls,
    Http2,
}

/// How to reach the origin through one proxy.
#[derive(Clone)]
pub struct Plan {
    kind: Kind,
    wire: Wire,
    port: u16,
    host: &'static str,
    authority: String,
    tls: TlsConnector,
    /// Every header but Host and Proxy-Authorization.
    headers: Vec<(&'static str, String)>,
}

trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

/// One client's connection to a proxy.
pub struct Session {
    io: BufReader<Box<dyn Duplex>>,
    http2: Option<SendRequest<bytes::Bytes>>,
    plan: Plan,
}

impl Plan {
    pub fn new(rig: &Rig, proxy: &Server, wire: Wire) -> Result<Self> {
        Self::with_headers(rig, proxy, wire, RequestHeaders::Few)
    }

    pub fn with_headers(
        rig: &Rig,
        proxy: &Server,
        wire: Wire,
        request_headers: RequestHeaders,
    ) -> Result<Self> {
        let mut headers = Vec::new();
        for &(name, value) in request_headers.lines() {
            headers.push((name, value.to_owned()));
        }
        // A proxy that cannot add the cookies or the token gets them from its clients.
        if !matches!(proxy.kind, Kind::Jarkeeper | Kind::Mitmproxy) {
            headers.push(("Cookie", cookies().join("; ")));
        }
        if request_headers == RequestHeaders::PythonWithToken && proxy.kind != Kind::Jarkeeper {
            headers.push(("Authorization", format!("Bearer {TOKEN}")));
        }

        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(&proxy.ca)?)?;
        // One key exchange that all the proxies have.
        let mut provider = rustls::crypto::aws_lc_rs::default_provider();
        provider.kx_groups = vec![rustls::crypto::aws_lc_rs::kx_group::X25519];
        let config = ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()?;
        let mut config = config.with_root_certificates(roots).with_no_client_auth();
        config.resumption = Resumption::disabled();
        if wire == Wire::Http2 {
            config.alpn_protocols.push("h2".into());
        }
        config.alpn_protocols.push("http/1.1".into());

        // mitmproxy cannot be told a name's address.
        let host = if proxy.kind == Kind::Mitmproxy { "localhost" } else { HOST };
        Ok(Self {
            kind: proxy.kind,
            wire,
            port: proxy.ports.for_wire(wire),
            host,
            authority: format!("{host}:{}", rig.ports.for_wire(wire)),
            tls: Arc::new(config).into(),
            headers,
        })
    }

    /// Gets `path` once for each of the first `count` jars.
    pub async fn for_jars(&self, count: usize, path: &'static str) -> Result {
        let mut clients = JoinSet::<Result>::new();
        for first in 0..count.min(CONNECTIONS) {
            let plan = self.clone();
            clients.spawn(async move {
                let mut session = Session::open(&plan).await?;
                for jar in (first..count).step_by(CONNECTIONS) {
                    session.get(path, jar).await?;
                }
                Ok(())
            });
        }
        clients.join_all().await.into_iter().collect()
    }

    /// Returns the text of an HTTP/1.1 request. Inside a tunnel, `jar` is ignored and jar 0 is used.
    fn request(&self, path: &str, jar: usize) -> String {
        let authority = &self.authority;
        let (prefix, login) = match self.wire {
            Wire::Plain => (format!("http://{authority}"), login(jar)),
            Wire::Tls | Wire::Http2 => (String::new(), String::new()),
        };
        let mut request = format!("GET {prefix}{path} HTTP/1.1\r\nHost: {authority}\r\n");
        for (name, value) in &self.headers {
            request.extend([name, ": ", value, "\r\n"]);
        }
        request + &login + "\r\n"
    }
}

/// Returns the header line that picks the jar with this number.
fn login(jar: usize) -> String {
    format!("Proxy-Authorization: Basic {}\r\n", BASE64_STANDARD.encode(format!("user{jar}:x")))
}

impl Session {
    pub async fn open(plan: &Plan) -> Result<Self> {
        let tcp = TcpStream::connect(("127.0.0.1", plan.port)).await?;
        tcp.set_nodelay(true)?;
        let mut session =
            Self { io: BufReader::new(Box::new(tcp)), http2: None, plan: plan.clone() };
        if plan.wire != Wire::Plain && !plan.kind.is_reverse() {
            let authority = &plan.authority;
            let connect =
                format!("CONNECT {authority} HTTP/1.1\r\nHost: {authority}\r\n{}\r\n", login(0));
            session.send(&connect).await?;
        }
        if plan.wire != Wire::Plain {
            let tls = plan.tls.connect(plan.host.try_into()?, session.io.into_inner()).await?;
            session.io = BufReader::new(Box::new(tls));
        }
        if plan.wire == Wire::Http2 {
            let io =
                std::mem::replace(&mut session.io, BufReader::new(Box::new(tokio::io::empty())));
            let (sender, connection) = h2::client::handshake(io.into_inner()).await?;
            tokio::spawn(connection);
            session.http2 = Some(sender);
        }
        Ok(session)
    }

    /// Sends a GET, and returns the response's body.
    pub async fn get(&mut self, path: &str, jar: usize) -> Result<String> {
        let Some(sender) = &mut self.http2 else {
            let length = self.send(&self.plan.request(path, jar)).await?;
            let mut body = vec![0; length.try_into()?];
            self.io.read_exact(&mut body).await?;
            return Ok(String::from_utf8(body)?);
        };
        let mut request = http::Request::get(format!("https://{}{path}", self.plan.authority));
        for (name, value) in &self.plan.headers {
            // HTTP/2 forbids this header.
            if *name != "Connection" {
                request = request.header(*name, value);
            }
        }
        let end_of_stream = true;
        let (response, _) = sender.send_request(request.body(())?, end_of_stream)?;
        let (head, mut body) = response.await?.into_parts();
        let mut text = Vec::new();
        while let Some(data) = body.data().await.transpose()? {
            body.flow_control().release_capacity(data.len())?;
            text.extend_from_slice(&data);
        }
        if head.status != 200 {
            return Err(format!("expected a 200, got {}", head.status).into());
        }
        Ok(String::from_utf8(text)?)
    }

    /// Reads `/large` at no more than `rate` bytes a second, and returns its length.
    pub async fn download(&mut self, rate: u64) -> Result<u64> {
        let length = self.send(&self.plan.request("/large", 0)).await?;
        let start = Instant::now();
        let mut buffer = vec![0; 256 << 10];
        let mut done = 0;
        while done < length {
            let due = start + Duration::from_micros(done * 1_000_000 / rate);
            if due > Instant::now() {
                tokio::time::sleep_until(due).await;
            }
            match self.io.read(&mut buffer).await? {
                0 => return Err("the body was cut short".into()),
                count => done += count as u64,
            }
        }
        Ok(length)
    }

    /// Sends a request, reads the response's head, and returns the response's Content-Length.
    async fn send(&mut self, request: &str) -> Result<u64> {
        self.io.write_all(request.as_bytes()).await?;
        self.io.flush().await?;
        let mut line = String::new();
        let mut length = 0;
        self.io.read_line(&mut line).await?;
        if !line.starts_with("HTTP/1.1 200") {
            return Err(format!("expected a 200, got {line:?}").into());
        }
        while line.len() > "\r\n".len() {
            line.clear();
            self.io.read_line(&mut line).await?;
            if let Some(value) =
                line.strip_prefix("Content-Length:").or(line.strip_prefix("content-length:"))
            {
                length = value.trim().parse()?;
            }
        }
        Ok(length)
    }
}
