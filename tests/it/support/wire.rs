//! HTTP/1 by hand, for clients and for origins.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{
    ClientConfig, ClientConnection, RootCertStore, ServerConfig, ServerConnection, StreamOwned,
};
use socket2::{Domain, Socket, Type};

use super::{TIMEOUT, assert_contains, provider};

pub trait Duplex: Read + Write + Send {}
impl<T: Read + Write + Send> Duplex for T {}

/// A connection on which a test writes HTTP/1 by hand.
pub struct Wire {
    pub io: BufReader<Box<dyn Duplex>>,
    pub tcp: TcpStream,
}

/// A request or a response.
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

    /// Connects from `source`, a loopback address, to look like another client.
    pub fn connect_from(source: &str, address: SocketAddr) -> Self {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::new(source.parse().unwrap(), 0).into()).unwrap();
        socket.connect(&address.into()).unwrap();
        Self::new(socket.into())
    }

    pub fn new(tcp: TcpStream) -> Self {
        tcp.set_read_timeout(Some(TIMEOUT)).unwrap();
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

    /// Sends bytes and ignores errors, since a peer that has hung up shows in the next read.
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

    /// Sends a GET, and does not wait for the response.
    pub fn send_get(&mut self, target: &str, headers: &[&str]) {
        self.send_head(&format!("GET {target} HTTP/1.1"), headers);
    }

    pub fn get(&mut self, target: &str, headers: &[&str]) -> Message {
        self.send_get(target, headers);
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

    /// Reads all that comes until the peer closes.
    pub fn rest(&mut self) -> io::Result<String> {
        io::read_to_string(&mut self.io)
    }

    /// Discards all that comes until the peer closes.
    pub fn wait_for_close(&mut self) -> io::Result<()> {
        io::copy(&mut self.io, &mut io::sink())?;
        Ok(())
    }

    /// Passes bytes both ways until a side closes. TLS cannot be split between threads, so it polls.
    pub fn splice(&mut self, mut other: Self) -> io::Result<()> {
        loop {
            self.pass_available(&mut other)?;
            other.pass_available(self)?;
        }
    }

    /// Sends on to `other` whatever arrives within a moment.
    fn pass_available(&mut self, other: &mut Self) -> io::Result<()> {
        self.tcp.set_read_timeout(Some(std::time::Duration::from_millis(2)))?;
        let mut bytes = [0; 4096];
        match self.io.read(&mut bytes) {
            Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
            Ok(count) => other.send(&bytes[..count]),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    pub fn head(&mut self) -> io::Result<Message> {
        Ok(Message { head: self.fields()?, ..Message::default() })
    }

    pub fn message(&mut self) -> io::Result<Message> {
        let head = self.head()?;
        self.body(head)
    }

    /// Reads the body and the trailers of a message whose head has been read.
    pub fn body(&mut self, mut message: Message) -> io::Result<Message> {
        if message.header("transfer-encoding").ends_with("chunked") {
            loop {
                let size = usize::from_str_radix(&self.line()?, 16).unwrap();
                if size == 0 {
                    break;
                }
                message.body += &self.text(size)?;
                self.line()?;
            }
            message.trailers = self.fields()?;
        } else if let Ok(length) = message.header("content-length").parse() {
            message.body = self.text(length)?;
        }
        Ok(message)
    }

    /// Reads lines up to the next empty one.
    fn fields(&mut self) -> io::Result<String> {
        let mut fields = String::new();
        loop {
            let line = self.line()?;
            if line.is_empty() {
                return Ok(fields);
            }
            fields += &line;
            fields.push('\n');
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

    /// Returns every value of a header, joined with ` | `.
    pub fn header(&self, name: &str) -> String {
        self.all(name).collect::<Vec<_>>().join(" | ")
    }

    /// Returns the request that an echoing origin saw, and checks that the response is a 200.
    pub fn echo(&self) -> Self {
        assert_eq!(self.status(), 200, "{self:?}");
        Self::echoed(&self.body)
    }

    /// Parses the body of an echoing origin's response.
    pub fn echoed(text: &str) -> Self {
        let [head, body, trailers] = text.split('\0').collect::<Vec<_>>().try_into().unwrap();
        Self { head: head.into(), body: body.into(), trailers: trailers.into() }
    }

    /// Checks the form of one of the proxy's own errors.
    #[track_caller]
    pub fn assert_failure(&self, status: u16, proxy_error: &str, words: &str) {
        assert_eq!(self.status(), status, "{self:?}");
        assert_eq!(self.header("proxy-status"), format!("jarkeeper; error={proxy_error}"));
        assert_contains(&self.body, words);
        assert_eq!(self.body.lines().count(), 1, "{self:?}");
    }
}
