//! A response as a login rule examines it: the conditions that it meets and the values in it.

use std::sync::Arc;

use bytes::Bytes;
use encoding_rs::WINDOWS_1252;
use http::header::{CONTENT_TYPE, REFRESH, SET_COOKIE};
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
    /// True if the response's head does not rule `condition` out. The body is not examined.
    pub(crate) fn may_meet(&self, condition: &Condition) -> bool {
        (condition.statuses.is_empty() || condition.statuses.contains(&self.status))
            && condition.method.as_ref().is_none_or(|method| method == self.request.head.method)
            && condition.redirect.as_ref().is_none_or(|page| self.redirects_to(page))
    }

    /// True if the response meets at least one of `conditions`.
    pub(crate) async fn meets_any(&self, conditions: &[Condition]) -> bool {
        for condition in conditions.iter().filter(|condition| self.may_meet(condition)) {
            if condition.text.as_ref().is_some_and(|text| !self.contains(text)) {
                continue;
            }
            let Some(query) = &condition.query else { return true };
            // A search for the keys spares most responses the JSON parser.
            if let Source::Json(path) = &query.source
                && path.iter().any(|key| self.surely_lacks_json_key(key))
            {
                continue;
            }
            if self.find(query).await.is_some_and(|value| condition.accepts(&value)) {
                return true;
            }
        }
        false
    }

    /// Returns the value that `query` selects. A cookie is looked for among those that the response
    /// sets.
    pub(crate) async fn find(&self, query: &Query) -> Option<String> {
        let value = match &query.source {
            Source::Cookie(_) => {
                // Of two cookies with one name, the later wins.
                let lines = self.headers.get_all(SET_COOKIE).into_iter().rev();
                let (_, value) = find_cookie(query, lines.map(HeaderValue::as_bytes))?;
                return Some(String::from_utf8_lossy(&value).into());
            }
            Source::Header(_) => return find_header(query, self.headers),
            Source::Body => String::from_utf8_lossy(&self.body).trim().into(),
            Source::Json(path) => json::value_at(&self.body, path)?,
            Source::Xml(path, attribute) => xml::value_at(&self.body, path, attribute.as_deref())?,
            Source::Html(selector, attribute) => {
                let selector = selector.parsed.clone();
                let attribute = attribute.clone();
                self.with_parser(move |markup| {
                    find_in_html(markup, &selector, attribute.as_deref())
                })
                .await
                .flatten()?
            }
        };
        String::from_utf8(decode_and_extract(query, value.as_bytes())?).ok()
    }

    /// Returns the URL that the response redirects to, if it is a redirect.
    pub(crate) fn redirect(&self) -> Option<Url> {
        if !self.status.is_redirection() {
            return None;
        }
        redirect::location(self.request, self.headers)
    }

    /// True if the response is HTML, or has no Content-Type. Old devices send their pages with
    /// none.
    pub(crate) fn may_be_html(&self) -> bool {
        self.is_of_type(&["text/html", "application/xhtml"])
            || !self.headers.contains_key(CONTENT_TYPE)
    }

    /// True if the response's Content-Type starts with one of `kinds`.
    pub(crate) fn is_of_type(&self, kinds: &[&str]) -> bool {
        let given = self.headers.get(CONTENT_TYPE).map_or(&[][..], HeaderValue::as_bytes);
        kinds.iter().any(|kind| crate::cookie::starts_with_ignore_case(given, kind))
    }

    /// Reads the response as a page. With a `form_action`, only a form that goes there can be the
    /// login form.
    pub(crate) async fn outline(&self, form_action: Option<&str>) -> Arc<Outline> {
        let url = match self.request.url() {
            Some(url) if self.may_be_html() => url,
            _ => return Arc::new(Outline::of_text(&self.body)),
        };
        let form_action = form_action.map(String::from);
        let refresh = self
            .headers
            .get(REFRESH)
            .map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned());
        let read_outline = move |markup: &Markup| {
            Outline::of(markup, &url, refresh.as_deref(), form_action.as_deref())
        };
        Arc::new(self.with_parser(read_outline).await.unwrap_or_default())
    }

    fn redirects_to(&self, page: &LoginPage) -> bool {
        self.redirect().is_some_and(|url| page.holds(&url))
    }

    /// True if a search of the body shows that no JSON member is called `key`. Only a key of
    /// letters and underscores can be ruled out, since JSON has many ways to spell other
    /// characters.
    fn surely_lacks_json_key(&self, key: &str) -> bool {
        key.chars().all(|c| c.is_ascii_alphabetic() || c == '_') && !self.contains(key)
    }

    /// True if the body has `text`, in UTF-8 or in the page's own encoding.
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

/// Finds the first of the cookies in `pairs` that `query` selects. Returns the text that the `*` in
/// the query's name matched, and the value.
pub(crate) fn find_cookie<'a>(
    query: &Query,
    pairs: impl Iterator<Item = &'a [u8]>,
) -> Option<(&'a [u8], Vec<u8>)> {
    let Source::Cookie(pattern) = &query.source else { return None };
    for (name, value) in pairs.map(split_pair) {
        if let Some(wildcard) = match_name(pattern, name)
            && let Some(value) = decode_and_extract(query, value)
        {
            return Some((wildcard, value));
        }
    }
    None
}

/// Returns the first header value that `query` selects.
pub(crate) fn find_header(query: &Query, headers: &HeaderMap) -> Option<String> {
    let Source::Header(name) = &query.source else { return None };
    let mut values = headers.get_all(name).iter();
    let value = values.find_map(|value| decode_and_extract(query, value.as_bytes()))?;
    String::from_utf8(value).ok()
}

/// Reads the first element that `selector` matches. With no `attribute` named, the result is the
/// element's `value`, its `content` or else its text.
fn find_in_html(
    markup: &Markup,
    selector: &scraper::Selector,
    attribute: Option<&str>,
) -> Option<String> {
    let document = markup.parse(Scripting::Off);
    let element = document.html.select(selector).next()?;
    if let Some(name) = attribute {
        return element.attr(name).map(String::from);
    }
    if let Some(value) = element.attr("value").or(element.attr("content")) {
        return Some(value.into());
    }
    let text: String = element.text().collect();
    Some(text.trim().into())
}

/// Matches a cookie's name, and returns the text that the `*` in `pattern` stood for. That text is
/// empty if the pattern has no `*`.
fn match_name<'a>(pattern: &str, name: &'a [u8]) -> Option<&'a [u8]> {
    match pattern.split_once('*') {
        Some((start, end)) => name.strip_prefix(start.as_bytes())?.strip_suffix(end.as_bytes()),
        None if name == pattern.as_bytes() => Some(&[]),
        None => None,
    }
}

/// Applies a query's `decode` and `pattern` to a value. A pattern gives its first group, or else
/// its whole match.
fn decode_and_extract(query: &Query, value: &[u8]) -> Option<Vec<u8>> {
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
