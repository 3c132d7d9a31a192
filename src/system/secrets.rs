//! Secrets in settings: `${NAME}` is a variable, and `${file:PATH}` a file's text.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

/// The variables that settings have named.
static NAMED: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
const OUR_OWN: [&str; 4] = [
    "JARKEEPER_ADMIN_TOKEN",
    "JARKEEPER_CONFIG_TOML",
    "JARKEEPER_ENCRYPTION_KEY",
    "JARKEEPER_UPSTREAM_PROXY",
];
/// No secrets, and programs need them.
const PUBLIC: [&str; 4] = ["HOME", "HOSTNAME", "LOGNAME", "USER"];

/// It holds no secret.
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

/// The variables that may hold a secret of ours, and that a client must not inherit.
pub(crate) fn variables() -> Vec<String> {
    let store = "JARKEEPER_STORE";
    let has_password =
        std::env::var(store).is_ok_and(|url| url.contains('@') || url.contains("password"));
    let ours = OUR_OWN.into_iter().chain(has_password.then_some(store)).map(String::from);
    NAMED
        .lock()
        .iter()
        .filter(|name| !PUBLIC.contains(&name.as_str()))
        .cloned()
        .chain(ours)
        .collect()
}

/// A piece of a text whose secrets have been looked up.
pub(crate) struct Piece {
    pub text: String,
    pub is_secret: bool,
}

/// Paths start from `folder`, and `$${` is a plain `${`.
pub(crate) fn expand(template: &str, folder: &Path) -> Result<String, SecretError> {
    Ok(pieces_of(template, folder)?.into_iter().map(|piece| piece.text).collect())
}

/// Like [`expand`], but a file is read on another thread, since its disk may be slow.
pub(crate) async fn expand_off_runtime(
    template: &str,
    folder: &Path,
) -> Result<String, SecretError> {
    Ok(expand_in_pieces(template, folder).await?.into_iter().map(|piece| piece.text).collect())
}

/// Like [`expand_off_runtime`], for a caller that escapes or masks the secrets.
pub(crate) async fn expand_in_pieces(
    template: &str,
    folder: &Path,
) -> Result<Vec<Piece>, SecretError> {
    if !template.contains("file:") {
        return pieces_of(template, folder);
    }
    let (template, own_folder) = (template.to_owned(), folder.to_owned());
    let pieces = tokio::task::spawn_blocking(move || pieces_of(&template, &own_folder)).await;
    pieces.map_err(|error| SecretError::Unreadable(folder.into(), error.into()))?
}

fn pieces_of(template: &str, folder: &Path) -> Result<Vec<Piece>, SecretError> {
    let plain = |text: &str| Piece { text: text.into(), is_secret: false };
    let mut pieces = Vec::new();
    let mut rest = template;
    while let Some((before, after)) = rest.split_once("${") {
        if let Some(before) = before.strip_suffix('$') {
            pieces.extend([plain(before), plain("${")]);
            rest = after;
            continue;
        }
        let (name, after) = after.split_once('}').ok_or(SecretError::Unclosed)?;
        pieces.extend([
            plain(before),
            Piece { text: look_up(name.trim(), folder)?, is_secret: true },
        ]);
        rest = after;
    }
    pieces.push(plain(rest));
    Ok(pieces)
}

/// Returns a template that expands to `text` itself, and so names no secret.
pub(crate) fn as_plain_text(text: &str) -> String {
    text.replace("${", "$${")
}

/// An empty secret is a mistake, and trying it could lock an account.
fn look_up(name: &str, folder: &Path) -> Result<String, SecretError> {
    if let Some(path) =
        name.strip_prefix("file:").map(|path| super::files::beside(folder, Path::new(path.trim())))
    {
        let text = super::text::read(&path)
            .map_err(|error| SecretError::Unreadable(path.clone(), error))?;
        let text = text.trim_end_matches('\n');
        return (!text.is_empty()).then(|| text.into()).ok_or(SecretError::Empty(path));
    }
    if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') {
        return Err(SecretError::BadName);
    }
    NAMED.lock().insert(name.into());
    std::env::var(name)
        .ok()
        .filter(|value| !value.is_empty())
        .ok_or(SecretError::Unset(name.into()))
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
            assert!(error.contains(words) && !error.contains("hunter"), "{error}");
        }
    }
}
