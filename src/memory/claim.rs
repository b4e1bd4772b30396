//! What a connection and its requests tell the monitor, and how they hear from it.
//!
//! A connection with no request may be evicted, which its own task then carries out. One with a
//! request never is. A request is given up through its [`Progress`], which knows whether it may be.

use std::{
    future::poll_fn,
    sync::{Arc, OnceLock},
    task::{Context, Poll},
};

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use slab::Slab;
use tokio::time::Instant;

use super::{LEDGER, pressure::PER_REQUEST};
use crate::{
    failure::Failure,
    limit::{Holder, SharePermit},
    wire::{
        SMALL_ANSWER,
        descriptor::Descriptor,
        progress::{Progress, UploadState},
        socket::Socket,
    },
};

/// What the buffers of both legs hold of a large upload, at their small size.
const LARGE_UPLOAD: u64 = 384 * 1024;
/// So many requests have been given more room between them than their socket can fill.
const MANY_REQUESTS: usize = 8;

/// Keeps a connection in the ledger, and its socket open.
pub struct ConnectionClaim {
    connection: Arc<Connection>,
    slot: usize,
}

/// Keeps a request in the ledger. It lasts until the answer has been handed to the kernel.
pub struct RequestClaim {
    connection: Arc<Connection>,
    slot: usize,
    progress: Progress,
    /// Present once the request is admitted.
    permit: OnceLock<SharePermit>,
}

pub(super) struct Connection {
    pub socket: Arc<Descriptor>,
    state: Mutex<State>,
    /// The connection's task. It is woken on eviction.
    task: AtomicWaker,
}

struct State {
    /// `None` for a gateway or a trusted proxy, which speak for many.
    client: Option<Holder>,
    /// Whether it may carry the requests of many clients at once.
    is_shared: bool,
    /// What the connection does when it has no request.
    activity: Activity,
    requests: Slab<Request>,
    /// The room of finished requests whose answers the kernel still holds.
    unsent: Vec<SharePermit>,
    /// Whether a request of its was ever admitted, so that its buffers may hold an answer.
    has_relayed: bool,
    is_evicted: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Activity {
    /// The client owes the rest of a handshake or a head, which began at this time.
    Opening(Instant),
    /// The same, with so much of a head already here that it is no ordinary one.
    LargeHead(Instant),
    /// Its last request ended at this time.
    Idle(Instant),
    /// It is not to be evicted.
    Needed,
}

#[derive(Clone)]
pub(super) struct Request {
    /// `None` until it is admitted. Until then it counts as its connection's.
    pub client: Option<Holder>,
    pub progress: Progress,
}

impl ConnectionClaim {
    pub fn for_client(socket: &Socket) -> Self {
        Self::new(socket, Activity::Opening(Instant::now()))
    }

    /// For an HTTP/2 connection. Its pool closes it, so the monitor only measures and slows it.
    pub fn for_shared_gateway(socket: &Socket) -> Self {
        Self::new(socket, Activity::Needed)
    }

    /// The same for a connection that serves one client at a time.
    pub fn for_gateway(socket: &Socket) -> Self {
        let claim = Self::for_shared_gateway(socket);
        claim.serve_one_client();
        claim
    }

    fn new(socket: &Socket, activity: Activity) -> Self {
        let socket = socket.descriptor().clone();
        if LEDGER.is_short() {
            socket.slow_down(Default::default());
        }
        let state = Mutex::new(State {
            client: None,
            is_shared: true,
            activity,
            requests: Slab::new(),
            unsent: Vec::new(),
            has_relayed: false,
            is_evicted: false,
        });
        let connection = Arc::new(Connection { socket, state, task: AtomicWaker::new() });
        let slot = LEDGER.connections.lock().insert(connection.clone());
        Self { connection, slot }
    }

    pub fn socket(&self) -> &Descriptor {
        &self.connection.socket
    }

    pub fn assign(&self, client: Holder) {
        self.connection.state.lock().client = Some(client);
        self.serve_one_client();
    }

    fn serve_one_client(&self) {
        self.connection.state.lock().is_shared = false;
        if LEDGER.is_short() {
            self.socket().squeeze();
        }
    }

    /// Whether it is assigned to no one client, as a trusted proxy's is not.
    pub fn is_shared(&self) -> bool {
        self.connection.state.lock().is_shared
    }

    pub fn admitted_requests(&self) -> usize {
        let state = self.connection.state.lock();
        state.requests.iter().filter(|(_, request)| request.client.is_some()).count()
    }

    /// An idle connection has received the start of a head.
    pub fn note_head_begun(&self) {
        let mut state = self.connection.state.lock();
        state.activity = Activity::Opening(Instant::now());
        state.is_evicted = false;
    }

