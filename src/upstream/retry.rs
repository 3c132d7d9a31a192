//! Whether a request that has failed is sent again, and on what connection.
//!
//! A request that is not idempotent is sent again only if the origin cannot have begun it.

use std::time::Duration;

use super::error::UpstreamError;
use super::pool::{Needs, Reuse};

/// The wait before each retry, in milliseconds. There are no more retries than this has entries.
const PAUSES: [u64; 6] = [0, 0, 0, 50, 200, 800];

/// When a request that failed with some error may be sent again.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Retry {
    /// The origin never began the request, so any method is safe.
    Always,
    /// The origin asks for HTTP/1.1, and did not run the request.
    OverHttp1,
    /// The origin may have closed an idle connection as we wrote, or may have run the request.
    IfReusedAndIdempotent,
    Never,
}

/// What is known of an attempt that has failed.
#[derive(Clone, Copy)]
pub(super) struct FailedAttempt {
    pub retry: Retry,
    /// How many attempts came before this one.
    pub earlier_attempts: usize,
    pub was_on_reused_connection: bool,
    pub is_idempotent: bool,
    /// False if a part of the request's body has been sent and not kept.
    pub is_body_whole: bool,
}

/// How a request is sent again.
pub(super) struct NextAttempt {
    pub needs: Needs,
    pub pause: Duration,
}

impl UpstreamError {
    pub(super) fn retry(&self) -> Retry {
        match self {
            Self::NotSent | Self::NotBegun => Retry::Always,
            Self::Http1Required => Retry::OverHttp1,
            Self::Closed(_) | Self::Reset | Self::NotHttp | Self::StreamReset(_) => {
                Retry::IfReusedAndIdempotent
            }
            _ => Retry::Never,
        }
    }
}

impl FailedAttempt {
    /// Plans the next attempt, if there is to be one. `needs` are those of the attempt that failed.
    pub(super) fn next(self, mut needs: Needs) -> Option<NextAttempt> {
        if !self.is_body_whole {
            return None;
        }
        let pause = Duration::from_millis(*PAUSES.get(self.earlier_attempts)?);
        match self.retry {
            // The first retry may take another pooled connection. Later ones get a new connection,
            // since an origin that takes few requests on each would refuse a crowd again.
            Retry::Always if self.earlier_attempts == 0 => {}
            Retry::Always => needs.reuse = Reuse::Never,
            Retry::OverHttp1 if !needs.http1 => needs.http1 = true,
            Retry::IfReusedAndIdempotent if self.was_on_reused_connection && self.is_idempotent => {
                needs.reuse = Reuse::Never;
            }
            Retry::OverHttp1 | Retry::IfReusedAndIdempotent | Retry::Never => return None,
        }
        Some(NextAttempt { needs, pause })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NEEDS: Needs = Needs { http1: false, alone: false, reuse: Reuse::Any };
    const STALE_GET: FailedAttempt = FailedAttempt {
        retry: Retry::IfReusedAndIdempotent,
        earlier_attempts: 0,
        was_on_reused_connection: true,
        is_idempotent: true,
        is_body_whole: true,
    };

    #[test]
    fn a_request_is_sent_again_only_where_that_is_safe() {
        let post = FailedAttempt { is_idempotent: false, ..STALE_GET };
        let unsent_post = FailedAttempt { retry: Retry::Always, ..post };
        for (case, attempt, expected) in [
            ("stale GET", STALE_GET, true),
            ("stale POST", post, false),
            (
                "new connection",
                FailedAttempt { was_on_reused_connection: false, ..STALE_GET },
                false,
            ),
            ("lost body", FailedAttempt { is_body_whole: false, ..STALE_GET }, false),
            ("unsent POST", unsent_post, true),
            ("seventh attempt", FailedAttempt { earlier_attempts: 6, ..unsent_post }, false),
        ] {
            assert_eq!(attempt.next(NEEDS).is_some(), expected, "{case}");
        }
    }

    #[test]
    fn http1_is_tried_once() {
        let attempt = FailedAttempt { retry: Retry::OverHttp1, ..STALE_GET };
        let next = attempt.next(NEEDS).unwrap();
        assert!(next.needs.http1);
        assert!(attempt.next(next.needs).is_none());
    }
}
