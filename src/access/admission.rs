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

/// What names a caller.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum JarBy {
    /// The proxy user name, if there is one.
    #[default]
    Auto,
    /// The proxy user name, asked for if need be.
    User,
    /// The client's address.
    Ip,
}

#[derive(Default)]
pub(crate) struct Admission {
    pub jar_by: JarBy,
    pub users: Option<Users>,
    /// Admitted beside loopback. With none and with `users`, any address is.
    pub allow: Vec<IpNet>,
    /// Every admitted caller's name, whatever `jar_by` says.
    pub fixed: Option<JarName>,
}

/// An admitted client, and the jar that it has asked for.
#[derive(Clone)]
pub(crate) struct Caller {
    name: Option<JarName>,
    chosen: Option<JarName>,
    /// `None` for one that could not have answered a challenge.
    named_by: Option<JarBy>,
    /// The line of the users file that admitted it.
    user: Option<(JarName, Arc<Hash>)>,
}

pub(crate) struct Credentials {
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
        let header = single(headers, PROXY_AUTHORIZATION);
        let header = header.map_err(|Repeated| AccessError::MalformedCredentials).transpose();
        let given = header.map(|header| credentials(header?));
        self.admit_with(address, given).await
    }

    /// Credentials that cannot be read count only where they are needed.
    pub(crate) async fn admit_with(
        &self,
        address: IpAddr,
        given: Option<Result<Credentials, AccessError>>,
    ) -> Result<Caller, AccessError> {
        if !self.allows(address) {
            return Err(AccessError::NotAllowed(address));
        }
        let mut verified = None;
        let name = match (self.jar_by, &self.users) {
            (JarBy::Ip, None) => Some(address.into()),
            (JarBy::Auto, None) if given.is_none() => None,
            (jar_by, users) => {
                let Credentials { user, password } = given.ok_or(AccessError::NoCredentials)??;
                let user = JarName::new(&user)?;
                if let Some(users) = users {
                    verified = Some((user.clone(), users.verify(address, &user, password).await?));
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

    /// For a reverse or transparent client, which cannot answer a challenge.
    pub(crate) fn admit_unasked(
        &self,
        address: IpAddr,
        fixed: Option<JarName>,
    ) -> Result<Caller, AccessError> {
        if !self.lists(address) {
            return Err(AccessError::NotAllowed(address));
        }
        let name = fixed.or((self.jar_by == JarBy::Ip).then(|| address.into()));
        Ok(Caller {
            name: name.or(self.users.as_ref().map(|_| JarName::default())),
            chosen: None,
            named_by: None,
            user: None,
        })
    }

    /// Whether a tunnel's caller, admitted under earlier settings, would be under these.
    pub(crate) fn still_admits(&self, address: IpAddr, caller: &Caller) -> bool {
        let is_user =
            |users: &Users| caller.user.as_ref().is_some_and(|(name, hash)| users.has(name, hash));
        match caller.named_by {
            Some(jar_by) => {
                jar_by == self.jar_by
                    && self.allows(address)
                    && self.users.as_ref().is_none_or(is_user)
            }
            None => self.lists(address),
        }
    }

    /// For a loopback port that one program is to use, with `jar`. Where callers are kept apart,
    /// that program gets a `USER:PASSWORD`, so that the port is no way round.
    pub(crate) fn private(
        &self,
        jar: Option<JarName>,
    ) -> Result<(Self, Option<String>), UsersError> {
        const USER: &str = "private";
        if self.users.is_none() && self.jar_by != JarBy::Ip {
            return Ok((Self { fixed: jar, ..Self::default() }, None));
        }
        let password = crate::tls::secret().map_err(|_| UsersError::NoRandomness)?;
        let users = Some(Users::one(USER, &password)?);
        let fixed = Some(jar.unwrap_or_default());
        Ok((Self { users, fixed, ..Self::default() }, Some(format!("{USER}:{password}"))))
    }

    fn allows(&self, address: IpAddr) -> bool {
        self.lists(address) || (self.allow.is_empty() && self.users.is_some())
    }

    fn lists(&self, address: IpAddr) -> bool {
        address.is_loopback() || self.allow.iter().any(|network| network.contains(&address))
    }
}

impl Caller {
    /// The same caller, with the jar that an `X-Cookie-Jar` among `headers` picks.
    pub(crate) fn choosing(self, headers: &HeaderMap) -> Result<Self, AccessError> {
        match single(headers, X_COOKIE_JAR).map_err(|Repeated| AccessError::SeveralJars)? {
            Some(value) => Ok(Self { chosen: Some(JarName::new(value.as_bytes())?), ..self }),
            None => Ok(self),
        }
    }

    pub(crate) fn jar(self) -> Result<JarName, AccessError> {
        match (self.name, self.chosen) {
            (Some(name), Some(chosen)) => Ok(name.join(&chosen)?),
            (name, chosen) => Ok(name.or(chosen).unwrap_or_default()),
        }
    }
}

/// Another scheme than Basic gets a challenge, lest its user land in the default jar.
fn credentials(value: &HeaderValue) -> Result<Credentials, AccessError> {
    let encoded = match value.as_bytes().split_at_checked(6) {
        Some((scheme, encoded)) if scheme.eq_ignore_ascii_case(b"basic ") => encoded.trim_ascii(),
        _ => return Err(AccessError::NoCredentials),
    };
    let mut user = BASE64.decode(encoded).map_err(|_| AccessError::MalformedCredentials)?;
    // With no colon it may be a token, which must not become a jar's name and reach the log.
    let colon =
        user.iter().position(|&byte| byte == b':').ok_or(AccessError::MalformedCredentials)?;
    let password = user.split_off(colon + 1);
    user.pop();
    Ok(Credentials { user, password })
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
