use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{
    ClientConfig, ClientConnection, RootCertStore, ServerConfig, ServerConnection, StreamOwned,
};

use super::{PATIENCE, provider};

pub trait Duplex: Read + Write + Send {}
impl<T: Read + Write + Send> Duplex for T {}

/// A connection on which a test writes HTTP/1 by hand.
pub struct Wire {
    pub io: BufReader<Box<dyn Duplex>>,
    pub tcp: TcpStream,
}

#[derive(Debug, Default)]
pub struct Message {
    /// The first line and the headers, a line each.
    pub head: String,
    pub body: String,
    pub trailers: String,
}

impl Wire {
    pub fn connect(address: SocketAddr) -> Self {
        Self::new(TcpStream::connect(address).unwrap())
    }

    pub fn new(tcp: TcpStream) -> Self {
        tcp.set_read_timeout(Some(PATIENCE)).unwrap();
        tcp.set_nodelay(true).unwrap();
        Self { io: BufReader::new(Box::new(tcp.try_clone().unwrap())), tcp }
    }

    /// Speaks TLS from here on, as a client that trusts `ca` alone.
    pub fn into_tls(self, name: &str, ca: &str, alpn: &[&str]) -> Self {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(CertificateDer::pem_slice_iter(ca.as_bytes()).flatten());
        let mut config = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth();
        config.alpn_protocols = alpn.iter().map(|name| name.as_bytes().into()).collect();
        let client = ClientConnection::new(Arc::new(config), name.to_owned().try_into().unwrap());
        let tls = StreamOwned::new(client.unwrap(), self.io.into_inner());
        Self { io: BufReader::new(Box::new(tls)), tcp: self.tcp }
    }

    pub fn into_tls_server(self, config: Arc<ServerConfig>) -> Self {
        let tls = StreamOwned::new(ServerConnection::new(config).unwrap(), self.io.into_inner());
        Self { io: BufReader::new(Box::new(tls)), tcp: self.tcp }
    }

    /// A peer that has hung up shows in the next read.
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        let io = self.io.get_mut();
        io.write_all(bytes.as_ref()).and_then(|()| io.flush()).ok();
    }

    pub fn send_head(&mut self, start: &str, headers: &[&str]) {
        self.send([&[start], headers, &["", ""]].concat().join("\r\n"));
    }

    pub fn request(&mut self, start: &str, headers: &[&str]) -> Message {
        self.send_head(start, headers);
        self.message().unwrap()
    }

    pub fn post(&mut self, url: &str, body: &str) -> io::Result<Message> {
        self.send_head(
            &format!("POST {url} HTTP/1.1"),
            &[&format!("Content-Length: {}", body.len())],
        );
        self.send(body);
        self.message()
    }

    pub fn line(&mut self) -> io::Result<String> {
        let mut line = Vec::new();
        if self.io.read_until(b'\n', &mut line)? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        Ok(String::from_utf8_lossy(&line).trim_end_matches(['\r', '\n']).into())
    }

    pub fn text(&mut self, length: usize) -> io::Result<String> {
        let mut bytes = vec![0; length];
        self.io.read_exact(&mut bytes)?;
        Ok(String::from_utf8_lossy(&bytes).into())
    }

    /// All that comes until the peer closes.
    pub fn rest(&mut self) -> io::Result<String> {
        io::read_to_string(&mut self.io)
    }

    /// Passes bytes both ways until a side closes. TLS cannot be split between threads, so it polls.
    pub fn splice(&mut self, mut other: Self) -> io::Result<()> {
        let pass = |from: &mut Self, to: &mut Self| {
            from.tcp.set_read_timeout(Some(std::time::Duration::from_millis(2)))?;
            let mut bytes = [0; 4096];
            match from.io.read(&mut bytes) {
                Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Ok(count) => to.send(&bytes[..count]),
                Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
                Err(_) => {}
            }
            Ok(())
        };
        loop {
            pass(self, &mut other)?;
            pass(&mut other, self)?;
        }
    }

    pub fn head(&mut self) -> io::Result<Message> {
        Ok(Message { head: self.fields()?, ..Message::default() })
    }

    pub fn message(&mut self) -> io::Result<Message> {
        let head = self.head()?;
        self.body(head)
    }

    pub fn body(&mut self, mut message: Message) -> io::Result<Message> {
        if message.header("transfer-encoding").ends_with("chunked") {
            while let size @ 1.. = usize::from_str_radix(&self.line()?, 16).unwrap() {
                message.body += &self.text(size)?;
                self.line()?;
            }
            message.trailers = self.fields()?;
        } else if let Ok(length) = message.header("content-length").parse() {
            message.body = self.text(length)?;
        }
        Ok(message)
    }

    fn fields(&mut self) -> io::Result<String> {
        let mut fields = String::new();
        loop {
            match self.line()? {
                line if line.is_empty() => return Ok(fields),
                line => fields += &(line + "\n"),
            }
        }
    }
}

impl Message {
    pub fn status(&self) -> u16 {
        self.head[9..12].parse().unwrap()
    }

    pub fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        let fields = self.head.lines().skip(1).filter_map(|line| line.split_once(':'));
        fields.filter(move |(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
    }

    /// Every value of a header, joined with ` | `.
    pub fn header(&self, name: &str) -> String {
        self.all(name).collect::<Vec<_>>().join(" | ")
    }

    /// The request that an echoing origin saw.
    pub fn echo(&self) -> Self {
        assert_eq!(self.status(), 200, "{self:?}");
        Self::echoed(&self.body)
    }

    pub fn echoed(text: &str) -> Self {
        let [head, body, trailers] = text.split('\0').collect::<Vec<_>>().try_into().unwrap();
        Self { head: head.into(), body: body.into(), trailers: trailers.into() }
    }

    /// Checks the form of one of the proxy's own errors.
    #[track_caller]
    pub fn assert_failure(&self, status: u16, proxy_error: &str, words: &str) {
        assert_eq!(self.status(), status, "{self:?}");
        assert_eq!(self.header("proxy-status"), format!("jarkeeper; error={proxy_error}"));
        assert!(self.body.contains(words) && self.body.lines().count() == 1, "{self:?}");
    }
}
