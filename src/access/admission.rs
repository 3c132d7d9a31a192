//! Who may use the proxy, and whose jar a request gets.

use std::net::IpAddr;
use std::sync::Arc;

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use http::header::PROXY_AUTHORIZATION;
use http::{HeaderMap, HeaderName, HeaderValue};
use ipnet::IpNet;

use super::error::AccessError;
use super::users::{Hash, Users, UsersError};
use crate::store::JarName;
use crate::wire::{Repeated, single};

pub(crate) const X_COOKIE_JAR: HeaderName = HeaderName::from_static("x-cookie-jar");

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// What the name of a caller's jar is taken from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum JarBy {
    /// The proxy user name, if there is one.
    #[default]
    Auto,
    /// The proxy user name. A client that sends none gets a 407 challenge.
    User,
    /// The client's address.
    Ip,
}

/// The settings that decide who may use the proxy, and which jar each client gets.
#[derive(Default)]
pub(crate) struct Admission {
    pub jar_by: JarBy,
    pub users: Option<Users>,
    /// The networks that are admitted beside loopback. If the list is empty and there are `users`,
    /// any address is admitted.
    pub allow: Vec<IpNet>,
    /// The jar that every admitted caller gets, whatever `jar_by` says.
    pub fixed: Option<JarName>,
}

/// An admitted client, and the jar that it has asked for.
#[derive(Clone)]
pub(crate) struct Caller {
    /// The jar that the client's user name, its address or the settings give it.
    name: Option<JarName>,
    /// The jar that `X-Cookie-Jar` asks for. It lies below `name`, if there is one.
    chosen: Option<JarName>,
    /// The `jar_by` that admitted the caller, or `None` if its listener cannot ask for credentials.
    named_by: Option<JarBy>,
    user: Option<VerifiedUser>,
}

/// The line of the users file that admitted a caller. If a reload changes it, the tunnel is revoked.
#[derive(Clone)]
struct VerifiedUser {
    name: JarName,
    hash: Arc<Hash>,
}

/// A proxy user name and password, as the client sent them.
pub(crate) struct ProxyCredentials {
    pub user: Vec<u8>,
    pub password: Vec<u8>,
}

impl Admission {
    /// Admits a client by its address and its Proxy-Authorization header.
    pub(crate) async fn admit(
        &self,
        address: IpAddr,
        headers: &HeaderMap,
    ) -> Result<Caller, AccessError> {
        let credentials = match single(headers, PROXY_AUTHORIZATION) {
            Ok(None) => None,
            Ok(Some(value)) => Some(parse_basic(value)),
            Err(Repeated) => Some(Err(AccessError::MalformedCredentials)),
        };
        self.admit_with(address, credentials).await
    }

    /// Admits a client by its address and the credentials that it sent, if it sent any.
    ///
    /// Credentials that could not be parsed are an error only if these settings need credentials.
    pub(crate) async fn admit_with(
        &self,
        address: IpAddr,
        credentials: Option<Result<ProxyCredentials, AccessError>>,
    ) -> Result<Caller, AccessError> {
        if !self.allows(address) {
            return Err(AccessError::NotAllowed(address));
        }
        let mut verified = None;
        let name = match (self.jar_by, &self.users) {
            (JarBy::Ip, None) => Some(address.into()),
            (JarBy::Auto, None) if credentials.is_none() => None,
            (jar_by, users) => {
                let Some(credentials) = credentials else { return Err(AccessError::NoCredentials) };
                let ProxyCredentials { user, password } = credentials?;
                let user = JarName::new(&user)?;
                if let Some(users) = users {
                    let hash = users.verify(address, &user, password).await?;
                    verified = Some(VerifiedUser { name: user.clone(), hash });
                }
                Some(if jar_by == JarBy::Ip { address.into() } else { user })
            }
        };
        Ok(Caller {
            name: self.fixed.clone().or(name),
            chosen: None,
            named_by: Some(self.jar_by),
            user: verified,
        })
    }

    /// Admits a client of a reverse or transparent listener, which cannot be asked for credentials.
    pub(crate) fn admit_without_credentials(
        &self,
        address: IpAddr,
        listener_jar: Option<JarName>,
    ) -> Result<Caller, AccessError> {
        if !self.is_listed(address) {
            return Err(AccessError::NotAllowed(address));
        }
        let name = if listener_jar.is_some() {
            listener_jar
        } else if self.jar_by == JarBy::Ip {
            Some(address.into())
        } else if self.users.is_some() {
            // With no name, the client could pick a user's jar with X-Cookie-Jar.
            Some(JarName::default())
        } else {
            None
        };
        Ok(Caller { name, chosen: None, named_by: None, user: None })
    }

