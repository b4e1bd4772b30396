//! A TCP or Unix socket. Nothing here can print an address.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::{Buf, Bytes};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use socket2::SockRef;
use tokio::{
    io::{AsyncRead, AsyncWrite, Interest, ReadBuf},
    net::{TcpStream, UnixStream},
};
use tokio_util::either::Either;

use crate::memory::{Account, Usage, estimates::BLOCKED_SOCKET};

/// The kernel takes no more writes while it has this much that it has not sent.
const MAX_UNSENT: usize = 32 * 1024;
/// Linux doubles these. Left alone, it lets each buffer grow to megabytes.
const RECEIVE_BUFFER: usize = 128 * 1024;
const SEND_BUFFER: usize = 208 * 1024;

pub struct Socket {
    inner: Either<TcpStream, UnixStream>,
    unread: Bytes,
    defers_write_errors: bool,
    is_broken: bool,
    /// Present on a client's socket.
    account: Option<Account>,
    /// Written since the kernel was last seen to have sent nearly all.
    maybe_unsent: usize,
    is_blocked: bool,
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
        Self {
            inner,
            unread: Bytes::new(),
            defers_write_errors: false,
            is_broken: false,
            account: None,
            maybe_unsent: 0,
            is_blocked: false,
        }
    }

    /// A gateway may answer and close without reading all of a request. So a failed write is
    /// reported only by the read that comes after what the gateway sent.
    pub fn deferring_write_errors(mut self) -> Self {
        self.defers_write_errors = true;
        self
    }

    pub fn charge_to(&mut self, account: &Account) {
        self.account = Some(account.clone());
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

    /// For a socket that back-pressure may leave unread.
    pub fn limit_receive_buffer(&self) {
        if let Either::Left(tcp) = &self.inner {
            let _ = SockRef::from(tcp).set_recv_buffer_size(RECEIVE_BUFFER);
        }
    }

    pub(super) fn poll_readable(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match &self.inner {
            Either::Left(tcp) if self.unread.is_empty() => tcp.poll_read_ready(cx),
            _ => Poll::Ready(Ok(())),
        }
    }

    /// What a client leaves in the kernel counts as unflushed, so that it stays on its account and
    /// under its timeout.
    fn poll_sent(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while let (Either::Left(tcp), MAX_UNSENT..) = (&self.inner, self.maybe_unsent) {
            ready!(tcp.poll_write_ready(cx))?;
            let has_room = || match poll(
                &mut [PollFd::new(tcp, PollFlags::OUT)],
                Some(&Timespec::default()),
            ) {
                Ok(0) => Err(io::ErrorKind::WouldBlock.into()),
                _ => Ok(()),
            };
            if tcp.try_io(Interest::WRITABLE, has_room).is_ok() {
                self.maybe_unsent = 0;
            }
        }
        Poll::Ready(Ok(()))
    }

    fn set_blocked(&mut self, is_blocked: bool) {
        if let Some(account) = self.account.as_ref().filter(|_| self.is_blocked != is_blocked) {
            account.set(Usage::Output, if is_blocked { BLOCKED_SOCKET } else { 0 });
            self.is_blocked = is_blocked;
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
        self.account.iter().for_each(|account| account.note_read(length));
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
        match (&written, &self.account) {
            (Poll::Pending, _) => self.set_blocked(true),
            (Poll::Ready(Ok(length)), Some(account)) => {
                account.note_written(*length);
                self.maybe_unsent += length;
            }
            (Poll::Ready(Err(_)), _) if self.defers_write_errors => {
                self.is_broken = true;
                return Poll::Ready(Ok(slices.iter().map(|slice| slice.len()).sum()));
            }
            _ => {}
        }
        written
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let sent = self.poll_sent(cx);
        self.set_blocked(sent.is_pending());
        sent
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(cx)
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        // Or the kernel would go on holding what this client does not read.
        if self.is_blocked || self.account.as_ref().is_some_and(Account::is_cut) {
            self.set_reset_on_close(true);
        }
    }
}

/// Keeps the kernel's unsent backlog short. With megabytes there, a peer that reads slowly
/// would look stalled.
pub fn limit_unsent(socket: &SockRef<'_>) {
    let _ = socket.set_tcp_notsent_lowat(MAX_UNSENT as u32);
}

/// Accepted sockets inherit these from their listener.
pub fn limit_buffers(listener: &SockRef<'_>) {
    limit_unsent(listener);
    let _ = listener.set_recv_buffer_size(RECEIVE_BUFFER);
    let _ = listener.set_send_buffer_size(SEND_BUFFER);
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
