//! A cookie as a JSON object. Tools differ in little but the spelling of their keys.

use base64::prelude::*;
use serde_json::Value;
use serde_json::value::RawValue;
use std::borrow::Cow;
use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use super::fields;
use super::file::Flaw;
use crate::cookie::{Cookie, Host, Rules, SameSite, Scope, Site, Timestamp};

/// An object, by its keys' letters in lower case: `httpOnly`, `http_only` and `HttpOnly` are one.
/// The values stay text until they are wanted, and so keep their place in the file.
pub(super) struct Object<'a>(HashMap<String, &'a RawValue>);

/// Finds the line on which a value of the file starts.
pub(super) struct Lines {
    start: usize,
    breaks: Vec<u32>,
}

/// `host` is for a cookie that names no domain. The keys that end in `raw` are those of Firefox's
/// Cookie Quick Manager.
pub(super) fn cookie(object: &Object, host: Option<&Host>, rules: &Rules) -> Result<Cookie, Flaw> {
    let name = object.bytes(&["name", "nameraw", "key"])?.ok_or("It has no name field.")?;
    named_cookie(&name, object, host, rules)
}

/// For an object whose name stands outside it.
pub(super) fn named_cookie(
    name: &[u8],
    object: &Object,
    host: Option<&Host>,
    rules: &Rules,
) -> Result<Cookie, Flaw> {
    let mut value = object.bytes(&["value", "contentraw"])?.unwrap_or_default();
    // Go takes a value's quotes off, and notes that it had them.
    if object.flag(&["quoted"])? == Some(true) {
        value = [b"\"", &value[..], b"\""].concat();
    }
    let url = object.text(&["url"]).and_then(|text| url::Url::parse(&text).ok());
    let named = object.text(&["domain", "host", "hostraw"]).filter(|text| !text.is_empty());
    let (domain, dotted) = match named.as_deref().or(url.as_ref().and_then(|url| url.host_str())) {
        Some(text) => fields::domain(text)?,
        None => (host.cloned().ok_or("It has no domain field. Give its URL with --url.")?, false),
    };
    let time = |keys| object.time(keys).ok().flatten().unwrap_or(Timestamp::EARLIEST);
    let is_https = url.is_some_and(|url| url.scheme() == "https");
    let path = object.bytes(&["path", "pathraw"])?.unwrap_or_default();
    // Go's Domain is the attribute, which covers the hosts below it with or without a dot.
    let is_wide = dotted || (object.is_gos() && named.is_some());
    let mut cookie = Cookie {
        host_only: object.flag(&["hostonly", "thisdomainonlyraw"])?.unwrap_or(!is_wide),
        secure: object.flag(&["secure", "issecure", "sendforraw"])?.unwrap_or(is_https),
        http_only: object.flag(&["httponly", "ishttponly", "httponlyraw"])?.unwrap_or(false),
        same_site: same_site(object),
        created: time(&["created"]),
        updated: time(&["updated"]),
        last_access: time(&["lastaccess"]).into(),
        ..Cookie::offer(name, &value, Scope::new(domain, &path, partition(object, rules)?))
    };
    cookie.set_expiry(object.time(&[
        "expiresraw",
        "expirationdate",
        "expires",
        "expiry",
        "expiration",
    ])?);
    // A lifetime beats `expires`, as in a header. A zero ends the cookie for tough-cookie, which has
    // `key` for the name. For Go it means that there is no Max-Age.
    let max_age = object.text(&["maxage"]).and_then(|text| text.parse::<f64>().ok());
    if let Some(seconds) = max_age
        && seconds < f64::INFINITY
        && (seconds != 0.0 || object.raw(&["key"]).is_some())
    {
        let start = object.time(&["creation"])?.unwrap_or(SystemTime::now().into());
        cookie.set_expiry(Some(start + Duration::from_secs(seconds.min(u32::MAX.into()) as u64)));
    }
    cookie.same_site = fields::same_site(cookie.same_site, cookie.secure);
    cookie.persistent &= object.flag(&["session"])? != Some(true);
    Ok(cookie)
}

