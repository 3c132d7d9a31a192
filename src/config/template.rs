//! Reading the texts of a login rule as templates.

use std::collections::BTreeSet;

use super::error::Problem;
use crate::agent::{compile, is_function};
use crate::rules::{Expression, Part, Template};

/// Jinja's words for its constants.
const CONSTANTS: [&str; 3] = ["none", "true", "false"];
/// A longer expression is refused. MiniJinja's parser takes a level of the stack for each operator.
const MAX_EXPRESSION: usize = 4096;
/// How many `}}` are tried as the end of one expression, which may have a map or a string with its own.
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
    /// Text, and so is `{{name}}`. That is how a rule with no account has always been read.
    Text,
    /// An expression if it plainly is one. These texts are older than expressions, and their other
    /// braces must stay text.
    ExpressionIfPlain,
    Expression,
}

impl TemplateReader<'_> {
    /// The reader for a key in which all braces hold an expression.
    pub(super) fn strict(self) -> Self {
        Self { braces: Braces::Expression, ..self }
    }

    pub(super) fn read(self, text: &str) -> Result<Template, Problem> {
        if self.braces == Braces::Text {
            return Ok(Template::plain(text));
        }
        let mut pieces = text.split("{{");
        let mut parts = Vec::from_iter(pieces.next().map(|start| Part::Text(start.into())));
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
        Ok(Template(vec![Part::Expression(self.expression(text.trim(), true)?)]))
    }

    /// Reads what follows a `{{`. Returns it with the text after its `}}`, or `None` if it is text.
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

        let ends =
            (inside.len()..piece.len()).filter(|&end| piece.as_bytes()[end..].starts_with(b"}}"));
        for end in ends.take(MAX_ENDS) {
            if let Ok(expression) = self.expression(piece[..end].trim(), false) {
                if self.braces == Braces::ExpressionIfPlain && !self.is_plain(&expression.source) {
                    return Ok(None);
                }
                return Ok(Some((Part::Expression(expression), &piece[end + 2..])));
            }
        }
        if self.braces == Braces::Expression || self.is_plain(name) {
            self.expression(name, false)?;
        }
        Ok(None)
    }

    /// Whether `source` does something with one of the rule's values, or uses a function.
    fn is_plain(self, source: &str) -> bool {
        let words = || source.split(|c: char| !c.is_alphanumeric() && c != '_');
        let has_operator = source.contains(['(', '|', '~', '+']) || source.contains(" if ");
        // What is in quotes may be JSON, with any words in it.
        let unquoted: String = source.split(['"', '\'']).step_by(2).collect::<Vec<_>>().join(" ");
        let has_name = unquoted
            .split(|c: char| !c.is_alphanumeric() && c != '_')
            .any(|word| self.names.contains(word) || is_function(word));
        let is_slice =
            words().next().is_some_and(|it| self.names.contains(it)) && source.contains('[');
        CONSTANTS.contains(&source) || (has_name && has_operator) || is_slice
    }

    fn expression(self, source: &str, has_statements: bool) -> Result<Expression, Problem> {
        if source.len() > MAX_EXPRESSION {
            return Err(Problem::in_template(
                source,
                format!("it is longer than {MAX_EXPRESSION} bytes"),
            ));
        }
        if source.contains("${") {
            let advice =
                r#"a ${secret} cannot stand inside one. Name it first, as in value.key = "${KEY}""#;
            return Err(Problem::in_template(source, advice));
        }
        let names =
            compile(source, has_statements).map_err(|cause| Problem::in_template(source, cause))?;
        Ok(Expression { source: source.into(), has_statements, variables: Vec::from_iter(names) })
    }
}

/// The number of the line on which a text of the TOML file `source` has `piece`.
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
    Some(source.get(..offsets.into_iter().min()?)?.matches('\n').count() + 1)
}

fn has_in_braces(text: &str, piece: &str) -> bool {
    let starts_braces = |inside: &str| {
        let rest = inside.trim_start().strip_prefix(piece.trim());
        rest.is_some_and(|rest| !rest.starts_with(|c: char| c.is_alphanumeric() || c == '_'))
    };
    text.trim() == piece || text.split("{{").skip(1).any(starts_braces)
}
