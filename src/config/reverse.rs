//! Reverse listeners: `ADDR=URL`, or a `[[reverse]]` table with more to it.

use std::fmt;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use serde::de::value::MapAccessDeserializer;
use serde::{Deserialize, Deserializer, de};
use url::Url;

use super::error::{ConfigError, Problem, problem_in};
use super::fields;
use super::values::FromText;
use crate::listen::{Purpose, Reverse};
use crate::store::JarName;
use crate::system::secrets;
use crate::upstream::HostPattern;

const MIN_SECRET: usize = 16;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct ReverseTable {
    #[serde(deserialize_with = "fields::required")]
    listen: SocketAddr,
    #[serde(deserialize_with = "fields::required")]
    url: Url,
    #[serde(default, deserialize_with = "fields::one")]
    jar: Option<JarName>,
    #[serde(default)]
    tls: bool,
    secret_prefix: Option<String>,
    #[serde(default, deserialize_with = "fields::list")]
    hosts: Vec<HostPattern>,
    #[serde(default, deserialize_with = "fields::list")]
    allow_origins: Vec<AllowedOrigin>,
}

/// An origin as a browser spells it in the Origin header, or `*`.
#[derive(Clone, Debug)]
struct AllowedOrigin(String);

/// An item of `reverse` in the TOML file: a table, or `ADDR=URL` as in the flag.
struct Entry(ReverseTable);

impl ReverseTable {
    /// Returns the listener's address and purpose. `shared_hosts` are the names that `--reverse-host`
    /// gives to every reverse listener.
    pub(super) fn listener(
        &self,
        shared_hosts: &[HostPattern],
        folder: &Path,
    ) -> Result<(SocketAddr, Purpose), ConfigError> {
        let reverse = self.build(shared_hosts, folder).map_err(|problem| {
            problem_in(format!("the reverse listener on {}", self.listen), problem)
        })?;
        Ok((self.listen, Purpose::Reverse(Arc::new(reverse))))
    }

    fn build(&self, shared_hosts: &[HostPattern], folder: &Path) -> Result<Reverse, Problem> {
        if self.url.query().is_some() || self.url.fragment().is_some() {
            return Err("its URL may have a path, but no query".into());
        }
        let prefix = match &self.secret_prefix {
            Some(template) => path_prefix(&secrets::expand(template, folder)?)?,
            None => String::new(),
        };
        Ok(Reverse {
            url: self.url.clone(),
            jar: self.jar.clone(),
            tls: self.tls,
            prefix,
            hosts: [&self.hosts, shared_hosts].concat(),
            allow_origins: self.allow_origins.iter().map(|origin| origin.0.clone()).collect(),
        })
    }
}

/// Checks the value of `secret_prefix`, and returns it as the start of a path.
fn path_prefix(secret: &str) -> Result<String, Problem> {
    let secret = secret.trim().trim_matches('/');
    if secret.len() < MIN_SECRET
        || !secret.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    {
        return Err(format!(
            "`secret_prefix` must be {MIN_SECRET} or more letters, digits, - or _. Make one with `openssl rand -hex 16`"
        ).into());
    }
    Ok(format!("/{secret}"))
}

impl FromText for ReverseTable {
    fn parse(text: &str) -> Result<Self, Problem> {
        let (listen, url) = text
            .split_once('=')
            .ok_or("expected ADDR=URL, such as 127.0.0.1:8080=https://example.com")?;
        Ok(Self {
            listen: FromText::parse(listen)?,
            url: FromText::parse(url)?,
            jar: None,
            tls: false,
            secret_prefix: None,
            hosts: Vec::new(),
            allow_origins: Vec::new(),
        })
    }
}

impl FromText for AllowedOrigin {
    fn parse(text: &str) -> Result<Self, Problem> {
        match text.trim() {
            "*" => Ok(Self("*".into())),
            url => {
                <Url as FromText>::parse(url).map(|url| Self(url.origin().ascii_serialization()))
            }
        }
    }
}

pub(super) fn many<'de, D: Deserializer<'de>>(
    source: D,
) -> Result<Option<Vec<ReverseTable>>, D::Error> {
    let entries = Vec::<Entry>::deserialize(source)?;
    Ok(Some(entries.into_iter().map(|entry| entry.0).collect()))
}

impl<'de> Deserialize<'de> for Entry {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        source.deserialize_any(EntryParser).map(Self)
    }
}

struct EntryParser;

impl<'de> de::Visitor<'de> for EntryParser {
    type Value = ReverseTable;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a table, or \"ADDR=URL\"")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<ReverseTable, E> {
        ReverseTable::parse(text).map_err(E::custom)
    }

    fn visit_map<A: de::MapAccess<'de>>(self, table: A) -> Result<ReverseTable, A::Error> {
        ReverseTable::deserialize(MapAccessDeserializer::new(table))
    }
}
