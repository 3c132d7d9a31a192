//! The TCP connection to an origin.

use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;

use crate::wire::{self, Transport};

/// How long an origin with a cap on its connections has to close its side of one.
const CLOSE_TIMEOUT: Duration = Duration::from_millis(500);

/// A place under an origin's cap on connections. It is held until the origin has closed its side too.
pub(super) type Permit = Arc<dyn Send + Sync>;

/// A TCP connection that defers a failed write until all that the origin sent has been read.
///
/// An origin may respond and close while we are still writing, and that response must not be lost.
pub(super) struct Socket {
    tcp: TcpStream,
    write_failure: Option<ErrorKind>,
    permit: Option<Permit>,
}

impl Socket {
    pub(super) fn new(tcp: TcpStream, permit: Option<Permit>) -> Self {
        wire::tune(&tcp);
        Self { tcp, write_failure: None, permit }
    }

    /// If a write failed because the origin has closed, records that and reports all `length` bytes
    /// as written.
    fn defer_reset(&mut self, result: io::Result<usize>, length: usize) -> io::Result<usize> {
        match result {
            Err(error) if is_reset(&error) => {
                self.write_failure.get_or_insert(error.kind());
                Ok(length)
            }
            result => result,
        }
    }
}

/// True if `error` means that the peer has closed or reset the connection.
pub(super) fn is_reset(error: &io::Error) -> bool {
    use ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset};
    matches!(error.kind(), BrokenPipe | ConnectionReset | ConnectionAborted)
}

impl Transport for Socket {
    fn was_reset(&self) -> bool {
        self.write_failure.is_some() || self.tcp.take_error().is_ok_and(|error| error.is_some())
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.tcp).poll_read(cx, buffer))?;
        let is_end = buffer.filled().len() == before;
        // A broken pipe follows an orderly close. A reset may have cut the response short.
        if is_end && self.write_failure.is_some_and(|kind| kind != ErrorKind::BrokenPipe) {
            return Poll::Ready(Err(ErrorKind::ConnectionReset.into()));
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let result = ready!(Pin::new(&mut self.tcp).poll_write(cx, bytes));
        Poll::Ready(self.defer_reset(result, bytes.len()))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let result = ready!(Pin::new(&mut self.tcp).poll_write_vectored(cx, slices));
        let length = slices.iter().map(|slice| slice.len()).sum();
        Poll::Ready(self.defer_reset(result, length))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.tcp).poll_shutdown(cx)
    }
}

impl Drop for Socket {
    /// Keeps the permit, in a task, until the origin has closed its side or the timeout has passed.
    fn drop(&mut self) {
        let Some(permit) = self.permit.take() else { return };
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        // A second descriptor keeps the connection open after `self.tcp` is dropped.
        let Ok(duplicate) = SockRef::from(&self.tcp).try_clone() else { return };
        runtime.spawn(async {
            tokio::time::timeout(CLOSE_TIMEOUT, close_and_drain(duplicate.into())).await.ok();
            drop(permit);
        });
    }
}

/// Closes our side of a connection, and reads until the peer has closed its own.
async fn close_and_drain(tcp: std::net::TcpStream) -> io::Result<()> {
    let mut tcp = TcpStream::from_std(tcp)?;
    tcp.shutdown().await.ok();
    tokio::io::copy(&mut tcp, &mut tokio::io::sink()).await?;
    Ok(())
}
