//! A TCP or Unix socket, as a stream of bytes. Nothing here can print an address.
//!
//! A socket to a gateway defers its write errors. A gateway may answer and close without reading
//! all of a request, and that answer must still be read. So a failed write is reported as done, and
//! the error comes where reading would find the end of the stream. An answer that is ended only by
//! the close then shows as cut, and not as whole.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::{Buf, Bytes};
use socket2::SockRef;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::{TcpStream, UnixStream},
};

use super::kernel_socket::KernelSocket;

/// The kernel takes no more writes while it has this much that it has not sent.
const MAX_UNSENT: u32 = 32 * 1024;

pub struct Socket {
    kernel: Arc<KernelSocket>,
    is_unix: bool,
    /// Bytes that were put back, to be read again.
    unread: Bytes,
    /// Whether a failed write is left for a read to report, as on a socket to a gateway.
    defers_write_errors: bool,
    /// Whether a write has failed, and its error was deferred.
    is_broken: bool,
}

impl Socket {
    pub fn tcp(stream: TcpStream) -> Self {
        // This fails only on a connection that is already dead, which the first read reports.
        let _ = stream.set_nodelay(true);
        Self::new(KernelSocket::tcp(stream))
    }

    pub fn unix(stream: UnixStream) -> io::Result<Self> {
        let mut socket = Self::new(KernelSocket::unix(stream)?);
        socket.is_unix = true;
        Ok(socket)
    }

    fn new(kernel: KernelSocket) -> Self {
        Self {
            kernel: Arc::new(kernel),
            is_unix: false,
            unread: Bytes::new(),
            defers_write_errors: false,
            is_broken: false,
        }
    }

    /// For a socket to a gateway. A failed write is then reported only by the read that comes after
    /// what the gateway sent.
    pub fn deferring_write_errors(mut self) -> Self {
        self.defers_write_errors = true;
        self
    }

    /// The socket stays open until the last reference to this is dropped.
    pub fn kernel(&self) -> &Arc<KernelSocket> {
        &self.kernel
    }

    /// Makes `bytes` the next to be read.
    pub fn put_back(&mut self, bytes: &[u8]) {
        prepend(&mut self.unread, bytes);
    }

    pub fn is_unix(&self) -> bool {
        self.is_unix
    }

    /// Makes the close a reset if the peer is behind with reading. After an orderly close, the
    /// kernel would go on holding what is unsent.
    pub fn abandon(&self) {
        if self.kernel.is_blocked() {
            self.kernel.reset_on_close();
        }
    }

    pub(super) fn poll_readable(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.unread.is_empty() {
            return Poll::Ready(Ok(()));
        }
        self.kernel.poll_readable(cx)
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
        ready!(self.kernel.poll_read(cx, buffer))?;
        let is_at_end = buffer.filled().len() == before;
        if is_at_end && self.is_broken {
            return Poll::Ready(Err(io::ErrorKind::ConnectionReset.into()));
        }
        Poll::Ready(Ok(()))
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
        let written = self.kernel.poll_write(cx, slices);
        if self.defers_write_errors && matches!(written, Poll::Ready(Err(_))) {
            self.is_broken = true;
            let length = slices.iter().map(|slice| slice.len()).sum();
            return Poll::Ready(Ok(length));
        }
        written
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(self.kernel.shut_down())
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        // Only a socket to a gateway is abandoned here. A client's may hold the end of an answer,
        // so its server decides.
        if self.defers_write_errors {
            self.abandon();
        }
    }
}

/// Keeps the kernel's unsent backlog short. With megabytes there, a peer that reads slowly
/// would look stalled.
pub fn limit_unsent(socket: &SockRef<'_>) {
    let _ = socket.set_tcp_notsent_lowat(MAX_UNSENT);
}

/// Puts `bytes` in front of `unread`.
pub(super) fn prepend(unread: &mut Bytes, bytes: &[u8]) {
    *unread = [bytes, unread].concat().into();
}

/// Moves as much of `unread` into `buffer` as fits.
pub(super) fn hand_over(unread: &mut Bytes, buffer: &mut ReadBuf<'_>) {
    let count = unread.len().min(buffer.remaining());
    buffer.put_slice(&unread[..count]);
    unread.advance(count);
    if unread.is_empty() {
        // An empty slice would keep the allocation alive.
        *unread = Bytes::new();
    }
}
