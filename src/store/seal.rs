//! Cookie values at rest: AES-256-GCM-SIV, bound to their jar and place.
//!
//! A nonce is random. Rotating cookies can use billions, and with GCM-SIV a repeat gives no key away.

use std::borrow::Cow;

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, NONCE_LEN, Nonce};
use aws_lc_rs::hkdf::{HKDF_SHA256, Salt};

use super::error::StoreError;
use super::name::JarName;
use crate::cookie::{Cookie, Pair};

/// With no key, it leaves values as they are.
#[derive(Default)]
pub(crate) struct Sealer(Option<LessSafeKey>);

impl Sealer {
    /// `None` if the text is too short to be random.
    pub(crate) fn new(text: &str) -> Option<Self> {
        let secret = Salt::new(HKDF_SHA256, b"jarkeeper").extract(text.trim().as_bytes());
        let key = secret.expand(&[b"cookie values 1"], &AES_256_GCM_SIV).ok()?;
        (text.trim().len() >= 32).then(|| Self(Some(LessSafeKey::new(key.into()))))
    }

    pub(super) fn is_on(&self) -> bool {
        self.0.is_some()
    }

    /// What to store as the cookie's value.
    pub(super) fn seal<'a>(
        &self,
        jar: &JarName,
        cookie: &'a Cookie,
    ) -> Result<Cow<'a, [u8]>, StoreError> {
        if !self.is_on() {
            return Ok(cookie.value().into());
        }
        self.seal_bytes(cookie.value(), &place(jar, cookie)).map(Into::into)
    }

    /// Replaces a sealed value with the real one.
    pub(super) fn open(&self, jar: &JarName, cookie: &mut Cookie) -> Result<(), StoreError> {
        cookie.pair =
            Pair::new(cookie.name(), &self.open_bytes(cookie.value(), &place(jar, cookie))?);
        Ok(())
    }

    /// The nonce, the ciphertext and the tag.
    pub(super) fn seal_bytes(&self, plain: &[u8], context: &[u8]) -> Result<Vec<u8>, StoreError> {
        let key = self.0.as_ref().ok_or(StoreError::NoKey)?;
        let mut nonce = [0; NONCE_LEN];
        let mut text = plain.to_vec();
        aws_lc_rs::rand::fill(&mut nonce)
            .and_then(|()| {
                key.seal_in_place_append_tag(
                    Nonce::assume_unique_for_key(nonce),
                    Aad::from(context),
                    &mut text,
                )
            })
            .map_err(|_| StoreError::Cipher)?;
        Ok([&nonce[..], &text].concat())
    }

    pub(super) fn open_bytes(&self, sealed: &[u8], context: &[u8]) -> Result<Vec<u8>, StoreError> {
        let key = self.0.as_ref().ok_or(StoreError::NoKey)?;
        let (nonce, text) = sealed.split_first_chunk().ok_or(StoreError::WrongKey)?;
        let mut text = text.to_vec();
        let plain =
            key.open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::from(context), &mut text);
        plain.map(|plain| plain.to_vec()).map_err(|_| StoreError::WrongKey)
    }
}

/// Whoever can write to the store must not move a value to a host of their own, or to their jar.
fn place(jar: &JarName, cookie: &Cookie) -> Vec<u8> {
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
