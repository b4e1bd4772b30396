//! A connection's bytes, with or without TLS. Nothing here can print an address.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_rustls::TlsStream;
use tokio_util::either::Either;

use super::socket::{Socket, hand_over, prepend};

/// rustls asks for this much at a time.
const TLS_READ: usize = 4096;
/// Just under hyper's first buffer, which it doubles whenever a read fills it.
const SQUEEZED_READ: usize = 8000;

pub struct Stream {
    inner: Either<Socket, Box<TlsStream<Socket>>>,
    unread: Bytes,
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
        match &self.inner {
            Either::Left(_) => None,
            Either::Right(tls) => tls.get_ref().1.alpn_protocol(),
        }
    }

    #[cfg(feature = "ends")]
    pub fn was_resumed(&self) -> bool {
        matches!(&self.inner, Either::Right(tls) if tls.get_ref().1.handshake_kind() == Some(rustls::HandshakeKind::Resumed))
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
            if ready!(Pin::new(&mut self.inner).poll_read(cx, &mut buffer)).is_err()
                || buffer.filled().is_empty()
            {
                return Poll::Ready(());
            }
            self.unread = [&self.unread, buffer.filled()].concat().into();
        }
        Poll::Pending
    }

    pub fn socket(&self) -> &Socket {
        match &self.inner {
            Either::Left(socket) => socket,
            Either::Right(tls) => tls.get_ref().0,
        }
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
        if let Either::Right(tls) = &self.inner
            && tls.get_ref().1.wants_read()
        {
            ready!(self.socket().poll_readable(cx))?;
        }
        if self.socket().descriptor().is_squeezed() {
            let most = buffer.remaining().min(SQUEEZED_READ);
            let mut part = ReadBuf::new(buffer.initialize_unfilled_to(most));
            ready!(Pin::new(&mut self.inner).poll_read(cx, &mut part))?;
            let length = part.filled().len();
            buffer.advance(length);
            self.socket().descriptor().note_squeezed_read(length);
            return Poll::Ready(Ok(()));
        }
        let mut before = buffer.remaining();
        ready!(Pin::new(&mut self.inner).poll_read(cx, buffer))?;
        // TLS yields a record at a time. Those that have already arrived go on in one write.
        while before - buffer.remaining() >= TLS_READ && buffer.remaining() > 0 {
            before = buffer.remaining();
            if let Poll::Ready(Err(error)) = Pin::new(&mut self.inner).poll_read(cx, buffer) {
                self.deferred_error = Some(error);
            }
        }
        Poll::Ready(Ok(()))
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
