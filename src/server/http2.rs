//! HTTP/2 towards a client. A connection's streams all run in its task.
//!
//! The task works in rounds: it reads a few frames, and then lets every stream that can move do so.
//! The connection ends in phases. A first GOAWAY tells the client to open no more streams, a last
//! one names the streams that were served, and then what is left is flushed.

use std::{
    future::poll_fn,
    pin::pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use futures_util::{StreamExt, future::BoxFuture, stream::FuturesUnordered};
use h2::{Ping, PingPong, Reason, RecvStream, server::SendResponse};
use tokio::{task::unconstrained, time::Instant};

use super::{
    Server,
    deadline::{DeadlineTimer, subscribe},
    frame_gate::{FrameGate, Round},
    http2_stream::{self, QueuedAnswer},
    linger::linger,
    wake_flag::WakeFlag,
};
use crate::{
    body::window::{CONNECTION_WINDOW, StreamWindow},
    bounds::{MAX_HEAD, MAX_STREAMS, SEND_BUFFER},
    capacity::ConnectionClaim,
    client_id::Peer,
    net::stream::Stream,
};

/// How long an idle client has to acknowledge a GOAWAY.
const GOAWAY_GRACE: Duration = Duration::from_secs(1);
/// A client that has sent this much is pinged, to learn how large a window it needs.
const PING_AFTER_BYTES: usize = 32 * 1024;
/// How many streams may be worked on at once. It is above `MAX_STREAMS`, because a stream that was
/// reset no longer counts for h2, but may still be here.
const MAX_RUNNING_STREAMS: usize = 2 * MAX_STREAMS as usize;
/// The most memory that a flood of tiny DATA frames can cost.
const DATA_FRAME_BUDGET: usize = 1024 * 1024;

struct Connection<'a> {
    server: &'a Server,
    peer: Peer,
    claim: &'a Arc<ConnectionClaim>,
    h2: h2::server::Connection<FrameGate<'a>, Bytes>,
    /// Says whether `h2` has asked to be polled, which is costly.
    h2_is_woken: WakeFlag,
    round: &'a Round,
    window: StreamWindow,
    /// The connection's only ping; `None` before it is sent and after it is answered.
    ping: Option<SentPing>,
    /// The work on each stream. The set keeps one empty slot for good, so its futures are boxed.
    streams: FuturesUnordered<BoxFuture<'a, Option<QueuedAnswer>>>,
    queued_answers: Vec<QueuedAnswer>,
    /// Counts up for each stream that the client reset before it was served, and down for each
    /// other stream.
    early_resets: u32,
    phase: ConnectionPhase,
    /// Since when the connection has had no stream in this phase; `None` while it has one.
    idle_since: Option<Instant>,
}

struct SentPing {
    pings: PingPong,
    sent_at: Instant,
}

#[derive(Clone, Copy, PartialEq)]
enum ConnectionPhase {
    AwaitingFirstRequest,
    Serving,
    /// The first GOAWAY has been sent. Streams that are open or on their way are still served.
    SentGoaway,
    /// The last GOAWAY has been sent. The end of the last answer may still be unwritten.
    Flushing,
}

enum End {
    /// h2 has written everything, and has no streams left.
    Finished,
    /// The client was too slow, or the connection broke.
    Abandoned,
}

pub async fn serve(
    server: &Server,
    mut stream: Stream,
    peer: Peer,
    claim: &Arc<ConnectionClaim>,
    accepted: Instant,
    mut timer: DeadlineTimer<'_>,
) {
    let round = Round::default();
    let end = {
        let opening = Connection::open(server, &mut stream, peer, claim, &round, accepted);
        let opened = tokio::select! {
            biased;
            opened = Box::pin(opening) => opened,
            () = poll_fn(|cx| timer.poll_due(cx, server.head_due(accepted))) => None,
        };
        let Some(mut connection) = opened else { return };
        claim.note_head_ended();
        let _leaving = subscribe(&server.leaving).await;
        poll_fn(|cx| connection.poll_serve(cx, &mut timer)).await
    };
    match end {
        End::Finished => claim.close_with(linger(&mut stream)).await,
        End::Abandoned => stream.socket().abandon(),
    }
}

