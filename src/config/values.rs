//! How each kind of value is written, alike in a flag, a variable and the TOML file.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU16;
use std::time::Duration;

use http::{HeaderName, Method};
use ipnet::IpNet;
use url::Url;

use super::error::Problem;
use crate::access::JarBy;
use crate::cookie::{Host, Profile, ThirdParty};
use crate::rules::{ClientCookies, CookieUse, LoginPage, OnFailure, Replay, SitePattern};
use crate::store::JarName;
use crate::tls::{KeyKind, Subtree};
use crate::upstream::{Bypass, HostPattern, ResolveRule};

/// A type whose values are written as text in a setting.
pub(super) trait FromText: Sized {
    /// Parses `text`. The error says what was expected.
    fn parse(text: &str) -> Result<Self, Problem>;
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum LogFormat {
    #[default]
    Text,
    Json,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LogLevel {
    Error,
    Warn,
    Info,
    Debug,
}

/// The value of `--store`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) enum StoreKind {
    #[default]
    Sqlite,
    Memory,
    /// A Redis URL. It is not parsed yet, since clap's error would quote its password.
    Url(String),
}

/// A length of time above zero.
#[derive(Clone, Copy, Debug)]
pub(super) struct Period(pub Duration);

/// A number of bytes.
#[derive(Clone, Copy, Debug)]
pub(super) struct Size(pub usize);

/// The networks that one `--allow` names.
#[derive(Clone, Debug)]
pub(crate) struct Allow(pub Vec<IpNet>);

/// A certificate's SHA-256 digest, spelt as we print it.
#[derive(Clone, Debug)]
pub(super) struct Fingerprint(pub String);

/// Where the API listens, if anywhere.
#[derive(Clone, Copy, Debug)]
pub(super) struct AdminAddress(pub Option<SocketAddr>);

/// Whether a site's requests are classed by their headers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum SameSiteUse {
    Enforce,
    Ignore,
}

/// Implements `FromText` for enums whose variants are each written as one word, in any letter case.
macro_rules! words {
    ($($kind:ident { $($word:literal => $variant:ident),* })*) => {$(
        impl FromText for $kind {
            fn parse(text: &str) -> Result<Self, Problem> {
                match text.trim().to_ascii_lowercase().as_str() {
                    $($word => Ok(Self::$variant),)*
                    _ => Err(format!("expected one of: {}", [$($word),*].join(", ")).into()),
                }
            }
        }
    )*};
}

words! {
    ClientCookies { "jar-wins" => JarWins, "client-wins" => ClientWins, "drop" => Drop }
    CookieUse { "on" => On, "session" => Session, "off" => Off }
    JarBy { "auto" => Auto, "user" => User, "ip" => Ip }
    KeyKind { "ecdsa" => Ecdsa, "rsa" => Rsa }
    LogFormat { "text" => Text, "json" => Json }
    LogLevel { "error" => Error, "warn" => Warn, "info" => Info, "debug" => Debug }
    Profile { "rfc6265bis" => Rfc6265bis, "rfc6265" => Rfc6265 }
    OnFailure { "pass" => Pass, "error" => Error }
    Replay { "refused" => Refused, "idempotent" => Idempotent }
    SameSiteUse { "enforce" => Enforce, "ignore" => Ignore }
    ThirdParty { "allow" => Allow, "block" => Block, "partition" => Partition }
}

impl FromText for SocketAddr {
    fn parse(text: &str) -> Result<Self, Problem> {
        let address = text.trim().replacen("localhost:", "127.0.0.1:", 1).parse();
        address.map_err(|_| {
            "expected an address and a port, such as 127.0.0.1:3128 or [::1]:3128".into()
        })
    }
}

impl FromText for StoreKind {
    fn parse(text: &str) -> Result<Self, Problem> {
        match text.trim().to_ascii_lowercase().as_str() {
            "sqlite" => Ok(Self::Sqlite),
            "memory" => Ok(Self::Memory),
            url if url.contains([':', '@']) => Ok(Self::Url(text.trim().into())),
            _ => Err("expected one of: sqlite, memory, or a redis:// or rediss:// URL".into()),
        }
    }
}

impl StoreKind {
    /// Returns a word that tells this store from others, for the name of a control socket.
    pub(crate) fn tag(&self) -> String {
        match self {
            Self::Sqlite => "sqlite".into(),
            Self::Memory => "memory".into(),
            // The URL may hold a password, so the tag is `redis` and the first digits of its digest.
            Self::Url(url) => {
                let tag = crate::tls::fingerprint(url.as_bytes()).replace("sha256:", "redis");
                format!("{tag:.14}")
            }
        }
    }
}

