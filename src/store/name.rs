//! The names of jars.

use std::fmt;
use std::hash::Hash;
use std::str::FromStr;
use std::sync::Arc;

const MAX_LENGTH: usize = 128;

/// The name of a jar: `OWNER`, or `OWNER/NAME` for a jar inside a caller's own.
///
/// Neither part can hold a `/`, so no spelling reaches into another owner's jars. Cloning is cheap.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct JarName(Arc<str>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a jar name is 1 to 128 bytes of UTF-8, with no / and no control character")]
pub(crate) struct InvalidName;

impl JarName {
    /// Checks and returns a name of one part.
    pub(crate) fn new(name: &[u8]) -> Result<Self, InvalidName> {
        let name = str::from_utf8(name).map_err(|_| InvalidName)?;
        if name.is_empty() || name.len() > MAX_LENGTH {
            return Err(InvalidName);
        }
        if name.contains(|c: char| c == '/' || c.is_control()) {
            return Err(InvalidName);
        }
        Ok(Self(name.into()))
    }

    /// Returns the jar called `name` inside this one. It fails if this jar is itself inside another.
    pub(crate) fn join(&self, name: &Self) -> Result<Self, InvalidName> {
        if self.0.contains('/') {
            return Err(InvalidName);
        }
        Ok(Self(format!("{}/{}", self.0, name.0).into()))
    }

    /// Returns the owner's name, and the part after the `/` if there is one.
    pub(crate) fn split(&self) -> (&str, Option<&str>) {
        match self.0.bytes().position(|byte| byte == b'/') {
            Some(slash) => (&self.0[..slash], Some(&self.0[slash + 1..])),
            None => (&self.0, None),
        }
    }

    /// True if `name` is this jar, or one inside it.
    pub(crate) fn encloses(&self, name: &str) -> bool {
        name.strip_prefix(&*self.0).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

impl std::borrow::Borrow<str> for JarName {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl Default for JarName {
    fn default() -> Self {
        Self("default".into())
    }
}

impl From<std::net::IpAddr> for JarName {
    fn from(address: std::net::IpAddr) -> Self {
        Self(address.to_canonical().to_string().into())
    }
}

/// Reads a full name, of one part or two.
impl FromStr for JarName {
    type Err = InvalidName;

    fn from_str(text: &str) -> Result<Self, InvalidName> {
        match text.split_once('/') {
            Some((owner, name)) => Self::new(owner.as_bytes())?.join(&Self::new(name.as_bytes())?),
            None => Self::new(text.as_bytes()),
        }
    }
}

impl fmt::Display for JarName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        crate::system::text::Printable(self.0.as_bytes()).fmt(f)
    }
}
