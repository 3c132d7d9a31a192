//! The settings. Each comes from a flag, else its variable, else the TOML file, else a default. Each part
//! of the program gets its own typed settings from here.

mod accounts;
mod error;
mod fields;
mod file;
mod learnt;
mod login;
mod merged;
mod names;
mod options;
mod proxy;
mod query;
mod reverse;
mod site;
mod steps;
mod template;
mod values;

pub(crate) use error::ConfigError;
#[cfg(any(fuzzing, test))]
pub(crate) use login::build_any_recipe;
pub(crate) use merged::Config;
pub(crate) use options::Options;
pub(crate) use values::{LogFormat, LogLevel, StoreKind};
