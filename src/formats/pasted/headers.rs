//! Cookie and Set-Cookie headers, with or without their names and the heads around them, and
//! `document.cookie`.

use std::sync::Arc;
use std::time::SystemTime;

use url::Url;

use crate::cookie::{
    Access, Cookie, Host, Rules, Scope, pairs_in, split_pair, starts_with_ignore_case,
};
use crate::formats::file::{CookieFile, Entry, FileError, Flaw, Hints, MAX_ENTRIES, lines};
use crate::formats::player::{Player, refusal};

const ATTRIBUTES: [&str; 9] = [
    "domain",
    "expires",
    "httponly",
    "max-age",
    "partitioned",
    "path",
    "priority",
    "samesite",
    "secure",
];
const NO_COOKIE: &str = "Its headers leave no cookie.";

/// The Cookie header of a request that the user has copied.
pub(super) struct PastedHeader {
    pub url: Arc<Url>,
    pub value: Vec<u8>,
    pub line: usize,
}

impl PastedHeader {
    pub(super) fn into_file(format: &'static str, headers: &[Self]) -> CookieFile {
        let mut file = CookieFile::of(format, std::iter::empty());
        for header in headers {
            header.add_to(&mut file);
        }
        file
    }

    /// It stops at one entry more than a file may have.
    pub(super) fn add_to(&self, file: &mut CookieFile) {
        let room = (MAX_ENTRIES + 1).saturating_sub(file.entries.len());
        for (name, value) in pairs_in(&self.value).map(split_pair).take(room) {
            file.note_sent(&self.url, name);
            file.entries.push(Entry { line: self.line, cookie: for_url(&self.url, name, value) });
        }
    }
}

