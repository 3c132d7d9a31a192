//! Settings in: from a flag, else its variable, else the TOML file, else the default. Each part
//! of the program gets its own typed settings from here.

mod file;
mod login;
mod options;
mod reverse;
mod site;
mod values;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

pub(crate) use options::Options;
pub(crate) use values::{LogFormat, LogLevel};

use crate::cookie::{Rules, SuffixList};
use crate::proxy::{self, Admission, Policy, Purpose, Sites, Users};
use crate::store::{Idle, JarName, StoreKind};
use crate::tls::{self, Belief, CaSettings, CaShape, LeafShape, OwnCa, TlsError, Trust};
use crate::upstream::{self, Parent, Resolver};

const DEFAULT_LISTEN: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 3128);
const DEFAULT_ADMIN: SocketAddr = SocketAddr::new(DEFAULT_LISTEN.ip(), 3129);
const DEFAULT_CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const DEFAULT_RESPONSE_TIMEOUT: Duration = Duration::from_mins(5);

#[derive(Debug, thiserror::Error)]
pub(crate) enum ConfigError {
    #[error("{source_name}: {problem}")]
    File { source_name: String, problem: String },
    #[error(
        "listening on {0} would offer the jars, which hold logins, to the network. \
         Say who may connect, with --users FILE or --allow CIDR"
    )]
    Exposed(SocketAddr),
    #[error(
        "listening on {0} would offer a jar to the network, and its clients cannot give a password. \
         Say who may connect, with --allow CIDR"
    )]
    Unguarded(SocketAddr),
    #[error("{0}")]
    Invalid(&'static str),
    #[error("this account has no data folder. Give --state-dir")]
    NoStateDir,
    #[error(transparent)]
    Tls(#[from] TlsError),
}

/// The options from every source, merged.
pub(crate) struct Config(Options);

impl Config {
    /// `options` holds the flags and variables. This adds the file that they name.
    pub(crate) fn load(options: Options) -> Result<Self, ConfigError> {
        let from_file = file::load(options.config.as_deref())?;
        Ok(Self(options.or(from_file)))
    }

    pub(crate) fn logging(&self) -> (LogFormat, Option<LogLevel>) {
        (self.0.log_format(), self.0.log_level)
    }

    pub(crate) fn state_dir(&self) -> Result<PathBuf, ConfigError> {
        let default = || Some(dirs::data_local_dir()?.join("jarkeeper"));
        let dir = self.0.state_dir.clone().or_else(default).ok_or(ConfigError::NoStateDir)?;
        std::path::absolute(&dir).map_err(|error| file_error(&dir, error))
    }

    /// `None` leaves the choice to a running server, or to the default.
    pub(crate) fn store(&self) -> Option<StoreKind> {
        self.0.store.clone()
    }

    pub(crate) fn jar(&self) -> Option<JarName> {
        self.0.jar.clone()
    }

    pub(crate) fn import(&self) -> Option<&Path> {
        self.0.import.as_deref()
    }

    pub(crate) fn admin(&self) -> Option<SocketAddr> {
        self.0.admin.map_or(Some(DEFAULT_ADMIN), |admin| admin.0)
    }

    pub(crate) fn has_policy(&self) -> bool {
        self.0.has_policy()
    }

    pub(crate) fn ca(&self) -> Result<CaSettings, ConfigError> {
        let own = match (self.0.ca_cert.clone(), self.0.ca_key.clone()) {
            (Some(certificate), Some(key)) => Some(OwnCa { certificate, key }),
            (None, None) => None,
            _ => {
                return Err(ConfigError::Invalid(
                    "--ca-cert and --ca-key go together; one file that holds both may be given twice",
                ));
            }
        };
        let shape = CaShape {
            key: self.0.ca_type,
            domains: self.0.ca_domain.clone().unwrap_or_default(),
            from_1970: self.0.valid_from_1970.unwrap_or_default(),
        };
        Ok(CaSettings { own, shape })
    }

    pub(crate) fn listen(&self) -> Result<SocketAddr, ConfigError> {
        let address = self.0.listen.unwrap_or(DEFAULT_LISTEN);
        let guarded = self.0.users.is_some() || self.0.allow.iter().flatten().next().is_some();
        if guarded || address.ip().to_canonical().is_loopback() {
            Ok(address)
        } else {
            Err(ConfigError::Exposed(address))
        }
    }

    /// The reverse and transparent listeners.
    pub(crate) fn listeners(&self) -> Result<Vec<(SocketAddr, Purpose)>, ConfigError> {
        let options = &self.0;
        if options.transparent.is_some() && !cfg!(target_os = "linux") {
            return Err(ConfigError::Invalid("--transparent needs Linux"));
        }
        let reverse = options.reverse.iter().flatten().map(|table| table.listener(&options.folder));
        let mut listeners = reverse.collect::<Result<Vec<_>, _>>()?;
        listeners.extend(options.transparent.map(|address| (address, Purpose::Transparent)));
        match listeners.iter().find(|(address, _)| !address.ip().to_canonical().is_loopback()) {
            Some((address, _)) if options.allow.iter().flatten().next().is_none() => {
                Err(ConfigError::Unguarded(*address))
            }
            _ => Ok(listeners),
        }
    }

    pub(crate) fn proxy(&self) -> Result<proxy::Settings, ConfigError> {
        let (options, trust) = (&self.0, Trust::new(self.0.upstream_ca.as_deref())?);
        let rules =
            options.site.iter().flatten().map(|table| table.whole_rule(&trust, &options.folder));
        let policy = self.policy_with(Sites::new(rules.collect::<Result<_, _>>()?))?;
        if options.tls_record_size.is_some_and(|size| !(512..=16384).contains(&size)) {
            return Err(ConfigError::Invalid("--tls-record-size must be from 512 to 16384"));
        }
        Ok(proxy::Settings {
            admission: Admission {
                jar_by: options.jar_by.unwrap_or_default(),
                users: options.users.as_deref().map(|path| read(path, Users::parse)).transpose()?,
                allow: options.allow.iter().flatten().flat_map(|allow| allow.0.clone()).collect(),
                fixed: None,
            },
            upstream: upstream::Settings {
                tls: trust.connector(Belief::Roots, None)?,
                parent: self.parent()?,
                resolver: policy.resolver.clone(),
                connect_timeout: options.connect_timeout.map_or(DEFAULT_CONNECT_TIMEOUT, |t| t.0),
                response_timeout: options
                    .response_timeout
                    .map_or(DEFAULT_RESPONSE_TIMEOUT, |t| t.0),
            },
            policy,
            leaves: LeafShape {
                from_1970: options.valid_from_1970.unwrap_or_default(),
                ip_as_dns_name: options.ip_as_dns_name.unwrap_or_default(),
                record_size: options.tls_record_size,
            },
            ca_file: self.state_dir()?.join(tls::CERTIFICATE_FILE),
        })
    }

    /// For a command that sends no request, and so needs no site's keys or secrets.
    pub(crate) fn policy(&self) -> Result<Arc<Policy>, ConfigError> {
        self.policy_with(Sites::new(
            self.0.site.iter().flatten().map(site::SiteTable::cookie_rule).collect(),
        ))
    }

    fn parent(&self) -> Result<Option<Parent>, ConfigError> {
        let Some(template) = &self.0.upstream_proxy else { return Ok(None) };
        let url = crate::secrets::expand(template.trim(), &self.0.folder);
        let url = url.map_err(|problem| ConfigError::File {
            source_name: "--upstream-proxy".into(),
            problem,
        })?;
        Parent::new(&url, self.0.upstream_bypass.clone().unwrap_or_default()).map(Some).ok_or(ConfigError::Invalid(
            "--upstream-proxy must be http://HOST:PORT or https://HOST:PORT, with any USER:PASSWORD@ percent-encoded",
        ))
    }

    fn policy_with(&self, sites: Sites) -> Result<Arc<Policy>, ConfigError> {
        let (options, default) = (&self.0, Rules::default());
        let suffixes =
            options.suffix_list.as_deref().map(|path| read(path, str::parse::<SuffixList>));
        let rules = Rules {
            profile: options.profile.unwrap_or(default.profile),
            third_party: options.third_party.unwrap_or(default.third_party),
            max_lifetime: options.max_cookie_lifetime.map_or(default.max_lifetime, |time| time.0),
            max_per_domain: options
                .max_cookies_per_domain
                .map_or(default.max_per_domain, Into::into),
            max_per_jar: options.max_cookies_per_jar.map_or(default.max_per_jar, Into::into),
            suffixes: suffixes.transpose()?.unwrap_or_default(),
            ..default
        };
        Ok(Arc::new(Policy {
            rules,
            client_cookies: options.client_cookies.unwrap_or_default(),
            pass_set_cookie: options.pass_set_cookie.unwrap_or_default(),
            idle: Idle {
                session: options.session_idle.map(|time| time.0),
                jar: options.jar_idle.map(|time| time.0),
            },
            sites,
            resolver: Resolver::new(options.resolve.clone().unwrap_or_default()),
        }))
    }
}

fn read<T, E: ToString>(
    path: &Path,
    parse: impl FnOnce(&str) -> Result<T, E>,
) -> Result<T, ConfigError> {
    let text = crate::text::read(path).map_err(|error| file_error(path, error))?;
    parse(&text).map_err(|error| file_error(path, error))
}

fn file_error(path: &Path, problem: impl ToString) -> ConfigError {
    ConfigError::File { source_name: path.display().to_string(), problem: problem.to_string() }
}
