//! The `[[site]]` tables of the TOML file.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use http::HeaderName;
use serde::Deserialize;
use url::{Position, Url};

use super::error::{ConfigError, Problem, problem_in};
use super::fields;
use super::login::LoginTable;
use super::values::{Fingerprint, SameSiteUse};
use crate::agent::Target;
use crate::rules::{
    CookieUse, JarPatterns, Placement, Query, SitePattern, SiteRule, Source, Token, TokenSource,
};
use crate::store::JarName;
use crate::system::files;
use crate::tls::{CertificatePolicy, Connector, Trust};
use crate::upstream::{ConnectTo, ConnectionLimits, Scheme, SiteRoute, SiteTls};

const DEFAULT_MAX_REDIRECTS: u8 = 10;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct SiteTable {
    #[serde(deserialize_with = "fields::list")]
    host: Vec<SitePattern>,
    #[serde(default, deserialize_with = "fields::one")]
    cookies: Option<CookieUse>,
    #[serde(default, deserialize_with = "fields::one")]
    same_site: Option<SameSiteUse>,
    #[serde(default)]
    expires_from_date: bool,
    intercept: Option<bool>,
    #[serde(default, deserialize_with = "fields::one")]
    connect_to: Option<Url>,
    #[serde(default, deserialize_with = "fields::list")]
    fingerprint: Vec<Fingerprint>,
    #[serde(default)]
    insecure: bool,
    #[serde(default)]
    old_tls: bool,
    reuse_connections: Option<bool>,
    max_connections: Option<NonZeroUsize>,
    http2: Option<bool>,
    #[serde(default)]
    one_at_a_time: bool,
    client_cert: Option<PathBuf>,
    client_key: Option<PathBuf>,
    #[serde(default, deserialize_with = "fields::many")]
    jars: Option<Vec<String>>,
    csrf: Option<CsrfTable>,
    login: Option<LoginTable>,
    #[serde(default)]
    follow_redirects: bool,
    max_redirects: Option<u8>,
    max_replay: Option<u32>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct CsrfTable {
    cookie: String,
    #[serde(deserialize_with = "fields::required")]
    header: HeaderName,
    #[serde(default)]
    decode: bool,
    #[serde(default)]
    origin: bool,
}

impl CsrfTable {
    fn token(&self) -> Token {
        let query = Query {
            source: Source::Cookie(self.cookie.clone()),
            pattern: None,
            decode: self.decode,
        };
        let placement = Placement { header: Some(self.header.to_string()), ..Placement::default() };
        // No token of a login's can have this name.
        Token::new(format!("cookie {}", self.cookie), TokenSource::Cookie(query), placement)
    }
}

impl SiteTable {
    /// Builds a rule with only the keys that affect cookies. This reads no file and no secret.
    pub(super) fn cookie_rule(&self) -> SiteRule {
        SiteRule {
            patterns: self.host.clone(),
            name: SiteRule::name_of(&self.host),
            cookies: self.cookies.unwrap_or_default(),
            ignore_same_site: self.same_site == Some(SameSiteUse::Ignore),
            expires_from_date: self.expires_from_date,
            ..SiteRule::default()
        }
    }

    /// Builds the rule with all its keys. This reads the files and checks the secrets that the table names.
    ///
    /// `source` is the text of the settings file, in which the line of an error is looked up.
    pub(super) fn whole_rule(
        &self,
        trust: &Trust,
        folder: &Path,
        source: &str,
    ) -> Result<SiteRule, ConfigError> {
        self.check().map_err(|problem| self.error(problem))?;
        let connect_to = match &self.connect_to {
            Some(url) => Some(connect_to(url).map_err(|problem| self.error(problem))?),
            None => None,
        };
        let mut rule = SiteRule {
            untouched: self.intercept == Some(false),
            route: SiteRoute {
                connect_to,
                tls: self.tls(trust, folder)?,
                limits: ConnectionLimits {
                    no_reuse: self.reuse_connections == Some(false),
                    http1_only: self.http2 == Some(false),
                    max_open: self.max_connections,
                },
            },
            one_at_a_time: self.one_at_a_time,
            jars: JarPatterns(self.jars.clone().unwrap_or(vec![JarName::default().to_string()])),
            csrf: self.csrf.as_ref().map(CsrfTable::token),
            adds_origin: self.csrf.as_ref().is_some_and(|csrf| csrf.origin),
            max_redirects: self
                .follow_redirects
                .then(|| self.max_redirects.unwrap_or(DEFAULT_MAX_REDIRECTS).into()),
            max_replay: self.max_replay.map_or(SiteRule::MAX_REPLAY, |size| size as usize),
            ..self.cookie_rule()
        };
        if let Some(login) = &self.login {
            let jars = self.jars.as_deref().unwrap_or_default().join(",");
            let shared_account = format!("{} {jars}", rule.name);
            login
                .add_to(&mut rule, shared_account.trim_end(), folder, source)
                .map_err(|problem| self.error(format!("its login: {problem}").into()))?;
        }
        Ok(rule)
    }

    pub(super) fn has_logout(&self, folder: &Path) -> bool {
        self.login.as_ref().is_some_and(|login| login.has_logout(folder))
    }

    /// Returns an error that says in which `[[site]]` table `problem` is.
    fn error(&self, problem: Problem) -> ConfigError {
        let host = self.host.first().map_or("no host".into(), SitePattern::to_string);
        problem_in(format!("the [[site]] rule for {host}"), problem)
    }

    /// Fails if a key is missing, or if two keys contradict each other.
    fn check(&self) -> Result<(), Problem> {
        if self.host.is_empty() {
            return Err("`host` is empty".into());
        }
        if self.intercept == Some(false) && self.host.iter().any(|host| !host.path.is_empty()) {
            return Err(
                "`intercept = false` cannot go by a path, which is inside the tunnel".into()
            );
        }
        if self.insecure && !self.fingerprint.is_empty() {
            return Err("give `fingerprint` or `insecure`, not both".into());
        }
        if self.client_key.is_some() && self.client_cert.is_none() {
            return Err("`client_key` needs `client_cert`".into());
        }
        if self.max_redirects.is_some() && !self.follow_redirects {
            return Err("`max_redirects` needs `follow_redirects = true`".into());
        }
        Ok(())
    }

    fn tls(&self, trust: &Trust, folder: &Path) -> Result<SiteTls, ConfigError> {
        let certificate_policy = match &self.fingerprint[..] {
            [] if self.insecure => CertificatePolicy::Anything,
            [] => CertificatePolicy::Roots,
            pins => CertificatePolicy::Pinned(pins.iter().map(|pin| pin.0.clone()).collect()),
        };
        let new_connector = if self.old_tls { Connector::old } else { Connector::new };
        let mut tls = SiteTls { identified: None, anonymous: None, insecure: self.insecure };
        if let Some(certificate) = &self.client_cert {
            let key = files::resolve_from(folder, self.client_key.as_ref().unwrap_or(certificate));
            let certificate = files::resolve_from(folder, certificate);
            tls.identified =
                Some(new_connector(trust, certificate_policy.clone(), Some([&certificate, &key]))?);
        }
        // In every other case, the connector that all sites share will do.
        if certificate_policy != CertificatePolicy::Roots || self.old_tls {
            tls.anonymous = Some(new_connector(trust, certificate_policy, None)?);
        }
        Ok(tls)
    }
}

/// Checks the URL of `connect_to`, and returns the server that it names.
fn connect_to(url: &Url) -> Result<Arc<ConnectTo>, Problem> {
    const EXPECTED: &str = "`connect_to` takes a scheme, a host and a port, and nothing more, \
                            as in \"http://127.0.0.1:8000\"";
    if &url[Position::BeforePath..] != "/" || url.authority().contains('@') {
        return Err(EXPECTED.into());
    }
    let Target { origin, .. } = Target::at(url).ok_or(EXPECTED)?;
    let has_tls = origin.scheme == Scheme::Https;
    Ok(Arc::new(ConnectTo { has_tls, host: origin.host, port: origin.port }))
}
