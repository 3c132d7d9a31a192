//! The environment variables that send a program through a proxy, and have it trust the CA.

use std::ffi::OsString;
use std::io;
use std::net::SocketAddr;
use std::path::Path;

use rustls::pki_types::CertificateDer;
use tempfile::TempDir;
use tokio::process::Command;

use crate::system::files;
use crate::tls;

const PROXY: [&str; 4] = ["http_proxy", "https_proxy", "HTTP_PROXY", "HTTPS_PROXY"];
/// Cleared, so that loopback origins go through the proxy too.
const BYPASS: [&str; 2] = ["no_proxy", "NO_PROXY"];
const TRUST: [&str; 9] = [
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
];
const WGETRC: &str = "SYSTEM_WGETRC";

/// Each name with its value, or with `None` to be removed.
pub(crate) struct Variables(pub Vec<(&'static str, Option<OsString>)>);

impl Variables {
    /// With their files in a folder inside `state_dir`, which goes when it is dropped.
    pub(crate) fn in_scratch(
        state_dir: &Path,
        proxy: SocketAddr,
        login: Option<&str>,
        ca: &[CertificateDer],
    ) -> io::Result<(TempDir, Self)> {
        let scratch = tempfile::tempdir_in(state_dir)?;
        Self::write(scratch.path(), proxy, login, ca).map(|variables| (scratch, variables))
    }

    /// Writes the two files that they name into `folder`. `login` is as it stands in a URL.
    pub(crate) fn write(
        folder: &Path,
        proxy: SocketAddr,
        login: Option<&str>,
        ca: &[CertificateDer],
    ) -> io::Result<Self> {
        let bundle = folder.join("ca-bundle.pem");
        let wgetrc = folder.join("wgetrc");
        files::publish(&bundle, tls::bundle(ca).as_bytes())?;
        // wget on GnuTLS reads no variable for this. The user's own .wgetrc still applies.
        let system = std::env::var_os(WGETRC).filter(|path| *path != wgetrc);
        let mut settings =
            std::fs::read(system.unwrap_or("/etc/wgetrc".into())).unwrap_or_default();
        settings.extend(
            [b"\nca_certificate = ", bundle.as_os_str().as_encoded_bytes(), b"\n"].concat(),
        );
        files::replace_secret(&wgetrc, &settings)?;

        let login = login.map(|login| format!("{login}@"));
        let url = format!("http://{}{proxy}", login.unwrap_or_default());
        let mut variables = Vec::from(PROXY.map(|name| (name, Some(url.clone().into()))));
        variables.extend(BYPASS.map(|name| (name, None)));
        variables.push(("NODE_USE_ENV_PROXY", Some("1".into())));
        variables.extend(TRUST.map(|name| (name, Some(bundle.clone().into()))));
        variables.push((WGETRC, Some(wgetrc.into())));
        Ok(Self(variables))
    }

    pub(crate) fn apply<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        self.0.iter().fold(command, |command, (name, value)| match value {
            Some(value) => command.env(name, value),
            None => command.env_remove(name),
        })
    }
}
