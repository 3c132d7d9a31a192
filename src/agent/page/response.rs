//! A response as a login rule examines it: the conditions that it meets and the values in it.

use std::sync::Arc;

use bytes::Bytes;
use encoding_rs::WINDOWS_1252;
use http::header::{CONTENT_TYPE, REFRESH};
use http::{HeaderMap, HeaderValue, StatusCode};
use memchr::memmem;
use percent_encoding::percent_decode;
use tokio::sync::Semaphore;
use url::Url;

use super::document::{Markup, Scripting};
use super::outline::Outline;
use super::{json, xml};
use crate::agent::redirect;
use crate::agent::request::OutboundRequest;
use crate::cookie::split_pair;
use crate::rules::{Condition, LoginPage, Query, Source};

// Each tree takes memory, so only a few pages are parsed at once. Logins have parsers of their own,
// so that they never wait behind the pages that clients load.
static LOGIN_PARSERS: Semaphore = Semaphore::const_new(2);
static CLIENT_PARSERS: Semaphore = Semaphore::const_new(2);

pub(crate) struct ResponseView<'a> {
    pub request: &'a OutboundRequest,
    pub status: StatusCode,
    pub headers: &'a HeaderMap,
    /// As much of the body as was looked at, with no Content-Encoding.
    pub body: Bytes,
    pub requested_by: RequestedBy<'a>,
}

/// Who asked for a page. It decides where the page waits for a parser.
#[derive(Clone, Copy)]
pub(crate) enum RequestedBy<'a> {
    Login,
    /// The pages of one jar first wait for each other in `queue`, so that they cannot crowd out
    /// those of another jar.
    Client {
        queue: &'a tokio::sync::Mutex<()>,
    },
}

impl ResponseView<'_> {
    /// Whether `condition` holds, as far as the head tells.
    pub(crate) fn may_meet(&self, condition: &Condition) -> bool {
        let is_sent_to = |page: &LoginPage| self.redirect().is_some_and(|url| page.holds(&url));
        (condition.statuses.is_empty() || condition.statuses.contains(&self.status))
            && condition.method.as_ref().is_none_or(|method| method == self.request.head.method)
            && condition.redirect.as_ref().is_none_or(is_sent_to)
    }

    pub(crate) async fn meets_any(&self, conditions: &[Condition]) -> bool {
        for condition in conditions.iter().filter(|condition| self.may_meet(condition)) {
            if condition.text.as_ref().is_some_and(|text| !self.contains(text)) {
                continue;
            }
            let Some(query) = &condition.query else { return true };
            // Most answers are spared the parser. JSON has many ways to spell other characters.
            let is_absent = |text: &String| {
                text.chars().all(|c| c.is_ascii_alphabetic() || c == '_') && !self.contains(text)
            };
            if matches!(&query.source, Source::Json(path) if path.iter().any(is_absent)) {
                continue;
            }
            if self.find(query).await.is_some_and(|value| condition.accepts(&value)) {
                return true;
            }
        }
        false
    }

    /// A cookie is looked for among those that the answer sets.
    pub(crate) async fn find(&self, query: &Query) -> Option<String> {
        let value = match &query.source {
            Source::Cookie(_) => {
                let lines = self.headers.get_all(http::header::SET_COOKIE).into_iter();
                let pairs = lines.rev().map(http::HeaderValue::as_bytes);
                return find_cookie(query, pairs)
                    .map(|(_, value)| String::from_utf8_lossy(&value).into());
            }
            Source::Header(_) => return find_header(query, self.headers),
            Source::Body => String::from_utf8_lossy(&self.body).trim().into(),
            Source::Json(path) => json::value_at(&self.body, path)?,
            Source::Xml(path, attribute) => xml::value_at(&self.body, path, attribute.as_deref())?,
            Source::Html(selector, attribute) => {
                let selector = selector.parsed.clone();
                let attribute = attribute.clone();
                let find = move |markup: &Markup| {
                    let document = markup.parse(Scripting::Off);
                    let element = document.html.select(&selector).next()?;
                    match attribute {
                        Some(name) => element.attr(&name).map(String::from),
                        None => {
                            Some(element.attr("value").or(element.attr("content")).map_or_else(
                                || element.text().collect::<String>().trim().into(),
                                String::from,
                            ))
                        }
                    }
                };
                self.with_parser(find).await??
            }
        };
        String::from_utf8(narrow(query, value.as_bytes())?).ok()
    }

    pub(crate) fn redirect(&self) -> Option<Url> {
        self.status.is_redirection().then(|| redirect::location(self.request, self.headers))?
    }

    /// Old devices name no type.
    pub(crate) fn may_be_html(&self) -> bool {
        self.is_of_type(&["text/html", "application/xhtml"])
            || !self.headers.contains_key(CONTENT_TYPE)
    }

    /// Whether its Content-Type starts with one of these.
    pub(crate) fn is_of_type(&self, kinds: &[&str]) -> bool {
        let given = self.headers.get(CONTENT_TYPE).map_or(&[][..], HeaderValue::as_bytes);
        kinds.iter().any(|kind| crate::cookie::starts_with_ignore_case(given, kind))
    }

    /// With a `form_action`, only a form that goes there can be the login's.
    pub(crate) async fn outline(&self, form_action: Option<&str>) -> Arc<Outline> {
        let (Some(url), true) = (self.request.url(), self.may_be_html()) else {
            return Arc::new(Outline::of_text(&self.body));
        };
        let form_action = form_action.map(String::from);
        let refresh = self
            .headers
            .get(REFRESH)
            .map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned());
        let outline = move |markup: &Markup| {
            Outline::of(markup, &url, refresh.as_deref(), form_action.as_deref())
        };
        Arc::new(self.with_parser(outline).await.unwrap_or_default())
    }

    fn contains(&self, text: &str) -> bool {
        if memmem::find(&self.body, text.as_bytes()).is_some() {
            return true;
        }
        if text.is_ascii() {
            return false;
        }
        // The settings are UTF-8, but an old device's pages are not.
        let (spelled, ..) = self.markup().named_encoding().unwrap_or(WINDOWS_1252).encode(text);
        memmem::find(&self.body, &spelled).is_some()
    }

    fn markup(&self) -> Markup {
        let content_type = self.headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok());
        Markup { bytes: self.body.clone(), content_type: content_type.unwrap_or_default().into() }
    }

    /// Waits for a parser, and runs `read` on another thread, since a large page takes a while.
    async fn with_parser<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Markup) -> T + Send + 'static,
    ) -> Option<T> {
        let markup = self.markup();
        let _permits = match self.requested_by {
            RequestedBy::Login => (None, LOGIN_PARSERS.acquire().await),
            RequestedBy::Client { queue } => {
                (Some(queue.lock().await), CLIENT_PARSERS.acquire().await)
            }
        };
        tokio::task::spawn_blocking(move || read(&markup)).await.ok()
    }
}

