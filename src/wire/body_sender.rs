//! Writes a body to an HTTP/2 stream, no faster than the peer takes it.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use h2::{Reason, SendStream};
use hyper::body::Body;

use super::progress::Progress;

pub struct BodySender {
    stream: SendStream<Bytes>,
    piece: Bytes,
    /// A new request stream has no window until its head is written. Its first piece
    /// does not wait for that, so that both leave in one write.
    skip_window: bool,
}

pub enum Stopped {
    /// The body failed. The caller resets the stream.
    BySource,
    ByPeer,
}

impl BodySender {
    pub fn for_request(stream: SendStream<Bytes>) -> Self {
        Self { stream, piece: Bytes::new(), skip_window: true }
    }

    pub fn for_response(stream: SendStream<Bytes>) -> Self {
        Self { stream, piece: Bytes::new(), skip_window: false }
    }

    pub fn poll_send(
        &mut self,
        cx: &mut Context<'_>,
        body: &mut (impl Body<Data = Bytes> + Unpin),
        progress: &Progress,
    ) -> Poll<Result<(), Stopped>> {
        loop {
            while self.piece.is_empty() {
                match Pin::new(&mut *body).poll_frame(cx) {
                    Poll::Ready(Some(Ok(frame))) => {
                        self.piece = frame.into_data().unwrap_or_default()
                    }
                    Poll::Ready(Some(Err(_))) => return Poll::Ready(Err(Stopped::BySource)),
                    Poll::Ready(None) => return Poll::Ready(self.send(Bytes::new(), true)),
                    Poll::Pending => {
                        return self.stream.poll_reset(cx).map(|_| Err(Stopped::ByPeer));
                    }
                }
            }
            let room = ready!(self.poll_room(cx))?;
            let part = self.piece.split_to(room.min(self.piece.len()));
            let is_last = self.piece.is_empty() && body.is_end_stream();
            self.send(part, is_last)?;
            if is_last {
                return Poll::Ready(Ok(()));
            }
            progress.touch();
        }
    }

    pub fn reset(&mut self, reason: Reason) {
        self.stream.send_reset(reason);
    }

    /// Window is reserved only for data in hand, so a stalled sender holds none.
    fn poll_room(&mut self, cx: &mut Context<'_>) -> Poll<Result<usize, Stopped>> {
        if std::mem::take(&mut self.skip_window) {
            return Poll::Ready(Ok(self.piece.len()));
        }
        self.stream.reserve_capacity(self.piece.len());
        Poll::Ready(match self.stream.capacity() {
            0 => ready!(self.stream.poll_capacity(cx)).and_then(Result::ok).ok_or(Stopped::ByPeer),
            room => Ok(room),
        })
    }

    fn send(&mut self, part: Bytes, is_last: bool) -> Result<(), Stopped> {
        self.stream.send_data(part, is_last).map_err(|_| Stopped::ByPeer)
    }
}
