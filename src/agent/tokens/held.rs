//! What a jar holds for one login rule, beside cookies.

use crate::cookie::{Cookie, Jar, TokenScope};

/// Another value after each login. Names of our own have a space, which a rule's cannot.
pub(crate) const LOGIN_ID: &str = "login id";
/// Likewise, from when it starts.
pub(crate) const LOGIN_START: &str = "login start";
pub(crate) const CHALLENGE: &str = "login challenge";
/// Text that a way to the login has in its URL.
pub(crate) const ENTRANCE: &str = "login entrance";
/// That text of the link by which the rule's page led to the login. Empty if it was no link.
pub(crate) const LOGIN_LINK: &str = "login link";
/// Present if a link to the login has been seen on a page of a good session.
pub(crate) const LINK_IS_USUAL: &str = "login link is usual";

#[derive(Clone, Default)]
pub(crate) struct Held(Vec<Cookie>);

impl Held {
    pub(crate) fn read(jar: &Jar, scope: &TokenScope) -> Self {
        Self(jar.tokens(scope).cloned().collect())
    }

    /// `None` if no login has given the jar its session.
    pub(crate) fn login_id(&self) -> Option<&str> {
        self.get(LOGIN_ID).filter(|id| !id.is_empty())
    }

    /// Whether a login has started or ended since `earlier` was read.
    pub(crate) fn follows_login_after(&self, earlier: &Self) -> bool {
        let marks =
            |held: &Self| [held.get(LOGIN_START), held.login_id()].map(|it| it.map(String::from));
        self.get(LOGIN_START).is_some() && marks(self) != marks(earlier)
    }

    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        str::from_utf8(self.0.iter().find(|token| token.name() == name.as_bytes())?.value()).ok()
    }
}
