//! Secrets in settings: `${NAME}` is a variable, and `${file:PATH}` a file's text.

use std::path::Path;

/// Paths start from `folder`, and `$${` is a plain `${`. An error holds no secret.
pub(crate) fn expand(template: &str, folder: &Path) -> Result<String, String> {
    let (mut text, mut rest) = (String::new(), template);
    while let Some((before, after)) = rest.split_once("${") {
        if let Some(before) = before.strip_suffix('$') {
            text.extend([before, "${"]);
            rest = after;
            continue;
        }
        let (name, after) =
            after.split_once('}').ok_or("a ${ has no }. Write $${ for a plain ${")?;
        text.extend([before, &look_up(name.trim(), folder)?]);
        rest = after;
    }
    Ok(text + rest)
}

/// An empty secret is a mistake, and trying it could lock an account.
fn look_up(name: &str, folder: &Path) -> Result<String, String> {
    if let Some(path) =
        name.strip_prefix("file:").map(|path| crate::files::beside(folder, Path::new(path.trim())))
    {
        let text =
            crate::text::read(&path).map_err(|error| format!("{}: {error}", path.display()))?;
        let text = text.trim_end_matches('\n');
        return (!text.is_empty())
            .then(|| text.into())
            .ok_or(format!("{} is empty", path.display()));
    }
    if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') {
        return Err(
            "a ${…} holds neither a variable's name nor file:PATH. Write $${ for a plain ${".into(),
        );
    }
    std::env::var(name)
        .ok()
        .filter(|value| !value.is_empty())
        .ok_or(format!("the variable {name} is not set"))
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
            let error = expand(template).unwrap_err();
            assert!(error.contains(words) && !error.contains("hunter"), "{error}");
        }
    }
}
