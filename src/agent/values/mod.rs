//! The values that a rule's templates are filled with: an account's, captured ones and computed ones.
//!
//! A value is only ever data. Nothing that a password, a `${secret}` or a response holds is evaluated.

mod engine;
mod error;
mod functions;
mod scope;
mod totp;

pub(crate) use engine::{compile, is_function};
pub(crate) use error::ValueError;
pub(super) use scope::TemplateScope;
pub(crate) use scope::check_secrets;
