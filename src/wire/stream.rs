//! One type for every connection, plain or TLS, that can look ahead without consuming.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use hyper_util::rt::TokioIo;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

pub(crate) struct Stream {
    /// Bytes that have arrived and are still to be read.
    ahead: BytesMut,
    io: Box<dyn Transport>,
}

pub(crate) trait Transport: AsyncRead + AsyncWrite + Send + Unpin + 'static {
    /// Returns the connection that this one runs on.
    fn carrier(&self) -> Option<&Stream> {
        None
    }

    /// Has the connection end with a reset, where it can, so that the peer sees a failure.
    fn abort(&self) {
        if let Some(carrier) = self.carrier() {
            carrier.abort();
        }
    }

    /// Whether the peer is known to have reset the connection.
    fn was_reset(&self) -> bool {
        self.carrier().is_some_and(Stream::was_reset)
    }
}

impl Transport for TcpStream {
    fn abort(&self) {
        SockRef::from(self).set_linger(Some(Duration::ZERO)).ok();
    }
}

impl Transport for tokio_rustls::server::TlsStream<Stream> {
    fn carrier(&self) -> Option<&Stream> {
        Some(self.get_ref().0)
    }
}

impl Transport for TokioIo<hyper::upgrade::Upgraded> {}

impl Transport for tokio::io::Empty {}

impl Stream {
    pub(crate) fn new(io: impl Transport) -> Self {
        Self { ahead: BytesMut::new(), io: Box::new(io) }
    }

    pub(crate) fn abort(&self) {
        self.io.abort();
    }

    pub(crate) fn was_reset(&self) -> bool {
        self.io.was_reset()
    }

    pub(crate) fn ahead(&self) -> &[u8] {
        &self.ahead
    }

    /// Reads more bytes into `ahead`, and returns how many came. Zero means the end of the stream.
    pub(crate) async fn look_ahead(&mut self) -> io::Result<usize> {
        std::future::poll_fn(|cx| self.poll_look_ahead(cx)).await
    }

    pub(crate) fn poll_look_ahead(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        let mut space = [std::mem::MaybeUninit::uninit(); 4096];
        let mut buffer = ReadBuf::uninit(&mut space);
        ready!(Pin::new(&mut self.io).poll_read(cx, &mut buffer))?;
        self.ahead.extend_from_slice(buffer.filled());
        Poll::Ready(Ok(buffer.filled().len()))
    }

    /// Drops the first `count` of the bytes ahead.
    pub(crate) fn skip(&mut self, count: usize) {
        if count < self.ahead.len() {
            self.ahead.advance(count);
        } else {
            self.ahead = BytesMut::new();
        }
    }

    /// Puts bytes back, to be read before all others.
    pub(crate) fn unread(&mut self, bytes: &[u8]) {
        let mut ahead = BytesMut::from(bytes);
        ahead.extend_from_slice(&self.ahead);
        self.ahead = ahead;
    }
}

/// Sends small writes at once, and finds peers that vanished without a word.
pub(crate) fn tune(tcp: &TcpStream) {
    tcp.set_nodelay(true).ok();
    let keepalive = TcpKeepalive::new().with_time(Duration::from_mins(2));
    SockRef::from(tcp).set_tcp_keepalive(&keepalive).ok();
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.ahead.is_empty() {
            return Pin::new(&mut self.io).poll_read(cx, buffer);
        }
        let count = self.ahead.len().min(buffer.remaining());
        buffer.put_slice(&self.ahead[..count]);
        self.skip(count);
        Poll::Ready(Ok(()))
    }
}

/// Writes `slices`. Small ones are joined first, since the kernel's `send` costs less than its `writev`.
pub(crate) fn write_gathered(
    io: Pin<&mut impl AsyncWrite>,
    cx: &mut Context<'_>,
    slices: &[io::IoSlice<'_>],
) -> Poll<io::Result<usize>> {
    const SMALL: usize = 4096;
    match slices {
        [only] => io.poll_write(cx, only),
        _ if slices.iter().map(|slice| slice.len()).sum::<usize>() <= SMALL => {
            let mut space = [std::mem::MaybeUninit::uninit(); SMALL];
            let mut joined = ReadBuf::uninit(&mut space);
            for slice in slices {
                joined.put_slice(slice);
            }
            io.poll_write(cx, joined.filled())
        }
        _ => io.poll_write_vectored(cx, slices),
    }
}

/// Implements `AsyncWrite` for a wrapper by passing every call to one of its fields.
macro_rules! forward_writes {
    ($wrapper:ty, $field:tt) => {
        impl tokio::io::AsyncWrite for $wrapper {
            fn poll_write(
                mut self: Pin<&mut Self>,
                cx: &mut Context<'_>,
                bytes: &[u8],
            ) -> Poll<io::Result<usize>> {
                Pin::new(&mut self.$field).poll_write(cx, bytes)
            }

            fn poll_write_vectored(
                mut self: Pin<&mut Self>,
                cx: &mut Context<'_>,
                slices: &[io::IoSlice<'_>],
            ) -> Poll<io::Result<usize>> {
                crate::wire::stream::write_gathered(Pin::new(&mut self.$field), cx, slices)
            }

            fn is_write_vectored(&self) -> bool {
                self.$field.is_write_vectored()
            }

            fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
                Pin::new(&mut self.$field).poll_flush(cx)
            }

            fn poll_shutdown(
                mut self: Pin<&mut Self>,
                cx: &mut Context<'_>,
            ) -> Poll<io::Result<()>> {
                Pin::new(&mut self.$field).poll_shutdown(cx)
            }
        }
    };
}
pub(crate) use forward_writes;

forward_writes!(Stream, io);
