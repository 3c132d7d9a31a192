//! Tokens on their way into a request, as the site's own scripts would put them, and out of an answer.

use http::header::{
    AUTHORIZATION, CONTENT_LENGTH, CONTENT_TYPE, COOKIE, EXPECT, ORIGIN, REFERER, TRANSFER_ENCODING,
};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, request};

use super::challenge::{Challenges, challenge_in, is_digest};
use super::fields::{URLENCODED, with_member, with_pair, with_part};
use super::held::{CHALLENGE, Held};
use crate::agent::page::{find_cookie, find_header};
use crate::cookie::pairs_in;
use crate::rules::{Account, LoginRule, Placement, SiteRule, Token, TokenSource};
use crate::store::JarName;
use crate::upstream::{Origin, Upload};

/// A token with its value for one request.
#[derive(Clone, PartialEq)]
pub(crate) struct TokenValue {
    pub name: String,
    /// What the `*` in a cookie's name stood for.
    middle: String,
    value: Vec<u8>,
}

/// The tokens that one request may have.
pub(crate) struct Tokens<'a> {
    site: &'a SiteRule,
    /// The login rule, if the jar has an account under it.
    login: Option<(&'a LoginRule, &'a Account)>,
    held: &'a Held,
    /// `None` for a request that gets no token at all.
    origin: Option<String>,
}

impl<'a> Tokens<'a> {
    /// Whether the request is known to get none, which spares most requests the rest.
    pub(crate) fn is_none(&self) -> bool {
        self.origin.is_none()
    }

    pub(crate) fn new(
        site: &'a SiteRule,
        held: &'a Held,
        jar: &JarName,
        origin: Option<&Origin>,
    ) -> Self {
        let login = site.account_for(jar);
        let has_any = site.csrf.is_some()
            || site.adds_origin
            || login
                .is_some_and(|(rule, _)| !rule.tokens.is_empty() || held.get(CHALLENGE).is_some());
        let origin = origin.filter(|_| has_any).map(Origin::url);
        Self { site, login, held, origin }
    }

    pub(crate) fn values(&self, cookie_header: &[u8]) -> Vec<TokenValue> {
        let value = |token: &Token| {
            let (middle, value) = match &token.source {
                TokenSource::Cookie(query) => find_cookie(query, pairs_in(cookie_header))?,
                _ => (&[][..], self.held.get(&token.name)?.into()),
            };
            let value = [token.placement.prefix.as_bytes(), &value].concat();
            Some(TokenValue {
                name: token.name.clone(),
                middle: String::from_utf8_lossy(middle).into(),
                value,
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
        challenges: &Challenges,
    ) -> (Vec<TokenValue>, Option<Upload>) {
        let Some(origin) = &self.origin else { return (Vec::new(), None) };
        let values = self.values(head.headers.get(COOKIE).map_or(&[], HeaderValue::as_bytes));
        let mut body = None;
        for TokenValue { name, middle, value } in &values {
            let Some(Token { placement, .. }) = self.all().find(|token| token.name == *name) else {
                continue;
            };
            let header = placement
                .header
                .as_ref()
                .and_then(|name| HeaderName::try_from(name.replace('*', middle)).ok());
            if let Some((name, mut value)) = header.zip(HeaderValue::from_bytes(value).ok()) {
                value.set_sensitive(true);
                head.headers.insert(name, value);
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
        if let Some(((rule, account), challenge)) =
            self.login.zip(self.held.get(CHALLENGE)).filter(|_| self.is_for(None))
            && let Some(value) = challenges.answer(challenge, account, &rule.folder, head)
        {
            head.headers.insert(AUTHORIZATION, value);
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

    pub(crate) fn has_challenge(&self) -> bool {
        self.held.get(CHALLENGE).is_some() && self.is_for(None)
    }

    /// What `apply` has put in, for people.
    pub(crate) fn names(&self, used: &[TokenValue]) -> Vec<String> {
        let names = used.iter().map(|token| token.name.clone());
        names.chain(self.has_challenge().then(|| "Authorization".into())).collect()
    }

    /// The names and new values of the tokens that an answer's headers give.
    pub(crate) fn news(&self, status: StatusCode, headers: &HeaderMap) -> Vec<(String, String)> {
        let new = |token: &Token| {
            let TokenSource::Header(query) = &token.source else { return None };
            let value = find_header(query, headers)?;
            (self.held.get(&token.name) != Some(&value)).then(|| (token.name.clone(), value))
        };
        if self.is_none() {
            return Vec::new();
        }
        let mut news: Vec<_> = self.all().filter_map(new).collect();
        // Digest's nonce goes stale.
        if status == StatusCode::UNAUTHORIZED
            && self.is_for(None)
            && self.held.get(CHALLENGE).is_some_and(is_digest)
        {
            let challenge = challenge_in(status, headers).filter(|challenge| is_digest(challenge));
            news.extend(challenge.map(|challenge| (CHALLENGE.into(), challenge)));
        }
        news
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
        let content_type = headers.get(CONTENT_TYPE)?.to_str().ok()?;
        let (kind, parameters) = content_type.split_once(';').unwrap_or((content_type, ""));
        let whole = async || upload.read_whole(self.site.max_replay).await;
        match kind.trim().to_ascii_lowercase().as_str() {
            _ if headers.contains_key(http::header::CONTENT_ENCODING) => None,
            URLENCODED => {
                let name = placement.field.as_ref()?;
                Some(with_pair(&whole().await?, name, value))
            }
            "multipart/form-data" => {
                let name = placement.field.as_ref()?;
                let boundary = parameters
                    .split_once("boundary=")?
                    .1
                    .split(';')
                    .next()?
                    .trim_matches([' ', '"']);
                with_part(&whole().await?, boundary, name, value)
            }
            json if json.ends_with("json") => {
                let name = placement.json.as_ref()?;
                with_member(&whole().await?, name, value)
            }
            _ => None,
        }
    }
}
