//! Tokens: how they get into a request, and are kept out of its response.

mod authorization;
mod challenge;
mod digest;
mod fields;
mod hiding;
mod outgoing;
mod placing;

pub(crate) use authorization::{ChallengeResponse, NonceCounts, NonceUse};
pub(crate) use challenge::Challenge;
pub(crate) use hiding::{remove_echoes, remove_from_urls};
pub(crate) use placing::{OwnValues, TokenUpdates, TokenValue, Tokens};
