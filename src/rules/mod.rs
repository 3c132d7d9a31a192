//! Site rules, recipes and cookie settings as plain data, and which rule applies. It does no I/O:
//! the agent carries them out.

mod login;
mod pattern;
mod policy;
mod query;
mod recipes;
mod site;
mod step;
mod template;
mod token;
mod values;
mod warnings;

pub(crate) use login::{Account, LoginMethod, LoginRule, OnFailure, Replay};
pub(crate) use pattern::{Address, JarPatterns, SitePattern};
pub(crate) use policy::{ClientCookies, Policy};
pub(crate) use query::{Condition, CssSelector, LoginPage, Query, Source, json_keys};
pub(crate) use recipes::{RECIPES, recipe};
pub(crate) use site::{CookieUse, SiteRule, Sites};
pub(crate) use step::{JsonTemplate, Payload, Step};
pub(crate) use template::{Escape, Expression, Part, Template};
pub(crate) use token::{Placement, Token, TokenSource};
pub(crate) use values::{GIVEN_NAMES, NamedValues};
