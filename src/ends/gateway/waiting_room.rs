//! Room for connections with no request under way: idle ones, uploads, and answers not yet read.
//!
//! A stranger can hold any of these for nothing, so a full room turns no newcomer away. It closes
//! the connection that has waited longest, of the network that holds most. A request that has come
//! in full holds no room here, and is never closed.

use std::{collections::HashMap, sync::Arc, time::Instant};

use parking_lot::Mutex;
use slab::Slab;
use tokio_util::sync::CancellationToken;

use crate::capacity::Holder;

/// What a connection counts for before any body: its buffers, and its descriptor.
pub const CONNECTION_SIZE: usize = 64 * 1024;

pub struct WaitingRoom {
    /// In bytes.
    capacity: usize,
    occupancy: Mutex<Occupancy>,
}

/// One connection's room, given back when dropped.
pub struct WaitingPermit {
    room: Arc<WaitingRoom>,
    key: usize,
    /// Cancelled when the connection must close to make room.
    pub evicted: CancellationToken,
}

#[derive(Default)]
struct Occupancy {
    occupants: Slab<Occupant>,
    total: usize,
}

struct Occupant {
    /// The keyed hash of the caller's network.
    network: u64,
    /// What it holds; 0 while its request is at the mint, and once it is evicted.
    bytes: usize,
    waiting_since: Instant,
    evicted: CancellationToken,
}

impl WaitingRoom {
    pub fn new(max_connections: usize) -> Arc<Self> {
        Arc::new(Self { capacity: max_connections * CONNECTION_SIZE, occupancy: Mutex::default() })
    }

    pub fn enter(self: &Arc<Self>, caller: Holder) -> WaitingPermit {
        let evicted = CancellationToken::new();
        let occupant = Occupant {
            network: caller.network,
            bytes: 0,
            waiting_since: Instant::now(),
            evicted: evicted.clone(),
        };
        let key = self.occupancy.lock().occupants.insert(occupant);
        let permit = WaitingPermit { room: self.clone(), key, evicted };
        permit.hold(0);
        permit
    }
}

impl WaitingPermit {
    /// Starts the wait anew, for `caller`'s request or its answer, with a body of `bytes`.
    pub fn begin_wait(&self, caller: Holder, bytes: usize) {
        {
            let occupant = &mut self.room.occupancy.lock().occupants[self.key];
            occupant.network = caller.network;
            occupant.waiting_since = Instant::now();
        }
        self.hold(bytes);
    }

    /// Notes that the connection's body now takes `bytes`, and makes room for that.
    pub fn hold(&self, bytes: usize) {
        let mut occupancy = self.room.occupancy.lock();
        if self.evicted.is_cancelled() {
            return;
        }
        occupancy.resize(self.key, CONNECTION_SIZE + bytes);
        while occupancy.total > self.room.capacity
            && let Some(key) = occupancy.first_to_go()
        {
            occupancy.occupants[key].evicted.cancel();
            occupancy.resize(key, 0);
        }
    }

    /// Leaves the room for the mint. False if the connection has been evicted already.
    pub fn try_leave(&self) -> bool {
        let mut occupancy = self.room.occupancy.lock();
        occupancy.resize(self.key, 0);
        !self.evicted.is_cancelled()
    }
}

impl Drop for WaitingPermit {
    fn drop(&mut self) {
        let mut occupancy = self.room.occupancy.lock();
        occupancy.resize(self.key, 0);
        occupancy.occupants.remove(self.key);
    }
}

impl Occupancy {
    fn resize(&mut self, key: usize, bytes: usize) {
        let occupant = &mut self.occupants[key];
        self.total = self.total - occupant.bytes + bytes;
        occupant.bytes = bytes;
    }

    fn first_to_go(&self) -> Option<usize> {
        let mut by_network: HashMap<u64, usize> = HashMap::new();
        for (_, occupant) in &self.occupants {
            *by_network.entry(occupant.network).or_default() += occupant.bytes;
        }
        let waiting = self.occupants.iter().filter(|(_, occupant)| occupant.bytes > 0);
        let first = waiting.max_by_key(|(_, occupant)| {
            (by_network[&occupant.network], std::cmp::Reverse(occupant.waiting_since))
        });
        first.map(|(key, _)| key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_closes_only_its_own_and_never_a_request_at_the_mint() {
        let room = WaitingRoom::new(20);
        let [honest, stranger] = [1, 2].map(Holder::standing_alone);
        let slow_upload = room.enter(honest);
        let payment = room.enter(stranger);
        assert!(payment.try_leave());

        let mut random = fastrand::Rng::with_seed(1);
        let mut stalled = Vec::new();
        for _ in 0..500 {
            let permit = room.enter(stranger);
            permit.hold(random.usize(..4 * CONNECTION_SIZE));
            assert!(!permit.evicted.is_cancelled());
            assert!(room.occupancy.lock().total <= room.capacity);
            stalled.push(permit);
        }
        assert!(!slow_upload.evicted.is_cancelled() && !payment.evicted.is_cancelled());
        assert!(!stalled[0].try_leave());
        drop((stalled, slow_upload, payment));
        assert_eq!(room.occupancy.lock().total, 0);
    }
}
