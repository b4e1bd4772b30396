//! Where the workers and the monitor meet: the list of all connections, and the monitor's latest
//! word on how much is free.
//!
//! That word has two levels. Memory is *short* from [`Step::CloseIdle`] on, and *full* from
//! [`Step::CutUnfinished`] on.

use std::{
    sync::{
        Arc, LazyLock,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use nohash_hasher::IntMap;
use parking_lot::Mutex;
use slab::Slab;
use tokio::{sync::watch, time::Instant};

use super::{
    connection::Connection,
    pressure::{Pressure, Step},
};
use crate::{
    capacity::{Holder, SharePermit, Shares},
    wire::SMALL_ANSWER,
};

/// How long it is held against a network that its unfinished heads were cut.
const CUTTING_FOR: Duration = Duration::from_secs(10);

pub static LEDGER: LazyLock<Ledger> = LazyLock::new(Ledger::default);

#[derive(Default)]
pub struct Ledger {
    pub(super) connections: Mutex<Slab<Arc<Connection>>>,
    /// `limits.max_memory` in bytes; zero in the commands that run no relay.
    pub(super) max_memory: AtomicUsize,
    /// The requests that were admitted, in fair shares.
    pub(super) requests: Shares,
    /// How many requests may be under way.
    max_requests: AtomicUsize,
    /// How many more requests the free memory had room for when it was last measured. Admitting
    /// one does not count it down.
    further_requests: AtomicUsize,
    is_short: AtomicBool,
    /// A copy of `is_short` that wakes the listeners when it changes. It cannot replace the atomic:
    /// every request asks, and reading a watch takes a lock that all workers would share.
    shortage: watch::Sender<bool>,
    is_full: AtomicBool,
    /// The networks whose unfinished heads have lately been cut, and when that last happened.
    cut_networks: Mutex<IntMap<u64, Instant>>,
    /// Where answers line up while memory is short.
    answer_queue: tokio::sync::Mutex<()>,
}

impl Ledger {
    pub fn set_max_memory(&self, max_memory: usize) {
        self.max_memory.store(max_memory, Relaxed);
    }

    /// The length for a listener's accept queue. Any crowd of wallets that fits in memory also
    /// fits in that.
    pub fn max_accept_queue(&self) -> usize {
        match self.max_memory.load(Relaxed) {
            0 => usize::MAX,
            max_memory => max_memory / SMALL_ANSWER as usize,
        }
    }

    /// Whether memory is so short that idle connections are closed, and all buffers kept small.
    pub fn is_short(&self) -> bool {
        self.is_short.load(Relaxed)
    }

    /// Tells of each change of `is_short`.
    pub fn watch_shortage(&self) -> watch::Receiver<bool> {
        self.shortage.subscribe()
    }

    /// Whether memory is so short that even heads and transfers which still move are cut.
    pub fn is_full(&self) -> bool {
        self.is_full.load(Relaxed)
    }

    /// Whether a new connection of `holder`'s would only take the place of one that was just cut.
    pub fn refuses_connection(&self, holder: Holder) -> bool {
        self.is_full() && self.is_cutting(holder)
    }

    /// While memory is short, lets answers begin one at a time, with other work in between. Many
    /// that arrive together then pass through one after another, and not all half-way at once.
    pub async fn wait_for_answers_turn(&self) {
        if self.is_short() {
            let _turn = self.answer_queue.lock().await;
            tokio::task::yield_now().await;
        }
    }

    /// Gives up every request whose answer's body has not begun. Each gets a status, or is cut if
    /// the head of its answer has already been sent.
    pub fn give_up_for_shutdown(&self) {
        for connection in self.all_connections() {
            for request in connection.requests() {
                request.progress.give_up_for_shutdown();
            }
        }
    }

    /// Notes that an unfinished head from `holder`'s network was cut.
    pub(super) fn note_cut(&self, holder: Holder, now: Instant) {
        self.cut_networks.lock().insert(holder.network, now);
    }

    /// Whether an unfinished head from `holder`'s network has lately been cut.
    pub(super) fn is_cutting(&self, holder: Holder) -> bool {
        self.cut_networks.lock().contains_key(&holder.network)
    }

    pub(super) fn forget_old_cuts(&self, now: Instant) {
        self.cut_networks.lock().retain(|_, cut_at| now - *cut_at < CUTTING_FOR);
    }

    pub(super) fn all_connections(&self) -> Vec<Arc<Connection>> {
        let connections = self.connections.lock();
        connections.iter().map(|(_, connection)| connection.clone()).collect()
    }

    pub(super) fn publish(&self, pressure: &Pressure, max_requests: usize, further: usize) {
        self.max_requests.store(max_requests, Relaxed);
        self.further_requests.store(further, Relaxed);
        let is_short = pressure.calls_for(Step::CloseIdle);
        let was_short = self.is_short.swap(is_short, Relaxed);
        if is_short != was_short {
            self.shortage.send_replace(is_short);
        }
        self.is_full.store(pressure.calls_for(Step::CutUnfinished), Relaxed);
    }

    /// Room for a request that counts as `size` small ones, if that is within `holder`'s share.
    pub(super) fn try_admit(&self, holder: Holder, size: usize) -> Option<SharePermit> {
        let capacity = self.max_requests.load(Relaxed);
        let max_free = self.further_requests.load(Relaxed);
        self.requests.try_acquire_many(size, capacity, max_free, holder)
    }
}