enum Line<'a> {
    Cookie(&'a [u8]),
    SetCookie(&'a [u8]),
    Status,
    Location(&'a [u8]),
    Other,
}

pub(in crate::formats) fn has_response(bytes: &[u8]) -> bool {
    lines(bytes).any(|(text, _)| matches!(named(unmarked(text)), Line::SetCookie(_) | Line::Status))
}

pub(in crate::formats) fn fits(bytes: &[u8]) -> bool {
    let texts = || lines(bytes).map(|(text, _)| unmarked(text));
    texts().any(|text| matches!(named(text), Line::Cookie(_)))
        || texts().all(|text| bare(text).is_some())
}

pub(in crate::formats) fn read(
    bytes: &[u8],
    hints: &Hints,
    rules: &Rules,
) -> Result<CookieFile, FileError> {
    let now = SystemTime::now().into();
    let mut player = Player::new(rules);
    let mut url = hints.url.clone();
    let mut location = None;
    let mut count = 0;
    let mut sent = CookieFile::of("headers", std::iter::empty());
    let is_all_bare =
        !has_response(bytes) && lines(bytes).all(|(text, _)| bare(unmarked(text)).is_some());
    let mut follows_name = false;
    for (text, number) in lines(bytes).map(|(text, number)| (unmarked(text), number)) {
        // The developer tools put a header's value on the line after its name.
        let line =
            bare(text).filter(|_| follows_name || is_all_bare).unwrap_or_else(|| named(text));
        follows_name = ["cookie", "cookie:", "set-cookie", "set-cookie:"]
            .iter()
            .any(|name| text.eq_ignore_ascii_case(name.as_bytes()));
        match line {
            Line::Cookie(header) => {
                let url = Arc::new(url.clone().ok_or(FileError::NeedsUrl)?);
                PastedHeader { url, value: header.into(), line: number }.add_to(&mut sent);
                for Entry { cookie, .. } in sent.entries.drain(..) {
                    count += 1;
                    if let Ok(cookie) = cookie {
                        player.offer(&cookie, number, now);
                    }
                }
            }
            Line::SetCookie(line) if !line.is_empty() => {
                count += 1;
                let host = url.as_ref().and_then(Host::of_url).or_else(|| domain_in(line));
                let host = host.ok_or(FileError::NeedsUrl)?;
                let access = Access::new(&host, url.as_ref().map_or("/", Url::path), true, now);
                let receipt = player.jar.parse_and_store(line, &access, &player.rules);
                player.note(split_pair(line).0, number, refusal(&receipt));
            }
            Line::Location(target) => {
                location = Url::options()
                    .base_url(url.as_ref())
                    .parse(&String::from_utf8_lossy(target))
                    .ok()
            }
            // The next head is the answer from where the last one pointed.
            Line::Status => url = location.take().or(url),
            Line::SetCookie(_) | Line::Other => {}
        }
        if count > MAX_ENTRIES {
            return Err(FileError::TooMany("cookies"));
        }
    }
    let file = player.finish("headers");
    match count {
        0 => Err(FileError::NoHeader),
        _ => Ok(CookieFile {
            hint: file.entries.is_empty().then(|| NO_COOKIE.into()),
            sent_names: sent.sent_names,
            ..file
        }),
    }
}

/// One pair of a Cookie header. The header tells no scope, so the pair gets the narrowest that fits.
pub(in crate::formats) fn for_url(url: &Url, name: &[u8], value: &[u8]) -> Result<Cookie, Flaw> {
    let host = Host::of_url(url).ok_or("Its URL has no valid host.")?;
    // A prefixed name can have come only from what a browser takes for secure, such as localhost.
    let secure = matches!(url.scheme(), "https" | "wss")
        || ["__Secure-", "__Host-"].iter().any(|prefix| starts_with_ignore_case(name, prefix));
    Ok(Cookie { secure, ..Cookie::offer(name, value, Scope::new(host, b"/", None)) })
}

/// Without the arrow of `curl -v`, or of a browser's console.
fn unmarked(line: &[u8]) -> &[u8] {
    let line = line.trim_ascii();
    ["> ", "< ", "<- ", ">> ", "\u{2190} "]
        .iter()
        .find_map(|mark| line.strip_prefix(mark.as_bytes()))
        .unwrap_or(line)
        .trim_ascii()
}

fn named(line: &[u8]) -> Line<'_> {
    let value =
        |name: &str| starts_with_ignore_case(line, name).then(|| line[name.len()..].trim_ascii());
    let header = value("cookie:")
        .map(unquoted)
        .map(Line::Cookie)
        .or(value("set-cookie:").map(Line::SetCookie))
        .or(value("location:").map(Line::Location));
    header.unwrap_or(if line.starts_with(b"HTTP/") { Line::Status } else { Line::Other })
}

/// Pairs with no header's name. If all but the first are attributes, they are a Set-Cookie line.
fn bare(line: &[u8]) -> Option<Line<'_>> {
    let line = match line.strip_prefix(b"document.cookie").map(<[u8]>::trim_ascii) {
        Some(b"" | b";") => return Some(Line::Other),
        Some([b'=', value @ ..]) => {
            value.trim_ascii().strip_suffix(b";").unwrap_or(value.trim_ascii())
        }
        _ if line.eq_ignore_ascii_case(b"cookie") => return Some(Line::Other),
        _ => line,
    };
    let line = unquoted(line);
    let mut pairs = pairs_in(line);
    let (name, _) = split_pair(pairs.next()?);
    if name.is_empty()
        || name.iter().any(|byte| byte.is_ascii_whitespace() || b"<>\"'#".contains(byte))
        || starts_with_ignore_case(name, "cookie:")
    {
        return None;
    }
    let is_attribute = |pair: &[u8]| {
        let key = pair.split(|&byte| byte == b'=').next().unwrap_or_default().trim_ascii();
        ATTRIBUTES.iter().any(|known| key.eq_ignore_ascii_case(known.as_bytes()))
    };
    let is_set_cookie = pairs.clone().next().is_some() && pairs.all(is_attribute);
    Some(if is_set_cookie { Line::SetCookie(line) } else { Line::Cookie(line) })
}

fn unquoted(text: &[u8]) -> &[u8] {
    match text {
        [open @ (b'"' | b'\'' | b'`'), inside @ .., close] if open == close => inside,
        _ => text,
    }
}

fn domain_in(line: &[u8]) -> Option<Host> {
    let mut attributes = line.split(|&byte| byte == b';').skip(1).map(split_pair);
    let (_, domain) = attributes.find(|(name, _)| name.eq_ignore_ascii_case(b"domain"))?;
    str::from_utf8(domain).ok()?.trim_start_matches('.').parse().ok()
}
