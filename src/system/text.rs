//! Text from outside: reading files as people save them, and showing bytes safely.

use std::fmt::{self, Write};
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// The largest text file that is read. This is far above any settings, users, certificate or
/// suffix-list file.
const MAX_FILE_SIZE: u64 = 16 << 20;

/// Reads a text file in UTF-8 or UTF-16, with any line breaks. Each line of the result ends in `\n`
/// alone.
pub(crate) fn read(path: &Path) -> io::Result<String> {
    let file = File::open(path).map_err(|error| super::ownership::explain(error, path))?;
    decode(&read_limited(file, MAX_FILE_SIZE)?)
}

/// Reads all of `source`, and fails if it has more than `limit` bytes.
pub(crate) fn read_limited(source: impl Read, limit: u64) -> io::Result<Vec<u8>> {
    // A large buffer is reserved at once, because growing would copy it. Room that is never written
    // to costs nothing.
    let capacity = if limit > MAX_FILE_SIZE { limit as usize + 1 } else { 0 };
    let mut bytes = Vec::with_capacity(capacity);
    source.take(limit + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > limit {
        return Err(io::Error::other(format!(
            "it is larger than the limit of {} MiB",
            limit >> 20
        )));
    }
    Ok(bytes)
}

/// Decodes the bytes of a text file, as [`read`] does.
pub(crate) fn decode(bytes: &[u8]) -> io::Result<String> {
    as_utf8(&normalise(bytes.into())).map(Into::into)
}

/// Turns UTF-16 into UTF-8, drops byte-order marks and ends lines with `\n`. Other bytes stay.
pub(crate) fn normalise(mut bytes: Vec<u8>) -> Vec<u8> {
    // Without a byte-order mark, UTF-16 shows in the zero half of its first character.
    let encoding = match (Encoding::for_bom(&bytes), &bytes[..]) {
        (Some((encoding, _)), _) => encoding,
        (None, [0, 1..=255, ..]) => UTF_16BE,
        (None, [1..=255, 0, ..]) => UTF_16LE,
        _ => UTF_8,
    };
    // Damaged UTF-16 is left as it is, and so fails as text.
    if encoding != UTF_8
        && let Some(text) = encoding.decode_without_bom_handling_and_without_replacement(&bytes)
    {
        bytes = text.into_owned().into();
    }
    // Files that were joined have a mark at the start of each.
    trim_lines(bytes, |mut line| {
        while let Some(after) = line.strip_prefix("\u{feff}".as_bytes()) {
            line = after;
        }
        line
    })
}

/// Replaces each line with what `tail_of` returns for it, which must be an end of that line, and
/// turns each line break into `\n`. This works in place, since a file may be large.
pub(crate) fn trim_lines(mut bytes: Vec<u8>, mut tail_of: impl FnMut(&[u8]) -> &[u8]) -> Vec<u8> {
    let mut read = 0;
    let mut written = 0;
    while read < bytes.len() {
        let line_end = match memchr::memchr2(b'\r', b'\n', &bytes[read..]) {
            Some(length) => read + length,
            None => bytes.len(),
        };
        let tail_length = tail_of(&bytes[read..line_end]).len();
        let break_length = line_break_length(&bytes[line_end..]);
        bytes.copy_within(line_end - tail_length..line_end, written);
        written += tail_length;
        if break_length > 0 {
            bytes[written] = b'\n';
            written += 1;
        }
        read = line_end + break_length;
        debug_assert!(written <= read, "unread bytes were overwritten");
    }
    bytes.truncate(written);
    bytes
}

/// Returns the length of the line break that `text` starts with, or zero if there is none.
fn line_break_length(text: &[u8]) -> usize {
    match text {
        // This is a `\r\n` that was converted for Windows a second time.
        [b'\r', b'\r', b'\n', ..] => 3,
        [b'\r', b'\n', ..] => 2,
        [b'\r' | b'\n', ..] => 1,
        _ => 0,
    }
}

/// Returns `bytes` as text. The error names the first line that is not UTF-8, or that has a zero
/// byte.
pub(crate) fn as_utf8(bytes: &[u8]) -> io::Result<&str> {
    // This is the text up to the first byte that is invalid or zero.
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

/// Returns a number with its noun, such as `1 cookie` or `2 cookies`.
pub(crate) fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

pub(crate) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Quotes `text`, if that is needed, so that a POSIX shell reads it as one word.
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
    fn a_code_page_is_not_guessed() {
        assert!(decode(b"a\nb=\xe9\n").unwrap_err().to_string().starts_with("line 2 is not UTF-8"));
    }

    #[test]
    fn size_is_limited() {
        assert!(read_limited(io::repeat(b'a'), 1 << 20).unwrap_err().to_string().contains("1 MiB"));
    }

    #[test]
    fn hostile_text_stays_text() {
        let shown = Printable(b"\"caf\xc3\xa9\"\n\x1b[2J\xe2\x80\xae\xff").to_string();
        assert_eq!(shown, r#""café"\n\u{1b}[2J\u{202e}\xff"#);
    }

    #[test]
    fn a_shell_word_is_quoted_only_if_needed() {
        assert_eq!(shell_word("/a/b.pem"), "/a/b.pem");
        assert_eq!(shell_word("it's $(x)"), r"'it'\''s $(x)'");
    }
}
