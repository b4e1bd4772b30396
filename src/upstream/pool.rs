//! The connections to one origin.
//!
//! A request takes a free stream of an HTTP/2 connection, or else an idle HTTP/1.1 connection. If
//! there is neither, it waits for a dial. A dial has as many waiters as its connection is expected
//! to carry, and runs in a task of its own, so it serves the others if its first waiter leaves.
//!
//! Each waiter gets one `Reply`: when its dial ends, or earlier if another request finishes.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{sync::oneshot, time::Instant};

use super::{
    dial::{Dialler, Offer},
    http1, http2,
    idle::IdleTimeout,
};
use crate::{bounds::MAX_STREAMS, failure::UpstreamError};

/// Unless the settings have an `idle` limit, this many idle HTTP/1.1 connections are spared by
/// `SURPLUS_IDLE`, and kept for as long as they are fresh.
const KEPT_IDLE: usize = 8;
/// How long the connections that a burst leaves beyond `KEPT_IDLE` may be idle.
const SURPLUS_IDLE: Duration = Duration::from_secs(4);

pub struct Pool {
    pub dialler: Dialler,
    idle_timeout: IdleTimeout,
    state: Mutex<State>,
}

/// What one request is sent on.
pub enum Checkout {
    Http1(http1::Connection),
    Http2(http2::StreamPermit),
}

struct State {
    /// The HTTP/1.1 connections that have no request, in the order in which they became idle.
    idle: Vec<http1::Connection>,
    /// The HTTP/2 connections, busy or not, oldest first.
    shared: Vec<Arc<http2::Connection>>,
    dials: Vec<Dial>,
    /// How many dials there have been, which gives each its id.
    dials_started: u64,
    /// How many requests the latest connection could carry at once, and so how many a dial serves.
    /// `None` before the first.
    max_streams: Option<usize>,
    /// Whether HTTP/2 is ruled out: by the settings, or since the server asked for HTTP/1.1.
    only_http1: bool,
}

/// A connection in the making, and the requests that wait for it.
struct Dial {
    id: u64,
    waiters: Vec<oneshot::Sender<Reply>>,
}

/// What a request that waits for a dial is told.
enum Reply {
    Ready(Checkout),
    /// Nothing was set aside for this request. It looks in the pool again, and may dial again.
    LookAgain,
    Failed(UpstreamError),
}

/// What a successful dial yields.
enum Connected {
    Http1(http1::Connection),
    Http2(Arc<http2::Connection>),
}

impl Pool {
    pub fn new(dialler: Dialler) -> Arc<Self> {
        let state = State {
            idle: Vec::new(),
            shared: Vec::new(),
            dials: Vec::new(),
            dials_started: 0,
            max_streams: None,
            only_http1: dialler.transport.only_http1,
        };
        Arc::new(Self { dialler, idle_timeout: IdleTimeout::default(), state: Mutex::new(state) })
    }

    /// Finds what one request can be sent on, and dials if need be.
    pub async fn check_out(self: &Arc<Self>) -> Result<Checkout, UpstreamError> {
        loop {
            match self.take_or_dial().await? {
                Checkout::Http1(connection) => {
                    if let Some(connection) = connection.outwait_close().await {
                        return Ok(Checkout::Http1(connection));
                    }
                }
                Checkout::Http2(permit) => return Ok(Checkout::Http2(permit)),
            }
        }
    }

    /// Takes back an HTTP/1.1 connection whose exchange is complete.
    pub fn check_in(&self, connection: http1::Connection) {
        let reusable = connection.into_idle();
        let mut state = self.state.lock();
        if let Some(connection) = reusable {
            state.idle.push(connection);
        }
        state.wake_one_waiter();
    }

    /// How many requests one connection is known to carry at once.
    pub fn max_streams(&self) -> usize {
        self.state.lock().max_streams.unwrap_or(1)
    }

    /// Hears that a stream of an HTTP/2 connection has come free.
    pub fn note_stream_ended(&self) {
        self.state.lock().wake_one_waiter();
    }

    /// Sends all later requests over HTTP/1.1. Those under way on HTTP/2 go on.
    pub fn stop_using_http2(&self) {
        let mut state = self.state.lock();
        state.only_http1 = true;
        state.shared.clear();
    }

