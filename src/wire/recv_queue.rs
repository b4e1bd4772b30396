//! The rest of an HTTP/2 body that did not arrive in one frame.
//!
//! Frames are taken from h2 as they come, and small ones are packed together, while the sender
//! gets its window back only as they are passed on. Left with h2, each small frame would pin a
//! whole read buffer, and enough of them would make it close a connection that others share.

use std::{
    collections::VecDeque,
    future::poll_fn,
    sync::Arc,
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use bytes::{Bytes, BytesMut};
use h2::{FlowControl, RecvStream};
use parking_lot::Mutex;
use tokio::{sync::oneshot, time::timeout};

use super::LINGER_BYTES;

/// From this size on, a frame is worth the read buffer that it pins, and is not copied.
const LARGE_FRAME: usize = 8 * 1024;

pub struct RecvQueue {
    shared: Arc<Mutex<Shared>>,
    window: FlowControl,
    /// Dropping it tells the task that no one wants the rest.
    _wanted: oneshot::Sender<()>,
}

/// The stream or its connection ended before the body did.
pub struct Reset;

/// What becomes of a body that is dropped before its end.
#[derive(Clone, Copy, PartialEq)]
pub enum OnDrop {
    Cancel,
    /// Some clients take a reset for a failure, even after a whole answer. So the rest is read
    /// and dropped, for up to this long.
    DiscardFor(Duration),
}

#[derive(Default)]
struct Shared {
    pieces: VecDeque<Bytes>,
    /// The small frames that came after `pieces`.
    packed: BytesMut,
    length: usize,
    end: Option<Result<(), Reset>>,
    reader: Option<Waker>,
}

impl RecvQueue {
    pub fn start(mut stream: RecvStream, first: Bytes, on_drop: OnDrop) -> Self {
        let shared = Arc::new(Mutex::new(Shared::default()));
        shared.lock().push(first);
        let (_wanted, dropped) = oneshot::channel();
        let queue = Self { shared: shared.clone(), window: stream.flow_control().clone(), _wanted };
        tokio::spawn(async move {
            tokio::select! {
                biased;
                () = poll_fn(|cx| collect(&mut stream, &shared, cx)) => {}
                _ = dropped => if let OnDrop::DiscardFor(patience) = on_drop {
                    let held = std::mem::take(&mut *shared.lock()).length;
                    let _ = timeout(patience, discard(stream, held)).await;
                }
            }
        });
        queue
    }

    /// How many bytes wait here. The task is woken when more arrive.
    pub fn watch_length(&self, cx: &mut Context<'_>) -> usize {
        let mut shared = self.shared.lock();
        shared.reader = Some(cx.waker().clone());
        shared.length
    }

    /// The next piece, and whether it is the last. A piece of `missing` bytes would complete
    /// the declared length, so it waits for the stream's end too: an HTTP/1.1 peer could not be
    /// shown a reset after it.
    pub fn poll_piece(
        &mut self,
        cx: &mut Context<'_>,
        missing: Option<u64>,
    ) -> Poll<Result<(Bytes, bool), Reset>> {
        let mut shared = self.shared.lock();
        let has_ended = matches!(shared.end, Some(Ok(())));
        let next = shared.pieces.front().map_or(shared.packed.len(), Bytes::len);
        if !has_ended && (next == 0 || missing == Some(next as u64)) {
            if shared.end.is_some() {
                return Poll::Ready(Err(Reset));
            }
            shared.reader = Some(cx.waker().clone());
            return Poll::Pending;
        }
        let piece = shared
            .pieces
            .pop_front()
            .unwrap_or_else(|| std::mem::take(&mut shared.packed).freeze());
        shared.length -= piece.len();
        let is_last = has_ended && shared.length == 0;
        drop(shared);
        let _ = self.window.release_capacity(piece.len());
        Poll::Ready(Ok((piece, is_last)))
    }
}

impl Shared {
    fn push(&mut self, frame: Bytes) {
        self.length += frame.len();
        let is_large = frame.len() >= LARGE_FRAME;
        if !self.packed.is_empty() && (is_large || self.packed.len() >= LARGE_FRAME) {
            self.pieces.push_back(std::mem::take(&mut self.packed).freeze());
        }
        match is_large {
            true => self.pieces.push_back(frame),
            false => self.packed.extend_from_slice(&frame),
        }
    }
}

fn collect(stream: &mut RecvStream, shared: &Mutex<Shared>, cx: &mut Context<'_>) -> Poll<()> {
    loop {
        let frame = ready!(stream.poll_data(cx)).transpose();
        let has_ended = stream.is_end_stream();
        let mut shared = shared.lock();
        shared.end = match frame {
            Ok(Some(piece)) => {
                shared.push(piece);
                has_ended.then_some(Ok(()))
            }
            Ok(None) => Some(Ok(())),
            Err(_) => Some(Err(Reset)),
        };
        if let Some(reader) = shared.reader.take() {
            reader.wake();
        }
        if shared.end.is_some() {
            return Poll::Ready(());
        }
    }
}

async fn discard(mut stream: RecvStream, mut length: usize) -> Option<()> {
    let mut discarded = 0;
    while discarded < LINGER_BYTES {
        stream.flow_control().release_capacity(length).ok()?;
        length = stream.data().await?.ok()?.len();
        discarded += length as u64;
    }
    Some(())
}