    /// The head that is under way has turned out larger than any that a wallet sends.
    pub fn note_large_head(&self) {
        let mut state = self.connection.state.lock();
        match state.activity {
            Activity::Opening(since) => state.activity = Activity::LargeHead(since),
            Activity::Idle(_) => state.activity = Activity::LargeHead(Instant::now()),
            Activity::LargeHead(_) | Activity::Needed => {}
        }
    }

    /// What is left to write may be the end of an answer, so that gets its time.
    pub fn note_closing(&self) {
        let mut state = self.connection.state.lock();
        if state.has_relayed {
            state.activity = Activity::Needed;
            state.is_evicted = false;
        }
    }

    /// A request that arrives just before an eviction is carried out calls that off.
    pub fn start_request(&self, progress: Progress) -> RequestClaim {
        let mut state = self.connection.state.lock();
        state.is_evicted = false;
        let slot = state.requests.insert(Request { client: None, progress: progress.clone() });
        let connection = self.connection.clone();
        RequestClaim { connection, slot, progress, permit: OnceLock::new() }
    }

    /// Resolves when the connection is to be closed for memory. Only its own task may ask.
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
}

impl Drop for ConnectionClaim {
    fn drop(&mut self) {
        LEDGER.connections.lock().try_remove(self.slot);
    }
}

impl RequestClaim {
    pub fn progress(&self) -> &Progress {
        &self.progress
    }

    /// Takes room for the request and its answer out of `client`'s share, or refuses it.
    pub fn admit(&self, client: Holder, body_length: Option<u64>) -> Result<(), Failure> {
        // A body passes through the buffers of both legs.
        let buffered = body_length.unwrap_or(0).saturating_mul(2).min(LARGE_UPLOAD);
        let size = 1 + buffered as usize / PER_REQUEST;
        let permit = LEDGER.try_admit(client, size).ok_or(Failure::MemoryShort)?;
        let _ = self.permit.set(permit);
        let mut state = self.connection.state.lock();
        state.has_relayed = true;
        if let Some(request) = state.requests.get_mut(self.slot) {
            request.client = Some(client);
        }
        Ok(())
    }
}

impl Drop for RequestClaim {
    fn drop(&mut self) {
        let mut state = self.connection.state.lock();
        state.requests.try_remove(self.slot);
        // Or a client could fill memory with answers that it does not read, one after another.
        if LEDGER.is_short() {
            state.unsent.extend(self.permit.take());
            state.release_sent(&self.connection.socket);
        }
        if state.requests.is_empty() && !matches!(state.activity, Activity::Needed) {
            state.activity = Activity::Idle(Instant::now());
        }
    }
}

impl Connection {
    pub fn client(&self) -> Option<Holder> {
        self.state.lock().client
    }

    /// Whether it serves one client, with few requests and no large transfer. With large packets,
    /// as on loopback, the smallest buffer would all but stop a transfer.
    pub fn needs_little_input(&self) -> bool {
        let state = self.state.lock();
        if state.is_shared || state.requests.len() >= MANY_REQUESTS {
            return false;
        }
        if state.client.is_none() {
            return self.socket.read_while_squeezed() <= 2 * SMALL_ANSWER;
        }
        !state.requests.iter().any(|(_, request)| {
            let snapshot = request.progress.snapshot();
            snapshot.uploaded > SMALL_ANSWER && snapshot.upload != UploadState::Complete
        })
    }

    pub fn activity(&self) -> Activity {
        self.state.lock().activity()
    }

    pub fn requests(&self) -> Vec<Request> {
        self.state.lock().requests.iter().map(|(_, request)| request.clone()).collect()
    }

    /// Gives back the room of the answers that the client has taken by now.
    pub fn release_sent(&self) {
        self.state.lock().release_sent(&self.socket);
    }

    /// Tells the connection to close, unless it is needed by now. True if this call did so.
    pub fn evict(&self) -> bool {
        let mut state = self.state.lock();
        if state.is_evicted || matches!(state.activity(), Activity::Needed) {
            return false;
        }
        state.is_evicted = true;
        drop(state);
        self.task.wake();
        true
    }
}

impl State {
    /// Keeps only as many permits as the socket's backlog needs. A busy one always has some.
    fn release_sent(&mut self, socket: &Descriptor) {
        if self.unsent.is_empty() {
            return;
        }
        let buffers = socket.buffers();
        let needed = if buffers.has_backlog() { buffers.unsent.div_ceil(PER_REQUEST) } else { 0 };
        self.unsent.truncate(needed);
    }

    fn activity(&self) -> Activity {
        if self.requests.is_empty() { self.activity } else { Activity::Needed }
    }
}