fn settings(window: &StreamWindow) -> h2::server::Builder {
    let mut builder = h2::server::Builder::new();
    builder
        .max_concurrent_streams(MAX_STREAMS)
        .max_pending_accept_reset_streams(MAX_STREAMS as usize)
        .max_concurrent_reset_streams(MAX_STREAMS as usize)
        .initial_window_size(window.announced())
        .initial_connection_window_size(CONNECTION_WINDOW)
        .data_frame_budget(DATA_FRAME_BUDGET)
        // Above the relay's own limit, so that most large heads get the relay's own answer.
        .max_header_list_size(2 * MAX_HEAD as u32)
        .max_send_buffer_size(SEND_BUFFER);
    builder
}

impl<'a> Connection<'a> {
    /// Does the HTTP/2 handshake. The connection is boxed, because each future that it passes
    /// through would hold a copy.
    async fn open(
        server: &'a Server,
        stream: &'a mut Stream,
        peer: Peer,
        claim: &'a Arc<ConnectionClaim>,
        round: &'a Round,
        accepted: Instant,
    ) -> Option<Box<Self>> {
        round.begin(claim.socket());
        let gate = FrameGate::new(stream, round, claim);
        let window = StreamWindow::new(claim.socket());
        Some(Box::new(Self {
            server,
            peer,
            claim,
            h2_is_woken: WakeFlag::for_this_task().await,
            h2: settings(&window).handshake(gate).await.ok()?,
            round,
            window,
            ping: None,
            streams: FuturesUnordered::new(),
            queued_answers: Vec::new(),
            early_resets: 0,
            phase: ConnectionPhase::AwaitingFirstRequest,
            idle_since: Some(accepted),
        }))
    }

    fn poll_serve(&mut self, cx: &mut Context<'_>, timer: &mut DeadlineTimer<'_>) -> Poll<End> {
        loop {
            if let Poll::Ready(end) = self.poll_frames() {
                return Poll::Ready(end);
            }
            self.run_streams(cx);
            self.queued_answers.retain_mut(|answer| answer.poll_gone(cx).is_pending());
            self.drop_input_if_told(cx);

            ready!(self.poll_phase_is_over(cx, timer));
            match self.phase {
                ConnectionPhase::AwaitingFirstRequest | ConnectionPhase::Serving => {
                    self.h2.graceful_shutdown();
                    self.claim.note_closing();
                    self.phase = ConnectionPhase::SentGoaway;
                }
                ConnectionPhase::SentGoaway => {
                    self.h2.abrupt_shutdown(Reason::NO_ERROR);
                    self.phase = ConnectionPhase::Flushing;
                }
                ConnectionPhase::Flushing => return Poll::Ready(End::Abandoned),
            }
            self.idle_since = None;
            // h2 writes the GOAWAY only when it is polled.
            self.h2_is_woken.set();
        }
    }

    /// Writes what is queued, reads one round of frames, and starts the streams that they open.
    fn poll_frames(&mut self) -> Poll<End> {
        if !self.h2_is_woken.take() {
            return Poll::Pending;
        }
        self.measure_round_trip();
        self.window.update(self.claim.socket(), |size| self.h2.set_initial_window_size(size));

        self.round.begin(self.claim.socket());
        loop {
            match ready!(self.h2.poll_accept(&mut self.h2_is_woken.context())) {
                Some(Ok((request, respond))) => self.start_stream(request, respond),
                Some(Err(_)) => return Poll::Ready(End::Abandoned),
                None => return Poll::Ready(End::Finished),
            }
        }
    }

    /// Pings a client that has sent much, and tells the window how long the answer took.
    fn measure_round_trip(&mut self) {
        // h2 hands out its `PingPong` only once, so there is no second ping.
        if self.round.received() >= PING_AFTER_BYTES
            && let Some(mut pings) = self.h2.ping_pong()
            && pings.send_ping(Ping::opaque()).is_ok()
        {
            self.ping = Some(SentPing { pings, sent_at: Instant::now() });
        }
        if let Some(ping) = &mut self.ping
            && ping.pings.poll_pong(&mut self.h2_is_woken.context()).is_ready()
        {
            self.window.set_round_trip(ping.sent_at.elapsed());
            self.ping = None;
        }
    }

