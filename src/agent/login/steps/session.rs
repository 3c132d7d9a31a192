//! A session that was made outside the jar, by a browser or by the proof of a learnt recipe.

use std::collections::BTreeMap;

use super::navigation::Navigator;
use crate::agent::learn::TokenInUse;
use crate::agent::login::error::LoginError;
use crate::agent::login::now;
use crate::cookie::{Cookie, Jar, Precedence};
use crate::rules::TokenSource;
use crate::store::{SessionRecord, is_session_entry};

/// The cookies and tokens of a session that a jar can take over.
pub(in crate::agent::login) struct MadeSession {
    cookies: Vec<Cookie>,
    /// The values that steps have captured, by their names in the rule.
    named_tokens: BTreeMap<String, String>,
    /// The values that a browser's requests had, by their places.
    tokens_in_use: Vec<TokenInUse>,
}

impl MadeSession {
    pub(in crate::agent::login) fn of_browser(
        cookies: Vec<Cookie>,
        tokens: Vec<TokenInUse>,
    ) -> Self {
        Self { cookies, named_tokens: BTreeMap::new(), tokens_in_use: tokens }
    }

    /// Returns a copy of the session that the rule's steps have just made in the navigator's jar.
    pub(in crate::agent::login) async fn taken_from(
        navigator: &Navigator<'_>,
    ) -> Result<Self, LoginError> {
        let jar = navigator.fetcher.jar;
        let copy =
            |jar: &Jar| jar.iter().filter(|cookie| !is_session_entry(cookie)).cloned().collect();
        Ok(Self {
            cookies: jar.store.read(jar.name, copy).await?,
            named_tokens: jar.read_session(&navigator.rule().session_key).await?.tokens,
            tokens_in_use: Vec::new(),
        })
    }

    /// Gives the navigator's jar the cookies, and the values for its rule's tokens.
    pub(in crate::agent::login) async fn put_into(
        &self,
        navigator: &Navigator<'_>,
    ) -> Result<(), LoginError> {
        let rule = navigator.rule();
        let mut tokens = self.named_tokens.clone();
        for token in &rule.tokens {
            let is_stored =
                matches!(token.source, TokenSource::Captured(_) | TokenSource::Header(_));
            let value = self.tokens_in_use.iter().find_map(|used| used.value_for(&token.placement));
            if is_stored && let Some(value) = value {
                tokens.insert(token.name.clone(), value.into());
            }
        }

        // The cookies that the login has left out so far may have the same names as these.
        if let Some(attempt) = navigator.fetcher.requester.login {
            attempt.leave_out(&Jar::new());
        }
        let cookies = self.cookies.clone();
        let policy = navigator.fetcher.policy.clone();
        let key = rule.session_key.clone();
        let now = now();
        let put = move |jar: &mut Jar| {
            for cookie in &cookies {
                // A recording may show a cookie without its scope, so one that the jar has stays as it is.
                let is_there = jar.iter().any(|old| {
                    (old.name(), old.value()) == (cookie.name(), cookie.value())
                        && old.reaches(cookie.domain())
                });
                if !is_there {
                    let access = policy.direct_access(cookie.domain(), now);
                    jar.adopt(cookie, Precedence::Offered, &access, &policy.rules);
                }
            }
            SessionRecord::edit(jar, &key, now, |record| record.tokens.extend(tokens.clone()));
        };
        let jar = navigator.fetcher.jar;
        Ok(jar.store.update(jar.name, put).await?)
    }
}
