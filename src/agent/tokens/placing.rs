//! Adds a jar's tokens to a request, as the site's own scripts would, and reads their new values
//! from a response.

use std::collections::BTreeMap;

use http::header::{COOKIE, ORIGIN, REFERER};
use http::{HeaderMap, HeaderValue, Method, StatusCode, request};

use super::authorization::NonceUse;
use super::challenge::Challenge;
use super::outgoing::{Outgoing, Replacement};
use crate::agent::page::{find_cookie, find_header};
use crate::agent::values::{TemplateScope, ValueError};
use crate::cookie::pairs_in;
use crate::rules::{Account, Escape, LoginRule, SiteRule, Token, TokenSource};
use crate::store::{JarName, SessionRecord};
use crate::upstream::{Origin, Upload};

/// The token values, by name, that were fetched or set aside for one request alone. They travel in
/// the request's extensions, and win over the jar's values.
#[derive(Clone, Default)]
pub(crate) struct OwnValues(pub BTreeMap<String, String>);

/// A token with its value for one request.
#[derive(Clone)]
pub(crate) struct TokenValue {
    pub name: String,
    /// The text that the `*` in the name of the source cookie matched.
    wildcard: String,
    /// The value as it is sent, with any prefix.
    pub(super) value: Vec<u8>,
    /// The length of the prefix, such as `Bearer `, at the start of `value`.
    prefix_length: usize,
    /// The name of the query parameter that carries the token, if one does.
    pub(super) query_name: Option<String>,
    /// True if the token goes into a header or a cookie, and is not just a copy of a cookie.
    pub(super) is_in_header: bool,
    /// False for a constant, and for a token that is computed from the request and the time alone.
    pub is_secret: bool,
    /// The parts of the request's target that the token replaced.
    pub(super) replacements: Vec<Replacement>,
}

/// The new values that a response's headers give a jar's tokens.
#[derive(Default)]
pub(crate) struct TokenUpdates {
    /// The name and the new value of each token that changed.
    tokens: Vec<(String, String)>,
    /// A Digest challenge with a new nonce.
    challenge: Option<String>,
    /// True if the response shows that the origin accepts each nonce only once.
    shows_single_use_nonces: bool,
}

/// The tokens that one request may have.
pub(crate) struct Tokens<'a> {
    site: &'a SiteRule,
    /// The login rule, if the jar has an account under it.
    login: Option<(&'a LoginRule, &'a Account)>,
    session: &'a SessionRecord,
    /// The request's origin, or `None` if the request gets no token at all.
    origin: Option<Origin>,
}

impl TokenValue {
    fn new(token: &Token, wildcard: &[u8], value: &[u8]) -> Self {
        let placement = &token.placement;
        Self {
            name: token.name.clone(),
            wildcard: String::from_utf8_lossy(wildcard).into(),
            value: [placement.prefix.as_bytes(), value].concat(),
            prefix_length: placement.prefix.len(),
            query_name: placement.query.clone(),
            is_in_header: (placement.header.is_some() || placement.cookie.is_some())
                && !matches!(token.source, TokenSource::Cookie(_)),
            is_secret: true,
            replacements: Vec::new(),
        }
    }

    /// True if both are the same token with the same value.
    pub(crate) fn is_same_as(&self, other: &Self) -> bool {
        (&self.name, &self.wildcard, &self.value) == (&other.name, &other.wildcard, &other.value)
    }

    /// Returns the value without its prefix.
    pub(super) fn secret(&self) -> &[u8] {
        &self.value[self.prefix_length..]
    }
}

impl TokenUpdates {
    pub(crate) fn is_empty(&self) -> bool {
        self.tokens.is_empty() && self.challenge.is_none()
    }

    /// Writes the new values into a jar's session record.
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
    /// True if the request is known to get no token. Most requests can then skip all other work.
    pub(crate) fn is_empty(&self) -> bool {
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

    /// Returns the values that the jar has for a request's tokens. Computed tokens are left out.
    pub(crate) fn stored_values(
        &self,
        cookie_header: &[u8],
        head: &request::Parts,
    ) -> Vec<TokenValue> {
        let tokens = self.for_method(&head.method);
        tokens.filter_map(|token| self.stored_value(token, cookie_header, head)).collect()
    }

    /// Adds the tokens to a request, whose `head` must have its final Cookie header already.
    ///
    /// Returns the tokens that were added, and the new body if a token went into the body. A token
    /// replaces any value that the client sent, because the client never learns of a rotation.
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
        let cookie_header = cookie_header.as_ref().map(HeaderValue::as_bytes).unwrap_or_default();
        let mut outgoing = Outgoing::new(head, upload, self.site.max_replay);
        let mut values: Vec<TokenValue> = Vec::new();
        for token in self.for_method(&method) {
            let value = match token.template() {
                Some(_) => self.compute(token, &outgoing, &values, is_in_login).await,
                None => self.stored_value(token, cookie_header, outgoing.head),
            };
            if let Some(mut value) = value {
                value.replacements =
                    outgoing.place(&token.placement, &value.wildcard, &value.value).await;
                values.push(value);
            }
        }
        (values, outgoing.finish())
    }

