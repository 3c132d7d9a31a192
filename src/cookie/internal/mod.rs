//! The parts of the engine that only the `jarkeeper` command uses.

mod clearing;
mod controls;
mod import;
mod lint;
mod remarks;
mod saving;
mod text;

pub(crate) use clearing::names_cookies;
pub(crate) use import::Precedence;
pub(crate) use lint::{Finding, Linter};
pub(crate) use remarks::{domain_of_line, is_cut, remark_on_cut_expiry, remarks_on_line};
pub(crate) use saving::Change;

pub(crate) use super::date::parse as parse_date;
pub(crate) use super::parse::{pairs_in, split_pair, starts_with_ignore_case};
