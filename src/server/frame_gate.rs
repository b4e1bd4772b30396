//! Decides how fast h2 gets to see a client's frames, and so caps what they make it allocate.
//!
//! h2 reads all that has arrived before it hands on a request, a few bytes of a head can unpack to
//! a hundred times their size, and its tables never shrink. So the gate reads each frame's header
//! and ends the connection's round after a few dozen frames.
//!
//! h2 would also keep a head of several frames unpacked until its end, and could never drop it. So
//! the gate holds such a head as it came, and lets it in only when it is whole.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    task::{Context, Poll, ready},
};

use bytes::BufMut;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_util::io::poll_read_buf;

use crate::{
    bounds::MAX_HEAD,
    capacity::ConnectionClaim,
    net::{kernel_socket::KernelSocket, stream::Stream},
};

// The lengths of a client's preface and of a frame's header (RFC 9113 §3.4 and §4.1).
const PREFACE_LENGTH: usize = 24;
const HEADER_LENGTH: usize = 9;

// Frame types.
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const CONTINUATION: u8 = 9;
/// No frame has this type, so h2 skips it (RFC 9113 §5.5).
const UNASSIGNED: u8 = 0xff;

/// The flag on the last frame of a head.
const END_HEADERS: u8 = 4;

/// What one round may read. A frame costs `FRAME_COST`, and a head costs its length besides.
const ROUND_BUDGET: usize = 4096;
const FRAME_COST: usize = 64;
/// The same on a slowed connection. With long rounds, a flood on many connections would grow by
/// megabytes before those that are cut got to close.
const SHORT_ROUND_BUDGET: usize = 512;
/// The most that is held of one head. h2 refuses one of this size too.
const MAX_HELD: usize = 3 * MAX_HEAD;

type FrameHeader = [u8; HEADER_LENGTH];

/// What the gate shares with the loop that drives the connection.
#[derive(Default)]
pub struct Round {
    /// How much of its budget this round has left.
    left: AtomicUsize,
    /// The payload bytes of all the connection's frames so far.
    received: AtomicUsize,
    holds_head: AtomicBool,
}

/// A client's stream as h2 sees it. Reads are gated, and writes pass straight through.
pub struct FrameGate<'a> {
    stream: &'a mut Stream,
    round: &'a Round,
    claim: &'a ConnectionClaim,
    /// How many bytes of the frame that was last let in, or of the preface, have yet to pass.
    frame_left: usize,
    /// A frame's header that is incomplete or must wait, or the frames of a head so far.
    held: Vec<u8>,
    /// Where in `held` the latest frame begins.
    latest_frame: usize,
}

impl Round {
    /// Renews the budget. To be called once the requests that were read so far have been served.
    pub fn begin(&self, socket: &KernelSocket) {
        let budget = if socket.is_slowed() { SHORT_ROUND_BUDGET } else { ROUND_BUDGET };
        self.left.store(budget, Relaxed);
    }

    pub fn received(&self) -> usize {
        self.received.load(Relaxed)
    }

    /// Whether the gate holds a head that has not ended.
    pub fn holds_head(&self) -> bool {
        self.holds_head.load(Relaxed)
    }

    pub fn is_over(&self) -> bool {
        self.left.load(Relaxed) == 0
    }

    /// Only the connection's task uses a `Round`, so a load and a store are enough.
    fn charge_frame(&self, kind: u8, length: usize) {
        let cost = match kind {
            HEADERS | CONTINUATION => FRAME_COST + length,
            _ => FRAME_COST,
        };
        self.left.store(self.left.load(Relaxed).saturating_sub(cost), Relaxed);
        self.received.store(self.received().saturating_add(length), Relaxed);
    }
}

impl<'a> FrameGate<'a> {
    pub fn new(stream: &'a mut Stream, round: &'a Round, claim: &'a ConnectionClaim) -> Self {
        Self { stream, round, claim, frame_left: PREFACE_LENGTH, held: Vec::new(), latest_frame: 0 }
    }

    /// How many of `bytes` may pass now. They end before a header that is incomplete or must wait.
    fn scan(&mut self, bytes: &mut [u8]) -> usize {
        let mut passed = 0;
        loop {
            let of_this_frame = self.frame_left.min(bytes.len() - passed);
            self.frame_left -= of_this_frame;
            passed += of_this_frame;

            let Some(header) = bytes[passed..].first_chunk_mut() else { return passed };
            if self.round.is_over() || is_unfinished_head(header) {
                return passed;
            }
            self.begin_frame(header);
        }
    }

