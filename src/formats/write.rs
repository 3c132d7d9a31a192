//! Exports a jar as a file, in another tool's format or in our own.

use base64::prelude::*;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::json::{OWN_KEY, OWN_VERSION};
use super::netscape::HTTP_ONLY;
use crate::cookie::{Cookie, Jar, MAX_ATTRIBUTE_VALUE, SameSite, Site, Timestamp};
use crate::system::text::count;

/// The end of the year 9999, past which Python and Playwright refuse a date.
const LAST_SECOND: i64 = 253_402_300_799;

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Export {
    /// cookies.txt, for curl and Python's MozillaCookieJar
    Netscape,
    /// cookies.txt with no mark on HttpOnly cookies, which wget would drop
    Wget,
    /// Playwright's storage state
    Playwright,
    /// Our own, with every cookie and attribute. Only a snapshot has the tokens too
    Json,
}

/// Returns the file, and the number of cookies that were left out because `format` cannot hold them.
pub(crate) fn write(jar: &Jar, format: Export) -> (Vec<u8>, usize) {
    let mut cookies: Vec<_> = jar.iter().collect();
    cookies.sort_by_key(|cookie| cookie.sequence);
    let cookies = cookies.into_iter();
    match format {
        Export::Netscape | Export::Wget => {
            let lines: Vec<_> =
                cookies.filter_map(|cookie| netscape_line(cookie, format)).collect();
            let mut file = b"# Netscape HTTP Cookie File\n\n".to_vec();
            file.extend(lines.concat());
            (file, jar.len() - lines.len())
        }
        Export::Playwright => {
            let objects: Vec<_> = cookies.filter_map(playwright_object).collect();
            let left_out = jar.len() - objects.len();
            (pretty_json(&json!({"cookies": objects, "origins": []})), left_out)
        }
        Export::Json => {
            let objects: Vec<_> = cookies.map(own_object).collect();
            (pretty_json(&json!({OWN_KEY: OWN_VERSION, "cookies": objects})), 0)
        }
    }
}

fn pretty_json(value: &Value) -> Vec<u8> {
    format!("{value:#}\n").into()
}

/// Returns a sentence for each attribute that the cookies of `jar` have, and that `format` cannot
/// hold.
pub(crate) fn losses(jar: &Jar, format: Export) -> Vec<String> {
    let mut losses = Vec::new();
    let with_same_site = jar
        .iter()
        .filter(|cookie| matches!(cookie.same_site, SameSite::Strict | SameSite::Lax))
        .count();
    if matches!(format, Export::Netscape | Export::Wget) && with_same_site > 0 {
        losses.push(format!(
            "The file lacks the SameSite of {}, so a copy may send more with cross-site requests.",
            count(with_same_site, "cookie")
        ));
    }
    let with_http_only = jar.iter().filter(|cookie| cookie.http_only).count();
    if format == Export::Wget && with_http_only > 0 {
        losses.push(format!("The file lacks the HttpOnly of {}.", count(with_http_only, "cookie")));
    }
    losses
}

/// Returns the cookie's line of a cookies.txt, or `None` if that format cannot hold the cookie.
///
/// A partitioned cookie is left out, since without its partition it would go to sites that must not
/// have it.
fn netscape_line(cookie: &Cookie, format: Export) -> Option<Vec<u8>> {
    let has_tab =
        [cookie.name(), cookie.value(), cookie.path()].iter().any(|field| field.contains(&b'\t'));
    if has_tab || cookie.name().is_empty() || cookie.partition().is_some() {
        return None;
    }
    let prefix = if cookie.http_only && format == Export::Netscape { HTTP_ONLY } else { "" };
    let domain = format!("{prefix}{}", dotted_domain(cookie).trim_matches(['[', ']']));
    let expiry = expiry_seconds(cookie).unwrap_or(0).to_string();
    let subdomains = netscape_flag(covers_subdomains(cookie));
    let secure = netscape_flag(cookie.secure);
    let fields = [
        domain.as_bytes(),
        subdomains,
        cookie.path(),
        secure,
        expiry.as_bytes(),
        cookie.name(),
        cookie.value(),
    ];
    Some([fields.join(&b'\t'), b"\n".into()].concat())
}

fn netscape_flag(flag: bool) -> &'static [u8] {
    if flag { b"TRUE" } else { b"FALSE" }
}

/// Returns the cookie as Playwright has it, or `None` if Chromium would not take the cookie.
/// Chromium refuses the whole file for one such cookie.
fn playwright_object(cookie: &Cookie) -> Option<Value> {
    let is_ambiguous = cookie.name().is_empty() && cookie.value().contains(&b'=');
    if is_ambiguous || (cookie.partition().is_some() && !cookie.secure) {
        return None;
    }
    let same_site =
        if cookie.same_site == SameSite::Unset { SameSite::Lax } else { cookie.same_site };
    let path = playwright_text(cookie.path())?;
    if path.contains(';') || path.len() > MAX_ATTRIBUTE_VALUE {
        return None;
    }
    let mut object = json!({
        "name": playwright_text(cookie.name())?,
        "value": playwright_text(cookie.value())?,
        "domain": dotted_domain(cookie),
        "path": path,
        "expires": expiry_seconds(cookie).unwrap_or(-1),
        "httpOnly": cookie.http_only,
        "secure": cookie.secure,
        "sameSite": same_site.as_str(),
    });
    if let Some(site) = cookie.partition() {
        object["partitionKey"] = site.to_string().into();
    }
    Some(object)
}

/// Returns `bytes` as text, if they are UTF-8 and have no tab.
fn playwright_text(bytes: &[u8]) -> Option<&str> {
    str::from_utf8(bytes).ok().filter(|text| !text.contains('\t'))
}

fn own_object(cookie: &Cookie) -> Value {
    json!({
        "name": text_or_base64(cookie.name()),
        "value": text_or_base64(cookie.value()),
        "domain": cookie.domain().as_str(),
        "host_only": cookie.host_only,
        "path": text_or_base64(cookie.path()),
        "partition": cookie.partition().map(Site::to_string),
        "secure": cookie.secure,
        "http_only": cookie.http_only,
        "same_site": cookie.same_site.as_str(),
        "session": !cookie.persistent,
        "expires": cookie.expires.map(Timestamp::rfc3339),
        "created": cookie.created.rfc3339(),
        "updated": cookie.updated.rfc3339(),
        "last_access": cookie.last_access().rfc3339(),
    })
}

fn text_or_base64(bytes: &[u8]) -> Value {
    match str::from_utf8(bytes) {
        Ok(text) => json!(text),
        Err(_) => json!({"base64": BASE64_STANDARD.encode(bytes)}),
    }
}

/// True if the cookie goes to hosts below its domain. An IP address has no hosts below it.
fn covers_subdomains(cookie: &Cookie) -> bool {
    !cookie.host_only && cookie.domain().ip().is_none()
}

/// Returns the cookie's domain, with a leading dot if the cookie covers subdomains.
fn dotted_domain(cookie: &Cookie) -> String {
    format!("{}{}", if covers_subdomains(cookie) { "." } else { "" }, cookie.domain())
}

/// Returns the expiry in Unix seconds, or `None` for a session cookie.
fn expiry_seconds(cookie: &Cookie) -> Option<i64> {
    if !cookie.persistent {
        return None;
    }
    Some(cookie.expires?.unix_seconds().min(LAST_SECOND))
}