fn same_site(object: &Object) -> SameSite {
    let text = object.text(&["samesite", "samesiteraw"]).unwrap_or_default().to_ascii_lowercase();
    let is_gos = object.is_gos();
    match text.trim() {
        "2" if is_gos => SameSite::Lax,
        "3" if is_gos => SameSite::Strict,
        "4" if is_gos => SameSite::None,
        "no_restriction" => SameSite::None,
        word => SameSite::from_attribute(word.as_bytes()),
    }
}

/// A site, or an object that holds one.
fn partition(object: &Object, rules: &Rules) -> Result<Option<Site>, Flaw> {
    let text = match object.object("partitionkey") {
        Some(key) => key.text(&["toplevelsite", "sourceorigin"]),
        None => object.text(&["partition", "partitionkey"]),
    };
    text.filter(|text| !text.is_empty()).map(|text| fields::site(&text, rules)).transpose()
}

impl<'a> Object<'a> {
    pub(super) fn new(value: &'a RawValue) -> Option<Self> {
        let members: HashMap<Cow<str>, &RawValue> = serde_json::from_str(value.get()).ok()?;
        let letters = |key: &str| key.replace(|c: char| !c.is_alphanumeric(), "").to_lowercase();
        let members = members.into_iter().filter(|(_, value)| value.get() != "null");
        Some(Self(members.map(|(key, value)| (letters(&key), value)).collect()))
    }

    pub(super) fn object(&self, key: &str) -> Option<Self> {
        Self::new(self.raw(&[key])?)
    }

    pub(super) fn list(&self, key: &str) -> Option<Vec<&'a RawValue>> {
        serde_json::from_str(self.raw(&[key])?.get()).ok()
    }

    /// A string, or the spelling of any other value.
    pub(super) fn text(&self, keys: &[&str]) -> Option<String> {
        let raw = self.raw(keys)?.get();
        Some(serde_json::from_str(raw).unwrap_or_else(|_| raw.to_owned()))
    }

    pub(super) fn time(&self, keys: &[&str]) -> Result<Option<Timestamp>, Flaw> {
        fields::expiry(&self.text(keys).unwrap_or_default())
    }

    /// Whether it is Go's `http.Cookie`.
    fn is_gos(&self) -> bool {
        self.raw(&["rawexpires"]).is_some()
    }

    fn flag(&self, keys: &[&str]) -> Result<Option<bool>, Flaw> {
        let text = self.text(keys).filter(|text| !text.is_empty());
        let problem = || format!("Its {} field is not true or false.", keys.join(" or ")).into();
        text.map(|text| fields::flag(&text).ok_or_else(problem)).transpose()
    }

    /// Text, our `{"base64": …}`, or WebDriver BiDi's `{"type": …, "value": …}`.
    fn bytes(&self, keys: &[&str]) -> Result<Option<Vec<u8>>, Flaw> {
        let Some(raw) = self.raw(keys) else { return Ok(None) };
        let decode = |text: &Value| BASE64_STANDARD.decode(text.as_str()?).ok();
        let bytes = match self.get(keys) {
            Some(Value::String(text)) => Some(text.into()),
            Some(Value::Number(_) | Value::Bool(_)) => Some(raw.get().into()),
            Some(object) if object["type"] == "string" => object["value"].as_str().map(Into::into),
            Some(object) if object["type"] == "base64" => decode(&object["value"]),
            Some(object) => decode(&object["base64"]),
            None => None,
        };
        bytes.map(Some).ok_or("Its name, value or path is not text.".into())
    }

    pub(super) fn get(&self, keys: &[&str]) -> Option<Value> {
        serde_json::from_str(self.raw(keys)?.get()).ok()
    }

    /// The value of the first of `keys` that it has.
    pub(super) fn raw(&self, keys: &[&str]) -> Option<&'a RawValue> {
        keys.iter().find_map(|&key| self.0.get(key).copied())
    }
}

impl Lines {
    pub(super) fn of(text: &str) -> Self {
        let breaks =
            memchr::memchr_iter(b'\n', text.as_bytes()).map(|offset| offset as u32).collect();
        Self { start: text.as_ptr().addr(), breaks }
    }

    pub(super) fn find(&self, value: &RawValue) -> usize {
        let offset = value.get().as_ptr().addr().saturating_sub(self.start);
        self.breaks.partition_point(|&end| (end as usize) < offset) + 1
    }
}
