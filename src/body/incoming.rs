//! A body that arrives from either side. It yields data alone: trailers stop here.
//!
//! This is where a cut message stays cut. A body ends cleanly only if its sender marked the end,
//! and sent exactly as many bytes as it declared, if it declared a length. Anything else, such as
//! a reset stream or a connection that closes too early, is [`Truncated`]. Whoever passes the body
//! on must then break off as well, and not finish the message.
//!
//! An HTTP/1 answer with neither a length nor chunks has only the close to mark its end. A cut in
//! one shows only if the connection ends with an error.

use std::{
    future::poll_fn,
    pin::Pin,
    task::{Context, Poll, Waker, ready},
};

use bytes::Bytes;
use http::{HeaderMap, header::CONTENT_LENGTH};
use hyper::body::{Body as _, Incoming};
use tokio_util::task::AbortOnDropHandle;

use super::{
    progress::Progress,
    recv_queue::{OnDrop, Piece, RecvQueue, Reset},
};

pub struct IncomingBody {
    source: Source,
    /// The length that the sender declared, if it did.
    declared: Option<u64>,
    /// The bytes that have been taken from `source`.
    received: u64,
    /// Whether the body has ended cleanly.
    ended: bool,
}

enum Source {
    Http1(Incoming),
    Http2(RecvQueue),
    /// All of the body is already here.
    Whole(Bytes),
    /// The sender broke off. hyper says so only once, and would then give a clean end.
    Cut,
}

/// The sender broke off, or broke the framing.
pub struct Truncated;

impl IncomingBody {
    pub fn http1(body: Incoming) -> Self {
        let declared = body.size_hint().exact();
        let ended = body.is_end_stream();
        Self { source: Source::Http1(body), declared, received: 0, ended }
    }

    pub fn http2(
        mut stream: h2::RecvStream,
        headers: &HeaderMap,
        on_drop: OnDrop,
        progress: &Progress,
    ) -> Self {
        if stream.is_end_stream() {
            return Self::whole(Bytes::new());
        }
        let declared = content_length(headers);
        // Most bodies are one frame that is already here. Those need no queue, and no task.
        let first = match stream.poll_data(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(Some(Ok(first))) => first,
            // h2 repeats an error or an ending, so the queue will see it too.
            _ => Bytes::new(),
        };
        // h2 says this only after END_STREAM, and never of a stream that was reset before it.
        let source = if stream.is_end_stream() {
            Source::Whole(first)
        } else {
            Source::Http2(RecvQueue::start(stream, first, on_drop, progress.clone()))
        };
        Self { source, declared, received: 0, ended: false }
    }

    pub fn whole(bytes: Bytes) -> Self {
        let declared = Some(bytes.len() as u64);
        let ended = bytes.is_empty();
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

    /// Whether the sender has finished the body or broken it off, even if some of it is unread.
    pub fn is_sender_done(&self) -> bool {
        match &self.source {
            Source::Http1(_) => self.ended,
            Source::Http2(queue) => !queue.is_open(),
            Source::Whole(_) | Source::Cut => true,
        }
    }

    /// The task that takes an HTTP/2 body's frames as they come, if it needs one.
    pub fn take_task(&mut self) -> Option<AbortOnDropHandle<()>> {
        match &mut self.source {
            Source::Http2(queue) => queue.take_task(),
            Source::Http1(_) | Source::Whole(_) | Source::Cut => None,
        }
    }

    /// The next piece, which is never empty, or `None` at a clean end. An error is final.
    pub fn poll_piece(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Truncated>> {
        while !self.ended {
            let piece = ready!(self.poll_source(cx))?;
            self.received += piece.bytes.len() as u64;
            if piece.is_last {
                if self.declared.is_some_and(|length| length != self.received) {
                    return Poll::Ready(Err(Truncated));
                }
                self.ended = true;
            }
            if !piece.bytes.is_empty() {
                return Poll::Ready(Ok(Some(piece.bytes)));
            }
        }
        Poll::Ready(Ok(None))
    }

    /// Reads and drops the rest, but stops once the body is over `limit` bytes. True if it ended.
    pub async fn discard(&mut self, limit: u64) -> bool {
        while self.received <= limit {
            match poll_fn(|cx| self.poll_piece(cx)).await {
                Ok(Some(_)) => {}
                Ok(None) | Err(Truncated) => break,
            }
        }
        self.ended
    }

    fn poll_source(&mut self, cx: &mut Context<'_>) -> Poll<Result<Piece, Truncated>> {
        match &mut self.source {
            Source::Http1(body) => {
                let piece = ready!(poll_http1(body, cx));
                if piece.is_err() {
                    self.source = Source::Cut;
                }
                Poll::Ready(piece)
            }
            Source::Cut => Poll::Ready(Err(Truncated)),
            Source::Http2(queue) => {
                let missing = self.declared.map(|length| length.saturating_sub(self.received));
                queue.poll_piece(cx, missing).map_err(|Reset| Truncated)
            }
            Source::Whole(bytes) => {
                Poll::Ready(Ok(Piece { bytes: std::mem::take(bytes), is_last: true }))
            }
        }
    }
}

fn poll_http1(body: &mut Incoming, cx: &mut Context<'_>) -> Poll<Result<Piece, Truncated>> {
    let piece = match ready!(Pin::new(&mut *body).poll_frame(cx)) {
        Some(Ok(frame)) => {
            // Trailers become an empty piece.
            let bytes = frame.into_data().unwrap_or_default();
            Piece { bytes, is_last: body.is_end_stream() }
        }
        Some(Err(_)) => return Poll::Ready(Err(Truncated)),
        None => Piece { bytes: Bytes::new(), is_last: true },
    };
    Poll::Ready(Ok(piece))
}

fn content_length(headers: &HeaderMap) -> Option<u64> {
    let text = headers.get(CONTENT_LENGTH)?.to_str().ok()?;
    text.parse().ok()
}

#[cfg(test)]
mod tests {
    use hyper::client::conn::http1::handshake;
    use hyper_util::rt::TokioIo;
    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

    use super::*;

    #[tokio::test]
    async fn a_cut_body_stays_cut_however_often_it_is_asked() {
        let (ours, mut theirs) = duplex(1024);
        let (mut sender, connection) = handshake(TokioIo::new(ours)).await.unwrap();
        tokio::spawn(connection);
        tokio::spawn(async move {
            theirs.read_u8().await.unwrap();
            let answer = b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n1\r\na\r\n";
            theirs.write_all(answer).await.unwrap();
        });
        let response = sender.send_request(http::Request::new(String::new())).await.unwrap();
        let mut body = IncomingBody::http1(response.into_body());
        for _ in 0..3 {
            assert!(!body.discard(u64::MAX).await);
        }
    }
}
