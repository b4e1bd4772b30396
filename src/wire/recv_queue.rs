//! The rest of an HTTP/2 body that did not arrive in one frame.
//!
//! A task takes frames from h2 as they come, and packs small ones together, while the sender gets
//! its window back only as they are passed on. Left with h2, each small frame would pin a whole
//! read buffer, and enough of them would make it close a connection that others share.
//!
//! The reader gets what arrived before a reset, and then the reset. The exception is a piece that
//! would complete the declared length. An HTTP/1.1 peer would take the message for whole after it,
//! and could not be shown a reset. So that piece is held back until the stream has ended cleanly.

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

/// The reader's end of the queue.
pub struct RecvQueue {
    shared: Arc<Mutex<Shared>>,
    window: FlowControl,
    /// Dropping it tells the task that no one wants the rest.
    _wanted: oneshot::Sender<()>,
}

/// Part of a body. It may be empty, as when the end of the body comes by itself.
pub struct Piece {
    pub bytes: Bytes,
    /// Whether the sender marked the end of the body after it.
    pub is_last: bool,
}

/// The stream or its connection ended before the body did.
pub struct Reset;

/// What becomes of a body that is dropped before its end.
#[derive(Clone, Copy, PartialEq)]
pub enum OnDrop {
    /// Nothing more is read, so h2 resets the stream once nothing else uses it.
    Cancel,
    /// The rest is read and dropped, for up to this long. Some clients take a reset for a failure,
    /// even after a whole answer.
    DiscardFor(Duration),
}

/// What the task and the reader share.
#[derive(Default)]
struct Shared {
    /// Large frames and packs of small ones, oldest first.
    pieces: VecDeque<Bytes>,
    /// The small frames that came after `pieces`.
    packed: BytesMut,
    /// The bytes in `pieces` and `packed` together.
    length: usize,
    stream: StreamState,
    /// Woken when a frame arrives or the stream ends.
    reader: Option<Waker>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum StreamState {
    #[default]
    Open,
    /// The sender marked the end of the body.
    Finished,
    Reset,
}

impl RecvQueue {
    /// Queues `first`, and starts the task that collects the rest from `stream`.
    pub fn start(mut stream: RecvStream, first: Bytes, on_drop: OnDrop) -> Self {
        let shared = Arc::new(Mutex::new(Shared::default()));
        shared.lock().push(first);
        let (wanted, dropped) = oneshot::channel();
        let queue =
            Self { shared: shared.clone(), window: stream.flow_control().clone(), _wanted: wanted };

        tokio::spawn(async move {
            tokio::select! {
                biased;
                () = poll_fn(|cx| collect(&mut stream, &shared, cx)) => return,
                _ = dropped => {}
            }
            if let OnDrop::DiscardFor(patience) = on_drop {
                let queued = shared.lock().clear();
                let _ = timeout(patience, discard(stream, queued)).await;
            }
        });
        queue
    }

    /// Whether more may arrive.
    pub fn is_open(&self) -> bool {
        self.shared.lock().stream == StreamState::Open
    }

    /// How many bytes wait here. The caller is woken when more arrive.
    pub fn watch_length(&self, cx: &mut Context<'_>) -> usize {
        let mut shared = self.shared.lock();
        shared.reader = Some(cx.waker().clone());
        shared.length
    }

    /// The next piece. `missing` is how many bytes the body still lacks of its declared length.
    pub fn poll_piece(
        &mut self,
        cx: &mut Context<'_>,
        missing: Option<u64>,
    ) -> Poll<Result<Piece, Reset>> {
        let mut shared = self.shared.lock();
        let next_length = shared.next_length();
        let would_complete_body = missing == Some(next_length as u64);
        if next_length == 0 || would_complete_body {
            match shared.stream {
                StreamState::Open => {
                    shared.reader = Some(cx.waker().clone());
                    return Poll::Pending;
                }
                StreamState::Reset => return Poll::Ready(Err(Reset)),
                StreamState::Finished => {}
            }
        }
        let bytes = shared.pop();
        let is_last = shared.stream == StreamState::Finished && shared.length == 0;
        drop(shared);
        let _ = self.window.release_capacity(bytes.len());
        Poll::Ready(Ok(Piece { bytes, is_last }))
    }
}

impl Shared {
    fn push(&mut self, frame: Bytes) {
        self.length += frame.len();
        let is_large = frame.len() >= LARGE_FRAME;
        if !self.packed.is_empty() && (is_large || self.packed.len() >= LARGE_FRAME) {
            let pack = self.take_packed();
            self.pieces.push_back(pack);
        }
        if is_large {
            self.pieces.push_back(frame);
        } else {
            self.packed.extend_from_slice(&frame);
        }
    }

    /// The length of what `pop` would return.
    fn next_length(&self) -> usize {
        match self.pieces.front() {
            Some(piece) => piece.len(),
            None => self.packed.len(),
        }
    }

    /// Takes the oldest piece, which is empty if nothing waits.
    fn pop(&mut self) -> Bytes {
        let piece = match self.pieces.pop_front() {
            Some(piece) => piece,
            None => self.take_packed(),
        };
        self.length -= piece.len();
        piece
    }

    fn take_packed(&mut self) -> Bytes {
        std::mem::take(&mut self.packed).freeze()
    }

    /// Drops all that waits, and returns how many bytes that was.
    fn clear(&mut self) -> usize {
        let length = self.length;
        *self = Self::default();
        length
    }
}

/// Moves frames from `stream` into the queue. Resolves when the stream has ended, in either way.
fn collect(stream: &mut RecvStream, shared: &Mutex<Shared>, cx: &mut Context<'_>) -> Poll<()> {
    loop {
        let frame = ready!(stream.poll_data(cx));
        let is_last = stream.is_end_stream();
        let mut shared = shared.lock();
        match frame {
            Some(Ok(bytes)) => {
                shared.push(bytes);
                if is_last {
                    shared.stream = StreamState::Finished;
                }
            }
            // Any reset before END_STREAM comes here, even one with NO_ERROR. So does the loss of
            // the connection.
            Some(Err(_)) => shared.stream = StreamState::Reset,
            None => shared.stream = StreamState::Finished,
        }
        if let Some(reader) = shared.reader.take() {
            reader.wake();
        }
        if shared.stream != StreamState::Open {
            return Poll::Ready(());
        }
    }
}

/// Reads and drops the rest of `stream`, up to `LINGER_BYTES`. `unreleased` is how many bytes were
/// taken from it without giving the sender its window back.
async fn discard(mut stream: RecvStream, mut unreleased: usize) {
    let mut discarded = 0;
    while discarded < LINGER_BYTES {
        if stream.flow_control().release_capacity(unreleased).is_err() {
            return;
        }
        let Some(Ok(frame)) = stream.data().await else { return };
        unreleased = frame.len();
        discarded += unreleased as u64;
    }
}
