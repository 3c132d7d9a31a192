//! A cookies.txt or a developer tools' table that a spreadsheet has saved again.
//!
//! It becomes the text with tabs that it was, line for line. A spreadsheet also rewrites cells that
//! look like numbers, dates or formulas, and those cannot be restored. We name each such line.

use std::collections::BTreeMap;

use csv_core::{ReadFieldResult, Reader, ReaderBuilder};

use super::file::{CookieFile, FileError, MAX_ENTRIES, lines};
use super::{devtools, fields};

/// How many lines are looked at to tell whether a spreadsheet has saved the file.
const LINES_TO_TELL: usize = 1000;
/// A longer line is no row of a table, and is not looked at to tell that.
const MAX_ROW_BYTES: usize = 64 << 10;
/// A table may have as many comments and empty rows as cookies.
const MAX_ROWS: usize = 2 * MAX_ENTRIES;
const MAX_CELLS: usize = 32;
/// How many lines a remark names.
const MAX_NAMED: usize = 10;
const ADVICE: &str = "Import the original, or open it with every column as text.";

pub(super) struct Spreadsheet {
    /// The rows, with tabs between their cells.
    pub text: Vec<u8>,
    /// By the number of the line.
    damage: BTreeMap<usize, Damage>,
}

#[derive(Clone, Copy)]
enum Damage {
    /// The cookie is no longer the one that the site set. The text says why.
    Certain(&'static str),
    /// The cookie may well be whole, and is imported.
    Possible(&'static str),
}

type Row = Vec<Vec<u8>>;

/// The columns of a row that matter.
struct Columns {
    name: usize,
    value: usize,
    expiry: usize,
    size: Option<usize>,
}

const NETSCAPE: Columns = Columns { name: 5, value: 6, expiry: 4, size: None };
const DEVTOOLS: Columns = Columns { name: 0, value: 1, expiry: 4, size: Some(5) };

impl Spreadsheet {
    /// Returns `None` unless `bytes` is a table of cookies with a sign of a spreadsheet.
    pub(super) fn read(bytes: &[u8]) -> Result<Option<Self>, FileError> {
        let Some(mut reader) = reader_for(bytes) else { return Ok(None) };
        let mut sheet = Self { text: Vec::new(), damage: BTreeMap::new() };
        for (text, line) in bytes.split(|&byte| byte == b'\n').zip(1..) {
            if line > MAX_ROWS {
                return Err(FileError::TooMany("cookies"));
            }
            let row = cells(text, &mut reader);
            if let Some(damage) = columns_of(&row).and_then(|columns| damage_in(&row, columns)) {
                sheet.damage.insert(line, damage);
            }
            // Excel's first line may name the separator.
            if !text.starts_with(b"sep=") {
                sheet.text.extend(row.join(&b'\t'));
            }
            sheet.text.push(b'\n');
        }
        Ok(Some(sheet))
    }

    /// Skips the damaged cookies of `file`, which was read from `text`, and remarks on the doubtful ones.
    pub(super) fn report_damage(&self, file: &mut CookieFile) {
        let mut remarks = Vec::new();
        for entry in &mut file.entries {
            match self.damage.get(&entry.line) {
                Some(Damage::Certain(cause)) => {
                    entry.cookie = Err(format!("A spreadsheet has {cause}. {ADVICE}").into());
                }
                Some(Damage::Possible(cause)) if remarks.len() < MAX_NAMED => {
                    remarks.push(format!("Line {}: a spreadsheet may have {cause}.", entry.line));
                }
                _ => {}
            }
        }
        if !remarks.is_empty() {
            remarks.extend(file.hint.take());
            file.hint = Some(remarks.join(" "));
        }
    }
}

/// A reader for the separator of the table in `bytes`, if a spreadsheet has saved it.
fn reader_for(bytes: &[u8]) -> Option<Reader> {
    let mut start: Vec<_> = lines(bytes).take(LINES_TO_TELL).map(|(text, _)| text).collect();
    start.retain(|text| text.len() <= MAX_ROW_BYTES);
    for separator in [b'\t', b',', b';'] {
        let mut reader = ReaderBuilder::new().delimiter(separator).build();
        let mut rows = start.iter().filter(|text| text.contains(&separator));
        if rows.any(|text| columns_of(&cells(text, &mut reader)).is_some()) {
            let is_resaved =
                separator != b'\t' || start.iter().any(|text| shows_spreadsheet(text, &mut reader));
            return is_resaved.then_some(reader);
        }
    }
    None
}

/// Whether a line with tabs was written by a spreadsheet. A value in quotes does not show that,
/// since many cookies have quotes of their own.
fn shows_spreadsheet(text: &[u8], reader: &mut Reader) -> bool {
    let row = cells(text, reader);
    let raw: Vec<_> = text.split(|&byte| byte == b'\t').take(MAX_CELLS).collect();
    let Some(columns) = columns_of(&row) else {
        // A spreadsheet fills every row up to the width of the table.
        return text.starts_with(b"#") && text.ends_with(b"\t\t");
    };
    for (index, (raw, cell)) in raw.iter().zip(&row).enumerate() {
        let is_quoted = raw.starts_with(b"\"") && raw.ends_with(b"\"");
        if is_quoted && (index != columns.value || (cell.contains(&b'"') && *raw == quoted(cell))) {
            return true;
        }
    }
    has_lost_zeros(&row, columns)
        || [columns.value, columns.expiry]
            .iter()
            .filter_map(|&index| row.get(index))
            .any(|cell| is_scientific(cell) || is_formula_error(cell))
}

fn columns_of(row: &Row) -> Option<&'static Columns> {
    match &row[..] {
        [_, wide, path, secure, _, _, ..]
            if is_flag(wide) && is_flag(secure) && path.trim_ascii().starts_with(b"/") =>
        {
            Some(&NETSCAPE)
        }
        _ if devtools::fits(&row.join(&b'\t')) => Some(&DEVTOOLS),
        _ => None,
    }
}

fn damage_in(row: &Row, columns: &Columns) -> Option<Damage> {
    let cell = |index: usize| row.get(index).map_or(&[][..], |cell| cell.trim_ascii());
    for text in [cell(columns.name), cell(columns.value)] {
        if is_scientific(text) {
            return Some(Damage::Certain("rounded its name or value, which it took for a number"));
        }
        if is_formula_error(text) {
            return Some(Damage::Certain("lost its name or value, which it took for a formula"));
        }
    }
    let value = cell(columns.value);
    let expiry = String::from_utf8_lossy(cell(columns.expiry));
    // Some tools add columns of flags to a cookies.txt.
    let next = cell(columns.value + 1);
    let is_split = columns.value == NETSCAPE.value && !next.is_empty() && !is_flag(next);
    // Spreadsheets keep fifteen digits of a number.
    let is_rounded = value.len() > 15
        && value.iter().all(u8::is_ascii_digit)
        && value[15..].iter().all(|&digit| digit == b'0');
    if looks_like_date(cell(columns.expiry)) && fields::expiry(&expiry).is_err() {
        Some(Damage::Certain(
            "rewritten its expiry as a local date, whose day and month are unclear",
        ))
    } else if is_split {
        Some(Damage::Possible("split the value into several cells"))
    } else if has_lost_zeros(row, columns) {
        Some(Damage::Possible("dropped zeros from the value, which is shorter than its size says"))
    } else if is_rounded {
        Some(Damage::Possible("rounded the value"))
    } else if looks_like_date(value) {
        Some(Damage::Possible("turned the value into a date"))
    } else if [&b"TRUE"[..], b"FALSE"].contains(&value) {
        Some(Damage::Possible("put the value into capitals"))
    } else if is_scientific(cell(columns.expiry)) {
        Some(Damage::Possible("rounded the expiry"))
    } else {
        None
    }
}

/// The developer tools' table has the size of the name and the value together.
fn has_lost_zeros(row: &Row, columns: &Columns) -> bool {
    let Some(size) = columns.size.and_then(|index| row.get(index)) else { return false };
    let number = |cell: &[u8]| fields::number(&String::from_utf8_lossy(cell));
    let (name, value) = (&row[columns.name], &row[columns.value]);
    number(value).is_some() && number(size) > Some((name.len() + value.len()) as f64)
}

fn is_flag(cell: &[u8]) -> bool {
    fields::flag(&String::from_utf8_lossy(cell)).is_some()
}

/// As in `1.23457E+17`, with a decimal point or comma.
fn is_scientific(cell: &[u8]) -> bool {
    let text = String::from_utf8_lossy(cell).replacen(',', ".", 1);
    (text.contains("E+") || text.contains("E-")) && text.trim().parse::<f64>().is_ok()
}

fn is_formula_error(cell: &[u8]) -> bool {
    matches!(
        cell,
        b"#N/A" | [b'#', b'A'..=b'Z', .., b'?' | b'!'] | [b'E', b'r', b'r', b':', b'5', _, _]
    )
}

/// As in `1/2/2030`, `01.02.2030` and `02-Jan`.
fn looks_like_date(cell: &[u8]) -> bool {
    let parts: Vec<_> = cell.split(|byte| b"/.-".contains(byte)).take(4).collect();
    let is_number = |part: &[u8], lengths: [usize; 2]| {
        lengths.contains(&part.len()) && part.iter().all(u8::is_ascii_digit)
    };
    match parts[..] {
        [day, [b'A'..=b'Z', b'a'..=b'z', b'a'..=b'z']] => is_number(day, [1, 2]),
        [first, second, year] => {
            is_number(first, [1, 2]) && is_number(second, [1, 2]) && is_number(year, [2, 4])
        }
        _ => false,
    }
}

/// The cells of one line, without the empty ones at its end. No cookie has a line break in it.
fn cells(mut text: &[u8], reader: &mut Reader) -> Row {
    reader.reset();
    let mut buffer = vec![0; text.len() + 1];
    let mut filled = 0;
    let mut row = Row::new();
    while row.len() < MAX_CELLS {
        let (result, read, written) = reader.read_field(text, &mut buffer[filled..]);
        text = &text[read..];
        filled += written;
        match result {
            ReadFieldResult::InputEmpty => {}
            ReadFieldResult::Field { .. } => row.push(buffer[..std::mem::take(&mut filled)].into()),
            ReadFieldResult::OutputFull | ReadFieldResult::End => break,
        }
    }
    while row.pop_if(|cell| cell.trim_ascii().is_empty()).is_some() {}
    row
}

/// The cells of one line of any table, without the empty ones at its end.
pub(crate) fn table_cells(line: &str, separator: u8) -> Vec<String> {
    let mut reader = ReaderBuilder::new().delimiter(separator).build();
    let row = cells(line.as_bytes(), &mut reader);
    row.iter().map(|cell| String::from_utf8_lossy(cell).into()).collect()
}

fn quoted(cell: &[u8]) -> Vec<u8> {
    let pieces: Vec<_> = cell.split(|&byte| byte == b'"').collect();
    [b"\"", &pieces.join(&b"\"\""[..])[..], b"\""].concat()
}
