//! `redis[s]://[[USER]:PASSWORD@]HOST[:PORT][,HOST…][/DB][?OPTION=VALUE&…]`.

use std::fmt;
use std::path::PathBuf;

use percent_encoding::percent_decode_str;
use url::Url;

#[derive(Clone)]
pub(crate) struct RedisUrl {
    pub(super) tls: bool,
    /// The server, some nodes of a cluster, or the sentinels.
    pub(super) hosts: Vec<(String, u16)>,
    pub(super) user: Option<String>,
    pub(super) password: Option<String>,
    pub(super) database: i64,
    pub(super) prefix: String,
    /// The name under which sentinels know the master.
    pub(super) sentinel: Option<String>,
    pub(super) sentinel_user: Option<String>,
    pub(super) sentinel_password: Option<String>,
    /// How many replicas must have a write before it counts.
    pub(super) replicas: u8,
    /// PEM, in place of the system's roots.
    pub ca: Option<Vec<u8>>,
    /// The file that `ca` is to be read from.
    pub ca_file: Option<PathBuf>,
    /// Our client certificate and its key, as PEM.
    pub identity: Option<Vec<u8>>,
    /// The files that `identity` is to be read from. With no `key_file`, the first has both.
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
}

/// The URL may hold a password, so this never quotes it.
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
    Option,
    #[error("`key` needs `cert`, and `sentinel_user` needs `sentinel_password`")]
    Incomplete,
}

impl RedisUrl {
    pub(crate) fn parse(text: &str) -> Result<Self, UrlError> {
        let (scheme, rest) = text
            .split_once("://")
            .filter(|(scheme, _)| ["redis", "rediss"].contains(scheme))
            .ok_or(UrlError::Form)?;
        let (authority, tail) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        let (login, hosts) = authority.split_at(authority.rfind('@').map_or(0, |at| at + 1));
        let urls = hosts
            .split(',')
            .map(|host| Url::parse(&format!("{scheme}://{login}{}{tail}", host.trim())));
        let urls = urls.collect::<Result<Vec<_>, _>>().map_err(|_| UrlError::Form)?;
        let first = urls.first().filter(|url| url.fragment().is_none()).ok_or(UrlError::Form)?;

        let decode = |text: &str| {
            (!text.is_empty()).then(|| percent_decode_str(text).decode_utf8_lossy().into())
        };
        let mut url = Self {
            tls: scheme == "rediss",
            hosts: Vec::new(),
            user: decode(first.username()),
            password: first.password().and_then(decode),
            database: match first.path().trim_matches('/') {
                "" => 0,
                number => number.parse().map_err(|_| UrlError::Form)?,
            },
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
        first.query_pairs().try_for_each(|(name, value)| url.set(&name, value.into()))?;
        if (url.key_file.is_some() && url.cert_file.is_none())
            || (url.sentinel_user.is_some() && url.sentinel_password.is_none())
        {
            return Err(UrlError::Incomplete);
        }
        let usual_port = if url.sentinel.is_some() { 26379 } else { 6379 };
        for one in &urls {
            let host = one.host_str().filter(|host| !host.is_empty()).ok_or(UrlError::Form)?;
            url.hosts
                .push((host.trim_matches(['[', ']']).into(), one.port().unwrap_or(usual_port)));
        }
        Ok(url)
    }

    fn set(&mut self, name: &str, value: String) -> Result<(), UrlError> {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.:".contains(c);
        match name {
            "prefix" if !value.is_empty() && value.chars().all(is_plain) => self.prefix = value,
            "prefix" => return Err(UrlError::Prefix),
            "sentinel" => self.sentinel = Some(value),
            "sentinel_user" => self.sentinel_user = Some(value),
            "sentinel_password" => self.sentinel_password = Some(value),
            "replicas" => self.replicas = value.parse().map_err(|_| UrlError::Option)?,
            "ca" if self.tls => self.ca_file = Some(value.into()),
            "cert" if self.tls => self.cert_file = Some(value.into()),
            "key" if self.tls => self.key_file = Some(value.into()),
            _ => return Err(UrlError::Option),
        }
        Ok(())
    }
}

/// The hosts alone.
impl fmt::Display for RedisUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hosts: Vec<_> =
            self.hosts.iter().map(|(host, port)| format!("{host}:{port}")).collect();
        f.write_str(&hosts.join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_part_is_read_and_no_error_has_the_password() {
        let parse = RedisUrl::parse;
        let url = parse("rediss://me:p%40ss@a,[::1]:7/2?sentinel=main&prefix=x").unwrap();
        assert_eq!((url.to_string(), url.database, url.tls), ("a:26379,::1:7".into(), 2, true));
        assert_eq!(
            [url.user, url.password, url.sentinel, Some(url.prefix)].map(Option::unwrap),
            ["me", "p@ss", "main", "x"]
        );
        for bad in [
            "valkey://:hunter2@a",
            "redis://:hunter2/x@a",
            "redis://:hunter2#@a",
            "redis://:hunter2@",
            "redis://a?hunter2",
            "redis://a?prefix=*",
        ] {
            assert!(!parse(bad).err().unwrap().to_string().contains("hunter2"), "{bad}");
        }
    }
}
