//! A cookies.txt or a developer tools' table that a spreadsheet has saved again.
//!
//! The file is turned back into text with tabs, line for line. A spreadsheet also rewrites cells that
//! look like numbers, dates or formulas, and those cannot be restored. We name each such line.

use std::collections::BTreeMap;

use csv_core::{ReadFieldResult, Reader, ReaderBuilder};

use super::fields::is_flag;
use super::file::{CookieFile, FileError, MAX_ENTRIES, numbered_lines};
use super::{devtools, fields};

/// How many lines are looked at to tell whether a spreadsheet has saved the file.
const SAMPLE_LINES: usize = 1000;
/// A line with more bytes than this is no row of a table, and is left out of the sample.
const MAX_ROW_BYTES: usize = 64 << 10;
/// The most rows that a table may have: as many comments and empty rows as cookies.
const MAX_ROWS: usize = 2 * MAX_ENTRIES;
const MAX_CELLS: usize = 32;
/// The most lines that the user is warned of.
const MAX_REMARKS: usize = 10;
const ADVICE: &str = "Import the original, or open it with every column as text.";

pub(super) struct Spreadsheet {
    /// The rows, with tabs between their cells.
    pub text: Vec<u8>,
    /// The damage to each line that has any, by the line's number.
    damage: BTreeMap<usize, Damage>,
}

#[derive(Clone, Copy)]
enum Damage {
    /// The cookie is no longer the one that the site set. The text says why.
    Certain(&'static str),
    /// The cookie may well be whole, and is imported.
    Possible(&'static str),
}

type TableRow = Vec<Vec<u8>>;

/// The places of the cells in which damage is looked for.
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
                Some(Damage::Possible(cause)) if remarks.len() < MAX_REMARKS => {
                    remarks.push(format!("Line {}: a spreadsheet may have {cause}.", entry.line));
                }
                Some(Damage::Possible(_)) | None => {}
            }
        }
        if !remarks.is_empty() {
            remarks.extend(file.hint.take());
            file.hint = Some(remarks.join(" "));
        }
    }
}

/// Returns a reader for the separator of the table in `bytes`, if a spreadsheet has saved that
/// table.
fn reader_for(bytes: &[u8]) -> Option<Reader> {
    let mut sample: Vec<_> =
        numbered_lines(bytes).take(SAMPLE_LINES).map(|(text, _)| text).collect();
    sample.retain(|text| text.len() <= MAX_ROW_BYTES);
    for separator in [b'\t', b',', b';'] {
        let mut reader = ReaderBuilder::new().delimiter(separator).build();
        let mut rows = sample.iter().filter(|text| text.contains(&separator));
        if rows.any(|text| columns_of(&cells(text, &mut reader)).is_some()) {
            // No tool writes cookies with commas or semicolons, but tabs prove nothing.
            let is_resaved = separator != b'\t'
                || sample.iter().any(|text| shows_spreadsheet(text, &mut reader));
            return is_resaved.then_some(reader);
        }
    }
    None
}

/// True if a line with tabs was written by a spreadsheet. A value in quotes does not show that,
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
        if !is_quoted {
            continue;
        }
        let has_doubled_quotes = cell.contains(&b'"') && *raw == quoted(cell);
        if index != columns.value || has_doubled_quotes {
            return true;
        }
    }
    for index in [columns.value, columns.expiry] {
        if row.get(index).is_some_and(|cell| is_scientific(cell) || is_formula_error(cell)) {
            return true;
        }
    }
    has_lost_zeros(&row, columns)
}

/// Returns the columns of the kind of table that `row` belongs to, or `None` if the row is no cookie.
fn columns_of(row: &TableRow) -> Option<&'static Columns> {
    if let [_domain, subdomains, path, secure, _expiry, _name, ..] = &row[..]
        && is_flag(subdomains)
        && is_flag(secure)
        && path.trim_ascii().starts_with(b"/")
    {
        return Some(&NETSCAPE);
    }
    devtools::recognises(&row.join(&b'\t')).then_some(&DEVTOOLS)
}

