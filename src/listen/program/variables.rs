//! The environment variables that send a program through a proxy, and have it trust the CA.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::io;
use std::net::SocketAddr;
use std::path::Path;

use rustls::pki_types::CertificateDer;
use tempfile::TempDir;
use tokio::process::Command;

use super::java;
use crate::system::files;
use crate::tls;

pub(super) const BUNDLE_FILE: &str = "ca-bundle.pem";
pub(super) const JAVA_FILE: &str = "cacerts";

const PROXY: [&str; 5] = ["http_proxy", "https_proxy", "HTTP_PROXY", "HTTPS_PROXY", "grpc_proxy"];
/// Cleared, so that loopback origins go through the proxy too.
const BYPASS: [&str; 3] = ["no_proxy", "NO_PROXY", "no_grpc_proxy"];
/// For clients that read the others only when asked to.
const SWITCHES: [&str; 2] = ["NODE_USE_ENV_PROXY", "PERL_LWP_ENV_PROXY"];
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

/// Each name with its value, or with `None` to be removed.
pub(crate) struct Variables(pub Vec<(&'static str, Option<OsString>)>);

/// How a program reaches the proxy.
pub(crate) struct Route {
    pub proxy: SocketAddr,
    /// As it stands in a URL.
    pub login: Option<String>,
    /// No variable gives Java a login, so false where that would leave it with the wrong jar.
    pub serves_java: bool,
}

/// The roots that the user's own variables name, such as a company's.
pub(crate) fn own_roots() -> Vec<CertificateDer<'static>> {
    let files: BTreeSet<_> = TRUST.iter().filter_map(std::env::var_os).collect();
    files.iter().flat_map(|file| tls::certificates_in(file.as_ref())).collect()
}

impl Variables {
    /// With their files in a folder inside `state_dir`, which goes when it is dropped.
    pub(crate) fn in_scratch(
        state_dir: &Path,
        route: Option<Route>,
        ca: &[CertificateDer<'static>],
    ) -> io::Result<(TempDir, Self)> {
        let scratch = tempfile::tempdir_in(state_dir)?;
        Self::write(scratch.path(), route, ca).map(|variables| (scratch, variables))
    }

    /// Writes the files that they name into `folder`. A program with no `route` is captured, and
    /// must use no proxy.
    pub(crate) fn write(
        folder: &Path,
        route: Option<Route>,
        ca: &[CertificateDer<'static>],
    ) -> io::Result<Self> {
        let bundle = folder.join(BUNDLE_FILE);
        let roots = tls::bundle(&[ca, &own_roots()].concat());
        files::replace_scratch(&bundle, tls::to_pem(&roots).as_bytes(), true)?;
        let java_store = folder.join(JAVA_FILE);
        let java_roots: Vec<_> =
            java::roots().into_iter().filter(|root| !roots.contains(root)).collect();
        files::replace_scratch(&java_store, &java::store_of(&[roots, java_roots].concat()), true)?;

        let mut variables = Vec::from(TRUST.map(|name| (name, Some(bundle.clone().into()))));
        variables.push((WGETRC, Some(for_wget(folder, &bundle)?)));
        variables.push((PHP_FOLDERS, Some(for_php(folder, &bundle)?)));
        variables.extend(BYPASS.map(|name| (name, None)));
        match route {
            Some(Route { proxy, login, serves_java }) => {
                let login = login.map(|login| format!("{login}@"));
                let url = format!("http://{}{proxy}", login.unwrap_or_default());
                variables.extend(PROXY.map(|name| (name, Some(url.clone().into()))));
                variables.extend(SWITCHES.map(|name| (name, Some("1".into()))));
                variables.push((
                    java::OPTIONS,
                    Some(java::options(serves_java.then_some(proxy), &java_store).into()),
                ));
            }
            None => {
                variables.extend(
                    PROXY.into_iter().chain(["all_proxy", "ALL_PROXY"]).map(|name| (name, None)),
                );
                // Java prints this variable, so it is set only where it may name a store or a proxy.
                let options = std::env::var_os(java::OPTIONS)
                    .map(|_| java::options(None, &java_store).into());
                variables.push((java::OPTIONS, options));
            }
        }
        Ok(Self(variables))
    }

    pub(crate) fn apply<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        self.0.iter().fold(command, |command, (name, value)| match value {
            Some(value) => command.env(name, value),
            None => command.env_remove(name),
        })
    }
}

/// wget on GnuTLS reads no variable for its roots. The user's own .wgetrc still applies.
fn for_wget(folder: &Path, bundle: &Path) -> io::Result<OsString> {
    let wgetrc = folder.join("wgetrc");
    let system = std::env::var_os(WGETRC).filter(|path| *path != wgetrc);
    let mut settings = std::fs::read(system.unwrap_or("/etc/wgetrc".into())).unwrap_or_default();
    settings
        .extend([b"\nca_certificate = ", bundle.as_os_str().as_encoded_bytes(), b"\n"].concat());
    files::replace_scratch(&wgetrc, &settings, false)?;
    Ok(wgetrc.into())
}

/// One more folder of PHP's settings. An empty name in the list stands for its usual one.
fn for_php(folder: &Path, bundle: &Path) -> io::Result<OsString> {
    let quoted =
        bundle.to_string_lossy().replace('\\', r"\\").replace('"', "\\\"").replace('$', r"\$");
    let settings = format!("curl.cainfo = \"{quoted}\"\nopenssl.cafile = \"{quoted}\"\n");
    files::replace_scratch(&folder.join("php.ini"), settings.as_bytes(), true)?;
    let given = std::env::var_os(PHP_FOLDERS).unwrap_or_default();
    let folders =
        std::env::split_paths(&given).filter(|known| known != folder).chain([folder.into()]);
    // A folder with a colon in its name cannot be listed.
    Ok(std::env::join_paths(folders).unwrap_or(given.clone()))
}
