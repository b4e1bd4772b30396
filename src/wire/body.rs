//! A body that arrives from either side. It ends cleanly only if its sender finished it,
//! and it yields data alone: trailers stop here.

use std::{
    future::poll_fn,
    pin::Pin,
    task::{Context, Poll, Waker, ready},
};

use bytes::Bytes;
use http::{HeaderMap, header::CONTENT_LENGTH};
use hyper::body::{Body as _, Incoming};

use super::recv_queue::{OnDrop, RecvQueue, Reset};

pub struct IncomingBody {
    source: Source,
    declared: Option<u64>,
    received: u64,
    ended: bool,
}

enum Source {
    Http1(Incoming),
    Http2(RecvQueue),
    Whole(Bytes),
}

/// The sender broke off, or broke the framing.
pub struct Truncated;

impl IncomingBody {
    pub fn http1(body: Incoming) -> Self {
        let (declared, ended) = (body.size_hint().exact(), body.is_end_stream());
        Self { source: Source::Http1(body), declared, received: 0, ended }
    }

    pub fn http2(mut stream: h2::RecvStream, headers: &HeaderMap, on_drop: OnDrop) -> Self {
        if stream.is_end_stream() {
            return Self::whole(Bytes::new());
        }
        let declared =
            headers.get(CONTENT_LENGTH).and_then(|value| value.to_str().ok()?.parse().ok());
        let first = match stream.poll_data(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(Some(Ok(first))) => first,
            // An error or an ending is still there when the queue looks.
            _ => Bytes::new(),
        };
        let source = match stream.is_end_stream() {
            true => Source::Whole(first),
            false => Source::Http2(RecvQueue::start(stream, first, on_drop)),
        };
        Self { source, declared, received: 0, ended: false }
    }

    pub fn whole(bytes: Bytes) -> Self {
        let (declared, ended) = (Some(bytes.len() as u64), bytes.is_empty());
        Self { source: Source::Whole(bytes), declared, received: 0, ended }
    }

    pub fn declared_length(&self) -> Option<u64> {
        self.declared
    }

    pub fn received(&self) -> u64 {
        self.received
    }

    pub fn has_ended(&self) -> bool {
        self.ended
    }

    /// How much has arrived, read or not. Over HTTP/1 that shows only by reading it.
    pub fn watch_arrived(&self, cx: &mut Context<'_>) -> Option<u64> {
        match &self.source {
            Source::Http1(_) => None,
            Source::Http2(queue) => Some(self.received + queue.watch_length(cx) as u64),
            Source::Whole(bytes) => Some(self.received + bytes.len() as u64),
        }
    }

    /// The next piece, which is never empty.
    pub fn poll_piece(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Truncated>> {
        while !self.ended {
            let piece = ready!(self.poll_source(cx))?;
            self.received += piece.len() as u64;
            if self.ended && self.declared.is_some_and(|length| length != self.received) {
                self.ended = false;
                return Poll::Ready(Err(Truncated));
            }
            if !piece.is_empty() {
                return Poll::Ready(Ok(Some(piece)));
            }
        }
        Poll::Ready(Ok(None))
    }

    /// Reads and drops the rest, up to `limit` bytes. True if the body ended.
    pub async fn discard(&mut self, limit: u64) -> bool {
        while self.received <= limit {
            if !matches!(poll_fn(|cx| self.poll_piece(cx)).await, Ok(Some(_))) {
                break;
            }
        }
        self.ended
    }

    fn poll_source(&mut self, cx: &mut Context<'_>) -> Poll<Result<Bytes, Truncated>> {
        let (piece, ended) = match &mut self.source {
            Source::Whole(bytes) => (std::mem::take(bytes), true),
            Source::Http1(body) => match ready!(Pin::new(&mut *body).poll_frame(cx)) {
                Some(Ok(frame)) => (frame.into_data().unwrap_or_default(), body.is_end_stream()),
                Some(Err(_)) => return Poll::Ready(Err(Truncated)),
                None => (Bytes::new(), true),
            },
            Source::Http2(queue) => {
                ready!(queue.poll_piece(
                    cx,
                    self.declared.map(|length| length.saturating_sub(self.received))
                ))
                .map_err(|Reset| Truncated)?
            }
        };
        self.ended = ended;
        Poll::Ready(Ok(piece))
    }
}
