//! Text with `{{name}}` for a login's variables. Its `${secrets}` are left for the time of use.

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Template(pub Vec<Part>);

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Part {
    Text(String),
    Variable(String),
}

impl Template {
    /// With no variables, whatever braces it has.
    pub(crate) fn plain(text: &str) -> Self {
        Self(vec![Part::Text(text.into())])
    }

    /// Braces around anything but a name are text.
    pub(crate) fn parse(text: &str) -> Self {
        let mut pieces = text.split("{{");
        let mut parts = Vec::from_iter(pieces.next().map(|start| Part::Text(start.into())));
        for piece in pieces {
            match piece.split_once("}}").filter(|(name, _)| Self::is_name(name.trim())) {
                Some((name, rest)) => {
                    parts.extend([Part::Variable(name.trim().into()), Part::Text(rest.into())])
                }
                None => parts.push(Part::Text(["{{", piece].concat())),
            }
        }
        parts.retain(|part| !matches!(part, Part::Text(text) if text.is_empty()));
        Self(parts)
    }

    pub(crate) fn is_name(text: &str) -> bool {
        !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c))
    }

    pub(crate) fn variables(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter_map(|part| match part {
            Part::Variable(name) => Some(name.as_str()),
            Part::Text(_) => None,
        })
    }

    /// Whether it has a `${secret}`.
    pub(crate) fn has_secret(&self) -> bool {
        self.0.iter().any(|part| matches!(part, Part::Text(text) if text.contains("${")))
    }

    /// Its text, if that is the same for every login.
    pub(crate) fn constant(&self) -> Option<&str> {
        match &self.0[..] {
            [Part::Text(text)] if !self.has_secret() => Some(text),
            _ => None,
        }
    }
}
