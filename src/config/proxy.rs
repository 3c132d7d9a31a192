//! The settings of the proxy itself, with their defaults.

use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use rustls::pki_types::CertificateDer;
use rustls::sign::SingleCertAndKey;

use super::error::{ConfigError, parse_file};
use super::learnt;
use super::merged::Config;
use super::site::SiteTable;
use super::values::{Allow, Period};
use crate::access::{Admission, Limits, Users};
use crate::agent::{AgentSettings, BrowserSettings};
use crate::cookie::{Rules, SuffixList};
use crate::listen::{ProxySettings, Purpose};
use crate::rules::{Policy, Sites};
use crate::store::IdleLimits;
use crate::tls::{self, CertificatePolicy, Connector, LeafShape, Trust};
use crate::upstream::{self, Destinations, HostMap, Parent};

impl Config {
    /// Returns the address of the forward listener. Unlike `listeners`, this does not check that it is guarded.
    pub(crate) fn address(&self) -> SocketAddr {
        self.options.listen.unwrap_or((Ipv4Addr::LOCALHOST, 3128).into())
    }

    /// Returns the forward listener, and then the others. Fails if one would offer jars to the network
    /// with nothing to say who may connect.
    pub(crate) fn listeners(&self) -> Result<Vec<(SocketAddr, Purpose)>, ConfigError> {
        let options = &self.options;
        if options.transparent.is_some() && !cfg!(target_os = "linux") {
            return Err(ConfigError::Invalid("--transparent needs Linux"));
        }
        let mut listeners = vec![(self.address(), Purpose::Forward)];
        let reverse_hosts = options.reverse_host.as_deref().unwrap_or_default();
        for table in options.reverse.iter().flatten() {
            listeners.push(table.listener(reverse_hosts, &options.folder)?);
        }
        if let Some(address) = options.transparent {
            listeners.push((address, Purpose::Transparent));
        }
        for (address, purpose) in &listeners {
            self.check_is_guarded(*address, purpose)?;
        }
        Ok(listeners)
    }

    /// Fails if anybody on the network could use the listener on `address`.
    fn check_is_guarded(&self, address: SocketAddr, purpose: &Purpose) -> Result<(), ConfigError> {
        let has_allow_list = !networks(&self.options.allow).is_empty();
        if address.ip().to_canonical().is_loopback() || has_allow_list {
            return Ok(());
        }
        // Only the forward listener can ask its clients for a password.
        match purpose {
            Purpose::Forward if self.options.users.is_some() => Ok(()),
            Purpose::Forward => Err(ConfigError::Exposed(address)),
            Purpose::Reverse(_) | Purpose::Transparent => Err(ConfigError::Unguarded(address)),
        }
    }

    /// Returns all the settings of a proxy. This reads the files and checks the secrets that they name.
    pub(crate) fn proxy(&self) -> Result<ProxySettings, ConfigError> {
        self.proxy_trusting(&[])
    }

