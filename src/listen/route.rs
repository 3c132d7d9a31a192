//! What a connection remembers of its last request.
//!
//! Nearly every request on a connection names the same user and the same host as the one before.
//! Comparing those bytes costs far less than decoding them, checking a password and parsing a host.

use std::net::IpAddr;
use std::sync::Arc;

use http::header::PROXY_AUTHORIZATION;
use http::{HeaderMap, HeaderValue, Uri};
use parking_lot::Mutex;

use super::failure::Failure;
use super::target::{HostAndPort, host_header};
use crate::access::{AccessError, Admission, Caller};
use crate::wire::single;

#[derive(Default)]
pub(super) struct LastRoute {
    caller: Mutex<Option<AdmittedCaller>>,
    authority: Mutex<Option<ParsedAuthority>>,
}

/// A caller, with a copy of the credentials that admitted it. To hold the header's own bytes would
/// keep hyper from reusing its read buffer.
struct AdmittedCaller {
    /// The settings that admitted the caller. A reload replaces them, and so ends this entry.
    admission: Arc<Admission>,
    /// The value of Proxy-Authorization, if the request had one.
    credentials: Option<Vec<u8>>,
    caller: Caller,
}

/// A host and port, with a copy of the text that they were parsed from.
struct ParsedAuthority {
    text: Vec<u8>,
    named: HostAndPort,
}

impl LastRoute {
    /// Admits the client of a request on the forward listener, and reads its choice of jar.
    pub(super) async fn admit(
        &self,
        admission: Arc<Admission>,
        address: IpAddr,
        headers: &HeaderMap,
    ) -> Result<Caller, AccessError> {
        let Ok(credentials) = single(headers, PROXY_AUTHORIZATION) else {
            // Several such headers are never remembered. `admit` refuses them where it needs one.
            return admission.admit(address, headers).await?.with_chosen_jar(headers);
        };
        let credentials = credentials.map(HeaderValue::as_bytes);
        if let Some(caller) = self.known_caller(&admission, credentials) {
            return caller.with_chosen_jar(headers);
        }
        // Boxed, so that the usual request does not carry the room that a password check needs.
        let caller = Box::pin(admission.admit(address, headers)).await?;
        *self.caller.lock() = Some(AdmittedCaller {
            admission,
            credentials: credentials.map(Vec::from),
            caller: caller.clone(),
        });
        caller.with_chosen_jar(headers)
    }

    /// Parses the host and port of a request's URL. A URL in origin form has none.
    pub(super) fn named_in_url(&self, url: &Uri) -> Result<Option<HostAndPort>, Failure> {
        match url.authority() {
            Some(authority) => self.parse(authority.as_str().as_bytes()).map(Some),
            None => Ok(None),
        }
    }

    /// Parses the host and port of a request's Host header, if it has one.
    pub(super) fn named_in_header(
        &self,
        headers: &HeaderMap,
    ) -> Result<Option<HostAndPort>, Failure> {
        match host_header(headers)? {
            Some(value) => self.parse(value.as_bytes()).map(Some),
            None => Ok(None),
        }
    }

    fn parse(&self, text: &[u8]) -> Result<HostAndPort, Failure> {
        let mut last = self.authority.lock();
        if let Some(last) = &*last
            && last.text == text
        {
            return Ok(last.named.clone());
        }
        let named = HostAndPort::parse(text)?;
        *last = Some(ParsedAuthority { text: text.into(), named: named.clone() });
        Ok(named)
    }

    fn known_caller(
        &self,
        admission: &Arc<Admission>,
        credentials: Option<&[u8]>,
    ) -> Option<Caller> {
        let mut last = self.caller.lock();
        if let Some(last) = &*last
            && Arc::ptr_eq(&last.admission, admission)
            && last.credentials.as_deref() == credentials
        {
            return Some(last.caller.clone());
        }
        // An HTTP/2 connection may carry several users. Forgetting the last one at the first miss
        // leaves a guesser of their password a single comparison that is not throttled.
        *last = None;
        None
    }
}