impl FromText for AdminAddress {
    fn parse(text: &str) -> Result<Self, Problem> {
        if text.trim().eq_ignore_ascii_case("off") {
            return Ok(Self(None));
        }
        match SocketAddr::parse(text) {
            Ok(address) => Ok(Self(Some(address))),
            Err(expected) => Err(format!("{expected}, or `off`").into()),
        }
    }
}

impl FromText for JarName {
    fn parse(text: &str) -> Result<Self, Problem> {
        text.parse().map_err(|error| format!("expected NAME or OWNER/NAME: {error}").into())
    }
}

impl FromText for Period {
    fn parse(text: &str) -> Result<Self, Problem> {
        const CENTURY: Duration = Duration::from_hours(100 * 366 * 24);
        match humantime::parse_duration(text.trim()) {
            Ok(time) if !time.is_zero() && time <= CENTURY => Ok(Self(time)),
            _ => Err("expected a time with a unit, such as 30s, 5m or 7d: above zero, and 100 years at most".into()),
        }
    }
}

/// `M`, `MB`, `Mi` and `MiB` are all a mebibyte.
impl FromText for Size {
    fn parse(text: &str) -> Result<Self, Problem> {
        let text = text.trim().to_ascii_lowercase();
        let text = text.trim_end_matches('b').trim_end_matches('i');
        for (unit, unit_size) in [('k', 1 << 10), ('m', 1 << 20), ('g', 1 << 30)] {
            if let Some(number) = text.strip_suffix(unit)
                && let Ok(number) = number.trim().parse::<usize>()
                && let Some(bytes) = number.checked_mul(unit_size)
            {
                return Ok(Self(bytes));
            }
        }
        Err("expected a whole number with a unit, such as 64MiB or 2GiB".into())
    }
}

impl FromText for Allow {
    fn parse(text: &str) -> Result<Self, Problem> {
        let networks = match text.trim() {
            "private" => vec!["10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "fc00::/7"],
            network => vec![network],
        };
        networks.into_iter().map(parse_network).collect::<Result<_, _>>().map(Self)
    }
}

/// Parses a network in CIDR notation, or an address as the network of that one host.
fn parse_network(text: &str) -> Result<IpNet, Problem> {
    if let Ok(network) = text.parse::<IpNet>() {
        return Ok(network);
    }
    match text.parse::<IpAddr>() {
        Ok(address) => Ok(address.into()),
        Err(_) => Err("expected a network such as 192.168.1.0/24, an address, or `private`".into()),
    }
}

impl FromText for HostPattern {
    fn parse(text: &str) -> Result<Self, Problem> {
        let text = text.trim();
        if text == "*" {
            return Ok(Self::Any);
        }
        match text.strip_prefix("*.") {
            Some(suffix) => Ok(Self::Below(format!(".{}", parse_host(suffix)?))),
            None => Ok(Self::Exact(parse_host(text)?.to_string())),
        }
    }
}

/// Parses a host name or an IP address. An IPv6 address needs no brackets.
fn parse_host(text: &str) -> Result<Host, Problem> {
    if let Ok(address) = text.parse::<IpAddr>() {
        return Ok(address.into());
    }
    text.parse().map_err(|_| "expected a host name with no port, `*.suffix` or `*`".into())
}

impl FromText for SitePattern {
    fn parse(text: &str) -> Result<Self, Problem> {
        const FORM: &str = "expected a host name, `*.suffix` or `*`, with a port or none, or a URL such as https://example.com/wiki";
        let text = text.trim();
        let (https, rest) = match text.split_once("://") {
            None => (None, text),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("http") => (Some(false), rest),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("https") => (Some(true), rest),
            Some(_) => return Err(FORM.into()),
        };
        let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        if path.contains(['?', '#', '*']) || (https.is_none() && !path.is_empty()) {
            return Err(FORM.into());
        }
        let (host, port) = match authority.rsplit_once(':') {
            // The colons of an IPv6 address, with brackets or without, do not start a port.
            Some((host, port)) if !port.ends_with(']') && authority.parse::<IpAddr>().is_err() => {
                (host, Some(port.parse::<NonZeroU16>().map_err(|_| FORM)?.get()))
            }
            _ => (authority, https.map(|https| if https { 443 } else { 80 })),
        };
        let host = HostPattern::parse(host).map_err(|_| FORM)?;
        Ok(Self { host, port, https, path: normalise_path(path) })
    }
}

/// Percent-decodes `path` and drops its empty segments, so that `/a%20b//c/` becomes `/a b/c`.
fn normalise_path(path: &str) -> String {
    let decoded = percent_encoding::percent_decode_str(path).decode_utf8_lossy();
    let segments = decoded.split('/').filter(|segment| !segment.is_empty());
    segments.flat_map(|segment| ["/", segment]).collect()
}

impl FromText for ResolveRule {
    fn parse(text: &str) -> Result<Self, Problem> {
        let (pattern, address) = text.split_once('=').ok_or("expected HOST=IP")?;
        let address = address.trim().trim_matches(['[', ']']).parse();
        let address = address.map_err(|_| "expected an IP address, with no port, after the =")?;
        Ok(Self { pattern: HostPattern::parse(pattern)?, address })
    }
}

impl FromText for Bypass {
    fn parse(text: &str) -> Result<Self, Problem> {
        if let Ok(Allow(networks)) = Allow::parse(text) {
            return Ok(Self::Networks(networks));
        }
        // As in NO_PROXY, `.example.com` means `*.example.com`.
        let text = text.trim();
        let pattern = if text.starts_with('.') { format!("*{text}") } else { text.into() };
        HostPattern::parse(&pattern).map(Self::Host).map_err(|_| {
            "expected a host name with no port, `*.suffix`, a network such as 10.0.0.0/8, or `private`".into()
        })
    }
}

impl FromText for Subtree {
    fn parse(text: &str) -> Result<Self, Problem> {
        match (Allow::parse(text), HostPattern::parse(text)) {
            (Ok(Allow(networks)), _) if networks.len() == 1 => Ok(Self::Network(networks[0].trunc())),
            (Err(_), Ok(HostPattern::Exact(name))) => Ok(Self::Domain(name.trim_end_matches('.').into())),
            _ => Err("expected a domain such as example.com, which covers the names below it, or a network such as 192.168.1.0/24".into()),
        }
    }
}

/// Accepts `sha256:9f86…` as we print it, and `SHA256 Fingerprint=9F:86:…` as OpenSSL and browsers do.
impl FromText for Fingerprint {
    fn parse(text: &str) -> Result<Self, Problem> {
        let text = text.to_ascii_lowercase().replace([':', ' '], "");
        let digits = text.rsplit('=').next().unwrap_or_default().trim_start_matches("sha256");
        if digits.len() != 64 || !digits.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return Err("expected sha256: and 64 hexadecimal digits".into());
        }
        Ok(Self(format!("sha256:{digits}")))
    }
}

