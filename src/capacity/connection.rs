//! A client's connection: its place among `max_connections`, and its entry in the capacity's list.
//!
//! The connection's task writes to the entry through a [`ConnectionClaim`], and hears there what it
//! must give up. Evicting a connection and admitting a request on it take the same lock, so the two
//! cannot cross. Whoever evicts only leaves word and wakes the task, which does the closing.

use std::{
    future::poll_fn,
    sync::{Arc, atomic::Ordering::Relaxed},
    task::{Context, Poll},
};

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use slab::Slab;
use tokio::time::Instant;

use super::{
    Capacity, Holder, Need, RequestClaim, SharePermit,
    pace::Pace,
    request::{Request, Reservation, Traffic},
};
use crate::{
    body::progress::Progress,
    net::{
        kernel_socket::{Buffers, KernelSocket},
        socket::Socket,
    },
};

/// Keeps a connection in the list, and its socket open.
pub struct ConnectionClaim {
    pub(super) capacity: Arc<Capacity>,
    pub(super) connection: Arc<Connection>,
    /// Its key in the list.
    slot: usize,
}

/// The limit that a new connection is over.
#[derive(Clone, Copy)]
pub enum ConnectionRefusal {
    Connections,
    PerClient,
    Memory,
}

pub(super) struct Connection {
    pub socket: Arc<KernelSocket>,
    pub state: Mutex<State>,
    /// The connection's task.
    pub task: AtomicWaker,
}

pub(super) struct State {
    /// Whose it is; `None` if it is a trusted proxy's, or its PROXY header has yet to come.
    pub client: Option<Holder>,
    /// Its place among `max_connections`; `None` once it is evicted.
    pub permit: Option<SharePermit>,
    /// What it does while it has no request.
    pub activity: Activity,
    pub requests: Slab<Request>,
    /// The reservation of its latest finished request, until the kernel has sent that answer. One
    /// is enough, since a socket takes no more than about one small answer that it cannot send.
    pub sending: Option<Reservation>,
    /// The bytes of an unfinished head that the process holds.
    pub head_length: usize,
    /// What the kernel held for it at the latest sample.
    pub buffers: Buffers,
    /// How fast the client takes what the kernel holds.
    pub pace: Pace,
    pub is_evicted: bool,
    /// Whether it has been told to drop the input that waits behind its requests.
    pub must_drop_input: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Activity {
    /// It has been ready for a request since this time, and has not made it yet.
    Opened(Instant),
    /// A handshake or a head has been under way since this time.
    Unfinished(Instant),
    /// Its latest request ended at this time.
    Resting(Instant),
    /// Its client was told at this time that it ends.
    Closing(Instant),
}

impl Capacity {
    /// Gives a connection that has just been accepted its place. Without a `client`, only
    /// `max_connections` applies.
    pub fn admit_connection(
        self: &Arc<Self>,
        socket: &Socket,
        client: Option<Holder>,
        max_per_client: usize,
    ) -> Result<ConnectionClaim, ConnectionRefusal> {
        let state = State {
            client,
            permit: Some(self.connection_permit(client, max_per_client)?),
            activity: Activity::Opened(Instant::now()),
            requests: Slab::new(),
            sending: None,
            head_length: 0,
            buffers: Buffers::default(),
            pace: Pace::default(),
            is_evicted: false,
            must_drop_input: false,
        };
        let connection = Arc::new(Connection {
            socket: socket.kernel().clone(),
            state: Mutex::new(state),
            task: AtomicWaker::new(),
        });
        if self.slows_new_connections.load(Relaxed) {
            connection.socket.slow_down();
        }
        let slot = self.entries.lock().insert((connection.socket.clone(), connection.clone()));
        Ok(ConnectionClaim { capacity: self.clone(), connection, slot })
    }

    fn connection_permit(
        &self,
        client: Option<Holder>,
        max_per_client: usize,
    ) -> Result<SharePermit, ConnectionRefusal> {
        if let Some(client) = client {
            // A flood would otherwise bring new connections as fast as they can be cut.
            if self.cut_networks.lock().contains(&client.network) {
                return Err(ConnectionRefusal::Memory);
            }
            let is_within_limit = || {
                let is_within = self.connections.held_by(client) < max_per_client;
                if is_within { Ok(()) } else { Err(Need::ConnectionOf(client)) }
            };
            self.acquire(is_within_limit).ok_or(ConnectionRefusal::PerClient)?;
        }
        let take = || {
            let permit = self.connections.try_acquire(self.descriptors.max_connections, client);
            permit.ok_or(Need::PartOf(&self.connections, client))
        };
        self.acquire(take).ok_or(ConnectionRefusal::Connections)
    }
}

impl ConnectionClaim {
    pub fn socket(&self) -> &KernelSocket {
        &self.connection.socket
    }

