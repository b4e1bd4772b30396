//! The stream under an HTTP/2 connection to a gateway, from which h2 may read only so much in one
//! turn of its task.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll, ready},
};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::tls_error::mark_alert;

/// How much is read before the task yields. What is read piles up until its requests have had a
/// turn, and can be cut.
const MAX_READ_PER_TURN: usize = 512 * 1024;

pub struct ReadBudget<S> {
    stream: S,
    /// Bytes read since a read last had to wait, which ends a turn.
    read_this_turn: usize,
}

impl<S> ReadBudget<S> {
    pub fn new(stream: S) -> Self {
        Self { stream, read_this_turn: 0 }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for ReadBudget<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        // The count stays at zero unless this read succeeds, so any other outcome ends the turn.
        let earlier = std::mem::take(&mut self.read_this_turn);
        if earlier >= MAX_READ_PER_TURN {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(cx, buffer)).map_err(mark_alert)?;
        self.read_this_turn = earlier + buffer.filled().len() - before;
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for ReadBudget<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::io::AsyncReadExt;

    use super::*;

    #[test]
    fn a_stream_that_never_waits_is_read_in_turns() {
        let mut stream = ReadBudget::new(&[0; 3 * MAX_READ_PER_TURN][..]);
        let mut piece = [0; 16 * 1024];
        for _turn in 0..2 {
            let reads = std::iter::from_fn(|| stream.read(&mut piece).now_or_never());
            assert_eq!(reads.take(100).map(Result::unwrap).sum::<usize>(), MAX_READ_PER_TURN);
        }
    }
}
