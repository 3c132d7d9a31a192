//! The settings from every source, and the smaller ones that are read from them.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use super::error::{ConfigError, parse_file, problem_in};
use super::file;
use super::options::Options;
use super::values::{LogFormat, LogLevel, StoreKind};
use crate::admin::Token;
use crate::store::{JarName, RedisUrl, Sealer, StoreLocation};
use crate::system::{files, secrets};
use crate::tls::{self, CaSettings, CaShape, OwnCa};

const DEFAULT_ADMIN: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 3129);

pub(crate) struct Config {
    /// The settings from every source, merged.
    pub(super) options: Options,
    /// The settings from flags and variables alone.
    given: Options,
}

impl Config {
    /// Adds the settings file to `given`, which holds the flags and variables.
    pub(crate) fn load(given: Options) -> Result<Self, ConfigError> {
        let from_file = file::load(given.config.as_deref())?;
        Ok(Self { options: given.clone().or(from_file), given })
    }

    #[cfg(test)]
    pub(crate) fn load_text(toml: &str) -> Self {
        Self { options: toml::from_str(toml).unwrap(), given: Options::default() }
    }

    /// Returns the flags and variables, from which the settings can be loaded again.
    pub(crate) fn given(&self) -> Options {
        self.given.clone()
    }

    pub(crate) fn log_format(&self) -> LogFormat {
        self.options.log_format()
    }

    /// Returns the log level, or `None` to leave it to the command.
    pub(crate) fn log_level(&self) -> Option<LogLevel> {
        self.options.log_level
    }

    /// Returns the state directory as an absolute path. The directory may not exist yet.
    pub(crate) fn state_dir(&self) -> Result<PathBuf, ConfigError> {
        let dir = match &self.options.state_dir {
            Some(dir) => dir.clone(),
            None => dirs::data_local_dir()
                .ok_or(ConfigError::Invalid("this account has no data folder. Give --state-dir"))?
                .join("jarkeeper"),
        };
        std::path::absolute(&dir).map_err(|error| problem_in(dir.display(), error))
    }

    /// Returns the value of `--store`. `None` leaves the choice to a running server, or to the default.
    pub(crate) fn store_kind(&self) -> Option<StoreKind> {
        self.options.store.clone()
    }

    pub(crate) fn cache_size(&self) -> usize {
        self.options.cache_size.map_or(crate::store::DEFAULT_CACHE_SIZE, |size| size.0)
    }

    /// Returns where the jars are stored, and what encrypts their values. This opens no store.
    pub(crate) fn store(&self) -> Result<(StoreLocation, Sealer), ConfigError> {
        let place = match self.store_kind().unwrap_or_default() {
            StoreKind::Memory => StoreLocation::Memory,
            StoreKind::Sqlite => StoreLocation::Sqlite(self.state_dir()?),
            StoreKind::Url(template) => StoreLocation::Redis(Box::new(self.redis_url(&template)?)),
        };
        Ok((place, self.sealer()?))
    }

    /// Parses the URL of `--store`, and reads the certificates and the key that it names.
    fn redis_url(&self, template: &str) -> Result<RedisUrl, ConfigError> {
        const FLAG: &str = "--store";
        let folder = &self.options.folder;
        let text = self.expand_secrets(FLAG, template)?;
        let mut url = RedisUrl::parse(&text).map_err(|problem| problem_in(FLAG, problem))?;
        if let Some(path) = &url.ca_file {
            let pem = tls::read_certificates(&files::resolve_from(folder, path));
            url.ca = Some(pem.map_err(|problem| problem_in(FLAG, problem))?.into());
        }
        if let Some(certificate) = &url.cert_file {
            let key = files::resolve_from(folder, url.key_file.as_ref().unwrap_or(certificate));
            let certificate = files::resolve_from(folder, certificate);
            let pem = tls::read_identity_as_pem([&certificate, &key]);
            url.identity = Some(pem.map_err(|problem| problem_in(FLAG, problem))?.into());
        }
        Ok(url)
    }