impl FromText for Url {
    fn parse(text: &str) -> Result<Self, Problem> {
        const EXPECTED: &str =
            "expected a URL such as https://example.com/, with no user name, password or ${secret}";
        let url: Self = text.trim().parse().map_err(|_| EXPECTED)?;
        let is_usable = ["http", "https"].contains(&url.scheme())
            && Host::of_url(&url).is_some()
            && url.port() != Some(0)
            && url.username().is_empty()
            && url.password().is_none()
            && !text.contains("${");
        if is_usable { Ok(url) } else { Err(EXPECTED.into()) }
    }
}

impl FromText for LoginPage {
    fn parse(text: &str) -> Result<Self, Problem> {
        match text.trim() {
            path if path.starts_with('/') && !path.contains('?') => {
                Ok(Self { origin: None, path: path.into() })
            }
            url => match <Url as FromText>::parse(url) {
                Ok(url) if url.query().is_none() => {
                    Ok(Self { origin: Some(url.origin()), path: url.path().into() })
                }
                _ => Err("expected a path such as /login, or a whole URL, with no query".into()),
            },
        }
    }
}

impl FromText for HeaderName {
    fn parse(text: &str) -> Result<Self, Problem> {
        /// The headers that frame a message or choose its host. Only the proxy may set them.
        const RESERVED: [&str; 4] = ["host", "content-length", "transfer-encoding", "connection"];
        match text.trim().parse::<Self>() {
            Ok(name) if !RESERVED.contains(&name.as_str()) => Ok(name),
            _ => Err("expected the name of a header, such as X-XSRF-TOKEN".into()),
        }
    }
}

impl FromText for Method {
    fn parse(text: &str) -> Result<Self, Problem> {
        let known = [
            Self::GET,
            Self::HEAD,
            Self::OPTIONS,
            Self::POST,
            Self::PUT,
            Self::PATCH,
            Self::DELETE,
        ];
        for method in known {
            if text.trim().eq_ignore_ascii_case(method.as_str()) {
                return Ok(method);
            }
        }
        Err("expected one of: GET, HEAD, OPTIONS, POST, PUT, PATCH, DELETE".into())
    }
}

impl FromText for String {
    fn parse(text: &str) -> Result<Self, Problem> {
        Ok(text.into())
    }
}
