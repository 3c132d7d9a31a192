//! Tokens on their way into a request, as the site's own scripts would put them, and out of a response.

use http::header::{
    CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, COOKIE, EXPECT, ORIGIN, REFERER,
    TRANSFER_ENCODING,
};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, request};

use super::answer::NonceUse;
use super::challenge::Challenge;
use super::fields::{with_json_value, with_pair, with_part};
use crate::agent::page::{URLENCODED, find_cookie, find_header};
use crate::cookie::{pairs_in, split_pair};
use crate::rules::{Account, LoginRule, Placement, SiteRule, Token, TokenSource};
use crate::store::{JarName, SessionRecord};
use crate::upstream::{Origin, Upload};

/// A token with its value for one request.
#[derive(Clone, PartialEq)]
pub(crate) struct TokenValue {
    pub name: String,
    /// What the `*` in a cookie's name stood for.
    middle: String,
    /// The value as it is sent, with any prefix.
    pub(super) value: Vec<u8>,
    prefix_length: usize,
    /// The field of the query that it goes into, if it goes there.
    pub(super) query_name: Option<String>,
    /// True if it goes into a header, and is not just a copy of a cookie.
    pub(super) is_in_header: bool,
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
    origin: Option<String>,
}

impl TokenValue {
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
        let origin = origin.filter(|_| has_any).map(Origin::url);
        Self { site, login, session, origin }
    }

    pub(crate) fn values(&self, cookie_header: &[u8]) -> Vec<TokenValue> {
        let value = |token: &Token| {
            let (middle, value) = match &token.source {
                TokenSource::Cookie(query) => find_cookie(query, pairs_in(cookie_header))?,
                _ => (&[][..], self.session.tokens.get(&token.name)?.as_bytes().into()),
            };
            let value = [token.placement.prefix.as_bytes(), &value].concat();
            Some(TokenValue {
                name: token.name.clone(),
                middle: String::from_utf8_lossy(middle).into(),
                value,
                prefix_length: token.placement.prefix.len(),
                query_name: token.placement.query.clone(),
                is_in_header: token.placement.header.is_some()
                    && !matches!(token.source, TokenSource::Cookie(_)),
            })
        };
        self.all().filter_map(value).collect()
    }

    /// `head` has its final Cookie header. Returns what was put in, and the body if that has changed.
    /// The jar wins over the client, which never hears of a rotation.
    pub(crate) async fn apply(
        &self,
        head: &mut request::Parts,
        upload: &Upload,
    ) -> (Vec<TokenValue>, Option<Upload>) {
        let Some(origin) = &self.origin else { return (Vec::new(), None) };
        let values = self.values(head.headers.get(COOKIE).map_or(&[], HeaderValue::as_bytes));
        let mut body = None;
        for TokenValue { name, middle, value, .. } in &values {
            let Some(Token { placement, .. }) = self.all().find(|token| token.name == *name) else {
                continue;
            };
            let header = placement
                .header
                .as_ref()
                .and_then(|name| HeaderName::try_from(name.replace('*', middle)).ok());
            if let Some(name) = header {
                set_header(&mut head.headers, name, value);
            }
            if let Some(name) = &placement.query {
                let query = with_pair(head.uri.query().unwrap_or_default().as_bytes(), name, value);
                let target = [head.uri.path().as_bytes(), b"?", &query].concat();
                head.uri = target.try_into().unwrap_or(head.uri.clone());
            }
            if !head.method.is_safe() {
                let upload = body.clone().map_or(upload.clone(), Upload::of_bytes);
                body = self.in_body(placement, value, &head.headers, &upload).await.or(body);
            }
        }
        if let Some(body) = &body {
            head.headers.insert(CONTENT_LENGTH, body.len().into());
            head.headers.remove(EXPECT);
            head.headers.remove(TRANSFER_ENCODING);
        }
        if self.site.adds_origin && !head.method.is_safe() {
            for (name, text) in [(ORIGIN, origin.clone()), (REFERER, format!("{origin}/"))] {
                if let Ok(value) = HeaderValue::try_from(text) {
                    head.headers.entry(name).or_insert(value);
                }
            }
        }
        (values, body.map(Upload::of_bytes))
    }

    /// The jar's Basic or Digest challenge, if this request is to answer it.
    pub(crate) fn challenge(&self) -> Option<&'a str> {
        if self.is_for(None) { self.session.challenge.as_deref() } else { None }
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
        let home = || Some(self.login?.0.home.as_ref()?.origin().ascii_serialization());
        self.origin.is_some() && origin.map(String::from).or_else(home) == self.origin
    }

    async fn in_body(
        &self,
        placement: &Placement,
        value: &[u8],
        headers: &HeaderMap,
        upload: &Upload,
    ) -> Option<Vec<u8>> {
        if headers.contains_key(CONTENT_ENCODING) {
            return None;
        }
        let content_type = headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok());
        let content_type = content_type.unwrap_or_default();
        let (kind, parameters) = content_type.split_once(';').unwrap_or((content_type, ""));
        let kind = kind.trim().to_ascii_lowercase();
        let is_multipart = kind == "multipart/form-data";
        let fits_form = placement.field.is_some() && (kind == URLENCODED || is_multipart);
        let may_fit_json = placement.json.is_some() && !is_multipart;
        if !fits_form && !may_fit_json {
            return None;
        }

        let body = upload.read_whole(self.site.max_replay).await?;
        // Clients send JSON under any type. `curl -d` calls it a form.
        if let Some(path) = &placement.json
            && let Some(new_body) = with_json_value(&body, path, value)
        {
            return Some(new_body);
        }
        let name = placement.field.as_ref().filter(|_| fits_form)?;
        if !is_multipart {
            return Some(with_pair(&body, name, value));
        }
        let boundary = parameters.split_once("boundary=")?.1.split(';').next()?;
        with_part(&body, boundary.trim_matches([' ', '"']), name, value)
    }
}

/// Puts a token into a header. It replaces the whole header, but in Cookie only its namesakes.
fn set_header(headers: &mut HeaderMap, name: HeaderName, token: &[u8]) {
    let mut pieces = Vec::new();
    if let Some(cookies) = headers.get(&name).filter(|_| name == COOKIE) {
        let own_names: Vec<_> = pairs_in(token).map(|pair| split_pair(pair).0).collect();
        let others = pairs_in(cookies.as_bytes());
        pieces.extend(others.filter(|pair| !own_names.contains(&split_pair(pair).0)));
    }
    pieces.push(token);
    if let Ok(mut value) = HeaderValue::from_bytes(&pieces.join(&b"; "[..])) {
        value.set_sensitive(true);
        headers.insert(name, value);
    }
}
