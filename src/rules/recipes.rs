//! The recipes that ship in the binary: every file in `recipes/`, gathered by `build.rs`.

/// Each name with its TOML, in order of name.
pub(crate) const RECIPES: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/recipes.rs"));

pub(crate) fn recipe(name: &str) -> Option<&'static str> {
    RECIPES.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|(_, text)| *text)
}
