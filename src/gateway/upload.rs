//! A request body on its way to the gateway.

use std::{
    future::poll_fn,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};

use crate::{
    failure::Failure,
    wire::{
        body::{Cut, Inbound},
        progress::{Progress, UploadState},
    },
};

/// How much is kept in case HTTP/2 proves that it must be sent again.
const MAX_REPLAY: usize = 64 * 1024;

pub struct Upload {
    source: Inbound,
    /// Read from the source, and not yet sent.
    ahead: Bytes,
    sent: Sent,
    max_length: u64,
    pub progress: Progress,
}

enum Sent {
    Nothing {
        keep: bool,
    },
    /// Most bodies are one piece, which is kept without a copy.
    Kept {
        first: Bytes,
        rest: Vec<u8>,
    },
    Gone,
}

impl Upload {
    pub fn new(source: Inbound, max_length: u64, progress: Progress) -> Self {
        Self {
            source,
            ahead: Bytes::new(),
            sent: Sent::Nothing { keep: false },
            max_length,
            progress,
        }
    }

    /// Waits for the first piece, so that an empty body never reaches a gateway, and a small
    /// one leaves together with its head.
    pub async fn await_first_piece(&mut self) -> Result<(), Failure> {
        self.ahead = poll_fn(|cx| self.poll_source(cx)).await?.ok_or(Failure::EmptyBody)?;
        Ok(())
    }

    pub fn keep_for_replay(&mut self) {
        if let Sent::Nothing { keep } = &mut self.sent {
            *keep = true;
        }
    }

    pub fn stop_keeping(&mut self) {
        self.sent = Sent::Gone;
    }

    /// Goes back to the first byte, if all that was sent is still here.
    pub fn rewind(mut self) -> Option<Self> {
        match std::mem::replace(&mut self.sent, Sent::Nothing { keep: false }) {
            Sent::Nothing { .. } => {}
            Sent::Kept { first, rest } if rest.is_empty() => self.ahead = first,
            Sent::Kept { first, rest } => self.ahead = [&first, &rest[..]].concat().into(),
            Sent::Gone => return None,
        }
        Some(self)
    }

    fn poll_source(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Failure>> {
        let result = match self.source.poll_piece(cx) {
            Poll::Pending => {
                self.progress.set_upload(UploadState::AwaitingClient);
                return Poll::Pending;
            }
            Poll::Ready(Err(Cut)) => Err(Failure::RequestCut),
            Poll::Ready(Ok(_)) if self.source.received() > self.max_length => {
                Err(Failure::RequestTooLarge)
            }
            Poll::Ready(Ok(piece)) => Ok(piece),
        };
        let state = match result {
            Err(failure) => UploadState::Failed(failure),
            Ok(_) if self.source.has_ended() => UploadState::Complete,
            Ok(_) => UploadState::AwaitingGateway,
        };
        self.progress.record_upload(state, self.source.received());
        Poll::Ready(result)
    }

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

impl Body for Upload {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let piece = match self.ahead.is_empty() {
            true => ready!(self.poll_source(cx))?,
            false => Some(std::mem::take(&mut self.ahead)),
        };
        Poll::Ready(piece.inspect(|piece| self.note_sent(piece)).map(Frame::data).map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.ahead.is_empty() && self.source.has_ended()
    }

    /// Only a declared length counts. One that depended on timing would tell clients apart.
    fn size_hint(&self) -> SizeHint {
        let unsent =
            |length: u64| length.saturating_sub(self.source.received()) + self.ahead.len() as u64;
        self.source.declared_length().map(unsent).map(SizeHint::with_exact).unwrap_or_default()
    }
}
