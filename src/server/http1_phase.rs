//! Follows what an HTTP/1 connection is doing, from its reads and writes, so that each phase
//! gets its own deadline.
//!
//! A request takes the connection through `Head`, `Handling`, `Answering` and `Flushing` to `Idle`,
//! and the next request begins again at `Head`. `http1.rs` marks the start of `Handling` and of
//! `Answering`. The rest is seen by two wrappers that hyper is given: a [`TrackedStream`] around
//! the connection, and a [`TrackedBody`] around each answer.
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
use http::Version;
use hyper::body::{Body, Frame, SizeHint};
use parking_lot::Mutex;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::Instant,
};

use super::Server;
use crate::{
    body::progress::Progress,
    capacity::{ConnectionClaim, RequestClaim},
    client_id::Peer,
    failure::Failure,
    net::stream::Stream,
    relay::{ResponseBody, Tunnel},
};

/// What one connection's stream, requests and answers share.
pub struct PhaseTracker {
    pub server: Arc<Server>,
    pub peer: Peer,
    pub claim: Arc<ConnectionClaim>,
    pub is_unix: bool,
    pub state: Mutex<State>,
}

pub struct State {
    pub phase: Phase,
    /// How far the latest request has got; `None` before the first.
    pub progress: Option<Progress>,
    /// The latest request's claim, kept until its answer is flushed. A tunnel keeps
    /// it for good.
    request: Option<Arc<RequestClaim>>,
    /// Whether the gateway was still reading the request's body when the latest answer ended.
    pub upload_goes_on: bool,
    /// The tunnel that takes over the connection once hyper has finished, if one was granted.
    pub tunnel: Option<Box<Tunnel>>,
    /// Whether the latest request was HTTP/1.0. Such an answer may end by a close, so a close that
    /// cuts it short must be a reset.
    is_http10: bool,
    /// Whether hyper tried to answer a head that it could not parse. The relay sends its own
    /// answer instead.
    pub swallowed_error_response: bool,
}

#[derive(Clone, Copy)]
pub enum Phase {
    /// The client owes the rest of a request's head.
    Head { since: Instant },
    /// The relay is working on the request, under timeouts of its own.
    Handling,
    /// hyper is writing the answer.
    Answering,
    /// hyper is done with the answer's body, but some of it may still be in a buffer.
    Flushing,
    /// The answer has been flushed. The request's body may still be arriving.
    Idle { since: Instant },
}

/// What closing a connection needs to know of its [`State`].
pub struct Closing {
    pub tunnel: Option<Box<Tunnel>>,
    pub request_is_read: bool,
    /// Whether the latest request was HTTP/1.0, and its answer has been flushed.
    pub http10_answer_is_flushed: bool,
}

/// A client's connection, which moves the phase on as hyper reads and flushes.
pub struct TrackedStream<'a> {
    stream: &'a mut Stream,
    tracker: Arc<PhaseTracker>,
    /// Whether hyper is waiting to read, in which case it will notice a close by itself.
    is_being_read: bool,
    /// The bytes that have been read since the current head began.
    head_length: usize,
}

/// An answer's body, which begins `Phase::Flushing` when hyper drops it.
pub struct TrackedBody {
    pub answer: ResponseBody,
    pub tracker: Arc<PhaseTracker>,
}

impl State {
    pub fn new(accepted: Instant) -> Self {
        Self {
            phase: Phase::Head { since: accepted },
            progress: None,
            request: None,
            upload_goes_on: false,
            tunnel: None,
            is_http10: false,
            swallowed_error_response: false,
        }
    }

    pub fn begin_handling(&mut self, request: &Arc<RequestClaim>, version: Version) {
        self.phase = Phase::Handling;
        self.progress = Some(request.progress().clone());
        self.request = Some(request.clone());
        self.is_http10 = version == Version::HTTP_10;
    }

    pub fn begin_closing(&mut self) -> Closing {
        Closing {
            tunnel: self.tunnel.take(),
            request_is_read: self.request_is_read(),
            http10_answer_is_flushed: self.is_http10 && self.is_between_answers(),
        }
    }

    /// Whether the latest request has been read to its end. True before the first.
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

    fn is_between_answers(&self) -> bool {
        matches!(self.phase, Phase::Head { .. } | Phase::Idle { .. })
    }
}

impl<'a> TrackedStream<'a> {
    pub fn new(stream: &'a mut Stream, tracker: Arc<PhaseTracker>) -> Self {
        Self { stream, tracker, is_being_read: false, head_length: 0 }
    }

    /// Begins a head if the connection was idle, and counts `length` bytes towards it.
    fn note_read(&mut self, length: usize) {
        let mut state = self.tracker.state.lock();
        if matches!(state.phase, Phase::Idle { .. }) && state.request_is_read() {
            state.phase = Phase::Head { since: Instant::now() };
            self.head_length = 0;
        }
        if matches!(state.phase, Phase::Head { .. }) {
            self.head_length += length;
            self.tracker.claim.note_head(self.head_length);
        }
    }
}

impl AsyncRead for TrackedStream<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let read = Pin::new(&mut *self.stream).poll_read(cx, buffer);
        self.is_being_read = read.is_pending();
        ready!(read)?;
        self.note_read(buffer.filled().len() - before);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for TrackedStream<'_> {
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
        // Assumed: outside an answer, hyper writes only to refuse a head, and then fails.
        if state.is_between_answers() {
            state.swallowed_error_response = true;
            return Poll::Ready(Ok(slices.iter().map(|slice| slice.len()).sum()));
        }
        if state.is_http10 {
            stream.socket().kernel().reset_on_close();
        }
        let written = ready!(Pin::new(stream).poll_write_vectored(cx, slices))?;
        if let Some(progress) = &state.progress {
            progress.record_taken(written);
        }
        Poll::Ready(Ok(written))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self { stream, tracker, is_being_read, .. } = &mut *self;
        ready!(Pin::new(&mut **stream).poll_flush(cx))?;
        let mut state = tracker.state.lock();
        match state.phase {
            Phase::Flushing => {
                state.phase = Phase::Idle { since: Instant::now() };
                if state.tunnel.is_none() {
                    state.request = None;
                }
            }
            Phase::Handling | Phase::Answering => {
                // Assumed: hyper stops reading once any byte follows a request, but flushes in
                // every turn. So a close is looked for here.
                let hyper_misses_close = !*is_being_read && state.request_is_read();
                if hyper_misses_close && stream.poll_closed(cx).is_ready() {
                    return Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()));
                }
            }
            Phase::Head { .. } | Phase::Idle { .. } => {}
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.stream).poll_shutdown(cx)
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
        state.phase = Phase::Flushing;
        state.upload_goes_on = upload.is_some();
        if let Some(upload) = upload {
            // The request stays listed for as long as its upload lasts.
            let request = state.request.clone();
            self.tracker.server.tasks.spawn(async move {
                upload.await;
                drop(request);
            });
        }
    }
}