    fn sealer(&self) -> Result<Sealer, ConfigError> {
        const WEAK_KEY: &str = "an encryption key is 32 or more random characters. Make one with `openssl rand -hex 32`";
        match (&self.options.encryption_key_file, &self.options.encryption_key) {
            (None, None) => Ok(Sealer::default()),
            (Some(path), None) => parse_file(path, |key| Sealer::new(key).ok_or(WEAK_KEY)),
            (None, Some(template)) => {
                let key = self.expand_secrets("--encryption-key", template)?;
                Sealer::new(&key).ok_or(ConfigError::Invalid(WEAK_KEY))
            }
            (Some(_), Some(_)) => Err(ConfigError::Invalid(
                "give --encryption-key or --encryption-key-file, not both",
            )),
        }
    }

    pub(crate) fn jar(&self) -> Option<JarName> {
        self.options.jar.clone()
    }

    pub(crate) fn import(&self) -> Option<&Path> {
        self.options.import.as_deref()
    }

    /// Returns the address of the API and the web page, or `None` under `--admin off`.
    pub(crate) fn admin(&self) -> Option<SocketAddr> {
        self.options.admin.map_or(Some(DEFAULT_ADMIN), |admin| admin.0)
    }

    pub(crate) fn metrics(&self) -> Option<SocketAddr> {
        self.options.metrics
    }

    /// Returns the text of the settings file, which is empty if there is no file.
    pub(crate) fn text(&self) -> &str {
        &self.options.source
    }

    /// Returns the token that `--admin-token` gives. This never reads the one in the state directory.
    pub(crate) fn admin_token(&self) -> Result<Option<Token>, ConfigError> {
        let Some(template) = &self.options.admin_token else { return Ok(None) };
        let text = self.expand_secrets("--admin-token", template)?;
        let token = Token::new(&text).map_err(|problem| problem_in("--admin-token", problem))?;
        Ok(Some(token))
    }

    /// True if any setting is given that affects how cookies are stored or sent.
    pub(crate) fn has_policy(&self) -> bool {
        self.options.has_policy()
    }

    pub(crate) fn ca(&self) -> Result<CaSettings, ConfigError> {
        const NEEDS_BOTH: &str =
            "--ca-cert and --ca-key go together; one file that holds both may be given twice";
        let options = &self.options;
        let own = match (options.ca_cert.clone(), options.ca_key.clone()) {
            (Some(certificate), Some(key)) => Some(OwnCa { certificate, key }),
            (None, None) => None,
            _ => return Err(ConfigError::Invalid(NEEDS_BOTH)),
        };
        let shape = CaShape {
            key: options.ca_type,
            domains: options.ca_domain.clone().unwrap_or_default(),
            from_1970: options.valid_from_1970.unwrap_or_default(),
        };
        Ok(CaSettings { own, shape })
    }

    pub(crate) fn browser_path(&self) -> Option<&Path> {
        self.options.browser_path.as_deref()
    }

    /// Returns the jar that a flag or a variable names. A jar in the settings file does not count.
    pub(crate) fn given_jar(&self) -> Option<JarName> {
        self.given.jar.clone()
    }

    /// True if a setting names the state directory.
    pub(crate) fn has_own_state_dir(&self) -> bool {
        self.options.state_dir.is_some()
    }

    pub(crate) fn ready_file(&self) -> Option<&Path> {
        self.options.ready_file.as_deref()
    }

    pub(crate) fn publish_ca(&self) -> Option<&Path> {
        self.options.publish_ca.as_deref()
    }

    pub(crate) fn publish_bundle(&self) -> Option<&Path> {
        self.options.publish_bundle.as_deref()
    }

    /// Replaces each `${secret}` in `template`, which is the value of `flag`.
    pub(super) fn expand_secrets(&self, flag: &str, template: &str) -> Result<String, ConfigError> {
        secrets::expand(template.trim(), &self.options.folder)
            .map_err(|problem| problem_in(flag, problem))
    }
}