    /// Starts the work on a new stream, unless it is already reset or is one too many.
    fn start_stream(
        &mut self,
        request: http::Request<RecvStream>,
        mut respond: SendResponse<Bytes>,
    ) {
        self.idle_since = None;
        if self.phase == ConnectionPhase::AwaitingFirstRequest {
            self.phase = ConnectionPhase::Serving;
        }
        if respond.poll_reset(&mut self.h2_is_woken.context()).is_ready() {
            self.note_early_reset();
            return;
        }
        self.early_resets = self.early_resets.saturating_sub(1);
        if self.streams.len() >= MAX_RUNNING_STREAMS {
            respond.send_reset(Reason::REFUSED_STREAM);
            return;
        }
        let claim = self.server.start_request(self.claim);
        let serving = http2_stream::serve(self.server, self.peer, claim, request, respond);
        self.streams.push(Box::pin(serving));
    }

    /// Ends a connection that keeps opening streams only to reset them. A trusted proxy's is
    /// spared, since it carries other clients too.
    fn note_early_reset(&mut self) {
        self.early_resets = self.early_resets.saturating_add(1);
        if self.early_resets > MAX_STREAMS && !self.claim.is_shared() {
            self.h2.abrupt_shutdown(Reason::ENHANCE_YOUR_CALM);
        }
    }

    /// Lets every stream that can move do so, and drops those that finish.
    fn run_streams(&mut self, cx: &mut Context<'_>) {
        loop {
            // A client that keeps the socket full uses up the task's budget, which would stop
            // the streams' timers.
            let next_finished = pin!(unconstrained(self.streams.next()));
            match next_finished.poll(cx) {
                Poll::Ready(Some(queued)) => self.queued_answers.extend(queued),
                Poll::Ready(None) | Poll::Pending => return,
            }
        }
    }

    /// Input is stuck behind a head that does not end, or behind a reply that the client does not
    /// take, since h2 reads nothing until it has written that.
    fn drop_input_if_told(&mut self, cx: &mut Context<'_>) {
        if self.claim.poll_drop_input(cx).is_pending() {
            return;
        }
        let socket = self.claim.socket();
        let is_reading = socket.awaits_input() || self.round.is_over();
        if self.round.holds_head() || (socket.is_blocked() && !is_reading) {
            socket.stop_reading();
            self.h2_is_woken.set();
            cx.waker().wake_by_ref();
        }
    }

    /// Resolves when the connection has been idle for as long as its phase allows, or when a stop
    /// or a hand-over finds it still taking streams. An eviction makes `timer` due at once.
    fn poll_phase_is_over(
        &mut self,
        cx: &mut Context<'_>,
        timer: &mut DeadlineTimer<'_>,
    ) -> Poll<()> {
        let takes_streams =
            matches!(self.phase, ConnectionPhase::AwaitingFirstRequest | ConnectionPhase::Serving);
        let must_end = self.server.is_draining() || self.claim.socket().has_stopped_reading();
        if takes_streams && must_end {
            return Poll::Ready(());
        }
        // Until the drain, a new connection still gets to make the request that it was made for.
        let is_leaving = !self.server.is_ready() || self.server.is_handed_over();
        if self.phase == ConnectionPhase::Serving && is_leaving {
            return Poll::Ready(());
        }
        if !self.streams.is_empty() {
            return Poll::Pending;
        }
        // As HTTP/1 says `Connection: close`. A connection that keeps asking would never be idle.
        if self.phase == ConnectionPhase::Serving
            && self.idle_since.is_none()
            && self.server.capacity.is_short_of_memory()
            && !self.claim.is_shared()
        {
            return Poll::Ready(());
        }
        let since = *self.idle_since.get_or_insert_with(Instant::now);
        let active = self.server.active.load();
        let due = match self.phase {
            ConnectionPhase::AwaitingFirstRequest => self.server.head_due(since),
            ConnectionPhase::Serving => since + active.settings.keep_alive,
            ConnectionPhase::SentGoaway if !self.h2.has_streams() => since + GOAWAY_GRACE,
            ConnectionPhase::SentGoaway | ConnectionPhase::Flushing => {
                since + active.relay.body_idle
            }
        };
        timer.poll_due(cx, due)
    }
}
