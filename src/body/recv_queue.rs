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
};

use bytes::{Bytes, BytesMut};
use h2::{FlowControl, RecvStream};
use parking_lot::Mutex;
use tokio::{sync::oneshot, task::JoinHandle};
use tokio_util::task::AbortOnDropHandle;

use super::progress::Progress;
use crate::bounds::LINGER_BYTES;

/// From this size on, a frame is worth the read buffer that it pins, and is not copied.
const LARGE_FRAME: usize = 8 * 1024;

/// The reader's end of the queue.
pub struct RecvQueue {
    shared: Arc<Mutex<Shared>>,
    window: FlowControl,
    task: Option<JoinHandle<()>>,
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
    /// The rest is read and dropped. Some clients take a reset for a failure, even after a whole
    /// answer.
    Discard,
}

/// What the task and the reader share.
struct Shared {
    /// Is told how much waits here.
    progress: Progress,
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

#[derive(Clone, Copy, PartialEq)]
enum StreamState {
    Open,
    /// The sender marked the end of the body.
    Finished,
    Reset,
}

impl RecvQueue {
    /// Queues `first`, and starts the task that collects the rest from `stream`.
    pub fn start(
        mut stream: RecvStream,
        first: Bytes,
        on_drop: OnDrop,
        progress: Progress,
    ) -> Self {
        let shared = Arc::new(Mutex::new(Shared {
            progress,
            pieces: VecDeque::new(),
            packed: BytesMut::new(),
            length: 0,
            stream: StreamState::Open,
            reader: None,
        }));
        shared.lock().push(first);
        let window = stream.flow_control().clone();
        let (wanted, dropped) = oneshot::channel();

        let filled = shared.clone();
        let task = tokio::spawn(async move {
            tokio::select! {
                biased;
                () = poll_fn(|cx| collect(&mut stream, &filled, cx)) => return,
                _ = dropped => {}
            }
            if on_drop == OnDrop::Discard {
                let queued = filled.lock().clear();
                discard(stream, queued).await;
            }
        });
        Self { shared, window, task: Some(task), _wanted: wanted }
    }

    /// Whether more may arrive.
    pub fn is_open(&self) -> bool {
        self.shared.lock().stream == StreamState::Open
    }

    /// The task that collects or discards the rest. It stops if this handle is dropped.
    pub fn take_task(&mut self) -> Option<AbortOnDropHandle<()>> {
        self.task.take().map(AbortOnDropHandle::new)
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
        self.progress.record_queued(frame.len());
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
        self.progress.record_unqueued(piece.len());
        piece
    }

    fn take_packed(&mut self) -> Bytes {
        std::mem::take(&mut self.packed).freeze()
    }

    /// Drops all that waits, and returns how many bytes that was.
    fn clear(&mut self) -> usize {
        let length = std::mem::take(&mut self.length);
        self.pieces = VecDeque::new();
        self.packed = BytesMut::new();
        self.progress.record_unqueued(length);
        length
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.clear();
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