    /// Counts the connection as `client`'s, whom its PROXY header has named.
    pub fn assign(&self, client: Holder, max_per_client: usize) -> Result<(), ConnectionRefusal> {
        self.connection.state.lock().permit = None;
        let permit = self.capacity.connection_permit(Some(client), max_per_client)?;
        let mut state = self.connection.state.lock();
        state.client = Some(client);
        state.permit = Some(permit);
        Ok(())
    }

    /// Whether it may carry the requests of many clients at once, as a trusted proxy's does.
    pub fn is_shared(&self) -> bool {
        self.connection.state.lock().client.is_none()
    }

    /// Notes that a handshake or a head is under way, of which the process holds `length` bytes.
    pub fn note_head(&self, length: usize) {
        let mut state = self.connection.state.lock();
        state.head_length = length;
        if let Activity::Opened(_) | Activity::Resting(_) = state.activity {
            state.activity = Activity::Unfinished(Instant::now());
        }
    }

    /// Notes that the handshake or the head that was under way is complete.
    pub fn note_head_ended(&self) {
        let mut state = self.connection.state.lock();
        state.head_length = 0;
        if let Activity::Unfinished(_) = state.activity {
            state.activity = Activity::Opened(Instant::now());
        }
    }

    pub fn note_closing(&self) {
        self.connection.state.lock().activity = Activity::Closing(Instant::now());
    }

    /// Lists a request on this connection.
    pub fn start_request(self: &Arc<Self>, progress: Progress) -> RequestClaim {
        RequestClaim::start(self.clone(), progress)
    }

    /// Resolves when the connection is to be closed. Only one waker is kept, so only the
    /// connection's own task may ask.
    pub fn poll_evicted(&self, cx: &mut Context<'_>) -> Poll<()> {
        self.connection.task.register(cx.waker());
        if self.connection.state.lock().is_evicted { Poll::Ready(()) } else { Poll::Pending }
    }

    /// Resolves once each time that the connection is told to drop the input which waits behind
    /// its requests. Its task obeys only if that input is stuck, and not merely yet to be read.
    pub fn poll_drop_input(&self, cx: &mut Context<'_>) -> Poll<()> {
        self.connection.task.register(cx.waker());
        let is_told = std::mem::take(&mut self.connection.state.lock().must_drop_input);
        if is_told { Poll::Ready(()) } else { Poll::Pending }
    }

    /// Runs the last `steps` of a connection, unless it is evicted first. It is not idle meanwhile.
    pub async fn close_with(&self, steps: impl Future<Output = ()>) {
        self.note_closing();
        tokio::select! {
            biased;
            () = steps => {}
            () = poll_fn(|cx| self.poll_evicted(cx)) => {}
        }
    }
}

impl Drop for ConnectionClaim {
    fn drop(&mut self) {
        self.capacity.entries.lock().try_remove(self.slot);
    }
}

impl Connection {
    /// Brings the entry up to date with the kernel's `buffers`, and with its requests' progress.
    /// Returns how many of those are large transfers.
    pub fn sample(&self, buffers: Buffers, now: Instant) -> usize {
        let mut state = self.state.lock();
        state.buffers = buffers;
        if buffers.has_backlog() {
            state.pace.note_waiting(self.socket.bytes_taken(buffers), now);
        } else {
            state.pace = Pace::default();
        }
        // `buffers` may be older than the answer, so the kernel is asked again, under the lock.
        if state.sending.is_some() && !self.socket.buffers().has_backlog() {
            state.sending = None;
            state.rest(now);
        }
        let mut transfers = 0;
        let mut needs_samples = state.sending.is_some();
        for (_, request) in &mut state.requests {
            match request.sample(self.socket.bytes_read(), now) {
                Traffic::None => {}
                Traffic::Small => needs_samples = true,
                Traffic::Large => transfers += 1,
            }
        }
        if needs_samples || transfers > 0 {
            self.socket.stir();
        }
        transfers
    }
}

impl Activity {
    pub fn since(self) -> Instant {
        let (Self::Opened(since)
        | Self::Unfinished(since)
        | Self::Resting(since)
        | Self::Closing(since)) = self;
        since
    }
}

impl State {
    /// Starts the time of resting anew, unless something is under way.
    pub fn rest(&mut self, now: Instant) {
        if let Activity::Resting(since) = &mut self.activity {
            *since = now;
        }
    }
}
