//! Follows what an HTTP/1 connection is doing, from its reads and writes, so that each phase
//! gets its own deadline.
//!
//! hyper does not say which phase it is in. Each assumption about it is stated where it is made,
//! and `hyper_assumptions.rs` tests each against hyper alone.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};
use parking_lot::Mutex;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::Instant,
};

use super::Server;
use crate::{
    client_id::Peer,
    failure::Failure,
    memory::{ConnectionClaim, RequestClaim},
    relay::{ResponseBody, Tunnel},
    wire::{progress::Progress, stream::Stream},
};

/// No wallet's head is still unfinished after so many bytes.
const LARGE_HEAD: usize = 12 * 1024;

pub struct PhaseTracker {
    pub server: Arc<Server>,
    pub peer: Peer,
    pub claim: Arc<ConnectionClaim>,
    pub is_unix: bool,
    pub state: Mutex<State>,
}

pub struct State {
    pub phase: Phase,
    /// Of the latest request.
    pub progress: Option<Progress>,
    /// Its place in the ledger, until its answer is flushed.
    pub request: Option<Arc<RequestClaim>>,
    /// Its answer is complete, and the gateway still reads its body.
    pub upload_goes_on: bool,
    pub tunnel: Option<Box<Tunnel>>,
    /// An HTTP/1.0 answer may end by a close, so a close that is no end must be a reset.
    pub is_http10: bool,
    /// hyper tried to answer a head that it could not parse. The relay's own answer is sent instead.
    pub swallowed_error_response: bool,
}

#[derive(Clone, Copy)]
pub enum Phase {
    Head {
        since: Instant,
    },
    /// The relay keeps the time here.
    Handling,
    Answering,
    Flushing,
    Idle {
        since: Instant,
    },
}

pub struct TrackedStream {
    pub stream: Stream,
    tracker: Arc<PhaseTracker>,
    is_being_read: bool,
    /// The bytes that have been read since the current head began.
    head_length: usize,
}

pub struct TrackedBody {
    pub answer: ResponseBody,
    pub tracker: Arc<PhaseTracker>,
}

impl State {
    pub fn new(accepted: Instant) -> Self {
        let phase = Phase::Head { since: accepted };
        Self {
            phase,
            progress: None,
            request: None,
            upload_goes_on: false,
            tunnel: None,
            is_http10: false,
            swallowed_error_response: false,
        }
    }

    pub fn request_is_read(&self) -> bool {
        self.progress.as_ref().is_none_or(Progress::upload_is_complete)
    }

    /// Resolves if the exchange is given up after its answer has begun. Before that, the client
    /// is answered with a status instead.
    pub fn poll_cut(&self, cx: &mut Context<'_>) -> Poll<()> {
        let is_under_way = match self.phase {
            Phase::Answering | Phase::Flushing => true,
            Phase::Idle { .. } => self.upload_goes_on,
            Phase::Head { .. } | Phase::Handling => false,
        };
        match &self.progress {
            Some(progress) if is_under_way => progress.poll_given_up(cx).map(drop),
            _ => Poll::Pending,
        }
    }
}

impl TrackedStream {
    pub fn new(stream: Stream, tracker: Arc<PhaseTracker>) -> Self {
        Self { stream, tracker, is_being_read: false, head_length: 0 }
    }
}

impl AsyncRead for TrackedStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Self { stream, tracker, is_being_read, head_length } = &mut *self;
        let before = buffer.filled().len();
        let read = Pin::new(stream).poll_read(cx, buffer);
        *is_being_read = read.is_pending();
        ready!(read)?;
        let mut state = tracker.state.lock();
        if matches!(state.phase, Phase::Idle { .. }) && state.request_is_read() {
            state.phase = Phase::Head { since: Instant::now() };
            tracker.claim.note_head_begun();
            *head_length = 0;
        }
        if matches!(state.phase, Phase::Head { .. }) {
            if *head_length > LARGE_HEAD {
                tracker.claim.note_large_head();
            }
            *head_length += buffer.filled().len() - before;
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for TrackedStream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let Self { stream, tracker, .. } = self.get_mut();
        let mut state = tracker.state.lock();
        let length = slices.iter().map(|slice| slice.len()).sum();
        // Assumed: outside an answer, hyper writes only to refuse a head, and then fails.
        if matches!(state.phase, Phase::Head { .. } | Phase::Idle { .. }) {
            state.swallowed_error_response = true;
            return Poll::Ready(Ok(length));
        }
        if state.is_http10 {
            stream.socket().descriptor().reset_on_close();
        }
        let written = ready!(Pin::new(stream).poll_write_vectored(cx, slices))?;
        if let Some(progress) = state.progress.as_ref().filter(|_| written < length) {
            progress.touch();
        }
        Poll::Ready(Ok(written))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self { stream, tracker, is_being_read, .. } = &mut *self;
        ready!(Pin::new(&mut *stream).poll_flush(cx))?;
        let mut state = tracker.state.lock();
        match state.phase {
            Phase::Flushing => {
                state.phase = Phase::Idle { since: Instant::now() };
                if state.tunnel.is_none() {
                    state.request = None;
                }
            }
            // Assumed: hyper stops reading once any byte follows a request, but flushes in every
            // turn. So a close is looked for here.
            Phase::Handling | Phase::Answering
                if !*is_being_read
                    && state.request_is_read()
                    && stream.poll_closed(cx).is_ready() =>
            {
                return Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()));
            }
            _ => {}
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

impl Body for TrackedBody {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        Pin::new(&mut self.answer).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.answer.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.answer.size_hint()
    }
}

/// Assumed: hyper drops a body once it has buffered its end, and flushes after that.
impl Drop for TrackedBody {
    fn drop(&mut self) {
        let upload = self.answer.take_unfinished_upload();
        let mut state = self.tracker.state.lock();
        (state.phase, state.upload_goes_on) = (Phase::Flushing, upload.is_some());
        if let Some(upload) = upload {
            let request = state.request.clone();
            self.tracker.server.tasks.spawn(async move {
                upload.await;
                drop(request);
            });
        }
    }
}
