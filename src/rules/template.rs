//! Text with `{{…}}` for a login's values. Its `${secrets}` are left for the time of use.

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Template(pub Vec<Part>);

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Part {
    Text(String),
    /// A name alone, as in `{{user}}`. It may have dashes, which Jinja's names cannot.
    Variable(String),
    Expression(Expression),
}

/// A piece of Jinja.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Expression {
    pub source: String,
    /// True if `source` is a whole template with statements, and not the inside of one `{{…}}`.
    pub has_statements: bool,
    /// The names of the values that it reads.
    pub variables: Vec<String>,
}

/// How a value is written at its place in a text.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Escape {
    None,
    /// For a URL. Its `${secrets}` stand as they are, since one may be a whole path or query.
    Url,
    Form,
    Xml,
    /// For the inside of a JSON string.
    Json,
}

impl Template {
    /// Returns a template with no variables, whatever braces `text` has.
    pub(crate) fn plain(text: &str) -> Self {
        Self(vec![Part::Text(text.into())])
    }

    /// Returns the template `{{name}}`.
    pub(crate) fn variable(name: &str) -> Self {
        Self(vec![Part::Variable(name.into())])
    }

    /// True if `text` has the form of a value's name: ASCII letters, digits, `_` and `-`.
    pub(crate) fn is_name(text: &str) -> bool {
        !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c))
    }

    /// Returns the names that the template reads directly, and not through a named value.
    pub(crate) fn variables(&self) -> impl Iterator<Item = &str> {
        self.0.iter().flat_map(Part::variables)
    }

    /// True if the template has a `${secret}`.
    pub(crate) fn has_secret(&self) -> bool {
        self.0.iter().any(|part| matches!(part, Part::Text(text) if text.contains("${")))
    }

    /// Returns the template's text, if that is the same for every login.
    pub(crate) fn constant(&self) -> Option<&str> {
        match &self.0[..] {
            [Part::Text(text)] if !self.has_secret() => Some(text),
            _ => None,
        }
    }

    /// Returns the literal pieces of the template, with their `${secrets}` unexpanded.
    pub(crate) fn texts(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter_map(|part| match part {
            Part::Text(text) => Some(text.as_str()),
            Part::Variable(_) | Part::Expression(_) => None,
        })
    }

    pub(crate) fn expressions(&self) -> impl Iterator<Item = &Expression> {
        self.0.iter().filter_map(|part| match part {
            Part::Expression(expression) => Some(expression),
            Part::Text(_) | Part::Variable(_) => None,
        })
    }
}

impl Part {
    pub(crate) fn variables(&self) -> impl Iterator<Item = &str> {
        let names = match self {
            Self::Text(_) => &[],
            Self::Variable(name) => std::slice::from_ref(name),
            Self::Expression(expression) => &expression.variables[..],
        };
        names.iter().map(String::as_str)
    }
}
