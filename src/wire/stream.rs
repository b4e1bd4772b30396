//! A connection's bytes, with or without TLS. Nothing here can print an address.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::{Buf, Bytes, BytesMut};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::{TcpStream, UnixStream},
};
use tokio_rustls::TlsStream;
use tokio_util::either::Either;

/// rustls asks for this much at a time.
const TLS_READ: usize = 4096;
const BULK_READ: usize = 64 * 1024;

/// A socket that reads ahead during bulk transfers, and holds no buffer otherwise.
pub struct Socket {
    inner: Either<TcpStream, UnixStream>,
    unread: Bytes,
    in_bulk: bool,
}

pub struct Stream {
    inner: Either<Socket, Box<TlsStream<Socket>>>,
    unread: Bytes,
    deferred_error: Option<io::Error>,
}

impl Socket {
    pub fn tcp(stream: TcpStream) -> Self {
        // This fails only on a connection that is already dead, which the first read reports.
        let _ = stream.set_nodelay(true);
        Self { inner: Either::Left(stream), unread: Bytes::new(), in_bulk: false }
    }

    pub fn unix(stream: UnixStream) -> Self {
        Self { inner: Either::Right(stream), unread: Bytes::new(), in_bulk: false }
    }

    /// Makes `bytes` the next to be read.
    pub fn put_back(&mut self, bytes: &[u8]) {
        prepend(&mut self.unread, bytes);
    }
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

    /// Makes `bytes` the next to be read.
    pub fn put_back(&mut self, bytes: &[u8]) {
        prepend(&mut self.unread, bytes);
    }

    pub fn is_unix(&self) -> bool {
        matches!(self.socket().inner, Either::Right(_))
    }

    /// While set, a close is a TCP reset, which no peer can take for the end of a message.
    pub fn set_reset_on_close(&self, reset: bool) {
        if let Either::Left(tcp) = &self.socket().inner {
            let _ = socket2::SockRef::from(tcp).set_linger(reset.then_some(Duration::ZERO));
        }
    }

    fn socket(&self) -> &Socket {
        match &self.inner {
            Either::Left(socket) => socket,
            Either::Right(tls) => tls.get_ref().0,
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let wanted = buffer.remaining();
        if self.unread.is_empty() {
            if !self.in_bulk || wanted >= BULK_READ {
                ready!(Pin::new(&mut self.inner).poll_read(cx, buffer))?;
                self.in_bulk = buffer.remaining() == 0;
                return Poll::Ready(Ok(()));
            }
            let mut ahead = BytesMut::with_capacity(BULK_READ);
            let read =
                ready!(tokio_util::io::poll_read_buf(Pin::new(&mut self.inner), cx, &mut ahead))?;
            self.in_bulk = read >= TLS_READ;
            self.unread = ahead.freeze();
        }
        hand_over(&mut self.unread, buffer);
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

macro_rules! write_to_inner {
    ($type:ty) => {
        impl AsyncWrite for $type {
            fn poll_write(
                self: Pin<&mut Self>,
                cx: &mut Context<'_>,
                bytes: &[u8],
            ) -> Poll<io::Result<usize>> {
                Pin::new(&mut self.get_mut().inner).poll_write(cx, bytes)
            }

            fn poll_write_vectored(
                self: Pin<&mut Self>,
                cx: &mut Context<'_>,
                slices: &[IoSlice<'_>],
            ) -> Poll<io::Result<usize>> {
                match &mut self.get_mut().inner {
                    Either::Left(inner) => Pin::new(inner).poll_write_vectored(cx, slices),
                    Either::Right(inner) => Pin::new(inner).poll_write_vectored(cx, slices),
                }
            }

            fn is_write_vectored(&self) -> bool {
                true
            }

            fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
                Pin::new(&mut self.get_mut().inner).poll_flush(cx)
            }

            fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
                Pin::new(&mut self.get_mut().inner).poll_shutdown(cx)
            }
        }
    };
}

write_to_inner!(Socket);
write_to_inner!(Stream);

fn prepend(unread: &mut Bytes, bytes: &[u8]) {
    *unread = [bytes, unread].concat().into();
}

fn hand_over(unread: &mut Bytes, buffer: &mut ReadBuf<'_>) {
    let count = unread.len().min(buffer.remaining());
    buffer.put_slice(&unread[..count]);
    unread.advance(count);
    if unread.is_empty() {
        // An empty slice would keep the allocation alive.
        *unread = Bytes::new();
    }
}
