//! Cookie and Set-Cookie headers, with or without their names and the heads around them, and
//! `document.cookie`.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::SystemTime;

use url::Url;

use crate::cookie::{
    Access, Cookie, Host, Rules, Scope, Timestamp, pairs_in, split_pair, starts_with_ignore_case,
};
use crate::formats::file::{
    CookieFile, FileEntry, FileError, Flaw, ImportHints, MAX_ENTRIES, numbered_lines,
};
use crate::formats::player::Player;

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
        let mut file = CookieFile::empty(format);
        for header in headers {
            header.add_to(&mut file);
        }
        file
    }

    /// Adds an entry to `file` for each pair of the header, until the file is one entry over its
    /// limit.
    pub(super) fn add_to(&self, file: &mut CookieFile) {
        for (name, value) in pairs_in(&self.value).map(split_pair).take(file.room()) {
            file.note_sent(&self.url, name);
            file.entries.push(FileEntry {
                line: self.line,
                cookie: cookie_sent_to(&self.url, name, value),
            });
        }
    }
}

/// What one line of pasted text is.
enum PastedLine<'a> {
    /// The value of a Cookie header.
    Cookie(&'a [u8]),
    /// The value of a Set-Cookie header.
    SetCookie(&'a [u8]),
    /// A status line, which starts a response.
    Status,
    /// The value of a Location header.
    Location(&'a [u8]),
    Other,
}

/// True if the text has a status line or a Set-Cookie header.
pub(in crate::formats) fn has_response(bytes: &[u8]) -> bool {
    numbered_lines(bytes).any(|(text, _)| {
        matches!(read_named(without_arrow(text)), PastedLine::SetCookie(_) | PastedLine::Status)
    })
}

/// True if the text has a Cookie header, or is nothing but cookies without a header's name.
pub(in crate::formats) fn recognises(bytes: &[u8]) -> bool {
    let has_cookie_header = numbered_lines(bytes)
        .any(|(text, _)| matches!(read_named(without_arrow(text)), PastedLine::Cookie(_)));
    has_cookie_header || is_all_bare(bytes)
}

fn is_all_bare(bytes: &[u8]) -> bool {
    numbered_lines(bytes).all(|(text, _)| read_bare(without_arrow(text)).is_some())
}

pub(in crate::formats) fn read(
    bytes: &[u8],
    hints: &ImportHints,
    rules: &Rules,
) -> Result<CookieFile, FileError> {
    let mut reader = HeaderReader {
        player: Player::new(rules),
        now: SystemTime::now().into(),
        url: hints.url.clone(),
        redirect: None,
        cookies_seen: 0,
        sent_names: HashMap::new(),
    };
    let has_no_names = !has_response(bytes) && is_all_bare(bytes);
    let mut follows_name = false;
    for (text, number) in numbered_lines(bytes) {
        let text = without_arrow(text);
        // The developer tools put a header's value on the line after its name.
        let line = if follows_name || has_no_names {
            read_bare(text).unwrap_or_else(|| read_named(text))
        } else {
            read_named(text)
        };
        follows_name = is_cookie_header_name(text);
        reader.play(line, number)?;
        if reader.cookies_seen > MAX_ENTRIES {
            return Err(FileError::TooMany("cookies"));
        }
    }
    reader.finish()
}

fn is_cookie_header_name(text: &[u8]) -> bool {
    let name = text.strip_suffix(b":").unwrap_or(text);
    name.eq_ignore_ascii_case(b"cookie") || name.eq_ignore_ascii_case(b"set-cookie")
}

/// Plays pasted headers into a jar, and follows the redirects between their responses.
struct HeaderReader {
    player: Player,
    now: Timestamp,
    /// The URL of the request that the current lines belong to.
    url: Option<Url>,
    /// The URL that the last Location header pointed to.
    redirect: Option<Url>,
    cookies_seen: usize,
    /// See [`CookieFile::sent_names`].
    sent_names: HashMap<Vec<u8>, Vec<Arc<Url>>>,
}

impl HeaderReader {
    fn play(&mut self, line: PastedLine, number: usize) -> Result<(), FileError> {
        match line {
            PastedLine::Cookie(header) => self.play_cookie(header, number)?,
            PastedLine::SetCookie([]) | PastedLine::Other => {}
            PastedLine::SetCookie(header) => self.play_set_cookie(header, number)?,
            PastedLine::Location(target) => {
                let target = String::from_utf8_lossy(target);
                self.redirect = Url::options().base_url(self.url.as_ref()).parse(&target).ok();
            }
            PastedLine::Status => {
                // A response after a redirect comes from where the redirect pointed.
                if let Some(target) = self.redirect.take() {
                    self.url = Some(target);
                }
            }
        }
        Ok(())
    }

    fn play_cookie(&mut self, header: &[u8], number: usize) -> Result<(), FileError> {
        let url = Arc::new(self.url.clone().ok_or(FileError::NeedsUrl)?);
        for (name, value) in pairs_in(header).map(split_pair).take(MAX_ENTRIES + 1) {
            self.cookies_seen += 1;
            self.sent_names.entry(name.into()).or_default().push(url.clone());
            if let Ok(cookie) = cookie_sent_to(&url, name, value) {
                self.player.offer(&cookie, number, self.now);
            }
        }
        Ok(())
    }

    fn play_set_cookie(&mut self, header: &[u8], number: usize) -> Result<(), FileError> {
        self.cookies_seen += 1;
        let url = self.url.as_ref();
        let host = url.and_then(Host::of_url).or_else(|| domain_attribute(header));
        let host = host.ok_or(FileError::NeedsUrl)?;
        let access = Access::new(&host, url.map_or("/", Url::path), true, self.now);
        self.player.store(header, number, &access);
        Ok(())
    }

    fn finish(self) -> Result<CookieFile, FileError> {
        if self.cookies_seen == 0 {
            return Err(FileError::NoHeader);
        }
        let mut file = self.player.finish("headers");
        file.sent_names = self.sent_names;
        if file.entries.is_empty() {
            file.hint = Some(NO_COOKIE.into());
        }
        Ok(file)
    }
}

/// Returns the cookie for one pair of a Cookie header that was sent to `url`.
///
/// The header tells no scope, so the cookie gets the narrowest scope that fits.
pub(in crate::formats) fn cookie_sent_to(
    url: &Url,
    name: &[u8],
    value: &[u8],
) -> Result<Cookie, Flaw> {
    let host = Host::of_url(url).ok_or("Its URL has no valid host.")?;
    // A prefixed name can have come only from what a browser takes for secure, such as localhost.
    let secure = matches!(url.scheme(), "https" | "wss")
        || ["__Secure-", "__Host-"].iter().any(|prefix| starts_with_ignore_case(name, prefix));
    Ok(Cookie { secure, ..Cookie::offer(name, value, Scope::new(host, b"/", None)) })
}

/// Trims `line`, and drops the arrow that `curl -v` or a browser's console puts before it.
fn without_arrow(line: &[u8]) -> &[u8] {
    let line = line.trim_ascii();
    for arrow in ["> ", "< ", "<- ", ">> ", "\u{2190} "] {
        if let Some(rest) = line.strip_prefix(arrow.as_bytes()) {
            return rest.trim_ascii();
        }
    }
    line
}

/// Reads a line that starts with a header's name, or is a status line.
fn read_named(line: &[u8]) -> PastedLine<'_> {
    if let Some(value) = value_after(line, "cookie:") {
        PastedLine::Cookie(unquoted(value))
    } else if let Some(value) = value_after(line, "set-cookie:") {
        PastedLine::SetCookie(value)
    } else if let Some(value) = value_after(line, "location:") {
        PastedLine::Location(value)
    } else if line.starts_with(b"HTTP/") {
        PastedLine::Status
    } else {
        PastedLine::Other
    }
}

/// Returns the rest of `line`, if the line starts with `name` in any letter case.
fn value_after<'a>(line: &'a [u8], name: &str) -> Option<&'a [u8]> {
    if !starts_with_ignore_case(line, name) {
        return None;
    }
    Some(line[name.len()..].trim_ascii())
}

