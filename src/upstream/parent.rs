//! The upstream proxy: that of a company network, or the SOCKS5 of `ssh -D`.

use base64::prelude::*;
use bytes::Bytes;
use http::header::{HOST, PROXY_AUTHORIZATION};
use http::{HeaderValue, Request, request};
use http_body_util::Empty;
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use ipnet::IpNet;
use percent_encoding::percent_decode_str;

use super::error::UpstreamError;
use super::origin::{Origin, Scheme};
use super::resolve::{HostPattern, literal};
use crate::wire::Stream;

const SOCKS_PORT: u16 = 1080;

pub(crate) struct Parent {
    pub(super) origin: Origin,
    authorization: Option<HeaderValue>,
    /// The user name and the password, if it speaks SOCKS5.
    socks: Option<[Vec<u8>; 2]>,
    bypass: Vec<Bypass>,
}

/// Hosts that we reach directly.
#[derive(Clone, Debug)]
pub(crate) enum Bypass {
    Host(HostPattern),
    /// For hosts that are written as an address.
    Networks(Vec<IpNet>),
}

impl Parent {
    /// `None` if `url` is not that of a proxy. It may hold a password, so no error can quote it.
    pub(crate) fn new(url: &str, bypass: Vec<Bypass>) -> Option<Self> {
        let url: url::Url =
            if url.contains("://") { url.parse() } else { format!("http://{url}").parse() }.ok()?;
        let scheme = match (url.scheme(), url.path(), url.query().or(url.fragment())) {
            ("http", "/", None) => Scheme::Http,
            ("https", "/", None) => Scheme::Https,
            ("socks5" | "socks5h", "" | "/", None) => Scheme::Http,
            _ => return None,
        };
        let decode = |text| Vec::from_iter(percent_decode_str(text));
        let socks = url
            .scheme()
            .starts_with("socks")
            .then(|| [url.username(), url.password().unwrap_or_default()].map(decode));
        if socks.iter().flatten().any(|text| text.len() > u8::MAX.into()) {
            return None;
        }
        let login = format!("{}:{}", url.username(), url.password().unwrap_or_default());
        let basic =
            format!("Basic {}", BASE64_STANDARD.encode(Vec::from_iter(percent_decode_str(&login))));
        Some(Self {
            origin: Origin::new(
                scheme,
                url.host_str()?.into(),
                url.port_or_known_default().unwrap_or(SOCKS_PORT),
            ),
            authorization: basic.try_into().ok().filter(|_| login != ":"),
            socks,
            bypass,
        })
    }

    pub(super) fn is_bypassed_for(&self, host: &str) -> bool {
        self.bypass.iter().any(|bypass| match bypass {
            Bypass::Host(pattern) => pattern.matches(host),
            Bypass::Networks(networks) => {
                literal(host).is_some_and(|ip| networks.iter().any(|net| net.contains(&ip)))
            }
        })
    }

    pub(super) fn forwards(&self) -> bool {
        self.socks.is_none()
    }

    /// Readies a plain request for the proxy to forward.
    pub(super) fn address(
        &self,
        head: &mut request::Parts,
        origin: &Origin,
    ) -> Result<(), UpstreamError> {
        let url = format!("{}{}", origin.url(), head.uri).parse::<http::Uri>();
        head.uri = url.map_err(|error| UpstreamError::Unsendable(error.to_string()))?;
        head.headers.extend(self.authorization.clone().map(|value| (PROXY_AUTHORIZATION, value)));
        Ok(())
    }

    /// Turns a connection to the proxy into one to `origin`.
    pub(super) async fn tunnel(
        &self,
        stream: Stream,
        origin: &Origin,
    ) -> Result<Stream, UpstreamError> {
        if let Some(login) = &self.socks {
            return super::socks::connect(stream, login, origin)
                .await
                .map_err(|error| self.failed(error));
        }
        let failed = |error: hyper::Error| self.failed(error.into());
        let request = Request::connect(origin.to_string())
            .header(HOST, origin.to_string())
            .body(Empty::<Bytes>::new());
        let mut request = request.map_err(|error| UpstreamError::Unsendable(error.to_string()))?;
        request
            .headers_mut()
            .extend(self.authorization.clone().map(|value| (PROXY_AUTHORIZATION, value)));

        let handshake =
            http1::Builder::new().title_case_headers(true).handshake(TokioIo::new(stream));
        let (mut sender, connection) = handshake.await.map_err(failed)?;
        tokio::spawn(connection.with_upgrades());
        let response = sender.send_request(request).await.map_err(failed)?;
        if !response.status().is_success() {
            return Err(UpstreamError::ParentRefused(response.status()));
        }
        Ok(Stream::new(TokioIo::new(hyper::upgrade::on(response).await.map_err(failed)?)))
    }

    pub(super) fn failed(&self, error: UpstreamError) -> UpstreamError {
        UpstreamError::Parent(self.origin.to_string(), Box::new(error))
    }
}
