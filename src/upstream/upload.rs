//! A request body on its way to the gateway. Promise 1: how a client cut and paced a whole
//! message must not show in the pieces that leave here.
//!
//! Bytes move from the source to `Unsent`, and from there to the gateway in pieces that `Framing`
//! chooses. On HTTP/2, `Sent` keeps the first 64 KiB until the answer begins, in case a GOAWAY
//! proves that the request must be sent again.

use std::{
    any::Any,
    future::poll_fn,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::{Bytes, BytesMut};
use hyper::body::{Body, Frame, SizeHint};

use super::small_pieces::{SMALL, SmallPieces};
use crate::{
    body::{IncomingBody, Truncated, progress::Progress},
    failure::Failure,
    permits::Permits,
};

/// The largest whole message that is read in full before any of it leaves.
const MAX_GATHERED: usize = 64 * 1024;
/// How much is kept in case a GOAWAY proves that it must be sent again.
const MAX_REPLAY: usize = MAX_GATHERED;
/// The size of one HTTP/2 frame and of one TLS record.
const BLOCK: usize = 16 * 1024;

pub struct Upload {
    source: IncomingBody,
    unsent: Unsent,
    framing: Framing,
    sent: Sent,
    max_length: u64,
    pub progress: Progress,
    /// Kept for as long as the gateway has the request open, which may be after it was cancelled.
    pub held: Option<Arc<dyn Any + Send + Sync>>,
}

/// How the body is cut into the pieces that leave.
enum Framing {
    /// A small whole message. All of it is here, and leaves as one piece.
    Gathered,
    /// Any other whole message. It leaves in pieces of one size, but for the last.
    Blocks,
    /// A chunked message. Pieces leave as they arrive, unless they are a flood of small ones.
    Incremental(Box<SmallPieces>),
}

/// Read from the source, and not yet sent. What arrives in one piece is never copied.
#[derive(Default)]
struct Unsent {
    /// The pieces before the latest, copied together.
    earlier: BytesMut,
    /// The latest piece, as it came from the source.
    latest: Bytes,
}

/// What has left in this attempt, which decides whether there can be another.
enum Sent {
    /// Nothing has left yet. `keep` says whether what leaves is to be kept.
    Nothing { keep: bool },
    /// All that has left is still here. Most bodies are one piece, which is kept without a copy.
    Kept { first: Bytes, rest: Vec<u8> },
    /// What has left was not kept, so the body cannot be sent again.
    Gone,
}

impl Upload {
    /// Boxed, because every future and channel that it passes through would hold a copy.
    pub fn new(source: IncomingBody, max_length: u64, progress: Progress) -> Box<Self> {
        Box::new(Self {
            source,
            unsent: Unsent::default(),
            framing: Framing::Blocks,
            sent: Sent::Nothing { keep: false },
            max_length,
            progress,
            held: None,
        })
    }

    /// Waits until the message is complete, or known to be too large to gather.
    pub async fn gather(&mut self) -> Result<(), Failure> {
        self.await_start(MAX_GATHERED + 1).await?;
        if self.unsent.len() <= MAX_GATHERED {
            self.framing = Framing::Gathered;
        }
        Ok(())
    }

    /// Waits only for the first piece, which then leaves together with the head.
    pub async fn await_first_piece(&mut self) -> Result<(), Failure> {
        self.framing = Framing::Incremental(Box::default());
        self.await_start(1).await
    }

    /// The whole body's length, if it is known without regard to timing.
    pub fn length(&self) -> Option<u64> {
        match self.framing {
            Framing::Gathered => Some(self.source.received()),
            Framing::Blocks | Framing::Incremental(_) => self.source.declared_length(),
        }
    }

    /// Counts this body's small pieces against the allowance of a connection that others share.
    pub fn count_small_pieces_in(&mut self, shared: &Permits) {
        if let Framing::Incremental(small_pieces) = &mut self.framing {
            small_pieces.shared = Some(shared.clone());
        }
    }

    /// Keeps what leaves from now on, up to `MAX_REPLAY`, so that `rewind` can go back.
    pub fn keep_for_replay(&mut self) {
        if let Sent::Nothing { keep } = &mut self.sent {
            *keep = true;
        }
    }

    pub fn stop_keeping(&mut self) {
        self.sent = Sent::Gone;
    }

    /// Goes back to the first byte, if all that was sent is still here.
    pub fn rewind(mut self: Box<Self>) -> Option<Box<Self>> {
        match std::mem::replace(&mut self.sent, Sent::Nothing { keep: false }) {
            Sent::Nothing { .. } => {}
            Sent::Kept { first, rest } => {
                let joined = [&first[..], &rest[..], &self.unsent.earlier[..]].concat();
                self.unsent.earlier = BytesMut::from(&joined[..]);
            }
            Sent::Gone => return None,
        }
        Some(self)
    }

    /// Waits for `length` bytes or the end. It fails on an empty body, which no gateway gets.
    async fn await_start(&mut self, length: usize) -> Result<(), Failure> {
        poll_fn(|cx| self.poll_fill(cx, length)).await?;
        if self.unsent.is_empty() {
            return Err(Failure::EmptyBody);
        }
        Ok(())
    }

    /// How much of what is unsent leaves next. Zero is the end.
    fn poll_next_length(&mut self, cx: &mut Context<'_>) -> Poll<Result<usize, Failure>> {
        let wanted = match self.framing {
            Framing::Gathered | Framing::Incremental(_) => SMALL,
            Framing::Blocks => BLOCK,
        };
        let filled = self.poll_fill(cx, wanted)?;
        let unsent = self.unsent.len();
        let length = match &mut self.framing {
            Framing::Gathered => {
                ready!(filled);
                unsent
            }
            Framing::Blocks => {
                ready!(filled);
                unsent.min(BLOCK)
            }
            Framing::Incremental(small_pieces) if filled.is_ready() => {
                small_pieces.note_large(unsent);
                unsent
            }
            Framing::Incremental(_) if unsent == 0 => return Poll::Pending,
            // The client has paused after a small piece, which needs permission to leave alone.
            Framing::Incremental(small_pieces) => {
                let answer_bytes = self.progress.snapshot().answer_bytes;
                ready!(small_pieces.poll_permission(cx, answer_bytes));
                self.progress.offer_piece();
                unsent
            }
        };
        Poll::Ready(Ok(length))
    }

    /// Reads until `length` bytes are unsent, or the source has ended.
    fn poll_fill(&mut self, cx: &mut Context<'_>, length: usize) -> Poll<Result<(), Failure>> {
        while self.unsent.len() < length && !self.source.has_ended() {
            // A short piece is copied, or it could pin a read buffer while the client dawdles.
            let latest = std::mem::take(&mut self.unsent.latest);
            if self.unsent.earlier.is_empty() && !latest.is_empty() {
                // Growing by itself, the buffer would end up to twice as large as the message.
                let declared = self.source.declared_length().unwrap_or(0);
                self.unsent.earlier.reserve(declared.min(length as u64) as usize);
            }
            self.unsent.earlier.extend_from_slice(&latest);
            self.unsent.latest = ready!(self.poll_source(cx))?.unwrap_or_default();
        }
        Poll::Ready(Ok(()))
    }

    /// Reads the source's next piece, or `None` at its end, and records the progress.
    fn poll_source(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Failure>> {
        let Poll::Ready(polled) = self.source.poll_piece(cx) else {
            self.progress.await_client();
            return Poll::Pending;
        };
        let received = self.source.received();
        let piece = match polled {
            Err(Truncated) => Err(Failure::RequestCut),
            Ok(_) if received > self.max_length => Err(Failure::RequestTooLarge),
            Ok(piece) => Ok(piece),
        };
        let piece = piece.map_err(|failure| self.progress.fail_upload(failure, received))?;
        if self.source.has_ended() {
            self.progress.complete_upload(received)?;
        } else {
            self.progress.record_upload(received)?;
        }
        Poll::Ready(Ok(piece))
    }

    /// Keeps a piece that leaves, if that was asked for and it fits.
    fn note_sent(&mut self, piece: &Bytes) {
        match &mut self.sent {
            Sent::Nothing { keep: true } if piece.len() <= MAX_REPLAY => {
                self.sent = Sent::Kept { first: piece.clone(), rest: Vec::new() };
            }
            Sent::Kept { first, rest } if first.len() + rest.len() + piece.len() <= MAX_REPLAY => {
                rest.extend_from_slice(piece);
            }
            _ => self.sent = Sent::Gone,
        }
    }
}

impl Unsent {
    fn len(&self) -> usize {
        self.earlier.len() + self.latest.len()
    }

    fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Takes the first `length` bytes as one piece.
    fn take(&mut self, length: usize) -> Bytes {
        if self.earlier.is_empty() {
            return self.latest.split_to(length);
        }
        let missing = self.latest.split_to(length.saturating_sub(self.earlier.len()));
        self.earlier.extend_from_slice(&missing);
        self.earlier.split_to(length).freeze()
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let length = ready!(self.poll_next_length(cx))?;
        if length == 0 {
            return Poll::Ready(None);
        }
        let piece = self.unsent.take(length);
        self.note_sent(&piece);
        Poll::Ready(Some(Ok(Frame::data(piece))))
    }

    fn is_end_stream(&self) -> bool {
        self.unsent.is_empty() && self.source.has_ended()
    }

    fn size_hint(&self) -> SizeHint {
        let Some(length) = self.length() else { return SizeHint::default() };
        let sent = self.source.received() - self.unsent.len() as u64;
        SizeHint::with_exact(length.saturating_sub(sent))
    }
}
