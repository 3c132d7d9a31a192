//! The body of a response to a client.

use std::error::Error;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::header::SET_COOKIE;
use hyper::body::{Frame, SizeHint};
use tokio::time::{Sleep, sleep};

use super::activity::Exchange;
use super::headers::Length;
use crate::observe::{Observers, Topic};
use crate::upstream::Download;

type Polled = Poll<Option<Result<Frame<Bytes>, Box<dyn Error + Send + Sync>>>>;

pub(crate) struct Body {
    source: Source,
    exchange: Option<Exchange>,
}

enum Source {
    Own(Bytes),
    Origin(Box<Relayed>),
}

/// An origin's body on its way to the client.
struct Relayed {
    download: Download,
    length: Length,
    stall_timeout: Duration,
    observers: Arc<Observers>,
    /// This timer runs while the origin is silent.
    stall: Option<Pin<Box<Sleep>>>,
    /// A failure is held back for one poll, in which hyper sends the head and what came before it.
    failure: Option<Box<dyn Error + Send + Sync>>,
}

impl Body {
    pub(crate) fn own(bytes: Bytes) -> Self {
        Self { source: Source::Own(bytes), exchange: None }
    }

    pub(crate) fn origin(
        download: Download,
        length: Length,
        stall_timeout: Duration,
        observers: Arc<Observers>,
    ) -> Self {
        Self {
            source: Source::Origin(Box::new(Relayed {
                download,
                length,
                stall_timeout,
                observers,
                stall: None,
                failure: None,
            })),
            exchange: None,
        }
    }

    /// Ties the end of the connection's exchange to the end of this body.
    pub(super) fn during(self, exchange: Exchange) -> Self {
        exchange.note_response();
        Self { exchange: Some(exchange), ..self }
    }
}

impl Relayed {
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Polled {
        if let Some(error) = self.failure.take() {
            return self.cut(error);
        }
        let Poll::Ready(frame) = hyper::body::Body::poll_frame(Pin::new(&mut self.download), cx)
        else {
            let limit = self.stall_timeout;
            let stall = self.stall.get_or_insert_with(|| Box::pin(sleep(limit)));
            ready!(stall.as_mut().poll(cx));
            return self.cut("it was silent for longer than --stall-timeout".into());
        };
        self.stall = None;
        match frame {
            Some(Ok(mut frame)) => {
                if let Some(trailers) = frame.trailers_mut() {
                    trailers.remove(SET_COOKIE);
                }
                Poll::Ready(Some(Ok(frame)))
            }
            Some(Err(error)) => {
                self.failure = Some(error);
                cx.waker().wake_by_ref();
                Poll::Pending
            }
            None => Poll::Ready(None),
        }
    }

    /// Ends the body with an error. The client has the head already, so only the log can say why.
    fn cut(&self, error: Box<dyn Error + Send + Sync>) -> Polled {
        if let Some(origin) = self.download.origin()
            && self.observers.throttle.allows(Topic::Request, origin)
        {
            tracing::warn!(%origin, "the origin's response was cut short: {error}");
        }
        Poll::Ready(Some(Err(error)))
    }
}

impl hyper::body::Body for Body {
    type Data = Bytes;
    type Error = Box<dyn Error + Send + Sync>;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let frame = match &mut self.source {
            Source::Own(bytes) if bytes.is_empty() => None,
            Source::Own(bytes) => Some(Ok(Frame::data(std::mem::take(bytes)))),
            Source::Origin(relayed) => ready!(relayed.poll_frame(cx)),
        };
        if let Some(Err(_)) = frame
            && let Some(exchange) = &self.exchange
        {
            exchange.note_cut();
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        match &self.source {
            Source::Own(bytes) => bytes.is_empty(),
            Source::Origin(relayed) => {
                relayed.failure.is_none() && relayed.download.is_end_stream()
            }
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.source {
            Source::Own(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Source::Origin(relayed) if relayed.length == Length::Announced => {
                relayed.download.size_hint()
            }
            Source::Origin(_) => SizeHint::default(),
        }
    }
}
