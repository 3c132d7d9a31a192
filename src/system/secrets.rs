//! Secrets in settings: `${NAME}` is a variable, and `${file:PATH}` a file's text.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

/// The variables that settings have named.
static NAMED_VARIABLES: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
/// The variables of jarkeeper's own that may hold a secret.
const OWN_VARIABLES: [&str; 4] = [
    "JARKEEPER_ADMIN_TOKEN",
    "JARKEEPER_CONFIG_TOML",
    "JARKEEPER_ENCRYPTION_KEY",
    "JARKEEPER_UPSTREAM_PROXY",
];
/// The variables that programs need, and that are no secret even if a setting names them.
const PUBLIC_VARIABLES: [&str; 4] = ["HOME", "HOSTNAME", "LOGNAME", "USER"];
/// The variable with the store's URL, which is a secret only if that URL has a password.
const STORE_VARIABLE: &str = "JARKEEPER_STORE";

/// The reason why a template cannot be expanded. An error never quotes a secret.
#[derive(Debug, thiserror::Error)]
pub(crate) enum SecretError {
    #[error("a ${{ has no }}. Write $${{ for a plain ${{")]
    Unclosed,
    #[error("a ${{…}} holds neither a variable's name nor file:PATH. Write $${{ for a plain ${{")]
    BadName,
    #[error("the variable {0} is not set")]
    Unset(String),
    #[error("{0}: {1}")]
    Unreadable(PathBuf, std::io::Error),
    #[error("{0} is empty")]
    Empty(PathBuf),
}

/// Returns the names of the variables that may hold a secret of ours, and that a program which we
/// run must not inherit.
pub(crate) fn variables() -> Vec<String> {
    let mut names: Vec<String> = NAMED_VARIABLES.lock().iter().cloned().collect();
    names.retain(|name| !PUBLIC_VARIABLES.contains(&name.as_str()));
    names.extend(OWN_VARIABLES.map(String::from));
    let store_url = std::env::var(STORE_VARIABLE).unwrap_or_default();
    if store_url.contains('@') || store_url.contains("password") {
        names.push(STORE_VARIABLE.into());
    }
    names
}

/// One part of an expanded template: either plain text or a secret.
pub(crate) struct TemplatePiece {
    pub text: String,
    pub is_secret: bool,
}

impl TemplatePiece {
    fn plain(text: &str) -> Self {
        Self { text: text.into(), is_secret: false }
    }
}

/// Returns `template` with its secrets filled in. A relative path starts from `folder`, and `$${`
/// is a plain `${`.
pub(crate) fn expand(template: &str, folder: &Path) -> Result<String, SecretError> {
    Ok(pieces_of(template, folder)?.into_iter().map(|piece| piece.text).collect())
}

/// Expands `template` as [`expand`] does, but reads files on another thread, since a disk may be
/// slow.
pub(crate) async fn expand_off_runtime(
    template: &str,
    folder: &Path,
) -> Result<String, SecretError> {
    Ok(expand_in_pieces(template, folder).await?.into_iter().map(|piece| piece.text).collect())
}

/// Expands `template` as [`expand_off_runtime`] does, but keeps the secrets apart from the plain
/// text, for a caller that escapes or masks them.
pub(crate) async fn expand_in_pieces(
    template: &str,
    folder: &Path,
) -> Result<Vec<TemplatePiece>, SecretError> {
    if !template.contains("file:") {
        return pieces_of(template, folder);
    }
    let template = template.to_owned();
    let own_folder = folder.to_owned();
    let pieces = tokio::task::spawn_blocking(move || pieces_of(&template, &own_folder)).await;
    pieces.map_err(|error| SecretError::Unreadable(folder.into(), error.into()))?
}

fn pieces_of(template: &str, folder: &Path) -> Result<Vec<TemplatePiece>, SecretError> {
    let mut pieces = Vec::new();
    let mut rest = template;
    while let Some((before, after)) = rest.split_once("${") {
        // `$${` stands for a plain `${`.
        if let Some(before) = before.strip_suffix('$') {
            pieces.extend([TemplatePiece::plain(before), TemplatePiece::plain("${")]);
            rest = after;
            continue;
        }
        let (name, after) = after.split_once('}').ok_or(SecretError::Unclosed)?;
        let secret = look_up(name.trim(), folder)?;
        pieces.push(TemplatePiece::plain(before));
        pieces.push(TemplatePiece { text: secret, is_secret: true });
        rest = after;
    }
    pieces.push(TemplatePiece::plain(rest));
    Ok(pieces)
}

/// Returns a template that expands to `text` itself, and so names no secret.
pub(crate) fn as_plain_text(text: &str) -> String {
    text.replace("${", "$${")
}

/// Returns the secret that `name` stands for, which is a variable's name or `file:PATH`.
///
/// An empty secret is an error: it is surely a mistake, and trying it could lock an account.
fn look_up(name: &str, folder: &Path) -> Result<String, SecretError> {
    match name.strip_prefix("file:") {
        Some(path) => read_file(super::files::resolve_from(folder, Path::new(path.trim()))),
        None => read_variable(name),
    }
}

fn read_file(path: PathBuf) -> Result<String, SecretError> {
    let text = match super::text::read(&path) {
        Ok(text) => text,
        Err(error) => return Err(SecretError::Unreadable(path, error)),
    };
    let secret = text.trim_end_matches('\n');
    if secret.is_empty() {
        return Err(SecretError::Empty(path));
    }
    Ok(secret.into())
}

fn read_variable(name: &str) -> Result<String, SecretError> {
    if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') {
        return Err(SecretError::BadName);
    }
    NAMED_VARIABLES.lock().insert(name.into());
    match std::env::var(name) {
        Ok(value) if !value.is_empty() => Ok(value),
        _ => Err(SecretError::Unset(name.into())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_come_from_variables_and_files_and_are_not_expanded_again() {
        let dir = tempfile::tempdir().unwrap();
        std::fs::write(dir.path().join("secret"), "\u{feff}p ${HOME}\r\n").unwrap();
        let expand = |template| expand(template, dir.path());
        assert_eq!(
            expand("$a ${CARGO_PKG_NAME}:${file:secret} $${b}").unwrap(),
            "$a jarkeeper:p ${HOME} ${b}"
        );
        for (template, words) in [
            ("${NO_SUCH_SECRET}", "NO_SUCH_SECRET is not set"),
            ("hunter${2", "no }"),
            ("${hunter!}", "neither"),
            ("${file:none}", "No such file"),
        ] {
            let error = expand(template).unwrap_err().to_string();
            assert!(error.contains(words), "{error}");
            assert!(!error.contains("hunter"), "{error}");
        }
    }
}
