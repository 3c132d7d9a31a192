//! Java's trust store, and the options that give it a proxy.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use rustls::pki_types::CertificateDer;

pub(super) const OPTIONS: &str = "JAVA_TOOL_OPTIONS";
const TRUST_STORE: &str = "-Djavax.net.ssl.trustStore";
/// The password of a trust store. It is Java's own default, and guards no secret.
const PASSWORD: &str = "changeit";
const MAX_STORE_BYTES: u64 = 16 << 20;
/// How the user's options start if ours replace them.
const REPLACED_OPTIONS: [&str; 4] =
    [TRUST_STORE, "-Dhttp.proxy", "-Dhttps.proxy", "-Dhttp.nonProxyHosts"];

/// Returns the `cacerts` files of the Javas on this machine.
pub(super) fn system_stores() -> BTreeSet<PathBuf> {
    let mut stores = BTreeSet::new();
    for home in java_homes() {
        for store in ["lib/security/cacerts", "jre/lib/security/cacerts"] {
            if let Ok(store) = home.join(store).canonicalize() {
                stores.insert(store);
            }
        }
    }
    stores
}

/// Returns the folders where a Java may be installed.
fn java_homes() -> Vec<PathBuf> {
    let mut homes = Vec::new();
    for folder in std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()) {
        // Behind any links, the program is HOME/bin/java.
        if let Ok(program) = folder.join("java").canonicalize()
            && let Some(home) = program.parent().and_then(Path::parent)
        {
            homes.push(home.into());
        }
    }
    for folder in ["/usr/lib/jvm", "/usr/lib64/jvm"] {
        let Ok(entries) = std::fs::read_dir(folder) else { continue };
        homes.extend(entries.flatten().map(|entry| entry.path()));
    }
    if let Some(home) = std::env::var_os("JAVA_HOME") {
        homes.push(home.into());
    }
    homes
}

/// Returns the certificates that Java trusts now, by its own stores and any that its options name.
pub(super) fn roots() -> Vec<CertificateDer<'static>> {
    let mut stores = Vec::from_iter(system_stores());
    let prefix = format!("{TRUST_STORE}=");
    for option in users_options() {
        if let Some(path) = option.replace(['"', '\''], "").strip_prefix(&prefix) {
            stores.push(path.into());
        }
    }
    let mut roots = Vec::new();
    for path in stores {
        if let Ok(file) = std::fs::File::open(path)
            && let Ok(store) = crate::system::text::read_limited(file, MAX_STORE_BYTES)
        {
            roots.extend(certificates_in(&store));
        }
    }
    roots
}

/// Finds the certificates in a trust store, without parsing the store itself.
///
/// JKS, and the PKCS #12 of a `cacerts`, both hold their certificates as plain DER.
fn certificates_in(store: &[u8]) -> Vec<CertificateDer<'static>> {
    // In DER, this starts a SEQUENCE whose length takes the next two bytes.
    const SEQUENCE: [u8; 2] = [0x30, 0x82];
    memchr::memmem::find_iter(store, &SEQUENCE)
        .filter_map(|start| leading_certificate(&store[start..]))
        .collect()
}

/// Returns the certificate that `bytes` start with, if they do. It is one SEQUENCE that opens another.
fn leading_certificate(bytes: &[u8]) -> Option<CertificateDer<'static>> {
    let [0x30, 0x82, high, low, 0x30, 0x82, ..] = *bytes else { return None };
    let content_length = usize::from(u16::from_be_bytes([high, low]));
    let der = bytes.get(..4 + content_length)?;
    x509_parser::parse_x509_certificate(der).ok()?;
    Some(der.to_vec().into())
}

/// Encodes `roots` as a trust store in the JKS format, which every Java reads.
pub(super) fn store_of(roots: &[CertificateDer]) -> Vec<u8> {
    const MAGIC_AND_VERSION: [u8; 8] = [0xFE, 0xED, 0xFE, 0xED, 0, 0, 0, 2];
    const TRUSTED_CERTIFICATE: [u8; 4] = [0, 0, 0, 2];
    const NO_DATE: [u8; 8] = [0; 8];
    let mut store = MAGIC_AND_VERSION.to_vec();
    store.extend((roots.len() as u32).to_be_bytes());
    for (number, root) in roots.iter().enumerate() {
        store.extend(TRUSTED_CERTIFICATE);
        put_text(&mut store, &format!("root{number}"));
        store.extend(NO_DATE);
        put_text(&mut store, "X.509");
        store.extend((root.len() as u32).to_be_bytes());
        store.extend_from_slice(root);
    }
    // The format ends with a checksum of the password, these very words, and the content.
    let password: Vec<_> = PASSWORD.encode_utf16().flat_map(u16::to_be_bytes).collect();
    let checksum =
        digest(&SHA1_FOR_LEGACY_USE_ONLY, &[&password[..], b"Mighty Aphrodite", &store].concat());
    store.extend_from_slice(checksum.as_ref());
    store
}

fn put_text(store: &mut Vec<u8>, text: &str) {
    store.extend((text.len() as u16).to_be_bytes());
    store.extend(text.as_bytes());
}

/// Returns the value for `OPTIONS`: the user's options, with ours for the trust store and the proxy.
pub(super) fn options(proxy: Option<SocketAddr>, store: &Path) -> String {
    let mut options = users_options();
    options.retain(|option| !REPLACED_OPTIONS.iter().any(|start| option.starts_with(start)));

    let store = store.to_string_lossy();
    let quote = if store.contains('"') { '\'' } else { '"' };
    options.push(format!("{TRUST_STORE}={quote}{store}{quote}"));
    options.push(format!("{TRUST_STORE}Type=JKS"));
    options.push(format!("{TRUST_STORE}Password={PASSWORD}"));
    if let Some(proxy) = proxy {
        for scheme in ["http", "https"] {
            options.push(format!("-D{scheme}.proxyHost={}", proxy.ip()));
            options.push(format!("-D{scheme}.proxyPort={}", proxy.port()));
        }
        // By default, Java goes round a proxy for localhost.
        options.push("-Dhttp.nonProxyHosts=".into());
    }
    options.join(" ")
}

/// Splits the user's `OPTIONS` at whitespace outside quotes. Each option keeps its quotes.
fn users_options() -> Vec<String> {
    let mut options = Vec::new();
    let mut option = String::new();
    let mut open_quote = None;
    for character in std::env::var(OPTIONS).unwrap_or_default().chars() {
        match open_quote {
            None if character == '"' || character == '\'' => open_quote = Some(character),
            Some(quote) if quote == character => open_quote = None,
            _ => {}
        }
        if open_quote.is_none() && character.is_whitespace() {
            options.push(std::mem::take(&mut option));
        } else {
            option.push(character);
        }
    }
    options.push(option);
    options.retain(|option| !option.is_empty());
    options
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_certificates_of_a_store_are_found_again() {
        let roots = &webpki_root_certs::TLS_SERVER_ROOT_CERTS[..20];
        assert_eq!(certificates_in(&store_of(roots)), roots);
    }
}
