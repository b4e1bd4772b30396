//! A connection's entry in the ledger. Its claims write to it, and the monitor reads it.
//!
//! A client's connection starts as `Opening`. It counts as `Needed` while it has a request, and is
//! `Idle` after the last one. Unless it is needed, the monitor may evict it: that sets a flag and
//! wakes the connection's own task, which does the closing. Evicting and starting a request take
//! the same lock, and a new request clears the flag, so a connection with a request is never
//! evicted. A request is given up through its [`Progress`], which knows whether it may be.

use std::sync::Arc;

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use slab::Slab;
use tokio::time::Instant;

use super::pressure::PER_REQUEST;
use crate::{
    capacity::{Holder, ShareCharge, SharePermit},
    wire::{
        SMALL_ANSWER,
        descriptor::Descriptor,
        progress::{Progress, UploadState},
    },
};

/// A connection with this many requests is not squeezed. The room that they were given is already
/// more than its socket can fill.
const MANY_REQUESTS: usize = 8;

pub struct Connection {
    pub socket: Arc<Descriptor>,
    pub state: Mutex<State>,
    /// The connection's task. It is woken on eviction.
    pub task: AtomicWaker,
}

pub struct State {
    pub owner: Owner,
    /// What the connection is doing. This counts only while it has no request.
    pub activity: Activity,
    pub requests: Slab<Request>,
    /// The room of finished requests whose answers the kernel still holds.
    pub unsent: Vec<SharePermit>,
    /// Whether it ever carried an admitted request, so that its buffers may hold an answer.
    pub has_relayed: bool,
    /// Counts it against its client's share, if it began to close while memory was short.
    pub closing_charge: Option<ShareCharge>,
    /// Whether the monitor has told it to close.
    pub is_evicted: bool,
}

/// Whose a connection is.
#[derive(Clone, Copy)]
pub enum Owner {
    /// It may carry the requests of many clients at once: it comes from a trusted proxy or from a
    /// peer that is not identified yet, or it speaks HTTP/2 to a gateway.
    Shared,
    /// It leads to a gateway, and serves one client at a time.
    Gateway,
    Client(Holder),
}

#[derive(Clone, Copy)]
pub enum Activity {
    /// The client owes the rest of a handshake or a head, which began at this time.
    Opening(Instant),
    /// Like `Opening`, but so much of the head is already here that it is no ordinary one.
    LargeHead(Instant),
    /// Its last request ended at this time.
    Idle(Instant),
    /// It is not to be evicted: it has a request, leads to a gateway, or is closing and may still
    /// have the end of an answer to write.
    Needed,
}

/// A request's entry on its connection.
#[derive(Clone)]
pub struct Request {
    /// Whose share it was admitted from. While this is `None`, it counts as its connection's.
    pub client: Option<Holder>,
    pub progress: Progress,
}

impl Connection {
    pub fn new(socket: Arc<Descriptor>, activity: Activity) -> Self {
        let state = State {
            owner: Owner::Shared,
            activity,
            requests: Slab::new(),
            unsent: Vec::new(),
            has_relayed: false,
            closing_charge: None,
            is_evicted: false,
        };
        Self { socket, state: Mutex::new(state), task: AtomicWaker::new() }
    }

    /// The one client that it belongs to, if there is one.
    pub fn client(&self) -> Option<Holder> {
        match self.state.lock().owner {
            Owner::Client(client) => Some(client),
            Owner::Shared | Owner::Gateway => None,
        }
    }

    pub fn activity(&self) -> Activity {
        self.state.lock().current_activity()
    }

    pub fn requests(&self) -> Vec<Request> {
        let state = self.state.lock();
        state.requests.iter().map(|(_, request)| request.clone()).collect()
    }

    /// Whether it can do with the smallest receive buffer: it serves one client, with few requests
    /// and no large transfer. With large packets, as on loopback, that buffer would all but stop a
    /// transfer.
    pub fn needs_little_input(&self) -> bool {
        let state = self.state.lock();
        if state.requests.len() >= MANY_REQUESTS {
            return false;
        }
        match state.owner {
            Owner::Shared => false,
            Owner::Gateway => self.socket.read_while_squeezed() <= 2 * SMALL_ANSWER,
            Owner::Client(_) => {
                !state.requests.iter().any(|(_, request)| request.is_uploading_much())
            }
        }
    }

    /// Gives back the room of the answers that the client has taken by now.
    pub fn release_sent(&self) {
        self.state.lock().release_sent(&self.socket);
    }

    /// Tells the connection to close, unless it is needed by now. True if this call did so.
    pub fn evict(&self) -> bool {
        let mut state = self.state.lock();
        if state.is_evicted || matches!(state.current_activity(), Activity::Needed) {
            return false;
        }
        state.is_evicted = true;
        drop(state);
        self.task.wake();
        true
    }
}

impl State {
    /// Keeps only as many permits as the socket's backlog needs. It cannot wait for the backlog to
    /// go, since a busy socket always has one.
    pub fn release_sent(&mut self, socket: &Descriptor) {
        if self.unsent.is_empty() {
            return;
        }
        let buffers = socket.buffers();
        let needed = if buffers.has_backlog() { buffers.unsent.div_ceil(PER_REQUEST) } else { 0 };
        self.unsent.truncate(needed);
    }

    fn current_activity(&self) -> Activity {
        if self.requests.is_empty() { self.activity } else { Activity::Needed }
    }
}

impl Request {
    pub fn is_admitted(&self) -> bool {
        self.client.is_some()
    }

    fn is_uploading_much(&self) -> bool {
        let snapshot = self.progress.snapshot();
        snapshot.uploaded > SMALL_ANSWER && snapshot.upload != UploadState::Complete
    }
}
