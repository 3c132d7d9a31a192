//! Tokens on their way into a request, as the site's own scripts would put them, and out of a response.

use std::collections::BTreeMap;

use http::header::{COOKIE, ORIGIN, REFERER};
use http::{HeaderMap, HeaderValue, Method, StatusCode, request};

use super::answer::NonceUse;
use super::challenge::Challenge;
use super::outgoing::{Outgoing, Replacement};
use crate::agent::page::{find_cookie, find_header};
use crate::agent::values::{Scope, ValueError};
use crate::cookie::pairs_in;
use crate::rules::{Account, Escape, LoginRule, SiteRule, Token, TokenSource};
use crate::store::{JarName, SessionRecord};
use crate::upstream::{Origin, Upload};

/// The values that were fetched or set aside for one request alone. It rides in the request's extensions.
#[derive(Clone, Default)]
pub(crate) struct OwnValues(pub BTreeMap<String, String>);

/// A token with its value for one request.
#[derive(Clone)]
pub(crate) struct TokenValue {
    pub name: String,
    /// What the `*` in a cookie's name stood for.
    middle: String,
    /// The value as it is sent, with any prefix.
    pub(super) value: Vec<u8>,
    prefix_length: usize,
    /// The field of the query that it goes into, if it goes there.
    pub(super) query_name: Option<String>,
    /// True if it goes into a header or a cookie, and is not just a copy of a cookie.
    pub(super) is_in_header: bool,
    /// False for a constant, or for what is computed from the request and the time alone.
    pub is_secret: bool,
    pub(super) replacements: Vec<Replacement>,
}

/// The new values that a response's headers give a jar's tokens.
#[derive(Default)]
pub(crate) struct TokenUpdates {
    tokens: Vec<(String, String)>,
    /// A Digest challenge with a new nonce.
    challenge: Option<String>,
    shows_single_use_nonces: bool,
}

/// The tokens that one request may have.
pub(crate) struct Tokens<'a> {
    site: &'a SiteRule,
    /// The login rule, if the jar has an account under it.
    login: Option<(&'a LoginRule, &'a Account)>,
    session: &'a SessionRecord,
    /// `None` for a request that gets no token at all.
    origin: Option<Origin>,
}

impl TokenValue {
    fn new(token: &Token, middle: &[u8], value: &[u8]) -> Self {
        let placement = &token.placement;
        Self {
            name: token.name.clone(),
            middle: String::from_utf8_lossy(middle).into(),
            value: [placement.prefix.as_bytes(), value].concat(),
            prefix_length: placement.prefix.len(),
            query_name: placement.query.clone(),
            is_in_header: (placement.header.is_some() || placement.cookie.is_some())
                && !matches!(token.source, TokenSource::Cookie(_)),
            is_secret: true,
            replacements: Vec::new(),
        }
    }

    pub(crate) fn is_same_as(&self, other: &Self) -> bool {
        (&self.name, &self.middle, &self.value) == (&other.name, &other.middle, &other.value)
    }

    /// The value without its prefix.
    pub(super) fn secret(&self) -> &[u8] {
        &self.value[self.prefix_length..]
    }
}

impl TokenUpdates {
    pub(crate) fn is_empty(&self) -> bool {
        self.tokens.is_empty() && self.challenge.is_none()
    }

    pub(crate) fn apply(&self, record: &mut SessionRecord) {
        record.tokens.extend(self.tokens.iter().cloned());
        // A failed login or the end of the session may have removed the challenge meanwhile.
        if record.challenge.is_some() && self.challenge.is_some() {
            record.challenge.clone_from(&self.challenge);
            record.has_single_use_nonces |= self.shows_single_use_nonces;
        }
    }
}

impl<'a> Tokens<'a> {
    /// Whether the request is known to get none, which spares most requests the rest.
    pub(crate) fn is_none(&self) -> bool {
        self.origin.is_none()
    }

    pub(crate) fn new(
        site: &'a SiteRule,
        session: &'a SessionRecord,
        jar: &JarName,
        origin: Option<&Origin>,
    ) -> Self {
        let login = site.account_for(jar);
        let has_any = site.csrf.is_some()
            || site.adds_origin
            || login
                .is_some_and(|(rule, _)| !rule.tokens.is_empty() || session.challenge.is_some());
        let origin = if has_any { origin.cloned() } else { None };
        Self { site, login, session, origin }
    }

    /// The values that the jar has for the tokens of a request. Computed tokens are not among them.
    pub(crate) fn stored_values(
        &self,
        cookie_header: &[u8],
        head: &request::Parts,
    ) -> Vec<TokenValue> {
        let tokens = self.for_method(&head.method);
        tokens.filter_map(|token| self.stored_value(token, cookie_header, head)).collect()
    }

    /// `head` has its final Cookie header. Returns what was put in, and the body if that has changed.
    /// The jar wins over the client, which never hears of a rotation.
    pub(crate) async fn apply(
        &self,
        head: &mut request::Parts,
        upload: &Upload,
        is_in_login: bool,
    ) -> (Vec<TokenValue>, Option<Upload>) {
        let Some(origin) = &self.origin else { return (Vec::new(), None) };
        if self.site.adds_origin && !head.method.is_safe() {
            for (name, text) in [(ORIGIN, origin.url()), (REFERER, origin.url() + "/")] {
                if let Ok(value) = HeaderValue::try_from(text) {
                    head.headers.entry(name).or_insert(value);
                }
            }
        }

        let method = head.method.clone();
        let cookie_header = head.headers.get(COOKIE).cloned();
        let cookie_header = cookie_header.as_ref().map_or(&[][..], HeaderValue::as_bytes);
        let mut outgoing = Outgoing::new(head, upload, self.site.max_replay);
        let mut values: Vec<TokenValue> = Vec::new();
        for token in self.for_method(&method) {
            let value = match token.template() {
                Some(_) => self.compute(token, &outgoing, &values, is_in_login).await,
                None => self.stored_value(token, cookie_header, outgoing.head),
            };
            if let Some(mut value) = value {
                value.replacements =
                    outgoing.place(&token.placement, &value.middle, &value.value).await;
                values.push(value);
            }
        }
        (values, outgoing.finish())
    }

