//! Writes a body to an HTTP/2 stream, no faster than the peer takes it.
//!
//! END_STREAM is sent only when the body has ended cleanly. If the body fails, the stream is left
//! unfinished. The caller then resets it, or drops it and so has h2 reset it. Either way the peer
//! cannot take a cut message for a whole one.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use h2::{Reason, SendStream};
use hyper::body::Body;

pub struct BodySender {
    stream: SendStream<Bytes>,
    /// What has been taken from the body, and still waits for room in the peer's window.
    piece: Bytes,
    /// Whether the next piece goes without waiting for room. A new request stream has no window
    /// until its head is written, and its first piece is to leave in the same write as that.
    skip_window: bool,
}

/// Why a body was not sent to its end.
pub enum Stopped {
    /// The body failed. The caller must reset or drop the stream.
    BySource,
    /// The peer reset the stream, or the connection is gone.
    ByPeer,
}

impl BodySender {
    pub fn for_request(stream: SendStream<Bytes>) -> Self {
        Self { stream, piece: Bytes::new(), skip_window: true }
    }

    pub fn for_response(stream: SendStream<Bytes>) -> Self {
        Self { stream, piece: Bytes::new(), skip_window: false }
    }

    /// Sends as much of `body` as the peer has room for. Resolves once h2 has all of it. `on_sent`
    /// is told the length of each part but the last.
    pub fn poll_send(
        &mut self,
        cx: &mut Context<'_>,
        body: &mut (impl Body<Data = Bytes> + Unpin),
        on_sent: impl Fn(usize),
    ) -> Poll<Result<(), Stopped>> {
        loop {
            while self.piece.is_empty() {
                let Some(piece) = ready!(self.poll_body(cx, body))? else {
                    return Poll::Ready(self.send_last(Bytes::new()));
                };
                self.piece = piece;
            }
            let room = ready!(self.poll_room(cx))?;
            let part = self.piece.split_to(room.min(self.piece.len()));
            if self.piece.is_empty() && body.is_end_stream() {
                return Poll::Ready(self.send_last(part));
            }
            let length = part.len();
            self.send(part)?;
            on_sent(length);
        }
    }

    pub fn reset(&mut self, reason: Reason) {
        self.stream.send_reset(reason);
    }

    /// The body's next piece, or `None` at its end. While there is none, this watches for a reset.
    fn poll_body(
        &mut self,
        cx: &mut Context<'_>,
        body: &mut (impl Body<Data = Bytes> + Unpin),
    ) -> Poll<Result<Option<Bytes>, Stopped>> {
        let Poll::Ready(frame) = Pin::new(body).poll_frame(cx) else {
            return self.stream.poll_reset(cx).map(|_| Err(Stopped::ByPeer));
        };
        Poll::Ready(match frame {
            Some(Ok(frame)) => Ok(Some(frame.into_data().unwrap_or_default())),
            Some(Err(_)) => Err(Stopped::BySource),
            None => Ok(None),
        })
    }

    /// How many bytes may be sent now. Window is reserved only for data in hand, so a stalled
    /// sender holds none.
    fn poll_room(&mut self, cx: &mut Context<'_>) -> Poll<Result<usize, Stopped>> {
        if self.skip_window {
            self.skip_window = false;
            return Poll::Ready(Ok(self.piece.len()));
        }
        self.stream.reserve_capacity(self.piece.len());
        let room = self.stream.capacity();
        if room > 0 {
            return Poll::Ready(Ok(room));
        }
        match ready!(self.stream.poll_capacity(cx)) {
            Some(Ok(room)) => Poll::Ready(Ok(room)),
            Some(Err(_)) | None => Poll::Ready(Err(Stopped::ByPeer)),
        }
    }

    fn send(&mut self, part: Bytes) -> Result<(), Stopped> {
        self.stream.send_data(part, false).map_err(|_| Stopped::ByPeer)
    }

    /// Sends `part` with END_STREAM, which tells the peer that the body is whole.
    fn send_last(&mut self, part: Bytes) -> Result<(), Stopped> {
        self.stream.send_data(part, true).map_err(|_| Stopped::ByPeer)
    }
}

impl Drop for BodySender {
    fn drop(&mut self) {
        // The stream may stay open, and must not keep a part of its connection's window.
        if !self.piece.is_empty() {
            self.stream.reserve_capacity(0);
        }
    }
}
