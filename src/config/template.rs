//! Reading the texts of a login rule as templates.

use std::collections::BTreeSet;

use super::error::Problem;
use crate::agent::{compile, is_function};
use crate::rules::{Expression, Part, Template};

/// Jinja's words for its constants.
const CONSTANTS: [&str; 3] = ["none", "true", "false"];
/// The longest expression, in bytes. MiniJinja's parser takes a level of the stack for each operator.
const MAX_EXPRESSION: usize = 4096;
/// How many `}}` are tried as the end of one expression. A map or a string inside may have a `}}` too.
const MAX_ENDS: usize = 4;

/// Reads the templates of one rule.
#[derive(Clone, Copy)]
pub(super) struct TemplateReader<'a> {
    /// The names of all the rule's values.
    pub names: &'a BTreeSet<String>,
    pub braces: Braces,
}

/// What `{{…}}` around something other than a name stands for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Braces {
    /// All braces are text, even `{{name}}`. A rule with no account has always been read that way.
    Text,
    /// Braces hold an expression only if it clearly is one. This is for the keys that are older than
    /// expressions, whose other braces must stay text.
    ExpressionIfClear,
    /// All braces hold an expression, and anything else in them is an error.
    Expression,
}

/// How much of Jinja a piece of source may use.
#[derive(Clone, Copy, PartialEq)]
enum Syntax {
    /// The inside of one `{{…}}`.
    Expression,
    /// A whole template, with statements such as `{% for %}`.
    Statements,
}

impl TemplateReader<'_> {
    /// Returns the reader for a key in which all braces hold an expression.
    pub(super) fn strict(self) -> Self {
        Self { braces: Braces::Expression, ..self }
    }

    pub(super) fn read(self, text: &str) -> Result<Template, Problem> {
        if self.braces == Braces::Text {
            return Ok(Template::plain(text));
        }
        let mut pieces = text.split("{{");
        let before_first_braces = pieces.next().unwrap_or_default();
        let mut parts = vec![Part::Text(before_first_braces.into())];
        for piece in pieces {
            match self.read_braces(piece)? {
                Some((part, rest)) => parts.extend([part, Part::Text(rest.into())]),
                None => parts.push(Part::Text(["{{", piece].concat())),
            }
        }
        parts.retain(|part| !matches!(part, Part::Text(text) if text.is_empty()));
        Ok(Template(parts))
    }

    /// Reads the text of a named value or of a token, which may have statements such as a loop.
    pub(super) fn read_value(self, text: &str) -> Result<Template, Problem> {
        if !text.contains("{%") {
            return self.strict().read(text);
        }
        let expression = parse_expression(text.trim(), Syntax::Statements)?;
        Ok(Template(vec![Part::Expression(expression)]))
    }

    /// Reads the `piece` that follows a `{{`. Returns the part in the braces and the text after its `}}`,
    /// or `None` if the braces are only text.
    fn read_braces(self, piece: &str) -> Result<Option<(Part, &str)>, Problem> {
        let Some((inside, rest)) = piece.split_once("}}") else {
            if self.braces == Braces::Expression {
                return Err(Problem::in_template(piece, "it has no }}"));
            }
            return Ok(None);
        };
        let name = inside.trim();
        if Template::is_name(name) && (self.names.contains(name) || !CONSTANTS.contains(&name)) {
            return Ok(Some((Part::Variable(name.into()), rest)));
        }

        // The expression ends at the first `}}` before which it parses.
        let ends =
            (inside.len()..piece.len()).filter(|&end| piece.as_bytes()[end..].starts_with(b"}}"));
        for end in ends.take(MAX_ENDS) {
            if let Ok(expression) = parse_expression(piece[..end].trim(), Syntax::Expression) {
                if self.braces == Braces::ExpressionIfClear
                    && !self.is_clearly_expression(&expression.source)
                {
                    return Ok(None);
                }
                return Ok(Some((Part::Expression(expression), &piece[end + 2..])));
            }
        }
        // Nothing parsed. If an expression was meant, parsing it once more gives the error to report.
        if self.braces == Braces::Expression || self.is_clearly_expression(name) {
            parse_expression(name, Syntax::Expression)?;
        }
        Ok(None)
    }

    /// True if `source` is clearly meant as an expression: it is a constant, does something with one of
    /// the rule's values, or uses a function.
    fn is_clearly_expression(self, source: &str) -> bool {
        let has_operator = source.contains(['(', '|', '~', '+']) || source.contains(" if ");
        // What is in quotes may be JSON, with any words in it. Every second piece is outside the quotes.
        let unquoted = source.split(['"', '\'']).step_by(2);
        let has_name =
            unquoted.flat_map(words).any(|word| self.names.contains(word) || is_function(word));
        let starts_with_name = words(source).next().is_some_and(|word| self.names.contains(word));
        let is_slice = starts_with_name && source.contains('[');
        CONSTANTS.contains(&source) || (has_name && has_operator) || is_slice
    }
}

/// Splits `text` at each character that cannot be part of a Jinja name.
fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c| !is_name_character(c))
}

fn is_name_character(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

/// Checks that `source` compiles, and finds the names that it reads.
fn parse_expression(source: &str, syntax: Syntax) -> Result<Expression, Problem> {
    if source.len() > MAX_EXPRESSION {
        let cause = format!("it is longer than {MAX_EXPRESSION} bytes");
        return Err(Problem::in_template(source, cause));
    }
    if source.contains("${") {
        let advice =
            r#"a ${secret} cannot stand inside one. Name it first, as in value.key = "${KEY}""#;
        return Err(Problem::in_template(source, advice));
    }
    let has_statements = syntax == Syntax::Statements;
    let names =
        compile(source, has_statements).map_err(|cause| Problem::in_template(source, cause))?;
    Ok(Expression { source: source.into(), has_statements, variables: Vec::from_iter(names) })
}

/// Returns the number of the first line on which a string in the TOML file `source` has `piece` in
/// braces.
pub(super) fn line_of(piece: &str, source: &str) -> Option<usize> {
    use toml::de::{DeTable, DeValue};
    let root = DeTable::parse(source).ok()?;
    let mut to_visit: Vec<_> = root.get_ref().values().collect();
    let mut offsets = Vec::new();
    while let Some(value) = to_visit.pop() {
        match value.get_ref() {
            DeValue::Table(table) => to_visit.extend(table.values()),
            DeValue::Array(items) => to_visit.extend(items.iter()),
            DeValue::String(text) if has_in_braces(text, piece) => {
                // Escapes can make the text differ from its source, and then its first line will do.
                let inside = source.get(value.span())?.find(piece).unwrap_or_default();
                offsets.push(value.span().start + inside);
            }
            _ => {}
        }
    }
    let first_offset = offsets.into_iter().min()?;
    Some(source.get(..first_offset)?.matches('\n').count() + 1)
}

/// True if `piece` is all of `text`, or stands right after a `{{` in it.
fn has_in_braces(text: &str, piece: &str) -> bool {
    if text.trim() == piece {
        return true;
    }
    text.split("{{").skip(1).any(|inside| {
        let rest = inside.trim_start().strip_prefix(piece.trim());
        // The piece `user` is not in `{{username}}`.
        rest.is_some_and(|rest| !rest.starts_with(is_name_character))
    })
}
