//! A login rule's `accounts_file`: a table with a line for each jar, as a spreadsheet saves it.

use std::collections::BTreeMap;

use super::error::Problem;
use crate::formats::table_cells;
use crate::store::JarName;

const COLUMNS: [&str; 4] = ["jar", "user", "password", "totp"];
/// The most accounts in one file. Each request searches them all for its jar's account.
const MAX_ACCOUNTS: usize = 10_000;

/// The cells of one line, as literal text. An empty cell is `None`.
#[derive(Debug, Default, PartialEq)]
pub(super) struct AccountLine {
    pub user: Option<String>,
    pub password: Option<String>,
    pub totp: Option<String>,
}

/// Returns the accounts by their jar. No error quotes a cell, which may be a password in the wrong column.
pub(super) fn parse_accounts(text: &str) -> Result<BTreeMap<String, AccountLine>, Problem> {
    let mut lines = (1..).zip(text.lines()).filter(|(_, line)| !is_blank(line));
    let (_, heading) = lines.next().unwrap_or_default();
    let separator = heading.bytes().find(|byte| b",;\t".contains(byte)).unwrap_or(b',');
    let columns = parse_heading(heading, separator)?;

    let mut accounts = BTreeMap::new();
    for (number, line) in lines {
        if has_open_quote(line, separator) {
            return Err(format!(
                "line {number} has a cell in double quotes that does not end on it"
            )
            .into());
        }
        let cells = table_cells(line, separator);
        if cells.len() > columns.len() {
            let advice = "Put a cell with a separator in it between double quotes";
            return Err(
                format!("line {number} has more cells than the first line. {advice}").into()
            );
        }
        let mut jar = String::new();
        let mut account = AccountLine::default();
        for (column, cell) in columns.iter().zip(cells) {
            let cell = cell.trim();
            let value = (!cell.is_empty()).then(|| cell.to_owned());
            match column.as_str() {
                "jar" => jar = cell.into(),
                "user" => account.user = value,
                "password" => account.password = value,
                "totp" => account.totp = value,
                _ => {}
            }
        }
        if jar.contains('*') || jar.parse::<JarName>().is_err() {
            return Err(format!("line {number} does not name one jar").into());
        }
        if accounts.insert(jar, account).is_some() {
            return Err(format!("line {number} names the jar of an earlier line").into());
        }
        if accounts.len() > MAX_ACCOUNTS {
            return Err(format!("it has more than {MAX_ACCOUNTS} accounts").into());
        }
    }
    if accounts.is_empty() {
        return Err("it has no account".into());
    }
    Ok(accounts)
}

/// True for a line to skip: a comment, empty cells, or Excel's `sep=`, which the heading makes needless.
fn is_blank(line: &str) -> bool {
    line.trim_start().starts_with('#')
        || line.starts_with("sep=")
        || line.chars().all(|c| c.is_whitespace() || ",;".contains(c))
}

/// True if a quoted cell is still open at the end of `line`.
fn has_open_quote(line: &str, separator: u8) -> bool {
    // An open cell swallows the cell that is added here.
    let longer = format!("{line}{}end", char::from(separator));
    table_cells(&longer, separator).last().is_none_or(|cell| cell != "end")
}

fn parse_heading(line: &str, separator: u8) -> Result<Vec<String>, Problem> {
    let columns: Vec<_> =
        table_cells(line, separator).iter().map(|cell| cell.trim().to_ascii_lowercase()).collect();
    let times = |name: &str| columns.iter().filter(|column| *column == name).count();
    // An inventory has other columns too. But where `user` or `password` is missing, another column
    // may be a misspelling of it, and the login would then be tried with the wrong one.
    let has_other = columns.iter().any(|column| !COLUMNS.contains(&column.as_str()));
    let may_be_misspelt = has_other && (times("user") == 0 || times("password") == 0);
    if times("jar") == 0 || may_be_misspelt || COLUMNS.iter().any(|name| times(name) > 1) {
        let problem = "its first line must name its columns: jar, and any of user, password and \
                       totp. With both user and password, it may have others too";
        return Err(problem.into());
    }
    Ok(columns)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_reads_the_same_with_any_separator() {
        for text in [
            "jar,password\ndev1,\"a,b;\"\"c\"\ndev2,\n",
            "# Rack 2\r\nPassword; Jar\r\n\r\n\"a,b;\"\"c\"; dev1 \r\n;dev2\r\n;\r\n",
            "sep=;\nserial;jar;user;password\n7;dev1;;\"a,b;\"\"c\"\n8;dev2",
            "jar\tpassword\ndev1\t\"a,b;\"\"c\"\ndev2",
        ] {
            let first = AccountLine { password: Some("a,b;\"c".into()), ..AccountLine::default() };
            let expected = [("dev1".into(), first), ("dev2".into(), AccountLine::default())];
            assert_eq!(parse_accounts(text).unwrap(), expected.into(), "{text:?}");
        }
    }

    #[test]
    fn a_fault_is_named_with_its_line() {
        for (text, expected) in [
            ("dev1,SECRET", "its first line must name"),
            ("jar,password\ndev1,SEC,RET", "line 2 has more cells"),
            ("jar,password\n\n,SECRET", "line 3 does not name one jar"),
            ("jar,pasword\ndev1,SECRET", "its first line must name"),
            ("jar,password\ndev1,\"SEC\nRET\"", "line 2 has a cell in double quotes"),
            ("jar\ndev*", "line 2 does not name one jar"),
            ("jar\na\na", "line 3 names the jar of an earlier line"),
            ("jar\n", "it has no account"),
        ] {
            let problem = parse_accounts(text).unwrap_err().to_string();
            assert!(problem.starts_with(expected), "{text:?}: {problem}");
        }
    }
}
