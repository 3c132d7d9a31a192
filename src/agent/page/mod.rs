//! Reading what an origin answers: values, forms and links, within stated limits.

mod answer;
mod decode;
mod document;
mod form;
mod outline;
mod words;

pub(crate) use answer::{Answer, find_cookie, find_header};
pub(crate) use decode::decompress;
pub(crate) use form::Form;
pub(crate) use outline::Onward;
pub(crate) use words::{is_about_login, is_about_logout};