/// What the `*` in the query's name stood for, and the value.
pub(crate) fn find_cookie<'a>(
    query: &Query,
    pairs: impl Iterator<Item = &'a [u8]>,
) -> Option<(&'a [u8], Vec<u8>)> {
    let Source::Cookie(wanted) = &query.source else { return None };
    pairs.map(split_pair).find_map(|(name, value)| {
        let middle = match wanted.split_once('*') {
            Some((start, end)) => {
                name.strip_prefix(start.as_bytes())?.strip_suffix(end.as_bytes())?
            }
            None => (name == wanted.as_bytes()).then_some(&[][..])?,
        };
        Some((middle, narrow(query, value)?))
    })
}

pub(crate) fn find_header(query: &Query, headers: &HeaderMap) -> Option<String> {
    let Source::Header(name) = &query.source else { return None };
    String::from_utf8(
        headers.get_all(name).iter().find_map(|value| narrow(query, value.as_bytes()))?,
    )
    .ok()
}

fn narrow(query: &Query, value: &[u8]) -> Option<Vec<u8>> {
    let value: Vec<u8> = if query.decode { percent_decode(value).collect() } else { value.into() };
    let Some(pattern) = &query.pattern else { return Some(value) };
    let text = String::from_utf8_lossy(&value);
    let groups = pattern.captures(&text)?;
    Some(groups.get(1).or(groups.get(0))?.as_str().into())
}
#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_login_has_its_page_parsed_while_clients_take_every_parser_of_theirs() {
        let _taken = CLIENT_PARSERS.acquire_many(2).await.unwrap();
        let request = OutboundRequest::to(&"http://a.test/".parse().unwrap(), http::Method::GET);
        let response = ResponseView {
            request: &request.unwrap(),
            status: StatusCode::OK,
            headers: &HeaderMap::new(),
            body: "<form><input type=password name=p>".into(),
            requested_by: RequestedBy::Login,
        };
        let outline =
            tokio::time::timeout(std::time::Duration::from_mins(1), response.outline(None));
        assert!(outline.await.unwrap().login_form.is_some());
    }
}