    /// Closes the connections that are stale or left over from a burst, and notes how long the
    /// others have lasted.
    pub fn sweep(&self, now: Instant) {
        let mut state = self.state.lock();
        state.idle.retain(|connection| connection.is_fresh(now));
        if self.dialler.transport.idle.is_none() {
            state.close_surplus_http1(now);
        }
        state.close_stale_and_surplus_http2(now);
        state.note_still_open(now);
    }

    /// Closes the connections that have been idle for `idle` or longer.
    pub fn close_idle(&self, idle: Duration, now: Instant) {
        let mut state = self.state.lock();
        state.idle.retain(|connection| connection.clock().idle_for(now) < idle);
        state.shared.retain(|connection| {
            connection.clock_if_idle().is_none_or(|clock| clock.idle_for(now) < idle)
        });
    }

    async fn take_or_dial(self: &Arc<Self>) -> Result<Checkout, UpstreamError> {
        loop {
            let reply = {
                let mut state = self.state.lock();
                if let Some(checkout) = state.take() {
                    return Ok(checkout);
                }
                self.join_dial(&mut state)
            };
            match reply.await {
                Ok(Reply::Ready(checkout)) => return Ok(checkout),
                Ok(Reply::LookAgain) => {}
                Ok(Reply::Failed(failure)) => return Err(failure),
                Err(_) => return Err(UpstreamError::Terminated),
            }
        }
    }

    /// Adds a waiter to a dial that has room for one, or else starts a dial for it.
    fn join_dial(self: &Arc<Self>, state: &mut State) -> oneshot::Receiver<Reply> {
        let now = Instant::now();
        state.shared.retain(|connection| connection.is_fresh(now));

        let (waiter, reply) = oneshot::channel();
        if let Some(dial) = state.dial_with_room() {
            dial.waiters.push(waiter);
            return reply;
        }
        state.dials_started += 1;
        let id = state.dials_started;
        state.dials.push(Dial { id, waiters: vec![waiter] });
        tokio::spawn(self.clone().dial(id));
        reply
    }

    /// Makes one connection, and replies to all who wait for it.
    async fn dial(self: Arc<Self>, id: u64) {
        let connected = self.connect().await;
        let mut state = self.state.lock();
        let Some(dial) = state.remove_dial(id) else { return };
        match connected {
            Ok(Connected::Http1(connection)) => state.hand_out_http1(connection, dial),
            // HTTP/2 was ruled out while this dial was under way.
            Ok(Connected::Http2(_)) if state.only_http1 => dial.tell_all_to_look_again(),
            Ok(Connected::Http2(connection)) => state.hand_out_http2(connection, dial),
            Err(failure) => state.hand_out_failure(failure, dial),
        }
    }

    async fn connect(&self) -> Result<Connected, UpstreamError> {
        let transport = &self.dialler.transport;
        let deadline = Instant::now() + transport.connect_timeout;
        let offer = self.state.lock().offer();
        let stream = self.dialler.connect(offer).await?;
        if stream.alpn() == Some(b"h2") {
            let starting =
                http2::Connection::start(stream, transport, &self.idle_timeout, deadline);
            Ok(Connected::Http2(starting.await?))
        } else {
            let starting = http1::Connection::start(stream, transport, &self.idle_timeout);
            Ok(Connected::Http1(starting.await?))
        }
    }
}

impl State {
    /// Takes a free stream, or else the HTTP/1.1 connection that became idle last. The oldest
    /// HTTP/2 connection is filled first, which makes for the largest crowds.
    fn take(&mut self) -> Option<Checkout> {
        let now = Instant::now();
        for connection in &self.shared {
            if connection.is_usable(now)
                && let Some(permit) = connection.try_permit()
            {
                return Some(Checkout::Http2(permit));
            }
        }
        let index = self.idle.iter().rposition(|connection| connection.is_usable(now))?;
        Some(Checkout::Http1(self.idle.remove(index)))
    }

    fn offer(&self) -> Offer {
        if self.only_http1 { Offer::OnlyHttp1 } else { Offer::Http2AndHttp1 }
    }

