//! The URL of a Redis store:
//! `redis[s]://[[USER]:PASSWORD@]HOST[:PORT][,HOST…][/DB][?OPTION=VALUE&…]`.

use std::fmt;
use std::path::PathBuf;

use percent_encoding::percent_decode_str;
use url::Url;

/// Where Redis is and how to log in. It holds passwords, so it has no `Debug`.
#[derive(Clone)]
pub(crate) struct RedisUrl {
    pub(super) tls: bool,
    /// The server, some nodes of a cluster, or the sentinels.
    pub(super) hosts: Vec<NodeAddress>,
    pub(super) user: Option<String>,
    pub(super) password: Option<String>,
    pub(super) database: i64,
    pub(super) prefix: String,
    /// The name under which sentinels know the master.
    pub(super) sentinel: Option<String>,
    pub(super) sentinel_user: Option<String>,
    pub(super) sentinel_password: Option<String>,
    /// How many Redis replicas must have a write before it counts.
    pub(super) replicas: u8,
    /// The CA certificates, as PEM, to trust in place of the system's roots.
    pub ca: Option<Vec<u8>>,
    /// The file that `ca` is to be read from.
    pub ca_file: Option<PathBuf>,
    /// Our client certificate and its key, as PEM.
    pub identity: Option<Vec<u8>>,
    /// The files that `identity` is to be read from. With no `key_file`, `cert_file` has both.
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
}

/// Where one server, cluster node or sentinel listens.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct NodeAddress {
    /// A name, or an IP address without brackets.
    pub host: String,
    pub port: u16,
}

/// Why a Redis URL is invalid. The URL may hold a password, so no message quotes it.
#[derive(Debug, thiserror::Error)]
pub(crate) enum UrlError {
    #[error(
        "expected redis://[USER:PASSWORD@]HOST[:PORT][/DB], or rediss://, with the password percent-encoded"
    )]
    Form,
    #[error("a prefix has letters, digits, -, _, . and : alone")]
    Prefix,
    #[error(
        "the options are prefix, replicas (a number), sentinel, sentinel_user, sentinel_password and, with rediss://, ca, cert and key"
    )]
    BadOption,
    #[error("`key` needs `cert`, and `sentinel_user` needs `sentinel_password`")]
    Incomplete,
}

impl RedisUrl {
    pub(crate) fn parse(text: &str) -> Result<Self, UrlError> {
        let host_urls = one_url_per_host(text)?;
        // They differ only in host and port, so the first gives all the rest.
        let first = host_urls.first().ok_or(UrlError::Form)?;
        if first.fragment().is_some() {
            return Err(UrlError::Form);
        }
        let database = match first.path().trim_matches('/') {
            "" => 0,
            number => number.parse().map_err(|_| UrlError::Form)?,
        };
        let mut url = Self {
            tls: first.scheme() == "rediss",
            hosts: Vec::new(),
            user: decode_unless_empty(first.username()),
            password: first.password().and_then(decode_unless_empty),
            database,
            prefix: "jarkeeper".into(),
            sentinel: None,
            sentinel_user: None,
            sentinel_password: None,
            replicas: 0,
            ca: None,
            ca_file: None,
            identity: None,
            cert_file: None,
            key_file: None,
        };
        for (name, value) in first.query_pairs() {
            url.set_option(&name, value.into())?;
        }
        let lacks_cert = url.key_file.is_some() && url.cert_file.is_none();
        let lacks_password = url.sentinel_user.is_some() && url.sentinel_password.is_none();
        if lacks_cert || lacks_password {
            return Err(UrlError::Incomplete);
        }
        let default_port = if url.sentinel.is_some() { 26379 } else { 6379 };
        for host_url in &host_urls {
            let host = host_url.host_str().unwrap_or_default();
            if host.is_empty() {
                return Err(UrlError::Form);
            }
            let host = host.trim_matches(['[', ']']).into();
            url.hosts.push(NodeAddress { host, port: host_url.port().unwrap_or(default_port) });
        }
        Ok(url)
    }

    fn set_option(&mut self, name: &str, value: String) -> Result<(), UrlError> {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.:".contains(c);
        match name {
            "prefix" if !value.is_empty() && value.chars().all(is_plain) => self.prefix = value,
            "prefix" => return Err(UrlError::Prefix),
            "sentinel" => self.sentinel = Some(value),
            "sentinel_user" => self.sentinel_user = Some(value),
            "sentinel_password" => self.sentinel_password = Some(value),
            "replicas" => self.replicas = value.parse().map_err(|_| UrlError::BadOption)?,
            "ca" if self.tls => self.ca_file = Some(value.into()),
            "cert" if self.tls => self.cert_file = Some(value.into()),
            "key" if self.tls => self.key_file = Some(value.into()),
            _ => return Err(UrlError::BadOption),
        }
        Ok(())
    }
}

/// Splits `redis://login@a,b/tail` into `redis://login@a/tail` and `redis://login@b/tail`, since the
/// `url` crate reads only one host.
fn one_url_per_host(text: &str) -> Result<Vec<Url>, UrlError> {
    let Some((scheme @ ("redis" | "rediss"), rest)) = text.split_once("://") else {
        return Err(UrlError::Form);
    };
    let authority_end = rest.find(['/', '?']).unwrap_or(rest.len());
    let (authority, tail) = rest.split_at(authority_end);
    let hosts_start = authority.rfind('@').map_or(0, |at| at + 1);
    let (login, hosts) = authority.split_at(hosts_start);
    let mut urls = Vec::new();
    for host in hosts.split(',') {
        let url = format!("{scheme}://{login}{}{tail}", host.trim());
        urls.push(Url::parse(&url).map_err(|_| UrlError::Form)?);
    }
    Ok(urls)
}

fn decode_unless_empty(text: &str) -> Option<String> {
    if text.is_empty() {
        return None;
    }
    Some(percent_decode_str(text).decode_utf8_lossy().into())
}

/// Shows only the hosts, and so no password.
impl fmt::Display for RedisUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hosts: Vec<_> =
            self.hosts.iter().map(|NodeAddress { host, port }| format!("{host}:{port}")).collect();
        f.write_str(&hosts.join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_part_is_read() {
        let url = RedisUrl::parse("rediss://me:p%40ss@a,[::1]:7/2?sentinel=main&prefix=x").unwrap();
        assert_eq!(url.to_string(), "a:26379,::1:7");
        assert_eq!(url.database, 2);
        assert!(url.tls);
        assert_eq!(url.user.unwrap(), "me");
        assert_eq!(url.password.unwrap(), "p@ss");
        assert_eq!(url.sentinel.unwrap(), "main");
        assert_eq!(url.prefix, "x");
    }

    #[test]
    fn no_error_has_the_password() {
        for bad in [
            "valkey://:hunter2@a",
            "redis://:hunter2/x@a",
            "redis://:hunter2#@a",
            "redis://:hunter2@",
            "redis://a?hunter2",
            "redis://a?prefix=*",
        ] {
            let message = RedisUrl::parse(bad).err().unwrap().to_string();
            assert!(!message.contains("hunter2"), "{bad}");
        }
    }
}
