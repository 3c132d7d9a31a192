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
const CLOSE_PATIENCE: Duration = Duration::from_millis(500);

/// Something to hold until the origin, too, has let go of the connection.
pub(super) type Permit = Arc<dyn Send + Sync>;

/// An origin may answer and hang up while we are still writing. Its answer must not be lost to the
/// failed write, so that failure is put off until all that it sent has been read.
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

    fn forgive(&mut self, result: io::Result<usize>, length: usize) -> Poll<io::Result<usize>> {
        Poll::Ready(match result {
            Err(error) if is_reset(&error) => {
                self.write_failure.get_or_insert(error.kind());
                Ok(length)
            }
            result => result,
        })
    }
}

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
        // A broken pipe follows an orderly close. A reset may have cut the answer short.
        let is_cut = buffer.filled().len() == before
            && self.write_failure.is_some_and(|kind| kind != ErrorKind::BrokenPipe);
        Poll::Ready(if is_cut { Err(ErrorKind::ConnectionReset.into()) } else { Ok(()) })
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let result = ready!(Pin::new(&mut self.tcp).poll_write(cx, bytes));
        self.forgive(result, bytes.len())
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let result = ready!(Pin::new(&mut self.tcp).poll_write_vectored(cx, slices));
        self.forgive(result, slices.iter().map(|slice| slice.len()).sum())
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
    fn drop(&mut self) {
        let Some(permit) = self.permit.take() else { return };
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        let Ok(twin) = SockRef::from(&self.tcp).try_clone() else { return };
        let close = async {
            let mut tcp = TcpStream::from_std(twin.into())?;
            tcp.shutdown().await.ok();
            tokio::io::copy(&mut tcp, &mut tokio::io::sink()).await
        };
        runtime.spawn(async {
            tokio::time::timeout(CLOSE_PATIENCE, close).await.ok();
            drop(permit);
        });
    }
}
