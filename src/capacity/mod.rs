//! Who may hold how much memory, and how many places, connections and descriptors. All of them
//! follow three rules.
//!
//! 1. **Reserve, then deliver** (`request.rs`). A request is admitted only if room can be set aside
//!    for all that it can come to hold with an answer of 64 KiB. It keeps that until its answer has
//!    left the kernel. One that does not fit gets a 503 before the gateway has seen it.
//! 2. **Make room on demand** (`Capacity::acquire`). Each capacity is held in fair shares, and its
//!    last part is kept for networks that hold none of it (`shares.rs`). When something does not
//!    fit, what is idle or stalled (`pace.rs`) is given up for it. Otherwise it is refused.
//! 3. **Measure what cannot be reserved** (`monitor.rs`): large transfers, unfinished heads, and
//!    the libraries' own growth. These are slowed, and at last cut.
//!
//! Memory has three thresholds, all in `usage.rs`. From half of `max_memory` on, large transfers
//! are slowed. At three quarters, a network that holds a reservation gets no more, and beyond that
//! heads and large transfers are cut. The last quarter is for newcomers, and at its end they are
//! refused too.
//!
//! Each client's connection has an entry (`connection.rs`) that lists its requests. `ground.rs`
//! reads from those what may be given up, and `holding.rs` starts with the network that holds most
//! of that. A delivered request that waits for its gateway is never taken, nor is its connection.

mod connection;
mod descriptor_budget;
mod ground;
mod holding;
mod machine;
mod monitor;
mod pace;
mod process;
mod request;
mod shares;
mod usage;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use nohash_hasher::IntSet;
use parking_lot::Mutex;
use slab::Slab;

use self::{connection::Connection, holding::Spares, usage::Usage};
pub use self::{
    connection::{ConnectionClaim, ConnectionRefusal},
    descriptor_budget::{DescriptorBudget, fit_to_descriptors},
    monitor::start_monitor,
    process::Resident,
    request::{Admitted, Places, RequestClaim},
    shares::{Holder, Share, SharePermit, Shares},
};
use crate::net::kernel_socket::KernelSocket;

/// A connection is idle when it has had no request for this long.
const IDLE_AFTER: Duration = Duration::from_secs(2);

pub struct Capacity {
    /// Every client's connection, after its socket: of a quiet one, the monitor reads only that.
    entries: Mutex<Slab<(Arc<KernelSocket>, Arc<Connection>)>>,
    descriptors: DescriptorBudget,
    connections: Shares,
    /// Each request's part of a gateway connection.
    gateway_descriptors: Shares,
    /// The bytes that are set aside for requests.
    reservations: Shares,
    /// How many admitted requests have no answer yet.
    awaited: AtomicUsize,
    /// `limits.max_memory`, if the operator wrote it.
    written_limit: Mutex<Option<usize>>,
    /// The latest measurement.
    usage: Mutex<Usage>,
    slows_new_connections: AtomicBool,
    spares: Mutex<Spares>,
    /// The networks whose connections the monitor cut in its latest turn.
    cut_networks: Mutex<IntSet<u64>>,
}

/// What must be given up to make room.
#[derive(Clone, Copy)]
enum Need<'a> {
    /// Something that holds a part of this capacity, for this client if it is known.
    PartOf(&'a Shares, Option<Holder>),
    /// One of this client's own connections.
    ConnectionOf(Holder),
    /// Anything, since all of it holds memory.
    Memory,
}

impl Capacity {
    /// Admits nothing until its monitor has been started.
    pub fn new(descriptors: DescriptorBudget, written_limit: Option<usize>) -> Arc<Self> {
        Arc::new(Self {
            entries: Mutex::default(),
            descriptors,
            connections: Shares::default(),
            gateway_descriptors: Shares::default(),
            reservations: Shares::default(),
            awaited: AtomicUsize::new(0),
            written_limit: Mutex::new(written_limit),
            usage: Mutex::default(),
            slows_new_connections: AtomicBool::new(false),
            spares: Mutex::default(),
            cut_networks: Mutex::default(),
        })
    }

    /// Takes a new `limits.max_memory`, which the monitor's next turn puts in force.
    pub fn set_written_limit(&self, written_limit: Option<usize>) {
        *self.written_limit.lock() = written_limit;
    }

    pub fn max_memory(&self) -> usize {
        self.usage().max_memory
    }

    /// Whether so much memory is in use that connections should not be kept for another request.
    pub fn is_short_of_memory(&self) -> bool {
        self.usage().excess() > 0
    }

    /// Gives up every request whose answer's body has not begun.
    pub fn give_up_for_shutdown(&self) {
        for connection in self.all_connections() {
            for (_, request) in &connection.state.lock().requests {
                request.progress.give_up_for_shutdown();
            }
        }
    }

    /// Rule 2: tries `attempt` again after each thing that can be given up for what it lacks.
    fn acquire<'a, T>(&self, attempt: impl Fn() -> Result<T, Need<'a>>) -> Option<T> {
        loop {
            match attempt() {
                Ok(acquired) => return Some(acquired),
                Err(need) => {
                    let freed = self.spares.lock().give_up_one(self, need)?;
                    self.usage.lock().expect_freed(freed);
                }
            }
        }
    }

    fn usage(&self) -> Usage {
        *self.usage.lock()
    }

    fn awaited(&self) -> usize {
        self.awaited.load(Relaxed)
    }

    fn all_connections(&self) -> Vec<Arc<Connection>> {
        let entries = self.entries.lock();
        entries.iter().map(|(_, (_, connection))| connection.clone()).collect()
    }
}
