//! A cookie as a JSON object. Tools differ in little but the spelling of their keys.

use std::borrow::Cow;
use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use base64::prelude::*;
use serde_json::Value;
use serde_json::value::RawValue;

use super::fields;
use super::file::Flaw;
use crate::cookie::{Cookie, Host, Rules, SameSite, Scope, Site, Timestamp};

/// A JSON object whose keys are reduced to their letters and digits in lower case, so that
/// `httpOnly`, `http_only` and `HttpOnly` are one key. A member that is `null` counts as absent.
///
/// A method that takes `keys` reads the first of them that the object has. The values stay raw text
/// until they are wanted, and so keep their place in the file.
pub(super) struct JsonObject<'a>(HashMap<String, &'a RawValue>);

/// Finds the line on which a value of the file starts.
pub(super) struct LineIndex {
    /// The address of the file's first byte. A raw value is a slice of the file, so the value's own
    /// address tells its offset.
    start: usize,
    /// The offset of each line break.
    breaks: Vec<u32>,
}

/// Reads a cookie from `object`. `host` is the domain of a cookie that names none.
///
/// The keys that end in `raw` are those of Firefox's Cookie Quick Manager.
pub(super) fn cookie(
    object: &JsonObject,
    host: Option<&Host>,
    rules: &Rules,
) -> Result<Cookie, Flaw> {
    let name = object.bytes(&["name", "nameraw", "key"])?.ok_or("It has no name field.")?;
    named_cookie(&name, object, host, rules)
}

/// Reads a cookie whose name stands outside its `object`, as the key of a map.
pub(super) fn named_cookie(
    name: &[u8],
    object: &JsonObject,
    host: Option<&Host>,
    rules: &Rules,
) -> Result<Cookie, Flaw> {
    let mut value = object.bytes(&["value", "contentraw"])?.unwrap_or_default();
    // Go takes a value's quotes off, and notes that it had them.
    if object.flag(&["quoted"])? == Some(true) {
        value = [b"\"", &value[..], b"\""].concat();
    }
    let url = object.text(&["url"]).and_then(|text| url::Url::parse(&text).ok());
    let domain_field = object.text(&["domain", "host", "hostraw"]).filter(|text| !text.is_empty());
    let url_host = url.as_ref().and_then(|url| url.host_str());
    let (domain, has_leading_dot) = match domain_field.as_deref().or(url_host) {
        Some(text) => fields::domain(text)?,
        None => {
            let host = host.ok_or("It has no domain field. Give its URL with --url.")?;
            (host.clone(), false)
        }
    };
    let is_https = url.is_some_and(|url| url.scheme() == "https");
    let path = object.bytes(&["path", "pathraw"])?.unwrap_or_default();
    // Go's Domain is the attribute, which covers the hosts below it with or without a dot.
    let covers_subdomains = has_leading_dot || (object.is_from_go() && domain_field.is_some());
    let mut cookie = Cookie {
        host_only: object.flag(&["hostonly", "thisdomainonlyraw"])?.unwrap_or(!covers_subdomains),
        secure: object.flag(&["secure", "issecure", "sendforraw"])?.unwrap_or(is_https),
        http_only: object.flag(&["httponly", "ishttponly", "httponlyraw"])?.unwrap_or(false),
        same_site: same_site(object),
        created: time_or_unknown(object, "created"),
        updated: time_or_unknown(object, "updated"),
        last_access: time_or_unknown(object, "lastaccess").into(),
        ..Cookie::offer(name, &value, Scope::new(domain, &path, partition(object, rules)?))
    };
    cookie.set_expiry(expiry(object)?);
    cookie.same_site = fields::same_site(cookie.same_site, cookie.secure);
    if object.flag(&["session"])? == Some(true) {
        cookie.persistent = false;
    }
    Ok(cookie)
}

/// Returns the time under `key`, or the mark of an unknown time if that is absent or unreadable.
fn time_or_unknown(object: &JsonObject, key: &str) -> Timestamp {
    object.time(&[key]).ok().flatten().unwrap_or(Timestamp::EARLIEST)
}

/// Returns when the cookie expires. A lifetime beats a date, as Max-Age beats Expires in a header.
fn expiry(object: &JsonObject) -> Result<Option<Timestamp>, Flaw> {
    let date = object.time(&["expiresraw", "expirationdate", "expires", "expiry", "expiration"])?;
    let Some(lifetime) = lifetime(object) else { return Ok(date) };
    let start = object.time(&["creation"])?.unwrap_or(SystemTime::now().into());
    Ok(Some(start + lifetime))
}

fn lifetime(object: &JsonObject) -> Option<Duration> {
    let seconds: f64 = object.text(&["maxage"])?.parse().ok()?;
    if seconds.is_nan() || seconds == f64::INFINITY {
        return None;
    }
    // A zero ends the cookie for tough-cookie, which has `key` for the name. For Go, a zero means
    // that there is no Max-Age.
    if seconds == 0.0 && !object.has(&["key"]) {
        return None;
    }
    // The cast turns a negative lifetime into zero.
    Some(Duration::from_secs(seconds.min(u32::MAX.into()) as u64))
}

