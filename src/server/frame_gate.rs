//! Decides how fast h2 gets to see a client's frames, and so caps what they make it allocate.
//!
//! h2 reads all that has arrived before it hands on a request, a few bytes of a head can unpack to
//! a hundred times their size, and its tables never shrink. So the gate reads each frame's header
//! and ends the connection's turn after a few dozen frames.
//!
//! A connection that carries a delivered request cannot be closed for memory. So while memory is
//! full, the gate also holds back the frames that would make such a connection grow. Whatever
//! follows such a frame waits too, so most are held for a moment only. A head of several frames,
//! which h2 would keep unpacked until its end, waits until there is room again.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::{Sleep, sleep},
};

use crate::{
    memory::{ConnectionClaim, LEDGER},
    wire::stream::Stream,
};

const PREFACE_LENGTH: usize = 24;
const HEADER_LENGTH: usize = 9;
const HEADERS: u8 = 1;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const CONTINUATION: u8 = 9;
const ACK: u8 = 1;
const END_HEADERS: u8 = 4;

/// What one turn may read. A frame costs `FRAME_COST`, and a head costs its length besides.
const TURN: usize = 4096;
const FRAME_COST: usize = 64;
/// How long a frame is held back at a time.
const PACE: Duration = Duration::from_millis(50);

/// What the gate shares with the loop that drives the connection.
#[derive(Default)]
pub struct Turn {
    spent: AtomicUsize,
    /// The bytes of all the connection's frames so far.
    received: AtomicUsize,
}

pub struct FrameGate<'a> {
    stream: &'a mut Stream,
    turn: &'a Turn,
    claim: &'a ConnectionClaim,
    /// The next frame's header, of which `header_length` bytes have been read.
    header: [u8; HEADER_LENGTH],
    header_length: usize,
    /// Bytes until that header begins.
    payload_left: usize,
    /// The frames that ask for a reply and have passed, while memory was full, since the last pause.
    paced: usize,
    /// Runs while a frame is held back.
    pause: Option<Pin<Box<Sleep>>>,
}

impl Turn {
    /// To be called once the requests that were read so far have been served.
    pub fn begin(&self) {
        self.spent.store(0, Relaxed);
    }

    pub fn received(&self) -> usize {
        self.received.load(Relaxed)
    }
}

impl<'a> FrameGate<'a> {
    pub fn new(stream: &'a mut Stream, turn: &'a Turn, claim: &'a ConnectionClaim) -> Self {
        Self {
            stream,
            turn,
            claim,
            header: [0; HEADER_LENGTH],
            header_length: 0,
            payload_left: PREFACE_LENGTH,
            paced: 0,
            pause: None,
        }
    }

    /// How many of `bytes` may pass now. A frame is stopped before the last byte of its header.
    fn scan(&mut self, bytes: &[u8]) -> usize {
        let mut passed = 0;
        loop {
            let payload = self.payload_left.min(bytes.len() - passed);
            self.payload_left -= payload;
            passed += payload;
            let Some(&byte) = bytes.get(passed) else { return passed };
            self.header[self.header_length] = byte;
            if self.header_length + 1 < HEADER_LENGTH {
                self.header_length += 1;
            } else if self.begin_frame() {
                self.header_length = 0;
            } else {
                return passed;
            }
            passed += 1;
        }
    }

    /// Lets the frame with the complete `header` in, or says that it must wait.
    fn begin_frame(&mut self) -> bool {
        let [high, middle, low, kind, flags, ..] = self.header;
        let length = u32::from_be_bytes([0, high, middle, low]) as usize;
        let spent = self.turn.spent.load(Relaxed);
        if spent >= TURN {
            return false;
        }
        if LEDGER.is_full() && !self.passes_while_full(kind, flags) {
            self.pause = Some(Box::pin(sleep(PACE)));
            self.paced = 0;
            return false;
        }
        if kind == HEADERS && flags & END_HEADERS == 0 {
            self.claim.note_large_head();
        }
        let head_length = if matches!(kind, HEADERS | CONTINUATION) { length } else { 0 };
        self.turn.spent.store(spent + FRAME_COST + head_length, Relaxed);
        self.turn.received.store(self.turn.received().saturating_add(length), Relaxed);
        self.payload_left = length;
        true
    }

    fn passes_while_full(&mut self, kind: u8, flags: u8) -> bool {
        match kind {
            // A trusted proxy writes its own frames, for many clients.
            _ if self.claim.is_shared() => true,
            CONTINUATION => false,
            HEADERS if flags & END_HEADERS == 0 => false,
            SETTINGS | PING if flags & ACK != 0 => true,
            HEADERS | SETTINGS | PING => self.take_paced_turn(),
            _ => true,
        }
    }

    /// Between two pauses a client may ask for one reply, and one more for each request that it was
    /// given room for. One that does not read its replies may ask for none.
    fn take_paced_turn(&mut self) -> bool {
        self.paced += 1;
        self.paced <= 1 + self.claim.admitted_requests() && !self.stream.socket().is_blocked()
    }
}

impl AsyncRead for FrameGate<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        loop {
            if let Some(pause) = &mut self.pause {
                ready!(pause.as_mut().poll(cx));
                self.pause = None;
            }
            if self.turn.spent.load(Relaxed) >= TURN {
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            let start = buffer.filled().len();
            ready!(Pin::new(&mut *self.stream).poll_read(cx, buffer))?;
            let arrived = &buffer.filled()[start..];
            let passed = self.scan(arrived);
            if passed == arrived.len() {
                return Poll::Ready(Ok(()));
            }
            self.stream.put_back(&arrived[passed..]);
            buffer.set_filled(start + passed);
            if passed > 0 {
                return Poll::Ready(Ok(()));
            }
        }
    }
}

impl AsyncWrite for FrameGate<'_> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut *self.stream).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut *self.stream).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.stream).poll_shutdown(cx)
    }
}
