//! The shape of src/: imports run one way.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// A folder uses only those before it.
const ORDER: [&str; 15] = [
    "system", "cookie", "formats", "store", "wire", "tls", "upstream", "observe", "rules", "agent",
    "access", "listen", "admin", "config", "cli",
];

/// A module's path from the crate's root.
type Module = Vec<String>;
type Imports = BTreeMap<Module, BTreeSet<Module>>;

/// Each module's code, with no comments and no tests.
fn read_modules(folder: &Path, at: &[String], modules: &mut BTreeMap<Module, String>) {
    for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        let name = path.file_stem().unwrap().to_str().unwrap();
        let module = if name == "mod" { at.into() } else { [at, &[name.into()]].concat() };
        if path.is_dir() && name != "tests" {
            read_modules(&path, &module, modules);
        } else if path.extension().is_some_and(|end| end == "rs")
            && name != "tests"
            && !at.is_empty()
        {
            let text = fs::read_to_string(&path).unwrap();
            let lines = text.lines().take_while(|line| *line != "mod tests {");
            let code: Vec<_> = lines.filter(|line| !line.trim().starts_with("//")).collect();
            modules.insert(module, code.join("\n").replace("pub(in crate::", "pub(in "));
        }
    }
}

/// Every path in the code, with `a::{b, c::d}` as `a::b` and `a::c::d`.
fn paths_in(code: &str) -> Vec<Vec<&str>> {
    let is_name = |c: char| c.is_alphanumeric() || c == '_';
    let mut paths = Vec::new();
    let mut groups: Vec<Vec<&str>> = Vec::new();
    let mut path = Vec::new();
    for piece in code.split_inclusive(|c| !is_name(c)) {
        let name = piece.trim_end_matches(|c| !is_name(c));
        if !name.is_empty() && path.is_empty() {
            path = groups.last().cloned().unwrap_or_default();
        }
        path.extend(Some(name).filter(|name| !name.is_empty()));
        match &piece[name.len()..] {
            ":" => {}
            "{" if name.is_empty() && !path.is_empty() => groups.push(std::mem::take(&mut path)),
            end => {
                paths.push(std::mem::take(&mut path));
                groups.truncate(groups.len().saturating_sub(usize::from(end == "}")));
            }
        }
    }
    paths.into_iter().filter(|path| path.len() > 1).collect()
}

fn imports() -> Imports {
    let mut modules = BTreeMap::new();
    read_modules(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &[], &mut modules);
    let resolve = |from: &Module, path: Vec<&str>| {
        let mut module = from.clone();
        for name in path {
            let inner = [&module[..], &[name.into()]].concat();
            match name {
                "crate" => module.clear(),
                "super" => drop(module.pop()),
                "self" => {}
                _ if modules.contains_key(&inner) => module = inner,
                _ => break,
            }
        }
        Some(module).filter(|module| module != from && !module.is_empty())
    };
    let used = |from, code| paths_in(code).into_iter().filter_map(|p| resolve(from, p)).collect();
    modules.iter().map(|(module, code)| (module.clone(), used(module, code))).collect()
}

#[test]
fn a_folder_uses_only_those_before_it() {
    let rank = |module: &Module| {
        let rank = ORDER.iter().position(|folder| *folder == module[0]);
        rank.unwrap_or_else(|| panic!("{} has no place in the order", module[0]))
    };
    let imports = imports();
    assert!(imports[&vec!["listen".into(), "exchange".into()]].contains(&vec!["agent".into()]));
    for (module, used) in &imports {
        for other in used {
            assert!(rank(other) <= rank(module), "{module:?} uses {other:?}");
        }
    }
}
