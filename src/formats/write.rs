//! A jar as a file for another tool, or for us.

use base64::prelude::*;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::json::{OWN_KEY, OWN_VERSION};
use super::netscape::HTTP_ONLY;
use crate::cookie::{Cookie, Jar, SameSite, Site, Timestamp};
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

/// The file, and how many cookies its format cannot hold.
pub(crate) fn write(jar: &Jar, format: Export) -> (Vec<u8>, usize) {
    let mut cookies: Vec<_> = jar.iter().collect();
    cookies.sort_by_key(|cookie| cookie.sequence);
    let cookies = cookies.into_iter();
    let (file, written) = match format {
        Export::Netscape | Export::Wget => {
            let lines: Vec<_> =
                cookies.filter_map(|cookie| netscape(cookie, format == Export::Netscape)).collect();
            ([b"# Netscape HTTP Cookie File\n\n".into(), lines.concat()].concat(), lines.len())
        }
        Export::Playwright => {
            let cookies: Vec<_> = cookies.filter_map(playwright).collect();
            (format!("{:#}\n", json!({"cookies": cookies, "origins": []})).into(), cookies.len())
        }
        Export::Json => {
            let cookies: Vec<_> = cookies.map(own).collect();
            (format!("{:#}\n", json!({OWN_KEY: OWN_VERSION, "cookies": cookies})).into(), jar.len())
        }
    };
    (file, jar.len() - written)
}

/// A sentence for each attribute that the cookies of `jar` have, and that `format` cannot hold.
pub(crate) fn losses(jar: &Jar, format: Export) -> Vec<String> {
    let mut losses = Vec::new();
    let same_site =
        jar.iter().filter(|it| matches!(it.same_site, SameSite::Strict | SameSite::Lax));
    if let (Export::Netscape | Export::Wget, cookies @ 1..) = (format, same_site.count()) {
        losses.push(format!(
            "The file lacks the SameSite of {}, so a copy may send more with cross-site requests.",
            count(cookies, "cookie")
        ));
    }
    if let (Export::Wget, cookies @ 1..) = (format, jar.iter().filter(|it| it.http_only).count()) {
        losses.push(format!("The file lacks the HttpOnly of {}.", count(cookies, "cookie")));
    }
    losses
}

/// Without its partition a cookie would go to sites that must not have it.
fn netscape(cookie: &Cookie, marks_http_only: bool) -> Option<Vec<u8>> {
    let has_tab = [cookie.name(), cookie.value(), cookie.path()].iter().any(|f| f.contains(&b'\t'));
    if has_tab || cookie.name().is_empty() || cookie.partition().is_some() {
        return None;
    }
    let flag = |on| if on { &b"TRUE"[..] } else { b"FALSE" };
    let prefix = if cookie.http_only && marks_http_only { HTTP_ONLY } else { "" };
    let domain = format!("{prefix}{}", dotted(cookie).trim_matches(['[', ']']));
    let expiry = seconds(cookie).unwrap_or(0).to_string();
    let subdomains = flag(is_wide(cookie));
    let secure = flag(cookie.secure);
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

/// Chromium refuses the whole file for one cookie that it would not take.
fn playwright(cookie: &Cookie) -> Option<Value> {
    let text = |bytes| str::from_utf8(bytes).ok().filter(|text| !text.contains('\t'));
    let is_ambiguous = cookie.name().is_empty() && cookie.value().contains(&b'=');
    if is_ambiguous || (cookie.partition().is_some() && !cookie.secure) {
        return None;
    }
    let same_site =
        if cookie.same_site == SameSite::Unset { SameSite::Lax } else { cookie.same_site };
    let mut object = json!({
        "name": text(cookie.name())?,
        "value": text(cookie.value())?,
        "domain": dotted(cookie),
        "path": text(cookie.path()).filter(|path| !path.contains(';') && path.len() <= 1024)?,
        "expires": seconds(cookie).unwrap_or(-1),
        "httpOnly": cookie.http_only,
        "secure": cookie.secure,
        "sameSite": same_site.as_str(),
    });
    if let Some(site) = cookie.partition() {
        object["partitionKey"] = site.to_string().into();
    }
    Some(object)
}

fn own(cookie: &Cookie) -> Value {
    let bytes = |bytes| match str::from_utf8(bytes) {
        Ok(text) => json!(text),
        Err(_) => json!({"base64": BASE64_STANDARD.encode(bytes)}),
    };
    json!({
        "name": bytes(cookie.name()),
        "value": bytes(cookie.value()),
        "domain": cookie.domain().as_str(),
        "host_only": cookie.host_only,
        "path": bytes(cookie.path()),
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

/// Whether it goes to hosts below its domain. An address has none.
fn is_wide(cookie: &Cookie) -> bool {
    !cookie.host_only && cookie.domain().ip().is_none()
}

fn dotted(cookie: &Cookie) -> String {
    format!("{}{}", if is_wide(cookie) { "." } else { "" }, cookie.domain())
}

/// `None` for a session cookie.
fn seconds(cookie: &Cookie) -> Option<i64> {
    cookie.expires.filter(|_| cookie.persistent).map(|time| time.unix_seconds().min(LAST_SECOND))
}
