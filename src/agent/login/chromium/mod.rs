//! Logging in with a real browser, and learning to do without it.
//!
//! `login` is the way in. It runs the learnt steps if there are any, and else the browser:
//!
//! - `drive` runs the browser. `moves` decides what to type and click, and `pages` does it.
//! - `traffic` sends and records the browser's requests. `password_watch` decides which may go.
//! - `trial` tries what `agent::learn` has made of the recording, in jars of its own.
//! - `lesson` keeps the result, and gives later requests the rule that includes it.

mod drive;
pub(super) mod lesson;
pub(super) mod login;
mod moves;
mod pages;
mod password_watch;
mod traffic;
mod trial;
