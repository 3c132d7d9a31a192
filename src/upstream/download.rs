//! A response's body on its way from the origin.

use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, Incoming, SizeHint};

use super::Origin;
use super::pool::Lease;

/// How much is read ahead, and for how long, to free a connection.
const SETTLE_BYTES: u64 = 64 << 10;
const SETTLE_TIME: Duration = Duration::from_millis(500);

/// Its connection goes back to the pool when it is dropped.
pub(crate) struct Download {
    ahead: VecDeque<hyper::Result<Frame<Bytes>>>,
    /// `None` once all of it is in `ahead`.
    body: Option<Incoming>,
    lease: Option<Lease>,
}

impl Download {
    pub(super) fn new(body: Incoming, lease: Lease) -> Self {
        Self { ahead: VecDeque::new(), body: Some(body), lease: Some(lease) }
    }

    pub(crate) fn origin(&self) -> Option<&Origin> {
        self.lease.as_ref().map(|lease| &lease.origin)
    }

    /// Reads a small body ahead, so that the next request can have its connection. Some devices
    /// take only one at a time.
    pub(crate) async fn settle(&mut self) {
        let read = async {
            while self.ahead.len() < 1024 && self.bytes_ahead() <= SETTLE_BYTES {
                let Some(frame) = self.body.as_mut()?.frame().await else {
                    self.body = None;
                    self.lease.as_mut()?.ready().await;
                    return self.lease.take().map(Lease::release);
                };
                self.ahead.push_back(frame);
            }
            None
        };
        tokio::time::timeout(SETTLE_TIME, read).await.ok();
    }

    fn bytes_ahead(&self) -> u64 {
        self.ahead.iter().flatten().filter_map(Frame::data_ref).map(|data| data.len() as u64).sum()
    }
}

impl Body for Download {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        match (self.ahead.pop_front(), &mut self.body) {
            (None, Some(body)) => Pin::new(body).poll_frame(cx),
            (frame, _) => Poll::Ready(frame),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.ahead.is_empty() && self.body.as_ref().is_none_or(Body::is_end_stream)
    }

    /// A body that broke off has no known size, or it would pass for whole.
    fn size_hint(&self) -> SizeHint {
        let rest = self.body.as_ref().map_or(Some(0), |body| body.size_hint().exact());
        let rest = rest
            .filter(|_| self.ahead.iter().all(|frame| frame.as_ref().is_ok_and(Frame::is_data)));
        rest.map_or(SizeHint::default(), |rest| SizeHint::with_exact(rest + self.bytes_ahead()))
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        if let Some(lease) = self.lease.take() {
            lease.release();
        }
    }
}
