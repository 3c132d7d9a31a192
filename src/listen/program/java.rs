//! Java's trust store, and the options that give it a proxy.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use rustls::pki_types::CertificateDer;

pub(super) const OPTIONS: &str = "JAVA_TOOL_OPTIONS";
const TRUST_STORE: &str = "-Djavax.net.ssl.trustStore";
/// Java's own default. It guards no secret.
const PASSWORD: &str = "changeit";
const MAX_STORE: u64 = 16 << 20;

/// The `cacerts` files of the Javas on this machine.
pub(super) fn system_stores() -> BTreeSet<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let on_path = std::env::split_paths(&path).filter_map(|folder| {
        Some(folder.join("java").canonicalize().ok()?.parent()?.parent()?.into())
    });
    let installed = ["/usr/lib/jvm", "/usr/lib64/jvm"]
        .into_iter()
        .flat_map(std::fs::read_dir)
        .flatten()
        .flatten();
    let homes = on_path
        .chain(installed.map(|entry| entry.path()))
        .chain(std::env::var_os("JAVA_HOME").map(PathBuf::from));
    let stores = homes.flat_map(|home| {
        ["lib/security/cacerts", "jre/lib/security/cacerts"].map(|store| home.join(store))
    });
    stores.filter_map(|store| store.canonicalize().ok()).collect()
}

/// The certificates that Java trusts now, by its own stores and the one that its options name.
pub(super) fn roots() -> Vec<CertificateDer<'static>> {
    let given = words().into_iter().filter_map(|word| {
        Some(word.replace(['"', '\''], "").strip_prefix(TRUST_STORE)?.strip_prefix('=')?.into())
    });
    let read = |path: PathBuf| {
        crate::system::text::read_limited(std::fs::File::open(path).ok()?, MAX_STORE).ok()
    };
    system_stores()
        .into_iter()
        .chain(given)
        .filter_map(read)
        .flat_map(|store| certificates_in(&store))
        .collect()
}

/// JKS, and the PKCS #12 of a `cacerts`, both hold their certificates as plain DER.
fn certificates_in(store: &[u8]) -> Vec<CertificateDer<'static>> {
    let at = |start: usize| {
        let [_, _, high, low, 0x30, 0x82, ..] = store[start..] else { return None };
        let der = store.get(start..start + 4 + usize::from(u16::from_be_bytes([high, low])))?;
        x509_parser::parse_x509_certificate(der).ok().map(|_| der.to_vec().into())
    };
    memchr::memmem::find_iter(store, &[0x30, 0x82]).filter_map(at).collect()
}

/// A store in the JKS format, which every Java reads.
pub(super) fn store_of(roots: &[CertificateDer]) -> Vec<u8> {
    const MAGIC_AND_VERSION: [u8; 8] = [0xFE, 0xED, 0xFE, 0xED, 0, 0, 0, 2];
    const TRUSTED_CERTIFICATE: [u8; 4] = [0, 0, 0, 2];
    const NO_DATE: [u8; 8] = [0; 8];
    let text = |text: &str| [&(text.len() as u16).to_be_bytes(), text.as_bytes()].concat();
    let count = |count: usize| (count as u32).to_be_bytes();
    let mut store = [&MAGIC_AND_VERSION[..], &count(roots.len())].concat();
    for (number, root) in roots.iter().enumerate() {
        store.extend(
            [
                &TRUSTED_CERTIFICATE[..],
                &text(&format!("root{number}")),
                &NO_DATE,
                &text("X.509"),
                &count(root.len()),
                root,
            ]
            .concat(),
        );
    }
    let password: Vec<_> = PASSWORD.encode_utf16().flat_map(u16::to_be_bytes).collect();
    let seal =
        digest(&SHA1_FOR_LEGACY_USE_ONLY, &[&password[..], b"Mighty Aphrodite", &store].concat());
    [&store, seal.as_ref()].concat()
}

/// The user's own options, with ours in place of any for the same properties.
pub(super) fn options(proxy: Option<SocketAddr>, store: &Path) -> String {
    let store = store.to_string_lossy();
    let quote = if store.contains('"') { '\'' } else { '"' };
    let mut ours = vec![
        format!("{TRUST_STORE}={quote}{store}{quote}"),
        format!("{TRUST_STORE}Type=JKS"),
        format!("{TRUST_STORE}Password={PASSWORD}"),
    ];
    for (scheme, proxy) in proxy.iter().flat_map(|proxy| [("http", proxy), ("https", proxy)]) {
        ours.extend([
            format!("-D{scheme}.proxyHost={}", proxy.ip()),
            format!("-D{scheme}.proxyPort={}", proxy.port()),
        ]);
    }
    // By default, Java goes round a proxy for localhost.
    ours.extend(proxy.map(|_| "-Dhttp.nonProxyHosts=".into()));
    let mut all = words();
    all.retain(|word| {
        ![TRUST_STORE, "-Dhttp.proxy", "-Dhttps.proxy", "-Dhttp.nonProxyHosts"]
            .iter()
            .any(|start| word.starts_with(start))
    });
    [all, ours].concat().join(" ")
}

/// With their quotes.
fn words() -> Vec<String> {
    let mut quote = None;
    let is_gap = |character: char| {
        match quote {
            None if "\"'".contains(character) => quote = Some(character),
            Some(open) if open == character => quote = None,
            _ => {}
        }
        quote.is_none() && character.is_whitespace()
    };
    std::env::var(OPTIONS)
        .unwrap_or_default()
        .split(is_gap)
        .filter(|word| !word.is_empty())
        .map(Into::into)
        .collect()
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