    /// True if these settings would admit a tunnel's caller, whom earlier settings admitted.
    pub(crate) fn still_admits(&self, address: IpAddr, caller: &Caller) -> bool {
        let Some(jar_by) = caller.named_by else { return self.is_listed(address) };
        if jar_by != self.jar_by || !self.allows(address) {
            return false;
        }
        match (&self.users, &caller.user) {
            (None, _) => true,
            (Some(users), Some(user)) => users.has(&user.name, &user.hash),
            (Some(_), None) => false,
        }
    }

    /// Returns the settings for a loopback port that one program is to use with `jar`, and the
    /// `USER:PASSWORD` that the program must send, if any.
    ///
    /// The port has a password if these settings keep callers apart, so that it is no way round them.
    pub(crate) fn private(
        &self,
        jar: Option<JarName>,
    ) -> Result<(Self, Option<String>), UsersError> {
        const USER: &str = "private";
        let keeps_callers_apart = self.users.is_some() || self.jar_by == JarBy::Ip;
        if !keeps_callers_apart {
            return Ok((Self { fixed: jar, ..Self::default() }, None));
        }
        let password = crate::tls::secret().map_err(|_| UsersError::NoRandomness)?;
        let users = Some(Users::one(USER, &password)?);
        let fixed = Some(jar.unwrap_or_default());
        Ok((Self { users, fixed, ..Self::default() }, Some(format!("{USER}:{password}"))))
    }

    /// True if a client at `address` may use a listener that can ask for credentials.
    fn allows(&self, address: IpAddr) -> bool {
        self.is_listed(address) || (self.allow.is_empty() && self.users.is_some())
    }

    /// True if `address` is on loopback or in one of the `allow` networks.
    fn is_listed(&self, address: IpAddr) -> bool {
        address.is_loopback() || self.allow.iter().any(|network| network.contains(&address))
    }
}

impl Caller {
    /// Returns the same caller, with the jar that an `X-Cookie-Jar` among `headers` picks.
    pub(crate) fn with_chosen_jar(self, headers: &HeaderMap) -> Result<Self, AccessError> {
        match single(headers, X_COOKIE_JAR).map_err(|Repeated| AccessError::SeveralJars)? {
            Some(value) => Ok(Self { chosen: Some(JarName::new(value.as_bytes())?), ..self }),
            None => Ok(self),
        }
    }

    /// Returns the full name of the caller's jar.
    pub(crate) fn jar(self) -> Result<JarName, AccessError> {
        match (self.name, self.chosen) {
            (Some(name), Some(chosen)) => Ok(name.join(&chosen)?),
            (Some(jar), None) | (None, Some(jar)) => Ok(jar),
            (None, None) => Ok(JarName::default()),
        }
    }
}

/// Parses the value of a Proxy-Authorization header (RFC 7617).
fn parse_basic(value: &HeaderValue) -> Result<ProxyCredentials, AccessError> {
    const SCHEME: &[u8] = b"basic ";
    let encoded = match value.as_bytes().split_at_checked(SCHEME.len()) {
        Some((scheme, encoded)) if scheme.eq_ignore_ascii_case(SCHEME) => encoded.trim_ascii(),
        // Another scheme gets a challenge, so that its user does not land in the default jar.
        _ => return Err(AccessError::NoCredentials),
    };
    let mut user = BASE64.decode(encoded).map_err(|_| AccessError::MalformedCredentials)?;
    // With no colon it may be a token, which must not become a jar's name and reach the log.
    let colon =
        user.iter().position(|&byte| byte == b':').ok_or(AccessError::MalformedCredentials)?;
    let password = user.split_off(colon + 1);
    user.truncate(colon);
    Ok(ProxyCredentials { user, password })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_admitted_by_allow_and_users() {
        let users = || Users::parse(&format!("a:{}", bcrypt::hash("x", 4).unwrap())).ok();
        let lan = || vec!["192.0.2.0/24".parse().unwrap()];
        for (users, allow, expected) in [
            (None, vec![], [true, true, false, false]),
            (None, lan(), [true, true, true, false]),
            (users(), vec![], [true, true, true, true]),
            (users(), lan(), [true, true, true, false]),
        ] {
            let admission = Admission { jar_by: JarBy::Auto, users, allow, fixed: None };
            let addresses = ["127.0.0.2", "::1", "192.0.2.7", "198.51.100.7"];
            assert_eq!(addresses.map(|ip| admission.allows(ip.parse().unwrap())), expected);
        }
    }
}
