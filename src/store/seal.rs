//! Cookie values at rest: AES-256-GCM-SIV, bound to their jar and place.
//!
//! A nonce is random. Rotating cookies can use billions, and with GCM-SIV a repeat gives no key away.

use std::borrow::Cow;

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, NONCE_LEN, Nonce};
use aws_lc_rs::hkdf::{HKDF_SHA256, Salt};

use super::error::StoreError;
use super::name::JarName;
use crate::cookie::{Cookie, Pair};

/// The fewest bytes of text from which a key is derived.
const MIN_KEY_LENGTH: usize = 32;

/// Encrypts and decrypts stored values. The default has no key, and leaves cookie values as they are.
#[derive(Default)]
pub(crate) struct Sealer(Option<LessSafeKey>);

impl Sealer {
    /// Derives the key from `text`. Returns `None` if the text is too short to be random.
    pub(crate) fn new(text: &str) -> Option<Self> {
        let text = text.trim();
        if text.len() < MIN_KEY_LENGTH {
            return None;
        }
        let secret = Salt::new(HKDF_SHA256, b"jarkeeper").extract(text.as_bytes());
        let key = secret.expand(&[b"cookie values 1"], &AES_256_GCM_SIV).ok()?;
        Some(Self(Some(LessSafeKey::new(key.into()))))
    }

    pub(super) fn has_key(&self) -> bool {
        self.0.is_some()
    }

    /// Returns what to store as the cookie's value.
    pub(super) fn seal<'a>(
        &self,
        jar: &JarName,
        cookie: &'a Cookie,
    ) -> Result<Cow<'a, [u8]>, StoreError> {
        if !self.has_key() {
            return Ok(cookie.value().into());
        }
        self.seal_bytes(cookie.value(), &associated_data(jar, cookie)).map(Into::into)
    }

    /// Replaces a cookie's sealed value with the real one.
    pub(super) fn open(&self, jar: &JarName, cookie: &mut Cookie) -> Result<(), StoreError> {
        let value = self.open_bytes(cookie.value(), &associated_data(jar, cookie))?;
        cookie.pair = Pair::new(cookie.name(), &value);
        Ok(())
    }

    /// Encrypts `plain`, bound to `context`. Returns the nonce, the ciphertext and the tag, joined.
    pub(super) fn seal_bytes(&self, plain: &[u8], context: &[u8]) -> Result<Vec<u8>, StoreError> {
        let key = self.0.as_ref().ok_or(StoreError::NoKey)?;
        let mut nonce = [0; NONCE_LEN];
        aws_lc_rs::rand::fill(&mut nonce).map_err(|_| StoreError::Cipher)?;
        let mut text = plain.to_vec();
        key.seal_in_place_append_tag(
            Nonce::assume_unique_for_key(nonce),
            Aad::from(context),
            &mut text,
        )
        .map_err(|_| StoreError::Cipher)?;
        Ok([&nonce[..], &text].concat())
    }

    /// Decrypts what `seal_bytes` returned. It fails unless the key and `context` are the same.
    pub(super) fn open_bytes(&self, sealed: &[u8], context: &[u8]) -> Result<Vec<u8>, StoreError> {
        let key = self.0.as_ref().ok_or(StoreError::NoKey)?;
        let (nonce, text) = sealed.split_first_chunk().ok_or(StoreError::WrongKey)?;
        let mut text = text.to_vec();
        let plain =
            key.open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::from(context), &mut text);
        plain.map(|plain| plain.to_vec()).map_err(|_| StoreError::WrongKey)
    }
}

/// Returns the data that binds a sealed value to its jar and cookie. Whoever can write to the store
/// must not be able to move a value to a host or a jar of their own.
fn associated_data(jar: &JarName, cookie: &Cookie) -> Vec<u8> {
    let flags = [u8::from(cookie.host_only), u8::from(cookie.secure)];
    [
        jar.as_str().as_bytes(),
        cookie.domain().as_str().as_bytes(),
        cookie.name(),
        cookie.path(),
        &flags,
    ]
    .join(&0)
}
