//! Text from outside: reading files as people save them, and showing bytes safely.

use std::fmt::{self, Write};
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// Far above any settings, users, certificate or suffix-list file.
const MAX_FILE_SIZE: u64 = 16 << 20;

/// Reads a text file in UTF-8 or UTF-16, with any line ends. The result has `\n` alone.
pub(crate) fn read(path: &Path) -> io::Result<String> {
    decode(&read_limited(File::open(path)?, MAX_FILE_SIZE)?)
}

pub(crate) fn read_limited(source: impl Read, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(limit + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > limit {
        return Err(io::Error::other(format!(
            "it is larger than the limit of {} MiB",
            limit >> 20
        )));
    }
    Ok(bytes)
}

pub(crate) fn decode(bytes: &[u8]) -> io::Result<String> {
    as_utf8(&normalise(bytes)).map(Into::into)
}

/// Turns UTF-16 into UTF-8, drops byte-order marks and ends lines with `\n`. Other bytes stay.
pub(crate) fn normalise(bytes: &[u8]) -> Vec<u8> {
    // Without a byte-order mark, UTF-16 shows in the zero half of its first character.
    let encoding = match (Encoding::for_bom(bytes), bytes) {
        (Some((encoding, _)), _) => encoding,
        (None, [0, 1..=255, ..]) => UTF_16BE,
        (None, [1..=255, 0, ..]) => UTF_16LE,
        _ => UTF_8,
    };
    // Damaged UTF-16 is left as it is, and so fails as text.
    let decoded = (encoding != UTF_8)
        .then(|| encoding.decode_without_bom_handling_and_without_replacement(bytes));
    let mut rest = decoded.as_ref().and_then(Option::as_deref).map_or(bytes, str::as_bytes);
    let mut text = Vec::with_capacity(rest.len());
    while !rest.is_empty() {
        // Files that were joined have a mark at the start of each.
        while let Some(after) = rest.strip_prefix("\u{feff}".as_bytes()) {
            rest = after;
        }
        let (line, after) =
            rest.split_at(rest.iter().position(|b| b"\r\n".contains(b)).unwrap_or(rest.len()));
        text.extend_from_slice(line);
        let end = ["\r\r\n", "\r\n", "\r", "\n"]
            .iter()
            .find_map(|end| after.strip_prefix(end.as_bytes()));
        text.extend(end.map(|_| b'\n'));
        rest = end.unwrap_or_default();
    }
    text
}

pub(crate) fn as_utf8(bytes: &[u8]) -> io::Result<&str> {
    let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    let text = valid.split('\0').next().unwrap_or_default();
    if text.len() == bytes.len() {
        return Ok(text);
    }
    let line = text.matches('\n').count() + 1;
    Err(io::Error::other(format!("line {line} is not UTF-8 text; save the file as UTF-8")))
}

/// Shows bytes on one line that a terminal or a log cannot mistake for anything but text.
pub(crate) struct Printable<'a>(pub &'a [u8]);

impl fmt::Display for Printable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for chunk in self.0.utf8_chunks() {
            for character in chunk.valid().chars() {
                match character {
                    '"' | '\'' | '\\' => f.write_char(character)?,
                    _ => write!(f, "{}", character.escape_debug())?,
                }
            }
            write!(f, "{}", chunk.invalid().escape_ascii())?;
        }
        Ok(())
    }
}

pub(crate) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// `text` as one word of a POSIX shell.
pub(crate) fn shell_word(text: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "/._-:@=+,".contains(c);
    if !text.is_empty() && text.chars().all(is_plain) {
        return text.to_owned();
    }
    format!("'{}'", text.replace('\'', r"'\''"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_as_people_save_them_read_alike() {
        let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| -> Vec<u8> {
            text.encode_utf16().flat_map(order).collect()
        };
        for bytes in [
            "a=é\nb\n".into(),
            "\u{feff}a=é\r\nb\r\n".into(),
            "a=é\rb\r".into(),
            utf16("\u{feff}a=é\r\nb\r\n", u16::to_le_bytes),
            utf16("\u{feff}a=é\nb\n", u16::to_be_bytes),
            utf16("a=é\nb\n", u16::to_le_bytes),
            utf16("a=é\nb\n", u16::to_be_bytes),
        ] {
            assert_eq!(decode(&bytes).unwrap(), "a=é\nb\n", "{bytes:?}");
        }
    }

    #[test]
    fn a_code_page_is_not_guessed_and_size_is_limited() {
        assert!(decode(b"a\nb=\xe9\n").unwrap_err().to_string().starts_with("line 2 is not UTF-8"));
        assert!(read_limited(io::repeat(b'a'), 1 << 20).unwrap_err().to_string().contains("1 MiB"));
    }

    #[test]
    fn hostile_text_stays_text() {
        let shown = Printable(b"\"caf\xc3\xa9\"\n\x1b[2J\xe2\x80\xae\xff").to_string();
        assert_eq!(shown, r#""café"\n\u{1b}[2J\u{202e}\xff"#);
        assert_eq!(shell_word("/a/b.pem"), "/a/b.pem");
        assert_eq!(shell_word("it's $(x)"), r"'it'\''s $(x)'");
    }
}