    /// A dial that can serve one more request. Waiters that have left make room.
    fn dial_with_room(&mut self) -> Option<&mut Dial> {
        let max_streams = self.max_streams.unwrap_or(MAX_STREAMS as usize);
        for dial in self.dials.iter_mut().rev() {
            if dial.waiters.len() >= max_streams {
                dial.waiters.retain(|waiter| !waiter.is_closed());
            }
            if dial.waiters.len() < max_streams {
                return Some(dial);
            }
        }
        None
    }

    fn remove_dial(&mut self, id: u64) -> Option<Dial> {
        let index = self.dials.iter().position(|dial| dial.id == id)?;
        Some(self.dials.swap_remove(index))
    }

    /// Gives a new HTTP/1.1 connection to the first waiter, and has the others look again. If no
    /// one waits any more, the connection becomes idle.
    fn hand_out_http1(&mut self, connection: http1::Connection, dial: Dial) {
        self.max_streams = Some(1);
        let mut waiters = dial.into_waiters();
        let Some(first) = waiters.next() else {
            if let Some(connection) = connection.into_idle() {
                self.idle.push(connection);
            }
            return;
        };
        let _ = first.send(Reply::Ready(Checkout::Http1(connection)));
        for waiter in waiters {
            let _ = waiter.send(Reply::LookAgain);
        }
    }

    /// Gives each waiter a stream of a new HTTP/2 connection, for as long as it has any free.
    fn hand_out_http2(&mut self, connection: Arc<http2::Connection>, dial: Dial) {
        self.max_streams = Some(connection.max_streams().max(1));
        for waiter in dial.into_waiters() {
            let reply = match connection.try_permit() {
                Some(permit) => Reply::Ready(Checkout::Http2(permit)),
                None => Reply::LookAgain,
            };
            let _ = waiter.send(reply);
        }
        self.shared.push(connection);
    }

    /// Fails the waiters of a dial, except those that can have what has come free meanwhile.
    fn hand_out_failure(&mut self, failure: UpstreamError, dial: Dial) {
        for waiter in dial.into_waiters() {
            let reply = match self.take() {
                Some(checkout) => Reply::Ready(checkout),
                None => Reply::Failed(failure),
            };
            let _ = waiter.send(reply);
        }
    }

    /// Has one waiter look again, since what has just come free may serve it sooner than its dial.
    fn wake_one_waiter(&mut self) {
        for dial in &mut self.dials {
            if let Some(waiter) = dial.waiters.pop() {
                let _ = waiter.send(Reply::LookAgain);
                return;
            }
        }
    }

    fn close_surplus_http1(&mut self, now: Instant) {
        // Those that have been idle longest come first.
        let surplus = &self.idle[..self.idle.len().saturating_sub(KEPT_IDLE)];
        let expired =
            surplus.partition_point(|connection| connection.clock().idle_for(now) >= SURPLUS_IDLE);
        self.idle.drain(..expired);
    }

    /// One fresh HTTP/2 connection is kept for the next request. The rest go once they have had no
    /// stream between two sweeps.
    fn close_stale_and_surplus_http2(&mut self, now: Instant) {
        let mut has_kept_one = false;
        self.shared.retain(|connection| {
            if !connection.is_fresh(now) {
                return false;
            }
            let is_unused = connection.take_is_unused();
            if is_unused && has_kept_one {
                return false;
            }
            has_kept_one = true;
            true
        });
    }

    /// Records how long the server has let each idle connection stay open.
    fn note_still_open(&self, now: Instant) {
        for connection in &self.idle {
            connection.clock().note_still_open(now);
        }
        for connection in &self.shared {
            if let Some(clock) = connection.clock_if_idle() {
                clock.note_still_open(now);
            }
        }
    }
}

impl Dial {
    /// The waiters that have not left.
    fn into_waiters(self) -> impl Iterator<Item = oneshot::Sender<Reply>> {
        self.waiters.into_iter().filter(|waiter| !waiter.is_closed())
    }

    fn tell_all_to_look_again(self) {
        for waiter in self.into_waiters() {
            let _ = waiter.send(Reply::LookAgain);
        }
    }
}
