//! A form: what it is for, which field is which, and what a browser would submit.

mod button;
mod controls;
mod encode;
mod parts;
mod reader;
mod roles;
mod screen;
mod visibility;

pub(crate) use encode::{URLENCODED, multipart_field, urlencoded};
pub(crate) use parts::Form;
pub(super) use reader::{Forms, forms_in};
pub(crate) use roles::is_about_code;
pub(crate) use screen::{Buttons, Element, Screen, ScreenForm};
pub(super) use visibility::{is_hidden, is_inside_hidden};
