//! The CA's files in the state directory.

use std::path::{Path, PathBuf};

use rustls::pki_types::CertificateDer;

use super::authority::{Authority, CaShape};
use super::error::TlsError;
use super::pem_file::PemFile;
use crate::system::files;

/// The file that clients trust. It has the certificate of whichever CA is in use.
pub(crate) const CERTIFICATE_FILE: &str = "ca.pem";
/// The file of the CA that we made. Key and certificate share it, so that they appear in one step.
const KEY_FILE: &str = "ca-key.pem";
const FORMAT_LINE: &str = "jarkeeper CA, format ";
const FORMAT: &str = "1";

/// Which CA to use, and what it must be like.
#[derive(Default)]
pub(crate) struct CaSettings {
    pub own: Option<OwnCa>,
    pub shape: CaShape,
}

/// A CA that the user brings.
#[derive(Clone, Debug)]
pub(crate) struct OwnCa {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

impl OwnCa {
    fn load(&self, shape: &CaShape) -> Result<Authority, TlsError> {
        Authority::load(&PemFile::read(&self.certificate)?, &PemFile::read(&self.key)?, shape)
    }
}

/// Loads the user's CA, or else the state directory's, which it makes on first use. Then it
/// publishes that CA's certificate in the state directory.
pub(crate) fn open_authority(
    state_dir: &Path,
    settings: &CaSettings,
) -> Result<Authority, TlsError> {
    let authority = load(state_dir, settings)?;
    let published = state_dir.join(CERTIFICATE_FILE);
    publish(&authority, &published).map_err(|error| file_error(&published, error))?;
    Ok(authority)
}

/// Loads the CA as [`open_authority`] does, but leaves a certificate that is already published
/// alone: a server may be using another CA.
pub(crate) fn borrow_authority(
    state_dir: &Path,
    settings: &CaSettings,
) -> Result<Authority, TlsError> {
    if state_dir.join(CERTIFICATE_FILE).exists() {
        load(state_dir, settings)
    } else {
        open_authority(state_dir, settings)
    }
}

/// Returns what a client must trust: the user's CA, or else the one that was last published, whose
/// key it does not need.
pub(crate) fn published_certificates(
    state_dir: &Path,
    settings: &CaSettings,
) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let published = state_dir.join(CERTIFICATE_FILE);
    if settings.own.is_none() && published.exists() {
        return PemFile::read(published)?.certificates();
    }
    Ok(borrow_authority(state_dir, settings)?.certificates().into())
}

/// Checks that the CA that would be used fits the settings. It never makes a CA.
pub(crate) fn check_authority(state_dir: &Path, settings: &CaSettings) -> Result<(), TlsError> {
    if settings.own.is_some() || state_dir.join(KEY_FILE).exists() {
        load(state_dir, settings)?;
    }
    Ok(())
}

fn load(state_dir: &Path, settings: &CaSettings) -> Result<Authority, TlsError> {
    match &settings.own {
        Some(own) => own.load(&settings.shape),
        None => load_or_create_ours(state_dir, &settings.shape),
    }
}

/// Loads the state directory's own CA, and makes it first if the directory has never had one.
fn load_or_create_ours(state_dir: &Path, shape: &CaShape) -> Result<Authority, TlsError> {
    let key_path = state_dir.join(KEY_FILE);
    let published = state_dir.join(CERTIFICATE_FILE);
    // We look for the certificate first, since a process that races with us writes the key first.
    let is_published = published.exists();
    if !key_path.exists() {
        if is_published {
            let problem = format!(
                "its key, {KEY_FILE}, is missing. Restore the key, or give --ca-cert and \
                 --ca-key, or delete {CERTIFICATE_FILE} to have a new CA made"
            );
            return Err(file_error(&published, problem));
        }
        let text = format!("{FORMAT_LINE}{FORMAT}\n{}", Authority::generate(shape)?);
        files::create_secret(&key_path, text.as_bytes())
            .map_err(|error| file_error(&key_path, error))?;
    }

    let key_file = PemFile::read(key_path)?;
    let first_line = key_file.text.lines().next().unwrap_or_default();
    if first_line.strip_prefix(FORMAT_LINE).is_some_and(|format| format != FORMAT) {
        return Err(key_file.error("it comes from a newer jarkeeper"));
    }
    if key_file.has_certificate() {
        Authority::load(&key_file, &key_file, shape)
    } else {
        Authority::load(&PemFile::read(published)?, &key_file, shape)
    }
}

/// Writes the CA's certificate to `path`. Another CA's certificate that is there is kept as
/// `.pem.old`.
fn publish(authority: &Authority, path: &Path) -> std::io::Result<()> {
    match PemFile::read(path).and_then(|file| file.certificates()) {
        Ok(current) if current == authority.certificates() => return Ok(()),
        Ok(_) => {
            let previous = path.with_extension("pem.old");
            std::fs::copy(path, &previous)?;
            tracing::warn!("the CA has changed; the last one's certificate is now {previous:?}");
        }
        Err(_) => {}
    }
    files::publish(path, authority.pem().as_bytes())
}

fn file_error(path: &Path, problem: impl ToString) -> TlsError {
    TlsError::File { path: path.into(), problem: problem.to_string() }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    fn open(dir: &tempfile::TempDir) -> Result<String, String> {
        open_authority(dir.path(), &CaSettings::default())
            .map(|ca| ca.pem())
            .map_err(|error| error.to_string())
    }

    #[test]
    fn racing_starts_agree_on_one_ca() {
        let dir = tempfile::tempdir().unwrap();
        let found = std::thread::scope(|scope| {
            let threads = [(); 8].map(|()| scope.spawn(|| open(&dir).unwrap()));
            threads.map(|thread| thread.join().unwrap())
        });
        let published = fs::read_to_string(dir.path().join(CERTIFICATE_FILE)).unwrap();
        assert!(found.iter().all(|pem| *pem == published));
        assert!(!published.contains("KEY"));
    }

    #[test]
    fn a_ca_is_never_replaced_silently() {
        let dir = tempfile::tempdir().unwrap();
        let first = open(&dir);
        let key = dir.path().join(KEY_FILE);
        fs::remove_file(dir.path().join(CERTIFICATE_FILE)).unwrap();
        assert_eq!(open(&dir), first);

        let text = fs::read_to_string(&key).unwrap();
        fs::write(&key, text.replace("format 1", "format 2")).unwrap();
        assert!(open(&dir).unwrap_err().contains("newer"));
        fs::write(&key, &text[..100]).unwrap();
        assert!(open(&dir).unwrap_err().contains("no readable private key"));
        fs::remove_file(&key).unwrap();
        assert!(open(&dir).unwrap_err().contains("is missing"));
    }
}
