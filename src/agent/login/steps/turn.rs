//! Getting a token that is good for one request. Such requests take turns, since a device that hands
//! out a new token forgets the last.

use std::collections::BTreeMap;

use futures_util::future::BoxFuture;
use tokio::sync::MutexGuard;

use super::navigation::{Navigator, RequestPurpose};
use super::request::build;
use super::response::{capture_all, require_success};
use crate::agent::lane::Lane;
use crate::agent::login::error::LoginError;
use crate::agent::request::OutboundRequest;
use crate::agent::tokens::OwnValues;
use crate::rules::{Step, Token};
use crate::store::StoreError;

/// One request's turn to use a single-use token.
///
/// Other requests that need such a token wait until this is dropped. Drop it once the response's
/// tokens are stored, since the next request may need one of them.
#[must_use]
pub(in crate::agent::login) struct TokenTurn<'a> {
    _guard: Option<MutexGuard<'a, ()>>,
}

impl Navigator<'_> {
    /// Waits for the turn of `request`, if it needs one, and gives it the values for its tokens.
    pub(in crate::agent::login) async fn take_token_turn<'l>(
        &self,
        lane: &'l Lane,
        request: &mut OutboundRequest,
    ) -> Result<TokenTurn<'l>, StoreError> {
        let rule = self.rule();
        let mut tokens: Vec<&Token> =
            rule.tokens.iter().filter(|token| token.needs_serial_requests()).collect();
        tokens.retain(|token| self.fetcher.would_add(token, request));
        if tokens.is_empty() || self.has_token_turn {
            return Ok(TokenTurn { _guard: None });
        }

        let guard = lane.token_turn.lock().await;
        let mut own = BTreeMap::new();
        for token in tokens {
            // A token that cannot be fetched again stays in the jar, until a response brings the next.
            let Some(step) = token.before.as_deref().or(token.step()) else { continue };
            // Taking it out of the jar keeps it from the requests of other processes too.
            if token.is_single_use
                && let Some(value) =
                    self.fetcher.jar.take_token(&rule.session_key, &token.name).await?
            {
                own.insert(token.name.clone(), value);
                continue;
            }
            match fetch(self, step).await {
                Ok(captured) => own.extend(captured),
                // The request goes without the token, and its refusal then takes the usual course.
                Err(error) => {
                    tracing::debug!(token = token.name, %error, "cannot fetch a token for one request")
                }
            }
        }
        request.head.extensions.insert(OwnValues(own));
        Ok(TokenTurn { _guard: Some(guard) })
    }
}

/// Runs `step`, and returns its captures. The future is boxed because it is recursive: loading a
/// page takes a token turn, which may load a page.
fn fetch<'a>(
    navigator: &Navigator<'a>,
    step: &'a Step,
) -> BoxFuture<'a, Result<Vec<(String, String)>, LoginError>> {
    let mut navigator = navigator.with_token_turn();
    Box::pin(async move {
        let submission = build(&mut navigator, step).await?;
        let pages = [navigator.load(&submission, RequestPurpose::Check).await?];
        require_success(&mut navigator, step, &pages).await?;
        capture_all(&navigator, step, &pages).await
    })
}
