//! The environment variables that send a program through a proxy, and have it trust the CA.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::io;
use std::net::SocketAddr;
use std::path::Path;

use rustls::pki_types::CertificateDer;
use tempfile::TempDir;
use tokio::process::Command;

use super::java;
use crate::system::files::{self, Readers};
use crate::tls;

pub(super) const BUNDLE_FILE: &str = "ca-bundle.pem";
pub(super) const JAVA_FILE: &str = "cacerts";

const PROXY: [&str; 5] = ["http_proxy", "https_proxy", "HTTP_PROXY", "HTTPS_PROXY", "grpc_proxy"];
/// Variables that name a proxy for every protocol. We never set them, and remove them under capture.
const ALL_PROXY: [&str; 2] = ["all_proxy", "ALL_PROXY"];
/// Variables that exempt hosts. We remove them, so that loopback origins go through the proxy too.
const BYPASS: [&str; 3] = ["no_proxy", "NO_PROXY", "no_grpc_proxy"];
/// Variables that make Node and Perl read the `PROXY` variables, which they otherwise ignore.
const SWITCHES: [&str; 2] = ["NODE_USE_ENV_PROXY", "PERL_LWP_ENV_PROXY"];
/// Variables that name a file of trusted roots.
const TRUST: [&str; 10] = [
    // OpenSSL, and so Python's own clients; and Go.
    "SSL_CERT_FILE",
    "CURL_CA_BUNDLE",
    "GIT_SSL_CAINFO",
    "NODE_EXTRA_CA_CERTS",
    "REQUESTS_CA_BUNDLE",
    "PIP_CERT",
    "AWS_CA_BUNDLE",
    "HTTPLIB2_CA_CERTS",
    "GRPC_DEFAULT_SSL_ROOTS_FILE_PATH",
    "PERL_LWP_SSL_CA_FILE",
];
const WGETRC: &str = "SYSTEM_WGETRC";
const PHP_FOLDERS: &str = "PHP_INI_SCAN_DIR";

