//! The body of a response to a client.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::header::SET_COOKIE;
use hyper::body::{Frame, SizeHint};

use super::client_stream::Turn;
use crate::upstream::Download;

pub(super) struct Body {
    source: Source,
    turn: Option<Turn>,
}

enum Source {
    Own(Bytes),
    /// With `sized` false its length stays unsaid, so that HTTP/1.1 uses chunks.
    Origin {
        download: Download,
        sized: bool,
    },
}

impl Body {
    pub(super) fn own(bytes: Bytes) -> Self {
        Self { source: Source::Own(bytes), turn: None }
    }

    pub(super) fn origin(download: Download, sized: bool) -> Self {
        Self { source: Source::Origin { download, sized }, turn: None }
    }

    /// Ties the end of an HTTP/1 connection's turn to the end of this body.
    pub(super) fn during(self, turn: Option<Turn>) -> Self {
        Self { turn: turn.inspect(Turn::respond), ..self }
    }
}

impl hyper::body::Body for Body {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let mut frame = match &mut self.source {
            Source::Own(bytes) if bytes.is_empty() => None,
            Source::Own(bytes) => Some(Ok(Frame::data(std::mem::take(bytes)))),
            Source::Origin { download, .. } => ready!(Pin::new(download).poll_frame(cx)),
        };
        match &mut frame {
            Some(Ok(frame)) => drop(frame.trailers_mut().map(|fields| fields.remove(SET_COOKIE))),
            Some(Err(_)) => self.turn.iter().for_each(Turn::cut),
            None => {}
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        match &self.source {
            Source::Own(bytes) => bytes.is_empty(),
            Source::Origin { download, .. } => download.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.source {
            Source::Own(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Source::Origin { download, sized: true } => download.size_hint(),
            Source::Origin { sized: false, .. } => SizeHint::default(),
        }
    }
}