    /// Returns the tokens for a request with this method, in the order in which they are added.
    pub(crate) fn for_method(&self, method: &Method) -> impl Iterator<Item = &Token> {
        self.all().filter(move |token| token.goes_with(method))
    }

    /// Looks up a token's value in the request's cookies, in its `OwnValues` or in the session.
    fn stored_value(
        &self,
        token: &Token,
        cookie_header: &[u8],
        head: &request::Parts,
    ) -> Option<TokenValue> {
        match &token.source {
            TokenSource::Computed(_) => None,
            TokenSource::Cookie(query) => {
                let (wildcard, value) = find_cookie(query, pairs_in(cookie_header))?;
                Some(TokenValue::new(token, wildcard, &value))
            }
            TokenSource::Header(_) | TokenSource::Captured(_) => {
                let own_values = head.extensions.get::<OwnValues>();
                let own_value = own_values.and_then(|values| values.0.get(&token.name));
                let value = own_value.or(self.session.tokens.get(&token.name))?;
                Some(TokenValue::new(token, &[], value.as_bytes()))
            }
        }
    }

    /// Computes a token from its template. `earlier` are the tokens that the request has by now.
    ///
    /// Returns `None` until the jar has every value that the template needs.
    async fn compute(
        &self,
        token: &Token,
        request: &Outgoing<'_>,
        earlier: &[TokenValue],
        is_in_login: bool,
    ) -> Option<TokenValue> {
        let (rule, account) = self.login?;
        let template = token.template()?;
        let ingredients = rule.values.ingredients([template]);
        // The password goes nowhere until a login has passed the account's gate.
        if ingredients.has_password && !is_in_login && self.session.login().is_none() {
            return None;
        }

        let mut scope = TemplateScope::new(rule, account);
        for (name, value) in &self.session.tokens {
            scope.set(name, value.clone());
        }
        if let Some(OwnValues(own_values)) = request.head.extensions.get() {
            for (name, value) in own_values {
                scope.set(name, value.clone());
            }
        }
        for value in earlier {
            scope.set(&value.name, String::from_utf8_lossy(value.secret()).into());
        }
        if ingredients.names.contains("request") {
            let origin = self.origin.as_ref()?.url();
            let view = if ingredients.may_read_body {
                request.as_value_with_body(&origin).await?
            } else {
                request.as_value(&origin)
            };
            scope.request = Some(view);
        }
        match scope.fill(template, Escape::None).await {
            Ok(text) => {
                let reads_only_public_values = ingredients
                    .names
                    .iter()
                    .all(|name| matches!(*name, "page" | "user" | "request"));
                let is_secret = ingredients.has_secret || !reads_only_public_values;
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

    /// Returns the jar's Basic or Digest challenge, if this request should respond to it.
    pub(crate) fn challenge(&self) -> Option<&'a str> {
        let challenge = self.session.challenge.as_deref()?;
        if self.goes_to_home() { Some(challenge) } else { None }
    }

    /// True if the origin is known to accept each Digest nonce only once.
    pub(crate) fn has_single_use_nonces(&self) -> bool {
        self.session.has_single_use_nonces
    }

    /// Finds the new values that a response gives the tokens. `nonce_use` is given if the request
    /// responded to a challenge.
    pub(crate) fn updates(
        &self,
        status: StatusCode,
        headers: &HeaderMap,
        nonce_use: Option<NonceUse>,
    ) -> TokenUpdates {
        let mut updates = TokenUpdates::default();
        if self.is_empty() {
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
        // When a Digest nonce goes stale, the 401 brings the next one.
        if let Some(new) = Challenge::of(status, headers)
            && known.is_digest()
            && new.is_digest()
        {
            updates.shows_single_use_nonces = new.has_realm_of(&known)
                && nonce_use.is_some_and(|nonce_use| nonce_use.shows_single_use(&new));
            updates.challenge = Some(new.to_stored());
        } else if let Some(next) = known.with_next_nonce(headers) {
            updates.challenge = Some(next.to_stored());
        }
        updates
    }

    /// Returns the site's CSRF token, and then the login rule's tokens for the request's origin.
    fn all(&self) -> impl Iterator<Item = &Token> {
        let csrf_token = if self.is_empty() { None } else { self.site.csrf.as_ref() };
        let login_tokens = self.login.iter().flat_map(|(rule, _)| &rule.tokens);
        csrf_token.into_iter().chain(login_tokens.filter(|token| self.goes_to_origin_of(token)))
    }

    /// True if the request goes to the origin that `token` is for, by default the home page's.
    fn goes_to_origin_of(&self, token: &Token) -> bool {
        match token.placement.origin.as_deref() {
            Some(wanted) => self.origin.as_ref().is_some_and(|origin| origin.url() == wanted),
            None => self.goes_to_home(),
        }
    }

    /// True if the request goes to the origin of the login rule's home page.
    fn goes_to_home(&self) -> bool {
        let (Some(origin), Some((rule, _))) = (&self.origin, self.login) else { return false };
        rule.home.as_ref().is_some_and(|home| origin.serves(home))
    }
}
