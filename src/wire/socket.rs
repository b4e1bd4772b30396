//! A TCP or Unix socket. Nothing here can print an address.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::{Buf, Bytes};
use socket2::SockRef;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::{TcpStream, UnixStream},
};
use tokio_util::either::Either;

/// The kernel takes no more writes while it has this much that it has not sent.
const MAX_UNSENT: usize = 32 * 1024;

pub struct Socket {
    inner: Either<TcpStream, UnixStream>,
    unread: Bytes,
    defers_write_errors: bool,
    is_broken: bool,
}

impl Socket {
    pub fn tcp(stream: TcpStream) -> Self {
        // This fails only on a connection that is already dead, which the first read reports.
        let _ = stream.set_nodelay(true);
        Self::new(Either::Left(stream))
    }

    pub fn unix(stream: UnixStream) -> Self {
        Self::new(Either::Right(stream))
    }

    fn new(inner: Either<TcpStream, UnixStream>) -> Self {
        Self { inner, unread: Bytes::new(), defers_write_errors: false, is_broken: false }
    }

    /// A gateway may answer and close without reading all of a request. So a failed write is
    /// reported only by the read that comes after what the gateway sent.
    pub fn deferring_write_errors(mut self) -> Self {
        self.defers_write_errors = true;
        self
    }

    /// Makes `bytes` the next to be read.
    pub fn put_back(&mut self, bytes: &[u8]) {
        prepend(&mut self.unread, bytes);
    }

    pub fn is_unix(&self) -> bool {
        matches!(self.inner, Either::Right(_))
    }

    /// While set, a close is a TCP reset, which no peer can take for the end of a message.
    pub fn set_reset_on_close(&self, reset: bool) {
        if let Either::Left(tcp) = &self.inner {
            let _ = SockRef::from(tcp).set_linger(reset.then_some(Duration::ZERO));
        }
    }

    pub(super) fn poll_readable(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match &self.inner {
            Either::Left(tcp) if self.unread.is_empty() => tcp.poll_read_ready(cx),
            _ => Poll::Ready(Ok(())),
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if !self.unread.is_empty() {
            hand_over(&mut self.unread, buffer);
            return Poll::Ready(Ok(()));
        }
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.inner).poll_read(cx, buffer))?;
        let length = buffer.filled().len() - before;
        Poll::Ready(if self.is_broken && length == 0 {
            Err(io::ErrorKind::ConnectionReset.into())
        } else {
            Ok(())
        })
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = write_slices(&mut self.inner, cx, slices);
        if self.defers_write_errors && matches!(written, Poll::Ready(Err(_))) {
            self.is_broken = true;
            return Poll::Ready(Ok(slices.iter().map(|slice| slice.len()).sum()));
        }
        written
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(cx)
    }
}

/// Keeps the kernel's unsent backlog short. With megabytes there, a peer that reads slowly
/// would look stalled.
pub fn limit_unsent(socket: &SockRef<'_>) {
    let _ = socket.set_tcp_notsent_lowat(MAX_UNSENT as u32);
}

/// A plain write takes a shorter way through the kernel than a vectored one.
pub(super) fn write_slices(
    to: &mut Either<impl AsyncWrite + Unpin, impl AsyncWrite + Unpin>,
    cx: &mut Context<'_>,
    slices: &[IoSlice<'_>],
) -> Poll<io::Result<usize>> {
    match (to, slices) {
        (to, [only]) => Pin::new(to).poll_write(cx, only),
        (Either::Left(to), _) => Pin::new(to).poll_write_vectored(cx, slices),
        (Either::Right(to), _) => Pin::new(to).poll_write_vectored(cx, slices),
    }
}

pub(super) fn prepend(unread: &mut Bytes, bytes: &[u8]) {
    *unread = [bytes, unread].concat().into();
}

pub(super) fn hand_over(unread: &mut Bytes, buffer: &mut ReadBuf<'_>) {
    let count = unread.len().min(buffer.remaining());
    buffer.put_slice(&unread[..count]);
    unread.advance(count);
    if unread.is_empty() {
        // An empty slice would keep the allocation alive.
        *unread = Bytes::new();
    }
}