/// Changes to a program's environment: each name with its new value, or with `None` to remove it.
pub(crate) struct Variables(pub Vec<(&'static str, Option<OsString>)>);

/// How a program reaches the proxy.
pub(crate) struct Route {
    pub proxy: SocketAddr,
    /// The proxy user name and password, as they stand in a URL before the `@`.
    pub login: Option<String>,
    /// True if Java is given the proxy too. No variable gives Java a login, so this is false where
    /// Java would end up with the wrong jar.
    pub serves_java: bool,
}

/// Returns the roots that the user's own variables name, such as a company's.
pub(crate) fn own_roots() -> Vec<CertificateDer<'static>> {
    let files: BTreeSet<_> = TRUST.iter().filter_map(std::env::var_os).collect();
    files.iter().flat_map(|file| tls::certificates_in(file.as_ref())).collect()
}

impl Variables {
    /// Calls `write` with a new folder inside `state_dir`. Dropping the `TempDir` removes the folder.
    pub(crate) fn in_scratch(
        state_dir: &Path,
        route: Option<Route>,
        ca: &[CertificateDer<'static>],
    ) -> io::Result<(TempDir, Self)> {
        let scratch = tempfile::tempdir_in(state_dir)?;
        let variables = Self::write(scratch.path(), route, ca)?;
        Ok((scratch, variables))
    }

    /// Returns the variables for a program, and writes the files that they name into `folder`.
    ///
    /// A program with no `route` is captured, and must use no proxy.
    pub(crate) fn write(
        folder: &Path,
        route: Option<Route>,
        ca: &[CertificateDer<'static>],
    ) -> io::Result<Self> {
        let bundle = folder.join(BUNDLE_FILE);
        let roots = tls::bundle(&[ca, &own_roots()].concat());
        files::replace_scratch(&bundle, tls::to_pem(&roots).as_bytes(), Readers::Anyone)?;
        let java_store = folder.join(JAVA_FILE);
        let java_roots: Vec<_> =
            java::roots().into_iter().filter(|root| !roots.contains(root)).collect();
        files::replace_scratch(
            &java_store,
            &java::store_of(&[roots, java_roots].concat()),
            Readers::Anyone,
        )?;

        let mut variables = Self(Vec::new());
        variables.set(&TRUST, &bundle);
        variables.set(&[WGETRC], write_wgetrc(folder, &bundle)?);
        variables.set(&[PHP_FOLDERS], write_php_ini(folder, &bundle)?);
        variables.remove(&BYPASS);
        match route {
            Some(Route { proxy, login, serves_java }) => {
                let url = match login {
                    Some(login) => format!("http://{login}@{proxy}"),
                    None => format!("http://{proxy}"),
                };
                variables.set(&PROXY, url);
                variables.set(&SWITCHES, "1");
                let java_proxy = serves_java.then_some(proxy);
                variables.set(&[java::OPTIONS], java::options(java_proxy, &java_store));
            }
            None => {
                variables.remove(&PROXY);
                variables.remove(&ALL_PROXY);
                // Java prints this variable at each start. So we set it only to override the user's,
                // which may name a store or a proxy.
                if std::env::var_os(java::OPTIONS).is_some() {
                    variables.set(&[java::OPTIONS], java::options(None, &java_store));
                } else {
                    variables.remove(&[java::OPTIONS]);
                }
            }
        }
        Ok(variables)
    }

    /// Makes these changes to the environment of `command`.
    pub(crate) fn apply<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        for (name, value) in &self.0 {
            match value {
                Some(value) => command.env(name, value),
                None => command.env_remove(name),
            };
        }
        command
    }

    fn set(&mut self, names: &[&'static str], value: impl AsRef<OsStr>) {
        for name in names {
            self.0.push((name, Some(value.as_ref().to_owned())));
        }
    }

    fn remove(&mut self, names: &[&'static str]) {
        for name in names {
            self.0.push((name, None));
        }
    }
}

/// Writes a copy of the system's wgetrc that also names `bundle`, and returns its path.
///
/// wget on GnuTLS reads no variable for its roots. The user's own .wgetrc still applies.
fn write_wgetrc(folder: &Path, bundle: &Path) -> io::Result<OsString> {
    let wgetrc = folder.join("wgetrc");
    // The variable may name our own file already, from an earlier run in this shell.
    let system = std::env::var_os(WGETRC).filter(|path| *path != wgetrc);
    let mut settings = std::fs::read(system.unwrap_or("/etc/wgetrc".into())).unwrap_or_default();
    settings.extend(b"\nca_certificate = ");
    settings.extend(bundle.as_os_str().as_encoded_bytes());
    settings.push(b'\n');
    files::replace_scratch(&wgetrc, &settings, Readers::Owner)?;
    Ok(wgetrc.into())
}

/// Writes a php.ini that names `bundle`, and returns PHP's list of folders with `folder` added.
fn write_php_ini(folder: &Path, bundle: &Path) -> io::Result<OsString> {
    let quoted =
        bundle.to_string_lossy().replace('\\', r"\\").replace('"', "\\\"").replace('$', r"\$");
    let settings = format!("curl.cainfo = \"{quoted}\"\nopenssl.cafile = \"{quoted}\"\n");
    files::replace_scratch(&folder.join("php.ini"), settings.as_bytes(), Readers::Anyone)?;
    // If the variable is not set, the list starts with an empty name, which means PHP's usual folder.
    let users_list = std::env::var_os(PHP_FOLDERS).unwrap_or_default();
    let mut folders: Vec<_> =
        std::env::split_paths(&users_list).filter(|listed| listed != folder).collect();
    folders.push(folder.into());
    // A folder with a colon in its name cannot be listed.
    Ok(std::env::join_paths(folders).unwrap_or(users_list))
}
