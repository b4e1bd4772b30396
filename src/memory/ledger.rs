//! The list of all connections, and the monitor's latest word on how much is free.

use std::sync::{
    Arc, LazyLock,
    atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
};

use parking_lot::Mutex;
use slab::Slab;

use super::{
    claim::Connection,
    pressure::{Pressure, Step},
};
use crate::limit::{Holder, SharePermit, Shares};

pub static LEDGER: LazyLock<Ledger> = LazyLock::new(Ledger::default);

#[derive(Default)]
pub struct Ledger {
    pub(super) connections: Mutex<Slab<Arc<Connection>>>,
    pub(super) max_memory: AtomicUsize,
    /// The requests that were admitted, in fair shares.
    pub(super) requests: Shares,
    max_requests: AtomicUsize,
    further_requests: AtomicUsize,
    is_short: AtomicBool,
    is_full: AtomicBool,
}

impl Ledger {
    pub fn set_max_memory(&self, max_memory: usize) {
        self.max_memory.store(max_memory, Relaxed);
    }

    /// Whether idle connections are being closed, and all buffers kept small.
    pub fn is_short(&self) -> bool {
        self.is_short.load(Relaxed)
    }

    /// Whether even what moves is being cut.
    pub fn is_full(&self) -> bool {
        self.is_full.load(Relaxed)
    }

    /// Makes every request that still waits for its answer fail with a status.
    pub fn give_up_for_shutdown(&self) {
        for connection in self.all_connections() {
            for request in connection.requests() {
                request.progress.give_up_for_shutdown();
            }
        }
    }

    pub(super) fn all_connections(&self) -> Vec<Arc<Connection>> {
        self.connections.lock().iter().map(|(_, connection)| connection.clone()).collect()
    }

    pub(super) fn publish(&self, pressure: &Pressure) {
        self.max_requests.store(pressure.max_requests(), Relaxed);
        self.further_requests.store(pressure.further_requests(), Relaxed);
        self.is_short.store(pressure.calls_for(Step::CloseIdle), Relaxed);
        self.is_full.store(pressure.calls_for(Step::CutUnfinished), Relaxed);
    }

    /// Room for a request that counts as `size` small ones, if that is within `holder`'s share.
    pub(super) fn try_admit(&self, holder: Holder, size: usize) -> Option<SharePermit> {
        let capacity = self.max_requests.load(Relaxed);
        self.requests.try_acquire_many(size, capacity, self.further_requests.load(Relaxed), holder)
    }
}
