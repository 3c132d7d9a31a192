//! Stands in for `old.rs` in a build without the feature `old-tls`, with the same signatures.
//!
//! Both constructors fail. The types are empty enums, so no other method can ever be called.

use std::io;
use std::path::Path;

use rustls::pki_types::CertificateDer;

use super::error::TlsError;
use super::leaf::Leaf;
use super::verifier::CertificatePolicy;
use crate::wire::{HttpVersion, Stream};

#[derive(Debug)]
pub(super) enum Connector {}

#[derive(Default)]
pub(super) struct Roots {}

pub(super) enum Acceptor {}

impl Connector {
    pub(super) fn new(
        _: &[CertificateDer],
        _: &Roots,
        _: CertificatePolicy,
        _: Option<[&Path; 2]>,
    ) -> Result<Self, TlsError> {
        Err(needs_feature("`old_tls`"))
    }

    pub(super) async fn connect(
        &self,
        _: &str,
        _: &[&[u8]],
        _: Stream,
    ) -> io::Result<(Stream, HttpVersion)> {
        match *self {}
    }
}

impl Acceptor {
    pub(super) fn new(_: Option<usize>) -> Result<Self, TlsError> {
        Err(needs_feature("--old-tls-clients"))
    }

    pub(super) async fn accept(
        &self,
        _: &[&Leaf],
        _: Stream,
    ) -> io::Result<(Stream, Option<Vec<u8>>)> {
        match *self {}
    }
}

fn needs_feature(setting: &str) -> TlsError {
    TlsError::Setup(format!("{setting} needs a build with the Cargo feature `old-tls`"))
}
