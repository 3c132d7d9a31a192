//! The upstream proxy: that of a company network, or the SOCKS5 of `ssh -D`.

use base64::prelude::*;
use bytes::Bytes;
use http::header::{HOST, PROXY_AUTHORIZATION};
use http::{HeaderMap, HeaderValue, Request, request};
use http_body_util::Empty;
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use ipnet::IpNet;
use percent_encoding::percent_decode_str;
use url::Url;

use super::destinations::is_in_any;
use super::error::UpstreamError;
use super::origin::{Origin, Scheme};
use super::resolve::{HostPattern, literal};
use super::socks::{self, SocksLogin};
use crate::wire::Stream;

const SOCKS_PORT: u16 = 1080;

/// The upstream proxy, which `--upstream-proxy` names.
pub(crate) struct Parent {
    /// Where the proxy itself listens.
    pub(super) origin: Origin,
    protocol: ParentProtocol,
    bypass: Vec<Bypass>,
}

enum ParentProtocol {
    /// HTTP, with the value of Proxy-Authorization if the proxy's URL has credentials.
    Http {
        authorization: Option<HeaderValue>,
    },
    Socks(SocksLogin),
}

/// Hosts that we reach directly.
#[derive(Clone, Debug)]
pub(crate) enum Bypass {
    Host(HostPattern),
    /// Matches only hosts that are written as an IP address.
    Networks(Vec<IpNet>),
}

impl Parent {
    /// Returns `None` if `url` is not a proxy's. The URL may hold a password, so no error quotes it.
    pub(crate) fn new(url: &str, bypass: Vec<Bypass>) -> Option<Self> {
        let parsed = if url.contains("://") {
            Url::parse(url)
        } else {
            Url::parse(&format!("http://{url}"))
        };
        let url = parsed.ok()?;
        if url.query().is_some() || url.fragment().is_some() {
            return None;
        }
        let (scheme, protocol) = match (url.scheme(), url.path()) {
            ("http", "/") => (Scheme::Http, ParentProtocol::http(&url)),
            ("https", "/") => (Scheme::Https, ParentProtocol::http(&url)),
            ("socks5" | "socks5h", "" | "/") => (Scheme::Http, ParentProtocol::socks(&url)?),
            _ => return None,
        };
        let port = url.port_or_known_default().unwrap_or(SOCKS_PORT);
        let origin = Origin::new(scheme, url.host_str()?.into(), port);
        Some(Self { origin, protocol, bypass })
    }

    pub(super) fn is_bypassed_for(&self, host: &str) -> bool {
        self.bypass.iter().any(|bypass| match bypass {
            Bypass::Host(pattern) => pattern.matches(host),
            Bypass::Networks(networks) => literal(host).is_some_and(|ip| is_in_any(networks, ip)),
        })
    }

    pub(super) fn is_socks(&self) -> bool {
        matches!(self.protocol, ParentProtocol::Socks(_))
    }

    /// Gives a plain request the absolute URL and the credentials that the proxy needs to forward it.
    pub(super) fn prepare_to_forward(
        &self,
        head: &mut request::Parts,
        origin: &Origin,
    ) -> Result<(), UpstreamError> {
        let url = format!("{}{}", origin.url(), head.uri).parse::<http::Uri>();
        head.uri = url.map_err(|error| UpstreamError::Unsendable(error.to_string()))?;
        self.add_credentials(&mut head.headers);
        Ok(())
    }

    /// Turns a connection to the proxy into one to `origin`.
    pub(super) async fn tunnel(
        &self,
        stream: Stream,
        origin: &Origin,
    ) -> Result<Stream, UpstreamError> {
        match &self.protocol {
            ParentProtocol::Http { .. } => self.send_connect(stream, origin).await,
            ParentProtocol::Socks(login) => {
                socks::connect(stream, login, origin).await.map_err(|error| self.blame(error))
            }
        }
    }

    async fn send_connect(&self, stream: Stream, origin: &Origin) -> Result<Stream, UpstreamError> {
        let mut request = Request::connect(origin.to_string())
            .header(HOST, origin.to_string())
            .body(Empty::<Bytes>::new())
            .map_err(|error| UpstreamError::Unsendable(error.to_string()))?;
        self.add_credentials(request.headers_mut());

        let handshake =
            http1::Builder::new().title_case_headers(true).handshake(TokioIo::new(stream));
        let (mut sender, connection) = handshake.await.map_err(|error| self.blame(error))?;
        tokio::spawn(connection.with_upgrades());
        let response = sender.send_request(request).await.map_err(|error| self.blame(error))?;
        if !response.status().is_success() {
            return Err(UpstreamError::ParentRefused(response.status()));
        }
        let upgraded = hyper::upgrade::on(response).await.map_err(|error| self.blame(error))?;
        Ok(Stream::new(TokioIo::new(upgraded)))
    }

    fn add_credentials(&self, headers: &mut HeaderMap) {
        if let ParentProtocol::Http { authorization: Some(value) } = &self.protocol {
            headers.append(PROXY_AUTHORIZATION, value.clone());
        }
    }

    /// Wraps an error so that its message names the upstream proxy, and not the origin, as at fault.
    pub(super) fn blame(&self, error: impl Into<UpstreamError>) -> UpstreamError {
        UpstreamError::Parent(self.origin.to_string(), Box::new(error.into()))
    }
}

impl ParentProtocol {
    fn http(url: &Url) -> Self {
        let user = url.username();
        let password = url.password().unwrap_or_default();
        if user.is_empty() && password.is_empty() {
            return Self::Http { authorization: None };
        }
        let login = percent_decode(&format!("{user}:{password}"));
        let basic = format!("Basic {}", BASE64_STANDARD.encode(login));
        Self::Http { authorization: basic.try_into().ok() }
    }

    /// Returns `None` if the user name or the password is too long for SOCKS5.
    fn socks(url: &Url) -> Option<Self> {
        let user = percent_decode(url.username());
        let password = percent_decode(url.password().unwrap_or_default());
        if user.len().max(password.len()) > usize::from(u8::MAX) {
            return None;
        }
        Some(Self::Socks(SocksLogin { user, password }))
    }
}

fn percent_decode(text: &str) -> Vec<u8> {
    percent_decode_str(text).collect()
}
