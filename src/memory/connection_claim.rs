//! How a connection's task tells the monitor what it is doing, and hears that it must close.
//! `connection.rs` describes the states that it moves through.

use std::{
    future::poll_fn,
    sync::Arc,
    task::{Context, Poll},
};

use tokio::time::Instant;

use super::{
    LEDGER, RequestClaim,
    connection::{Activity, Connection, Owner},
};
use crate::{
    capacity::Holder,
    wire::{
        descriptor::{Buffers, Descriptor},
        progress::Progress,
        socket::Socket,
    },
};

/// Keeps a connection in the ledger, and its socket open.
pub struct ConnectionClaim {
    connection: Arc<Connection>,
    /// Its key among the ledger's connections.
    slot: usize,
}

impl ConnectionClaim {
    /// For a connection that has just been accepted.
    pub fn for_client(socket: &Socket) -> Self {
        Self::new(socket, Activity::Opening(Instant::now()))
    }

    /// For an HTTP/2 connection to a gateway. Its pool closes it, so the monitor only measures and
    /// slows it.
    pub fn for_shared_gateway(socket: &Socket) -> Self {
        Self::new(socket, Activity::Needed)
    }

    /// For a connection to a gateway that serves one client at a time. It is never evicted either.
    pub fn for_gateway(socket: &Socket) -> Self {
        let claim = Self::new(socket, Activity::Needed);
        claim.stop_sharing(Owner::Gateway);
        claim
    }

    fn new(socket: &Socket, activity: Activity) -> Self {
        let socket = socket.descriptor().clone();
        if LEDGER.is_short() {
            // A new socket has no large buffers to cut down, so they need not be measured.
            socket.slow_down(Buffers::default());
        }
        let connection = Arc::new(Connection::new(socket, activity));
        let slot = LEDGER.connections.lock().insert(connection.clone());
        Self { connection, slot }
    }

    pub fn socket(&self) -> &Descriptor {
        &self.connection.socket
    }

    /// Counts the connection as `client`'s from now on.
    pub fn assign(&self, client: Holder) {
        self.stop_sharing(Owner::Client(client));
    }

    /// Whether it may carry the requests of many clients at once, as a trusted proxy's does.
    pub fn is_shared(&self) -> bool {
        matches!(self.connection.state.lock().owner, Owner::Shared)
    }

    pub fn admitted_requests(&self) -> usize {
        let state = self.connection.state.lock();
        state.requests.iter().filter(|(_, request)| request.is_admitted()).count()
    }

    /// Notes that an idle connection has received the start of a head. That calls off an eviction.
    pub fn note_head_begun(&self) {
        let mut state = self.connection.state.lock();
        state.activity = Activity::Opening(Instant::now());
        state.is_evicted = false;
    }

    /// Notes that the head which is under way is larger than any that a wallet sends.
    pub fn note_large_head(&self) {
        let mut state = self.connection.state.lock();
        match state.activity {
            Activity::Opening(since) => state.activity = Activity::LargeHead(since),
            Activity::Idle(_) => state.activity = Activity::LargeHead(Instant::now()),
            Activity::LargeHead(_) | Activity::Needed => {}
        }
    }

    /// Notes that the connection is closing. If it has relayed anything, what is left to write may
    /// be the end of an answer, so it can no longer be evicted. It then counts against its client's
    /// share, or that client could pass for a newcomer again and again, and fill memory this way.
    pub fn note_closing(&self) {
        let mut state = self.connection.state.lock();
        if !state.has_relayed {
            return;
        }
        state.activity = Activity::Needed;
        state.is_evicted = false;
        if let Owner::Client(client) = state.owner
            && LEDGER.is_short()
        {
            state.closing_charge = Some(LEDGER.requests.charge(client));
        }
    }

    /// Lists a request on this connection. That calls off an eviction which the connection's task
    /// has not carried out yet.
    pub fn start_request(&self, progress: Progress) -> RequestClaim {
        RequestClaim::start(&self.connection, progress)
    }

    /// Resolves when the connection is to be closed for memory. Only one waker is kept, so only
    /// the connection's own task may ask.
    pub fn poll_evicted(&self, cx: &mut Context<'_>) -> Poll<()> {
        self.connection.task.register(cx.waker());
        if self.connection.state.lock().is_evicted { Poll::Ready(()) } else { Poll::Pending }
    }

    /// Runs the last `steps` of a connection, unless it is evicted first.
    pub async fn close_with(&self, steps: impl Future<Output = ()>) {
        self.note_closing();
        tokio::select! {
            biased;
            () = steps => {}
            () = poll_fn(|cx| self.poll_evicted(cx)) => {}
        }
    }

    /// A connection that serves only one client can be squeezed without holding up others.
    fn stop_sharing(&self, owner: Owner) {
        self.connection.state.lock().owner = owner;
        if LEDGER.is_short() {
            self.socket().squeeze();
        }
    }
}

impl Drop for ConnectionClaim {
    fn drop(&mut self) {
        LEDGER.connections.lock().try_remove(self.slot);
    }
}
