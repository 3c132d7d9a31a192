//! The settings from every source, and the smaller ones that are read from them.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use super::error::{ConfigError, problem_in, read};
use super::file;
use super::options::Options;
use super::values::{LogFormat, LogLevel, StoreKind};
use crate::admin::Token;
use crate::store::{JarName, Place, RedisUrl, Sealer};
use crate::system::{files, secrets};
use crate::tls::{self, CaSettings, CaShape, OwnCa};

const DEFAULT_ADMIN: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 3129);

pub(crate) struct Config {
    /// From every source, merged.
    pub(super) options: Options,
    /// From flags and variables alone.
    given: Options,
}

impl Config {
    /// `given` holds the flags and variables. This adds the file that they name.
    pub(crate) fn load(given: Options) -> Result<Self, ConfigError> {
        Ok(Self { options: given.clone().or(file::load(given.config.as_deref())?), given })
    }

    #[cfg(test)]
    pub(crate) fn load_text(toml: &str) -> Self {
        Self { options: toml::from_str(toml).unwrap(), given: Options::default() }
    }

    /// The flags and variables, to load again.
    pub(crate) fn given(&self) -> Options {
        self.given.clone()
    }

    pub(crate) fn logging(&self) -> (LogFormat, Option<LogLevel>) {
        (self.options.log_format(), self.options.log_level)
    }

    pub(crate) fn state_dir(&self) -> Result<PathBuf, ConfigError> {
        let dir = self
            .options
            .state_dir
            .clone()
            .or_else(|| Some(dirs::data_local_dir()?.join("jarkeeper")));
        let dir =
            dir.ok_or(ConfigError::Invalid("this account has no data folder. Give --state-dir"))?;
        std::path::absolute(&dir).map_err(|error| problem_in(dir.display(), error))
    }

    /// `None` leaves the choice to a running server, or to the default.
    pub(crate) fn store_kind(&self) -> Option<StoreKind> {
        self.options.store.clone()
    }

    pub(crate) fn cache_size(&self) -> usize {
        self.options.cache_size.map_or(crate::store::DEFAULT_CACHE_SIZE, |size| size.0)
    }

    pub(crate) fn store(&self) -> Result<(Place, Sealer), ConfigError> {
        let options = &self.options;
        let place = match self.store_kind().unwrap_or_default() {
            StoreKind::Memory => Place::Memory,
            StoreKind::Sqlite => Place::Sqlite(self.state_dir()?),
            StoreKind::Url(template) => {
                let url = RedisUrl::parse(&self.secret("--store", &template)?);
                let mut url = url.map_err(|problem| problem_in("--store", problem))?;
                if let Some(path) = &url.ca_file {
                    let pem = tls::read_certificates(&files::beside(&options.folder, path));
                    url.ca = Some(pem.map_err(|problem| problem_in("--store", problem))?.into());
                }
                if let Some(certificate) = &url.cert_file {
                    let paths = [certificate, url.key_file.as_ref().unwrap_or(certificate)];
                    let [certificate, key] = paths.map(|path| files::beside(&options.folder, path));
                    let pem = tls::read_identity_as_pem([&certificate, &key]);
                    url.identity =
                        Some(pem.map_err(|problem| problem_in("--store", problem))?.into());
                }
                Place::Redis(Box::new(url))
            }
        };
        let sealer = |key: &str| {
            Sealer::new(key).ok_or("an encryption key is 32 or more random characters. Make one with `openssl rand -hex 32`")
        };
        let sealer = match (&options.encryption_key_file, &options.encryption_key) {
            (None, None) => Sealer::default(),
            (Some(path), None) => read(path, sealer)?,
            (None, Some(key)) => {
                sealer(&self.secret("--encryption-key", key)?).map_err(ConfigError::Invalid)?
            }
            _ => {
                return Err(ConfigError::Invalid(
                    "give --encryption-key or --encryption-key-file, not both",
                ));
            }
        };
        Ok((place, sealer))
    }

    pub(crate) fn jar(&self) -> Option<JarName> {
        self.options.jar.clone()
    }

    pub(crate) fn import(&self) -> Option<&Path> {
        self.options.import.as_deref()
    }

    pub(crate) fn admin(&self) -> Option<SocketAddr> {
        self.options.admin.map_or(Some(DEFAULT_ADMIN), |admin| admin.0)
    }

    pub(crate) fn metrics(&self) -> Option<SocketAddr> {
        self.options.metrics
    }

    /// The text of the settings file, or nothing if there is none.
    pub(crate) fn text(&self) -> &str {
        &self.options.source
    }

    pub(crate) fn admin_token(&self) -> Result<Option<Token>, ConfigError> {
        let token = |template: &String| {
            Token::new(&self.secret("--admin-token", template)?)
                .map_err(|rule| problem_in("--admin-token", rule))
        };
        self.options.admin_token.as_ref().map(token).transpose()
    }

    pub(crate) fn has_policy(&self) -> bool {
        self.options.has_policy()
    }

    pub(crate) fn ca(&self) -> Result<CaSettings, ConfigError> {
        const HALF: &str =
            "--ca-cert and --ca-key go together; one file that holds both may be given twice";
        let options = &self.options;
        let own = match (options.ca_cert.clone(), options.ca_key.clone()) {
            (Some(certificate), Some(key)) => Some(OwnCa { certificate, key }),
            (None, None) => None,
            _ => return Err(ConfigError::Invalid(HALF)),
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

    /// The jar that a flag or a variable names, and not the settings file.
    pub(crate) fn given_jar(&self) -> Option<JarName> {
        self.given().jar
    }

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

    pub(super) fn secret(&self, flag: &str, template: &str) -> Result<String, ConfigError> {
        secrets::expand(template.trim(), &self.options.folder)
            .map_err(|problem| problem_in(flag, problem))
    }
}
