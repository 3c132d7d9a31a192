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

pub(super) trait Value: Sized {
    /// The error says what was expected.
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
    /// Not parsed yet, since clap's error would quote its password.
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
pub(super) struct Admin(pub Option<SocketAddr>);

/// Whether a site's requests are classed by their headers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum SameSiteUse {
    Enforce,
    Ignore,
}

macro_rules! words {
    ($($kind:ident { $($word:literal => $variant:ident),* })*) => {$(
        impl Value for $kind {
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

impl Value for SocketAddr {
    fn parse(text: &str) -> Result<Self, Problem> {
        let address = text.trim().replacen("localhost:", "127.0.0.1:", 1).parse();
        address.map_err(|_| {
            "expected an address and a port, such as 127.0.0.1:3128 or [::1]:3128".into()
        })
    }
}

impl Value for StoreKind {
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
    /// A word that tells this store from others, in the name of a control socket.
    pub(crate) fn tag(&self) -> String {
        match self {
            Self::Sqlite => "sqlite".into(),
            Self::Memory => "memory".into(),
            Self::Url(url) => format!(
                "{:.14}",
                crate::tls::fingerprint(url.as_bytes()).replace("sha256:", "redis")
            ),
        }
    }
}

impl Value for Admin {
    fn parse(text: &str) -> Result<Self, Problem> {
        if text.trim().eq_ignore_ascii_case("off") {
            return Ok(Self(None));
        }
        SocketAddr::parse(text)
            .map(Some)
            .map(Self)
            .map_err(|expected| format!("{expected}, or `off`").into())
    }
}

impl Value for JarName {
    fn parse(text: &str) -> Result<Self, Problem> {
        text.parse().map_err(|error| format!("expected NAME or OWNER/NAME: {error}").into())
    }
}

impl Value for Period {
    fn parse(text: &str) -> Result<Self, Problem> {
        const CENTURY: Duration = Duration::from_hours(100 * 366 * 24);
        match humantime::parse_duration(text.trim()) {
            Ok(time) if !time.is_zero() && time <= CENTURY => Ok(Self(time)),
            _ => Err("expected a time with a unit, such as 30s, 5m or 7d: above zero, and 100 years at most".into()),
        }
    }
}

/// `M`, `MB`, `Mi` and `MiB` are all a mebibyte.
impl Value for Size {
    fn parse(text: &str) -> Result<Self, Problem> {
        let text = text.trim().to_ascii_lowercase();
        let text = text.trim_end_matches('b').trim_end_matches('i');
        let bytes = |(unit, size): (char, usize)| {
            text.strip_suffix(unit)?.trim().parse::<usize>().ok()?.checked_mul(size)
        };
        let size = [('k', 1 << 10), ('m', 1 << 20), ('g', 1 << 30)].into_iter().find_map(bytes);
        size.map(Self).ok_or("expected a whole number with a unit, such as 64MiB or 2GiB".into())
    }
}

impl Value for Allow {
    fn parse(text: &str) -> Result<Self, Problem> {
        let networks = match text.trim() {
            "private" => vec!["10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "fc00::/7"],
            network => vec![network],
        };
        let parse =
            |text: &str| text.parse().ok().or_else(|| Some(text.parse::<IpAddr>().ok()?.into()));
        let networks = networks.into_iter().map(parse).collect::<Option<_>>();
        networks
            .map(Self)
            .ok_or("expected a network such as 192.168.1.0/24, an address, or `private`".into())
    }
}

impl Value for HostPattern {
    fn parse(text: &str) -> Result<Self, Problem> {
        let host = |text: &str| {
            let host = text.parse::<IpAddr>().map(Host::from).or_else(|_| text.parse());
            host.map_err(|_| Problem::from("expected a host name with no port, `*.suffix` or `*`"))
        };
        match (text.trim(), text.trim().strip_prefix("*.")) {
            ("*", _) => Ok(Self::Any),
            (_, Some(suffix)) => Ok(Self::Below(format!(".{}", host(suffix)?))),
            (name, None) => Ok(Self::Exact(host(name)?.to_string())),
        }
    }
}

impl Value for SitePattern {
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
            Some((host, port)) if !port.ends_with(']') && authority.parse::<IpAddr>().is_err() => {
                (host, Some(port.parse::<NonZeroU16>().map_err(|_| FORM)?.get()))
            }
            _ => (authority, https.map(|https| if https { 443 } else { 80 })),
        };
        let path = percent_encoding::percent_decode_str(path).decode_utf8_lossy();
        let path = path
            .split('/')
            .filter(|segment| !segment.is_empty())
            .flat_map(|segment| ["/", segment])
            .collect();
        Ok(Self { host: HostPattern::parse(host).map_err(|_| FORM)?, port, https, path })
    }
}

impl Value for ResolveRule {
    fn parse(text: &str) -> Result<Self, Problem> {
        let (pattern, address) = text.split_once('=').ok_or("expected HOST=IP")?;
        let address = address.trim().trim_matches(['[', ']']).parse();
        let address = address.map_err(|_| "expected an IP address, with no port, after the =")?;
        Ok(Self { pattern: HostPattern::parse(pattern)?, address })
    }
}

/// As in NO_PROXY, a leading dot means the names below.
impl Value for Bypass {
    fn parse(text: &str) -> Result<Self, Problem> {
        let pattern =
            if text.trim().starts_with('.') { format!("*{}", text.trim()) } else { text.into() };
        let networks = Allow::parse(text).map(|allow| Self::Networks(allow.0));
        networks.or_else(|_| HostPattern::parse(&pattern).map(Self::Host)).map_err(|_| {
            "expected a host name with no port, `*.suffix`, a network such as 10.0.0.0/8, or `private`".into()
        })
    }
}

impl Value for Subtree {
    fn parse(text: &str) -> Result<Self, Problem> {
        match (Allow::parse(text), HostPattern::parse(text)) {
            (Ok(Allow(networks)), _) if networks.len() == 1 => Ok(Self::Network(networks[0].trunc())),
            (Err(_), Ok(HostPattern::Exact(name))) => Ok(Self::Domain(name.trim_end_matches('.').into())),
            _ => Err("expected a domain such as example.com, which covers the names below it, or a network such as 192.168.1.0/24".into()),
        }
    }
}

/// As we print it, or as OpenSSL and browsers do.
impl Value for Fingerprint {
    fn parse(text: &str) -> Result<Self, Problem> {
        let text = text.to_ascii_lowercase().replace([':', ' '], "");
        let digits = text.rsplit('=').next().unwrap_or_default().trim_start_matches("sha256");
        if digits.len() != 64 || !digits.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return Err("expected sha256: and 64 hexadecimal digits".into());
        }
        Ok(Self(format!("sha256:{digits}")))
    }
}

impl Value for Url {
    fn parse(text: &str) -> Result<Self, Problem> {
        let is_usable = |url: &Self| {
            ["http", "https"].contains(&url.scheme())
                && Host::of_url(url).is_some()
                && url.port() != Some(0)
                && url.username().is_empty()
                && url.password().is_none()
        };
        let url = text.trim().parse().ok().filter(is_usable).filter(|_| !text.contains("${"));
        url.ok_or(
            "expected a URL such as https://example.com/, with no user name, password or ${secret}"
                .into(),
        )
    }
}

impl Value for LoginPage {
    fn parse(text: &str) -> Result<Self, Problem> {
        match text.trim() {
            path if path.starts_with('/') && !path.contains('?') => {
                Ok(Self { origin: None, path: path.into() })
            }
            url => match <Url as Value>::parse(url) {
                Ok(url) if url.query().is_none() => {
                    Ok(Self { origin: Some(url.origin()), path: url.path().into() })
                }
                _ => Err("expected a path such as /login, or a whole URL, with no query".into()),
            },
        }
    }
}

/// Those that frame a message or choose its host are ours to set.
impl Value for HeaderName {
    fn parse(text: &str) -> Result<Self, Problem> {
        let is_ours = |name: &Self| {
            ["host", "content-length", "transfer-encoding", "connection"].contains(&name.as_str())
        };
        let name = text.trim().parse().ok().filter(|name| !is_ours(name));
        name.ok_or("expected the name of a header, such as X-XSRF-TOKEN".into())
    }
}

impl Value for Method {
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

impl Value for String {
    fn parse(text: &str) -> Result<Self, Problem> {
        Ok(text.into())
    }
}