    /// Keeps the header with which `stopped` begins, and leaves the rest to be read again.
    fn hold(&mut self, stopped: &[u8]) {
        let (header, rest) = stopped.split_at(stopped.len().min(HEADER_LENGTH));
        self.held = header.to_vec();
        self.stream.put_back(rest);
    }

    /// Reads the rest of what is held, which is then the next to be read.
    fn poll_release_held(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while let missing @ 1.. = self.missing() {
            if self.held.len() + missing > MAX_HELD {
                return Poll::Ready(Err(io::ErrorKind::InvalidData.into()));
            }
            if self.held.len() >= HEADER_LENGTH {
                self.round.holds_head.store(true, Relaxed);
                self.claim.note_head(self.held.len());
            }
            self.held.reserve(missing);
            let mut room = (&mut self.held).limit(missing);
            if ready!(poll_read_buf(Pin::new(&mut *self.stream), cx, &mut room))? == 0 {
                return Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into()));
            }
        }
        let mut held = self.take_held();
        if held.len() > HEADER_LENGTH {
            self.round.charge_frame(HEADERS, held.len());
            self.frame_left = held.len();
        } else if let Some(header) = held.first_chunk_mut() {
            self.begin_frame(header);
        }
        self.stream.put_back(&held);
        Poll::Ready(Ok(()))
    }

    /// How many more bytes must be held, at least, before any may pass.
    fn missing(&mut self) -> usize {
        loop {
            let latest = &self.held[self.latest_frame..];
            let Some(header) = latest.first_chunk() else { return HEADER_LENGTH - latest.len() };
            let is_unfinished = is_unfinished_head(header);
            if self.latest_frame == 0 && !is_unfinished {
                return 0;
            }
            let missing = HEADER_LENGTH + payload_length(header) - latest.len();
            if missing > 0 || !is_unfinished {
                return missing;
            }
            self.latest_frame = self.held.len();
        }
    }

    fn take_held(&mut self) -> Vec<u8> {
        if self.round.holds_head.swap(false, Relaxed) {
            self.claim.note_head_ended();
        }
        self.latest_frame = 0;
        std::mem::take(&mut self.held)
    }

    /// Lets in the frame that has this `header`.
    fn begin_frame(&mut self, header: &mut FrameHeader) {
        let [_, _, _, kind, ..] = *header;
        let length = payload_length(header);
        self.disarm_stray_reset(header);
        self.round.charge_frame(kind, length);
        self.frame_left = HEADER_LENGTH + length;
    }

    /// HAProxy 2.6 resets stream 0 when a client leaves before its request has been given a stream.
    /// RFC 9113 §6.4 would have that end the connection, with other clients' payments on it. So a
    /// trusted proxy's is skipped.
    fn disarm_stray_reset(&self, header: &mut FrameHeader) {
        if let [0, 0, 4, kind @ RST_STREAM, _, 0, 0, 0, 0] = header
            && self.claim.is_shared()
        {
            *kind = UNASSIGNED;
        }
    }
}

fn payload_length(header: &FrameHeader) -> usize {
    let [high, middle, low, ..] = *header;
    u32::from_be_bytes([0, high, middle, low]) as usize
}

/// Whether the frame is part of a head, and not its last.
fn is_unfinished_head(header: &FrameHeader) -> bool {
    let [_, _, _, kind, flags, ..] = *header;
    matches!(kind, HEADERS | CONTINUATION) && flags & END_HEADERS == 0
}

impl AsyncRead for FrameGate<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.claim.socket().has_stopped_reading() {
            self.take_held();
            return Poll::Pending;
        }
        loop {
            if self.round.is_over() {
                // Asks for the next round, which begins once the streams have had theirs.
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            if !self.held.is_empty() {
                ready!(self.poll_release_held(cx))?;
            }
            let start = buffer.filled().len();
            ready!(Pin::new(&mut *self.stream).poll_read(cx, buffer))?;
            let arrived = &mut buffer.filled_mut()[start..];
            let passed = self.scan(arrived);
            if passed == arrived.len() {
                return Poll::Ready(Ok(()));
            }
            self.hold(&arrived[passed..]);
            buffer.set_filled(start + passed);
            // An empty read would look like the end of the stream, so the loop waits instead.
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