/// Reads a line of pairs that has no header's name. Returns `None` if the line is no such thing.
///
/// If all pairs but the first are attributes, the line is taken for a Set-Cookie line.
fn read_bare(line: &[u8]) -> Option<PastedLine<'_>> {
    let line = match line.strip_prefix(b"document.cookie").map(<[u8]>::trim_ascii) {
        // This is what the user typed into the console. The cookies are on the next line.
        Some(b"" | b";") => return Some(PastedLine::Other),
        Some([b'=', assigned @ ..]) => {
            let assigned = assigned.trim_ascii();
            assigned.strip_suffix(b";").unwrap_or(assigned)
        }
        _ if line.eq_ignore_ascii_case(b"cookie") => return Some(PastedLine::Other),
        _ => line,
    };
    let line = unquoted(line);
    let mut pairs = pairs_in(line).peekable();
    let (first_name, _) = split_pair(pairs.next()?);
    if !looks_like_cookie_name(first_name) {
        return None;
    }
    let has_more_pairs = pairs.peek().is_some();
    if has_more_pairs && pairs.all(is_attribute) {
        Some(PastedLine::SetCookie(line))
    } else {
        Some(PastedLine::Cookie(line))
    }
}

/// True unless `name` looks like prose, markup, a comment or a header.
fn looks_like_cookie_name(name: &[u8]) -> bool {
    !name.is_empty()
        && !name.iter().any(|byte| byte.is_ascii_whitespace() || b"<>\"'#".contains(byte))
        && !starts_with_ignore_case(name, "cookie:")
}

fn is_attribute(pair: &[u8]) -> bool {
    let name = pair.split(|&byte| byte == b'=').next().unwrap_or_default().trim_ascii();
    ATTRIBUTES.iter().any(|known| name.eq_ignore_ascii_case(known.as_bytes()))
}

fn unquoted(text: &[u8]) -> &[u8] {
    match text {
        [open @ (b'"' | b'\'' | b'`'), inside @ .., close] if open == close => inside,
        _ => text,
    }
}

/// Returns the host that a Set-Cookie line's first Domain attribute names.
fn domain_attribute(line: &[u8]) -> Option<Host> {
    let mut attributes = line.split(|&byte| byte == b';').skip(1).map(split_pair);
    let (_, domain) = attributes.find(|(name, _)| name.eq_ignore_ascii_case(b"domain"))?;
    str::from_utf8(domain).ok()?.trim_start_matches('.').parse().ok()
}
