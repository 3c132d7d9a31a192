//! Lists the login recipes, so that a new one is a file and nothing more.

use std::error::Error;
use std::path::Path;
use std::{env, fs};

const FOLDER: &str = "src/rules/recipes";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed={FOLDER}");
    let mut entries = Vec::new();
    for entry in fs::read_dir(FOLDER)? {
        let path = entry?.path();
        if let Some(name) = path.file_name().and_then(|name| name.to_str()?.strip_suffix(".toml")) {
            entries.push(format!("({name:?}, {:?})", fs::read_to_string(&path)?));
        }
    }
    entries.sort();
    let list = format!("&[{}]", entries.join(","));
    Ok(fs::write(Path::new(&env::var("OUT_DIR")?).join("recipes.rs"), list)?)
}
