//! A connection's bytes, with or without TLS. Nothing here can print an address.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use rustls::CommonState;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_rustls::TlsStream;
use tokio_util::either::Either;

use super::socket::{Socket, hand_over, prepend};

/// rustls asks for this much at a time.
const TLS_READ: usize = 4096;

pub struct Stream {
    /// The bare socket, or TLS over it.
    inner: Either<Socket, Box<TlsStream<Socket>>>,
    /// Bytes that were put back or read early. The next read gets them first.
    unread: Bytes,
    /// An error that came after some bytes of one read. It is reported after them.
    deferred_error: Option<io::Error>,
}

impl Stream {
    pub fn plain(socket: Socket) -> Self {
        Self { inner: Either::Left(socket), unread: Bytes::new(), deferred_error: None }
    }

    pub fn tls(stream: impl Into<TlsStream<Socket>>) -> Self {
        let inner = Either::Right(Box::new(stream.into()));
        Self { inner, unread: Bytes::new(), deferred_error: None }
    }

    pub fn alpn(&self) -> Option<&[u8]> {
        self.tls_state()?.alpn_protocol()
    }

    #[cfg(feature = "ends")]
    pub fn was_resumed(&self) -> bool {
        let Some(tls) = self.tls_state() else { return false };
        tls.handshake_kind() == Some(rustls::HandshakeKind::Resumed)
    }

    /// Makes `bytes` the next to be read.
    pub fn put_back(&mut self, bytes: &[u8]) {
        prepend(&mut self.unread, bytes);
    }

    /// Resolves if the peer closes. A little of what it sends before that is kept for later.
    pub fn poll_closed(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        while self.unread.len() < TLS_READ {
            let mut bytes = [0; 512];
            let mut buffer = ReadBuf::new(&mut bytes);
            let read = ready!(Pin::new(&mut self.inner).poll_read(cx, &mut buffer));
            if read.is_err() || buffer.filled().is_empty() {
                return Poll::Ready(());
            }
            self.unread = [&self.unread, buffer.filled()].concat().into();
        }
        Poll::Pending
    }

    pub fn socket(&self) -> &Socket {
        match &self.inner {
            Either::Left(socket) => socket,
            Either::Right(tls) => {
                let (socket, _) = tls.get_ref();
                socket
            }
        }
    }

    fn tls_state(&self) -> Option<&CommonState> {
        let Either::Right(tls) = &self.inner else { return None };
        let (_, state) = tls.get_ref();
        Some(state)
    }

    /// Reads again for as long as each read brings much. TLS yields one record at a time, and
    /// those that have already arrived should be passed on in one write.
    fn poll_read_arrived(
        &mut self,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let mut room_before = buffer.remaining();
        ready!(Pin::new(&mut self.inner).poll_read(cx, buffer))?;
        while room_before - buffer.remaining() >= TLS_READ && buffer.remaining() > 0 {
            room_before = buffer.remaining();
            if let Poll::Ready(Err(error)) = Pin::new(&mut self.inner).poll_read(cx, buffer) {
                self.deferred_error = Some(error);
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if !self.unread.is_empty() {
            hand_over(&mut self.unread, buffer);
            return Poll::Ready(Ok(()));
        }
        if let Some(error) = self.deferred_error.take() {
            return Poll::Ready(Err(error));
        }
        // Most reads find nothing, and the socket can say so without the way through TLS.
        if self.tls_state().is_some_and(CommonState::wants_read) {
            ready!(self.socket().poll_readable(cx))?;
        }
        self.poll_read_arrived(cx, buffer)
    }
}

impl AsyncWrite for Stream {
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
        match &mut self.inner {
            Either::Left(socket) => Pin::new(socket).poll_write_vectored(cx, slices),
            Either::Right(tls) => Pin::new(tls).poll_write_vectored(cx, slices),
        }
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
