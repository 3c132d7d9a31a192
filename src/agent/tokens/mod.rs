//! Tokens: how they get into a request, and are kept out of its response.

mod challenge;
mod fields;
mod hiding;
mod placing;

pub(crate) use challenge::{Challenges, challenge_in, is_stale_nonce};
pub(crate) use hiding::{remove_echoes, remove_from_urls};
pub(crate) use placing::{TokenUpdates, TokenValue, Tokens};
