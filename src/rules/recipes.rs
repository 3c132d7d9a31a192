//! The recipes that ship in the binary: every file in `recipes/`, gathered by `build.rs`.

/// The name and the TOML text of each recipe, sorted by name.
pub(crate) const RECIPES: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/recipes.rs"));

/// Returns the TOML text of the recipe called `name`, in any letter case.
pub(crate) fn recipe(name: &str) -> Option<&'static str> {
    RECIPES.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|(_, text)| *text)
}
