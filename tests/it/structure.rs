//! The shape of src/: imports run one way.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// The top-level folders of src/. A folder may use only the folders before it.
const ORDER: [&str; 16] = [
    "system", "cookie", "lint", "formats", "store", "wire", "tls", "upstream", "observe", "rules",
    "agent", "access", "listen", "admin", "config", "cli",
];

/// A module's path from the crate's root, such as `["listen", "exchange"]`.
type Module = Vec<String>;
/// The code of each module.
type Sources = BTreeMap<Module, String>;
/// The other modules that each module names.
type Imports = BTreeMap<Module, BTreeSet<Module>>;

#[test]
fn a_folder_uses_only_those_before_it() {
    for (module, used) in &imports() {
        for other in used {
            assert!(rank(other) <= rank(module), "{module:?} uses {other:?}");
        }
    }
}

/// A scan that found no imports at all would pass the test of the order.
#[test]
fn the_scan_finds_a_known_import() {
    let exchange: Module = vec!["listen".into(), "exchange".into()];
    let agent: Module = vec!["agent".into()];
    assert!(imports()[&exchange].contains(&agent));
}

/// Returns the place in [`ORDER`] of the folder that holds `module`.
fn rank(module: &Module) -> usize {
    let rank = ORDER.iter().position(|folder| *folder == module[0]);
    rank.unwrap_or_else(|| panic!("{} has no place in the order", module[0]))
}

fn imports() -> Imports {
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut sources = Sources::new();
    read_sources(&src, &[], &mut sources);

    let mut imports = Imports::new();
    for (module, code) in &sources {
        let mut used = BTreeSet::new();
        for path in paths_in(code) {
            let target = resolve(module, &path, &sources);
            if target != *module && !target.is_empty() {
                used.insert(target);
            }
        }
        imports.insert(module.clone(), used);
    }
    imports
}

/// Adds the modules in `folder`, which is the module `parent`, to `sources`. Tests are left out,
/// and so are the files directly in src/, which may use any folder.
fn read_sources(folder: &Path, parent: &[String], sources: &mut Sources) {
    for entry in folder.read_dir().unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_stem().unwrap().to_str().unwrap();
        if name == "tests" {
            continue;
        }
        let mut module = parent.to_vec();
        if name != "mod" {
            module.push(name.to_owned());
        }
        let is_rust = path.extension().is_some_and(|extension| extension == "rs");
        if path.is_dir() {
            read_sources(&path, &module, sources);
        } else if is_rust && !parent.is_empty() {
            sources.insert(module, code_of(&path));
        }
    }
}

/// Returns a file's code, without its comments and its unit tests.
fn code_of(file: &Path) -> String {
    let text = fs::read_to_string(file).unwrap();
    let lines = text.lines().take_while(|line| *line != "mod tests {");
    let code: Vec<_> = lines.filter(|line| !line.trim().starts_with("//")).collect();
    // A visibility names a module, but imports nothing from it.
    code.join("\n").replace("pub(in crate::", "pub(in ")
}

/// Returns every path of two names or more in `code`. `a::{b, c::d}` gives `a::b` and `a::c::d`.
fn paths_in(code: &str) -> Vec<Vec<&str>> {
    let mut paths = Vec::new();
    // The path before each `::{` that is still open, with the innermost last.
    let mut open_groups: Vec<Vec<&str>> = Vec::new();
    let mut path = Vec::new();
    // A piece is a name, which may be empty, and the one character that ends the name.
    for piece in code.split_inclusive(ends_name) {
        let name = piece.trim_end_matches(ends_name);
        let end = &piece[name.len()..];
        if !name.is_empty() {
            if path.is_empty() {
                path = open_groups.last().cloned().unwrap_or_default();
            }
            path.push(name);
        }
        if end == ":" {
            continue;
        }
        let finished = std::mem::take(&mut path);
        if end == "{" && name.is_empty() && !finished.is_empty() {
            open_groups.push(finished);
        } else if finished.len() > 1 {
            paths.push(finished);
        }
        if end == "}" {
            open_groups.pop();
        }
    }
    paths
}

fn ends_name(character: char) -> bool {
    !character.is_alphanumeric() && character != '_'
}

/// Returns the innermost module of ours that `path` names, when it is written in the module `from`.
/// A path into another crate gives `from` itself.
fn resolve(from: &Module, path: &[&str], sources: &Sources) -> Module {
    let mut module = from.clone();
    for &name in path {
        match name {
            "crate" => module.clear(),
            "super" => {
                module.pop();
            }
            "self" => {}
            _ => {
                module.push(name.to_owned());
                if !sources.contains_key(&module) {
                    module.pop();
                    break;
                }
            }
        }
    }
    module
}
