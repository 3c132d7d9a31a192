//! Origins on loopback that follow a script, and their certificates.

use std::io;
use std::net::TcpListener;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, LazyLock, Mutex};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::ServerConfig;

use super::{Message, Wire, provider};

/// The CA that signs the origins' certificate, which is for `*.shop.test` and 127.0.0.1.
pub static TEST_CA: LazyLock<CertifiedIssuer<KeyPair>> = LazyLock::new(|| {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(DnType::CommonName, "origin CA");
    CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap()
});

pub fn server_config(alpn: &[&str]) -> Arc<ServerConfig> {
    let key = KeyPair::generate().unwrap();
    let params = CertificateParams::new(["*.shop.test".into(), "127.0.0.1".into()]).unwrap();
    let chain = vec![params.signed_by(&key, &TEST_CA).unwrap().into()];
    let config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(chain, key.into());
    let mut config = config.unwrap();
    config.alpn_protocols = alpn.iter().map(|name| name.as_bytes().into()).collect();
    Arc::new(config)
}

/// A server on loopback that runs a script on each connection.
pub struct Origin {
    pub port: u16,
    scheme: &'static str,
    accepted: Arc<AtomicUsize>,
}

/// Whether an origin speaks TLS.
#[derive(Clone, Copy)]
pub enum Transport {
    Plain,
    Tls,
}

/// What an origin does with a connection. It also gets the connection's number, counted from 1.
pub trait Script: Fn(&mut Wire, usize) -> io::Result<()> + Send + Sync + 'static {}
impl<F: Fn(&mut Wire, usize) -> io::Result<()> + Send + Sync + 'static> Script for F {}

impl Origin {
    pub fn http(script: impl Script) -> Self {
        Self::on("127.0.0.1:0", None, script)
    }

    pub fn https(script: impl Script) -> Self {
        Self::on("127.0.0.1:0", Some(server_config(&[])), script)
    }

    pub fn over(transport: Transport, script: impl Script) -> Self {
        match transport {
            Transport::Plain => Self::http(script),
            Transport::Tls => Self::https(script),
        }
    }

    pub fn on(address: &str, tls: Option<Arc<ServerConfig>>, script: impl Script) -> Self {
        let listener = TcpListener::bind(address).unwrap();
        let port = listener.local_addr().unwrap().port();
        let accepted = Arc::<AtomicUsize>::default();
        let scheme = if tls.is_some() { "https" } else { "http" };
        let count = accepted.clone();
        let script = Arc::new(script);
        std::thread::spawn(move || {
            for tcp in listener.incoming().flatten() {
                let number = count.fetch_add(1, SeqCst) + 1;
                let script = script.clone();
                let mut wire = Wire::new(tcp);
                if let Some(config) = &tls {
                    wire = wire.into_tls_server(config.clone());
                }
                std::thread::spawn(move || script(&mut wire, number));
            }
        });
        Self { port, scheme, accepted }
    }

    /// Starts a device that serves one connection to its end before it accepts the next.
    pub fn one_at_a_time(script: impl Script) -> Self {
        let in_use = Mutex::new(());
        Self::http(move |wire, number| {
            let _in_use = in_use.lock();
            script(wire, number)
        })
    }

    /// Starts an origin that reads and never responds.
    pub fn silent() -> Self {
        Self::http(|wire, _| wire.wait_for_close())
    }

    /// Starts an origin that responds to one request with `raw`, and hangs up.
    pub fn canned(raw: impl Into<Vec<u8>>) -> Self {
        let raw = raw.into();
        Self::http(move |wire, _| {
            wire.message()?;
            wire.send(&raw);
            Ok(())
        })
    }

    /// The script of an origin that responds to every request with [`Origin::reply`].
    pub fn echo(wire: &mut Wire, number: usize) -> io::Result<()> {
        loop {
            let request = wire.message()?;
            Self::reply(wire, number, &request);
        }
    }

    /// Sends a request back as the body, and sets a cookie for each of its `X-Set` headers.
    pub fn reply(wire: &mut Wire, number: usize, request: &Message) {
        let body = [&*request.head, &request.body, &request.trailers].join("\0");
        let cookies: String =
            request.all("x-set").map(|line| format!("Set-Cookie: {line}\r\n")).collect();
        let length = body.len();
        wire.send(format!(
            "HTTP/1.1 200 OK\r\nX-Connection: {number}\r\n{cookies}Content-Length: {length}\r\n\r\n{body}"
        ));
    }

    pub fn authority(&self) -> String {
        format!("www.shop.test:{}", self.port)
    }

    pub fn url(&self) -> String {
        format!("{}://{}/", self.scheme, self.authority())
    }

    pub fn connections(&self) -> usize {
        self.accepted.load(SeqCst)
    }
}
