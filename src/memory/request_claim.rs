//! A request's place in the ledger, and its room in memory.
//!
//! A request is listed as soon as its head is here, which keeps its connection from being evicted.
//! It takes room only when it is admitted. That comes before delivery, so a request that does not
//! fit is refused without the gateway having seen it.

use std::sync::{Arc, OnceLock};

use tokio::time::Instant;

use super::{
    LEDGER,
    connection::{Activity, Connection, Request},
    pressure::PER_REQUEST,
};
use crate::{
    capacity::{Holder, SharePermit},
    failure::Failure,
    wire::progress::Progress,
};

/// What the buffers of both legs hold of a large upload, once they have been shrunk.
const LARGE_UPLOAD: u64 = 384 * 1024;

/// Keeps a request in the ledger. It lasts until the answer has been handed to the kernel.
pub struct RequestClaim {
    connection: Arc<Connection>,
    /// Its key among the connection's requests.
    slot: usize,
    progress: Progress,
    /// The request's room in memory; empty until it is admitted.
    permit: OnceLock<SharePermit>,
}

impl RequestClaim {
    pub(super) fn start(connection: &Arc<Connection>, progress: Progress) -> Self {
        let mut state = connection.state.lock();
        state.is_evicted = false;
        let slot = state.requests.insert(Request { client: None, progress: progress.clone() });
        Self { connection: connection.clone(), slot, progress, permit: OnceLock::new() }
    }

    pub fn progress(&self) -> &Progress {
        &self.progress
    }

    /// Takes room for the request and its answer out of `client`'s share, or refuses it.
    pub fn admit(&self, client: Holder, body_length: Option<u64>) -> Result<(), Failure> {
        let size = size_in_small_requests(body_length);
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
        // The room stays taken while the kernel holds the answer. Otherwise a client could fill
        // memory with answers that it does not read, one after another.
        if LEDGER.is_short() {
            if let Some(permit) = self.permit.take() {
                state.unsent.push(permit);
            }
            state.release_sent(&self.connection.socket);
        }
        if state.requests.is_empty() && !matches!(state.activity, Activity::Needed) {
            state.activity = Activity::Idle(Instant::now());
        }
    }
}

/// How many small requests one with such a body counts as.
fn size_in_small_requests(body_length: Option<u64>) -> usize {
    // A body passes through the buffers of both legs.
    let buffered = body_length.unwrap_or(0).saturating_mul(2).min(LARGE_UPLOAD);
    1 + buffered as usize / PER_REQUEST
}