fn same_site(object: &JsonObject) -> SameSite {
    let text = object.text(&["samesite", "samesiteraw"]).unwrap_or_default().to_ascii_lowercase();
    let is_from_go = object.is_from_go();
    match text.trim() {
        // These are the numbers of Go's `http.SameSite`.
        "2" if is_from_go => SameSite::Lax,
        "3" if is_from_go => SameSite::Strict,
        "4" if is_from_go => SameSite::None,
        "no_restriction" => SameSite::None,
        word => SameSite::from_attribute(word.as_bytes()),
    }
}

/// Reads the partition key, which is a site or an object that holds a site.
fn partition(object: &JsonObject, rules: &Rules) -> Result<Option<Site>, Flaw> {
    let text = match object.object("partitionkey") {
        Some(key) => key.text(&["toplevelsite", "sourceorigin"]),
        None => object.text(&["partition", "partitionkey"]),
    };
    match text {
        Some(text) if !text.is_empty() => fields::site(&text, rules).map(Some),
        _ => Ok(None),
    }
}

/// Returns the content of a JSON string, or the spelling of any other value.
pub(super) fn text_of(value: &RawValue) -> String {
    serde_json::from_str(value.get()).unwrap_or_else(|_| value.get().to_owned())
}

fn normalised_key(key: &str) -> String {
    key.replace(|character: char| !character.is_alphanumeric(), "").to_lowercase()
}

fn decode_base64(value: &Value) -> Option<Vec<u8>> {
    BASE64_STANDARD.decode(value.as_str()?).ok()
}

impl<'a> JsonObject<'a> {
    pub(super) fn new(value: &'a RawValue) -> Option<Self> {
        let members: HashMap<Cow<str>, &RawValue> = serde_json::from_str(value.get()).ok()?;
        let members = members.into_iter().filter(|(_, value)| value.get() != "null");
        Some(Self(members.map(|(key, value)| (normalised_key(&key), value)).collect()))
    }

    pub(super) fn object(&self, key: &str) -> Option<Self> {
        Self::new(self.raw(&[key])?)
    }

    pub(super) fn list(&self, key: &str) -> Option<Vec<&'a RawValue>> {
        serde_json::from_str(self.raw(&[key])?.get()).ok()
    }

    /// Returns a string's content, or the spelling of any other value.
    pub(super) fn text(&self, keys: &[&str]) -> Option<String> {
        self.raw(keys).map(text_of)
    }

    pub(super) fn has(&self, keys: &[&str]) -> bool {
        self.raw(keys).is_some()
    }

    pub(super) fn time(&self, keys: &[&str]) -> Result<Option<Timestamp>, Flaw> {
        fields::expiry(&self.text(keys).unwrap_or_default())
    }

    /// True if the object is Go's `http.Cookie`.
    fn is_from_go(&self) -> bool {
        self.has(&["rawexpires"])
    }

    fn flag(&self, keys: &[&str]) -> Result<Option<bool>, Flaw> {
        let text = self.text(keys).unwrap_or_default();
        if text.is_empty() {
            return Ok(None);
        }
        match fields::flag(&text) {
            Some(flag) => Ok(Some(flag)),
            None => Err(format!("Its {} field is not true or false.", keys.join(" or ")).into()),
        }
    }

    /// Reads bytes that are given as text, as our `{"base64": …}`, or as WebDriver BiDi's `{"type":
    /// …, "value": …}`.
    fn bytes(&self, keys: &[&str]) -> Result<Option<Vec<u8>>, Flaw> {
        let Some(raw) = self.raw(keys) else { return Ok(None) };
        let bytes = match self.parsed(keys) {
            Some(Value::String(text)) => Some(text.into()),
            Some(Value::Number(_) | Value::Bool(_)) => Some(raw.get().into()),
            Some(object) if object["type"] == "string" => object["value"].as_str().map(Into::into),
            Some(object) if object["type"] == "base64" => decode_base64(&object["value"]),
            Some(object) => decode_base64(&object["base64"]),
            None => None,
        };
        bytes.map(Some).ok_or("Its name, value or path is not text.".into())
    }

    pub(super) fn parsed(&self, keys: &[&str]) -> Option<Value> {
        serde_json::from_str(self.raw(keys)?.get()).ok()
    }

    /// Returns the unparsed value of the first of `keys` that the object has.
    pub(super) fn raw(&self, keys: &[&str]) -> Option<&'a RawValue> {
        keys.iter().find_map(|&key| self.0.get(key).copied())
    }
}

impl LineIndex {
    pub(super) fn of(text: &str) -> Self {
        let breaks =
            memchr::memchr_iter(b'\n', text.as_bytes()).map(|offset| offset as u32).collect();
        Self { start: text.as_ptr().addr(), breaks }
    }

    /// Returns the number of the line on which `value` starts, counting from 1.
    pub(super) fn find(&self, value: &RawValue) -> usize {
        let offset = value.get().as_ptr().addr().saturating_sub(self.start);
        self.breaks.partition_point(|&end| (end as usize) < offset) + 1
    }
}
