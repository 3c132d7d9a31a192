//! The hashes of Digest authentication (RFC 7616 §3.4).

use aws_lc_rs::digest::{SHA256, SHA512_256, digest};
use md5::{Digest, Md5};

use crate::system::text::hex;

/// The `algorithm` of a Digest challenge.
#[derive(Clone, Copy)]
pub(super) struct Algorithm {
    function: HashFunction,
    /// True for the `-sess` variants, which hash both nonces into the secret.
    pub is_session: bool,
}

#[derive(Clone, Copy)]
enum HashFunction {
    Md5,
    Sha256,
    Sha512_256,
}

impl Algorithm {
    /// Reads a challenge's `algorithm`, in any case and with or without its dashes.
    pub(super) fn named(name: Option<&str>) -> Option<Self> {
        let name = name.unwrap_or("md5").to_ascii_lowercase().replace(['-', '/'], "");
        let function = match name.strip_suffix("sess").unwrap_or(&name) {
            "md5" => HashFunction::Md5,
            "sha256" => HashFunction::Sha256,
            "sha512256" => HashFunction::Sha512_256,
            _ => return None,
        };
        Some(Self { function, is_session: name.ends_with("sess") })
    }

    /// Hashes `parts` with colons between them, and returns the hash in hexadecimal.
    pub(super) fn hash(self, parts: &[&[u8]]) -> String {
        let text = parts.join(&b':');
        match self.function {
            HashFunction::Md5 => hex(&Md5::digest(&text)),
            HashFunction::Sha256 => hex(digest(&SHA256, &text).as_ref()),
            HashFunction::Sha512_256 => hex(digest(&SHA512_256, &text).as_ref()),
        }
    }
}