    /// Returns the settings of a proxy that also trusts `roots` in the certificates of origins.
    pub(crate) fn proxy_trusting(
        &self,
        roots: &[CertificateDer<'static>],
    ) -> Result<ProxySettings, ConfigError> {
        let options = &self.options;
        let trust = Trust::new(self.options.upstream_ca.as_deref(), roots)?;
        let mut rules = Vec::new();
        for table in options.site.iter().flatten() {
            rules.push(table.whole_rule(&trust, &options.folder, &options.source)?);
        }
        let policy = self.policy_with(Sites::new(rules))?;
        if options.tls_record_size.is_some_and(|size| !(512..=16384).contains(&size)) {
            return Err(ConfigError::Invalid("--tls-record-size must be from 512 to 16384"));
        }
        Ok(ProxySettings {
            admission: Admission {
                jar_by: options.jar_by.unwrap_or_default(),
                users: options
                    .users
                    .as_deref()
                    .map(|path| parse_file(path, Users::parse))
                    .transpose()?,
                allow: networks(&options.allow),
                fixed: None,
            },
            limits: Limits {
                connections: count_or(options.max_connections, 16_000),
                connections_per_client: count_or(options.max_connections_per_client, 8000),
                head_timeout: seconds_or(options.head_timeout, 60),
                idle_timeout: seconds_or(options.idle_timeout, 120),
                stall_timeout: seconds_or(options.stall_timeout, 3600),
                // Docker kills a container ten seconds after SIGTERM.
                drain_time: seconds_or(options.drain_timeout, 8),
            },
            agent: AgentSettings {
                upstream: upstream::Settings {
                    tls: Connector::new(&trust, CertificatePolicy::Roots, None)?,
                    parent: self.upstream_proxy()?,
                    destinations: Destinations {
                        allow: networks(&options.allow_destination),
                        deny: networks(&options.deny_destination),
                        link_local: options.allow_link_local.unwrap_or_default(),
                        loopback_for_all: options.allow_remote_loopback.unwrap_or_default(),
                    },
                    host_map: policy.host_map.clone(),
                    is_for_capture: false,
                    connect_timeout: seconds_or(options.connect_timeout, 10),
                    response_timeout: seconds_or(options.response_timeout, 300),
                },
                policy,
                jars_per_caller: count_or(options.max_jars_per_caller, 1000),
                history: options.history.unwrap_or_default(),
                browser: BrowserSettings {
                    program: options.browser_path.clone(),
                    add_recipe: learnt::add_recipe,
                },
            },
            leaves: LeafShape {
                from_1970: options.valid_from_1970.unwrap_or_default(),
                ip_as_dns_name: options.ip_as_dns_name.unwrap_or_default(),
                record_size: options.tls_record_size,
                old_tls: options.old_tls_clients.unwrap_or_default(),
            },
            identity: self.identity()?,
            ca_file: self.state_dir()?.join(tls::CERTIFICATE_FILE),
        })
    }

    /// True if any login rule has a logout. This reads no secret.
    pub(crate) fn has_logout(&self) -> bool {
        self.options.site.iter().flatten().any(|table| table.has_logout(&self.options.folder))
    }

    /// Returns the cookie settings alone, for a command that sends no request and so needs no site's keys
    /// or secrets.
    pub(crate) fn policy(&self) -> Result<Policy, ConfigError> {
        let rules = self.options.site.iter().flatten().map(SiteTable::cookie_rule).collect();
        self.policy_with(Sites::new(rules))
    }

    /// Reads the certificate and key of `--tls-cert`, for TLS on our own ports.
    fn identity(&self) -> Result<Option<Arc<SingleCertAndKey>>, ConfigError> {
        match (&self.options.tls_cert, &self.options.tls_key) {
            (Some(certificate), key) => {
                let key = key.as_ref().unwrap_or(certificate);
                Ok(Some(tls::read_identity([certificate, key])?.into()))
            }
            (None, Some(_)) => Err(ConfigError::Invalid("--tls-key needs --tls-cert")),
            (None, None) => Ok(None),
        }
    }

    fn upstream_proxy(&self) -> Result<Option<Parent>, ConfigError> {
        const FORM: &str = "--upstream-proxy must be http://HOST:PORT or https://HOST:PORT, or socks5://HOST:PORT, with any USER:PASSWORD@ percent-encoded";
        let Some(template) = &self.options.upstream_proxy else { return Ok(None) };
        let url = self.expand_secrets("--upstream-proxy", template)?;
        let bypass = self.options.upstream_bypass.clone();
        Parent::new(&url, bypass.unwrap_or_default()).map(Some).ok_or(ConfigError::Invalid(FORM))
    }

    fn policy_with(&self, sites: Sites) -> Result<Policy, ConfigError> {
        let options = &self.options;
        let default = Rules::default();
        let suffixes =
            options.suffix_list.as_deref().map(|path| parse_file(path, str::parse::<SuffixList>));
        let rules = Rules {
            profile: options.profile.unwrap_or(default.profile),
            third_party: options.third_party.unwrap_or(default.third_party),
            max_lifetime: options.max_cookie_lifetime.map_or(default.max_lifetime, |time| time.0),
            max_per_domain: count_or(options.max_cookies_per_domain, default.max_per_domain),
            max_per_jar: count_or(options.max_cookies_per_jar, default.max_per_jar),
            suffixes: suffixes.transpose()?.unwrap_or_default(),
            ..default
        };
        Ok(Policy {
            rules,
            client_cookies: options.client_cookies.unwrap_or_default(),
            pass_set_cookie: options.pass_set_cookie.unwrap_or_default(),
            idle: IdleLimits {
                session: options.session_idle.map(|time| time.0),
                jar: options.jar_idle.map(|time| time.0),
            },
            sites,
            host_map: HostMap::new(options.resolve.clone().unwrap_or_default()),
        })
    }
}

fn networks(given: &Option<Vec<Allow>>) -> Vec<IpNet> {
    given.iter().flatten().flat_map(|allow| allow.0.clone()).collect()
}

fn count_or(given: Option<NonZeroUsize>, default: usize) -> usize {
    given.map_or(default, Into::into)
}

fn seconds_or(given: Option<Period>, default: u64) -> Duration {
    given.map_or(Duration::from_secs(default), |time| time.0)
}