    /// The tokens that a request with this method gets, in the order in which they are put in.
    pub(crate) fn for_method(&self, method: &Method) -> impl Iterator<Item = &Token> {
        self.all().filter(move |token| token.goes_with(method))
    }

    fn stored_value(
        &self,
        token: &Token,
        cookie_header: &[u8],
        head: &request::Parts,
    ) -> Option<TokenValue> {
        match &token.source {
            TokenSource::Computed(_) => None,
            TokenSource::Cookie(query) => {
                let (middle, value) = find_cookie(query, pairs_in(cookie_header))?;
                Some(TokenValue::new(token, middle, &value))
            }
            TokenSource::Header(_) | TokenSource::Captured(_) => {
                let own = head.extensions.get().and_then(|OwnValues(own)| own.get(&token.name));
                let value = own.or(self.session.tokens.get(&token.name))?;
                Some(TokenValue::new(token, &[], value.as_bytes()))
            }
        }
    }

    /// Computes a token for one request, which has the `earlier` tokens by now. It returns `None`
    /// until the jar has all that the token is computed from.
    async fn compute(
        &self,
        token: &Token,
        request: &Outgoing<'_>,
        earlier: &[TokenValue],
        is_in_login: bool,
    ) -> Option<TokenValue> {
        let ((rule, account), template) = self.login.zip(token.template())?;
        let ingredients = rule.values.ingredients([template]);
        // The password goes nowhere until a login has passed the account's gate.
        if ingredients.has_password && !is_in_login && self.session.login().is_none() {
            return None;
        }

        let mut scope = Scope::new(rule, account);
        let own = request.head.extensions.get().into_iter().flat_map(|OwnValues(own)| own);
        for (name, value) in self.session.tokens.iter().chain(own) {
            scope.set(name, value.clone());
        }
        for value in earlier {
            scope.set(&value.name, String::from_utf8_lossy(value.secret()).into());
        }
        if ingredients.names.contains("request") {
            let view =
                request.as_value(&self.origin.as_ref()?.url(), ingredients.may_read_body).await;
            scope.request = Some(view?);
        }
        match scope.fill(template, Escape::None).await {
            Ok(text) => {
                let is_public = |name: &&str| matches!(*name, "page" | "user" | "request");
                let is_secret = ingredients.has_secret || !ingredients.names.iter().all(is_public);
                Some(TokenValue { is_secret, ..TokenValue::new(token, &[], text.as_bytes()) })
            }
            Err(ValueError::Missing(_)) => None,
            Err(error) => {
                tracing::warn!(
                    rule = rule.name,
                    "a request goes without the token `{}`: {error}",
                    token.name
                );
                None
            }
        }
    }

    /// The jar's Basic or Digest challenge, if this request is to answer it.
    pub(crate) fn challenge(&self) -> Option<&'a str> {
        let challenge = self.session.challenge.as_deref()?;
        if self.is_for(None) { Some(challenge) } else { None }
    }

    pub(crate) fn has_single_use_nonces(&self) -> bool {
        self.session.has_single_use_nonces
    }

    /// Finds the new values that a response gives the tokens. `nonce_use` is the request's, if it
    /// answered a challenge.
    pub(crate) fn updates(
        &self,
        status: StatusCode,
        headers: &HeaderMap,
        nonce_use: Option<NonceUse>,
    ) -> TokenUpdates {
        let mut updates = TokenUpdates::default();
        if self.is_none() {
            return updates;
        }
        for token in self.all() {
            if let TokenSource::Header(query) = &token.source
                && let Some(value) = find_header(query, headers)
                && self.session.tokens.get(&token.name) != Some(&value)
            {
                updates.tokens.push((token.name.clone(), value));
            }
        }
        let Some(known) = self.challenge().and_then(Challenge::from_stored) else { return updates };
        // Digest's nonce goes stale, and the 401 has the next.
        if let Some(new) = Challenge::of(status, headers)
            && known.is_digest()
            && new.is_digest()
        {
            updates.shows_single_use_nonces =
                new.has_realm_of(&known) && nonce_use.is_some_and(|it| it.shows_single_use(&new));
            updates.challenge = Some(new.to_stored());
        } else if let Some(next) = known.with_next_nonce(headers) {
            updates.challenge = Some(next.to_stored());
        }
        updates
    }

    fn all(&self) -> impl Iterator<Item = &Token> {
        let own = self.login.iter().flat_map(|(rule, _)| &rule.tokens);
        let own = own.filter(|token| self.is_for(token.placement.origin.as_deref()));
        self.site.csrf.iter().filter(|_| self.origin.is_some()).chain(own)
    }

    /// Whether the request goes to `origin`, by default the home's.
    fn is_for(&self, origin: Option<&str>) -> bool {
        let Some(own) = &self.origin else { return false };
        match (origin, self.login) {
            (Some(origin), _) => own.url() == origin,
            (None, Some((rule, _))) => rule.home.as_ref().is_some_and(|home| own.serves(home)),
            (None, None) => false,
        }
    }
}
