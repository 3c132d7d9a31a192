//! Tokens: what a jar holds of them, and how they get into a request.

mod challenge;
mod fields;
mod held;
mod placing;

pub(crate) use challenge::{Challenges, challenge_in};
pub(crate) use fields::{URLENCODED, multipart, urlencoded};
pub(crate) use held::{
    CHALLENGE, ENTRANCE, Held, LINK_IS_USUAL, LOGIN_ID, LOGIN_LINK, LOGIN_START,
};
pub(crate) use placing::{TokenValue, Tokens};