fn damage_in(row: &TableRow, columns: &Columns) -> Option<Damage> {
    let name = trimmed_cell(row, columns.name);
    let value = trimmed_cell(row, columns.value);
    let expiry = trimmed_cell(row, columns.expiry);
    for text in [name, value] {
        if is_scientific(text) {
            return Some(Damage::Certain("rounded its name or value, which it took for a number"));
        }
        if is_formula_error(text) {
            return Some(Damage::Certain("lost its name or value, which it took for a formula"));
        }
    }
    // Some tools add columns of flags to a cookies.txt.
    let next = trimmed_cell(row, columns.value + 1);
    let is_split = columns.value == NETSCAPE.value && !next.is_empty() && !is_flag(next);
    // Spreadsheets keep fifteen digits of a number.
    let is_rounded = value.len() > 15
        && value.iter().all(u8::is_ascii_digit)
        && value[15..].iter().all(|&digit| digit == b'0');
    if looks_like_date(expiry) && fields::expiry(&String::from_utf8_lossy(expiry)).is_err() {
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
    } else if matches!(value, b"TRUE" | b"FALSE") {
        Some(Damage::Possible("put the value into capitals"))
    } else if is_scientific(expiry) {
        Some(Damage::Possible("rounded the expiry"))
    } else {
        None
    }
}

fn trimmed_cell(row: &TableRow, index: usize) -> &[u8] {
    row.get(index).map_or(&[], |cell| cell.trim_ascii())
}

/// True if the value is a number that is shorter than the row's size says. The developer tools'
/// table has the size of the name and the value together.
fn has_lost_zeros(row: &TableRow, columns: &Columns) -> bool {
    let Some(size) = columns.size.and_then(|index| row.get(index)) else { return false };
    let Some(stated_size) = fields::number(&String::from_utf8_lossy(size)) else { return false };
    let name = &row[columns.name];
    let value = &row[columns.value];
    let is_number = fields::number(&String::from_utf8_lossy(value)).is_some();
    is_number && stated_size > (name.len() + value.len()) as f64
}

/// True if `cell` is a number like `1.23457E+17`, with a decimal point or comma.
fn is_scientific(cell: &[u8]) -> bool {
    let text = String::from_utf8_lossy(cell).replacen(',', ".", 1);
    (text.contains("E+") || text.contains("E-")) && text.trim().parse::<f64>().is_ok()
}

/// True if `cell` is an error such as `#N/A`, `#NAME?`, `#VALUE!` or LibreOffice's `Err:502`.
fn is_formula_error(cell: &[u8]) -> bool {
    matches!(
        cell,
        b"#N/A" | [b'#', b'A'..=b'Z', .., b'?' | b'!'] | [b'E', b'r', b'r', b':', b'5', _, _]
    )
}

/// True if `cell` is a date like `1/2/2030`, `01.02.2030` or `02-Jan`.
fn looks_like_date(cell: &[u8]) -> bool {
    let parts: Vec<_> = cell.split(|byte| b"/.-".contains(byte)).take(4).collect();
    match parts[..] {
        [day, [b'A'..=b'Z', b'a'..=b'z', b'a'..=b'z']] => is_digits(day, [1, 2]),
        [first, second, year] => {
            is_digits(first, [1, 2]) && is_digits(second, [1, 2]) && is_digits(year, [2, 4])
        }
        _ => false,
    }
}

/// True if `text` is all digits, and has one of `lengths`.
fn is_digits(text: &[u8], lengths: [usize; 2]) -> bool {
    lengths.contains(&text.len()) && text.iter().all(u8::is_ascii_digit)
}

/// Returns the cells of one line, without the empty ones at its end. A line is a whole row, since
/// no cookie has a line break in it.
fn cells(mut text: &[u8], reader: &mut Reader) -> TableRow {
    reader.reset();
    let mut buffer = vec![0; text.len() + 1];
    let mut filled = 0;
    let mut row = TableRow::new();
    while row.len() < MAX_CELLS {
        let (result, read, written) = reader.read_field(text, &mut buffer[filled..]);
        text = &text[read..];
        filled += written;
        match result {
            // The next call has no input, which tells the reader that the line has ended.
            ReadFieldResult::InputEmpty => {}
            ReadFieldResult::Field { .. } => {
                row.push(buffer[..filled].into());
                filled = 0;
            }
            ReadFieldResult::OutputFull | ReadFieldResult::End => break,
        }
    }
    while row.last().is_some_and(|cell| cell.trim_ascii().is_empty()) {
        row.pop();
    }
    row
}

/// Returns the cells of one line of any table, without the empty ones at its end.
pub(crate) fn table_cells(line: &str, separator: u8) -> Vec<String> {
    let mut reader = ReaderBuilder::new().delimiter(separator).build();
    let row = cells(line.as_bytes(), &mut reader);
    row.iter().map(|cell| String::from_utf8_lossy(cell).into()).collect()
}

/// Returns `cell` as a spreadsheet quotes it, with each quote inside doubled.
fn quoted(cell: &[u8]) -> Vec<u8> {
    let pieces: Vec<_> = cell.split(|&byte| byte == b'"').collect();
    [b"\"", &pieces.join(&b"\"\""[..])[..], b"\""].concat()
}
