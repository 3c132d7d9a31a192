//! The commands that run a proxy, or send programs to one: `serve`, `run` and `env`.

mod child;
pub(super) mod environment;
mod greeting;
mod ready_file;
mod replicas;
pub(super) mod run;
pub(super) mod serve;
pub(super) mod signals;
