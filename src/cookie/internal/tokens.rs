//! A login's tokens. The jar holds them as session cookies with a path that no request has, so they
//! are stored, encrypted and ended as cookies are, and never sent or shown as one.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use crate::cookie::{Cookie, Host, Jar, Scope, Timestamp};

const MARK: &str = "tokens of ";

#[derive(Clone)]
pub(crate) struct TokenScope(Arc<Scope>);

impl TokenScope {
    /// Clearing the cookies of `host` clears these too.
    pub(crate) fn new(host: Option<Host>, name: &str) -> Self {
        let host = host.unwrap_or(IpAddr::from(Ipv4Addr::UNSPECIFIED).into());
        Self(Scope::new(host, [MARK, name].concat().as_bytes(), None))
    }
}

impl Cookie {
    pub(crate) fn is_token(&self) -> bool {
        self.path().starts_with(MARK.as_bytes())
    }
}

impl Jar {
    pub(crate) fn tokens<'a>(&'a self, scope: &'a TokenScope) -> impl Iterator<Item = &'a Cookie> {
        self.of_domain(&scope.0.domain).iter().filter(|cookie| cookie.path() == &*scope.0.path)
    }

    pub(crate) fn set_token(
        &mut self,
        scope: &TokenScope,
        name: &str,
        value: &[u8],
        now: Timestamp,
    ) {
        let old = self.tokens(scope).find(|token| token.name() == name.as_bytes());
        if old.is_some_and(|old| old.value() == value) {
            return;
        }
        let sequence = old.map_or(self.next_sequence(), |old| old.sequence);
        let token = Cookie::offer(name.as_bytes(), value, scope.0.clone());
        self.note_use(now);
        self.put(Cookie { created: now, updated: now, last_access: now.into(), sequence, ..token });
    }

    pub(crate) fn clear_tokens(&mut self, scope: &TokenScope) {
        self.retain(|cookie| *cookie.scope != *scope.0);
    }
}

/// How many of them are no tokens.
pub(crate) fn count_cookies<'a>(all: impl IntoIterator<Item = &'a Cookie>) -> usize {
    all.into_iter().filter(|cookie| !cookie.is_token()).count()
}
