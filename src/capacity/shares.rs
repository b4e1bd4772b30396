//! Fair shares of a capacity, by one rule: no one may hold more than a fixed multiple of what
//! would stay free. One client stops at 8/9 of it, and one network at 16/17. So that several
//! together cannot take the rest, a part of what the others hold is kept for networks that hold
//! nothing.

use std::{
    collections::hash_map::Entry,
    sync::{Arc, LazyLock},
};

use nohash_hasher::IntMap;
use parking_lot::Mutex;

use super::usage::Standing;
use crate::client_id::{Client, HashKey};

/// One is kept free for each so many that other networks hold.
const KEPT_FOR_NEWCOMERS: usize = 32;

/// How many times as much as would stay free one party may hold.
#[derive(Clone, Copy)]
pub struct Share {
    pub multiple: usize,
}

/// A client and its network, as keyed hashes. They are kept only while it holds something.
#[derive(Clone, Copy)]
pub struct Holder {
    pub client: u64,
    pub network: u64,
}

/// Who holds how much of one capacity. The capacity itself is an argument, so the counts outlive
/// a reload.
#[derive(Clone)]
pub struct Shares {
    counts: Arc<Mutex<Counts>>,
}

/// A part of the capacity. It is given back when dropped.
pub struct SharePermit {
    shares: Shares,
    /// Whose share it counts against; `None` if it counts only against the total.
    holder: Option<Holder>,
    count: usize,
}

/// Tells one capacity from another, for as long as both exist.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct CapacityId(usize);

struct Counts {
    per_client: Share,
    total: usize,
    /// How much each client and each network holds, by its hash.
    held: IntMap<u64, usize>,
}

impl Share {
    pub const CLIENT: Self = Self { multiple: 8 };
    pub const NETWORK: Self = Self { multiple: 16 };

    /// The rule of fair shares: whether one who has `held` so much may take more.
    pub fn allows(self, held: usize, stays_free: usize) -> bool {
        held <= self.multiple.saturating_mul(stays_free)
    }

    /// What one party alone must leave of `capacity`.
    pub fn leaves(self, capacity: usize) -> usize {
        capacity / (self.multiple + 1)
    }
}

impl From<Client> for Holder {
    fn from(client: Client) -> Self {
        static KEY: LazyLock<HashKey> = LazyLock::new(HashKey::default);
        Self { client: client.hash(&KEY, 0), network: client.network().hash(&KEY, 1) }
    }
}

impl Holder {
    /// A holder for something that belongs to no client, and counts as a network by itself.
    /// `number` tells such holders apart.
    pub fn standing_alone(number: usize) -> Self {
        // The tables that it goes into expect a hash.
        let hash = (number as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        Self { client: hash, network: hash }
    }
}

impl Default for Shares {
    fn default() -> Self {
        Self::new(Share::CLIENT)
    }
}

impl Shares {
    pub fn new(per_client: Share) -> Self {
        let counts = Counts { per_client, total: 0, held: IntMap::default() };
        Self { counts: Arc::new(Mutex::new(counts)) }
    }

    pub fn in_use(&self) -> usize {
        self.counts.lock().total
    }

    pub fn held_by(&self, holder: Holder) -> usize {
        self.counts.lock().held(holder.client)
    }

    /// Takes one, unless none is free or `holder` has its share. Without a holder only the
    /// capacity counts, as for a proxy that speaks for many.
    pub fn try_acquire(&self, capacity: usize, holder: Option<Holder>) -> Option<SharePermit> {
        let Some(holder) = holder else {
            let mut counts = self.counts.lock();
            if counts.total >= capacity {
                return None;
            }
            counts.total += 1;
            return Some(SharePermit { shares: self.clone(), holder: None, count: 1 });
        };
        self.try_acquire_many(1, capacity, holder)
    }

    /// Takes `count` at once, unless so many are not free or `holder` has its share.
    pub fn try_acquire_many(
        &self,
        count: usize,
        capacity: usize,
        holder: Holder,
    ) -> Option<SharePermit> {
        self.try_acquire_part(count, holder, |in_use, _| capacity.saturating_sub(in_use))
    }

    /// Takes `count` at once. `free` says how much `holder` can have, given how much is in use.
    pub(super) fn try_acquire_part(
        &self,
        count: usize,
        holder: Holder,
        free: impl FnOnce(usize, Standing) -> usize,
    ) -> Option<SharePermit> {
        let mut counts = self.counts.lock();
        let is_newcomer = counts.held(holder.network) == 0;
        let standing = if is_newcomer { Standing::Newcomer } else { Standing::Holder };
        let stays_free = free(counts.total, standing).checked_sub(count)?;
        if !is_newcomer && !counts.may_take_more(holder, stays_free) {
            return None;
        }
        counts.add(holder, count);
        counts.total += count;
        Some(SharePermit { shares: self.clone(), holder: Some(holder), count })
    }

    /// Whether `one`'s network holds at least as much as `other`'s.
    pub(super) fn has_as_much(&self, one: Holder, other: Holder) -> bool {
        let counts = self.counts.lock();
        counts.held(one.network) >= counts.held(other.network)
    }

    pub(super) fn id(&self) -> CapacityId {
        CapacityId(Arc::as_ptr(&self.counts).addr())
    }
}

impl SharePermit {
    /// Makes it count for what its holder really has, whether or not that much is free.
    #[cfg(feature = "ends")]
    pub fn set_count(&mut self, count: usize) {
        let mut counts = self.shares.counts.lock();
        counts.total = counts.total - self.count + count;
        if let Some(holder) = self.holder {
            counts.add(holder, count);
            counts.subtract(holder, self.count);
        }
        self.count = count;
    }

    pub(super) fn capacity(&self) -> CapacityId {
        self.shares.id()
    }
}

impl Counts {
    fn held(&self, hash: u64) -> usize {
        self.held.get(&hash).copied().unwrap_or(0)
    }

    fn may_take_more(&self, holder: Holder, stays_free: usize) -> bool {
        let network_holds = self.held(holder.network);
        let kept = (self.total - network_holds) / KEPT_FOR_NEWCOMERS;
        let Some(stays_free) = stays_free.checked_sub(kept) else { return false };
        // A neighbour who holds a single one shuts no one out.
        let neighbours_hold = network_holds - 1;
        self.per_client.allows(self.held(holder.client), stays_free)
            && Share::NETWORK.allows(neighbours_hold, stays_free)
    }

    fn add(&mut self, holder: Holder, count: usize) {
        for hash in [holder.client, holder.network] {
            *self.held.entry(hash).or_default() += count;
        }
    }

    /// Also forgets a client or network that is left with nothing.
    fn subtract(&mut self, holder: Holder, count: usize) {
        for hash in [holder.client, holder.network] {
            if let Entry::Occupied(mut held) = self.held.entry(hash) {
                *held.get_mut() -= count;
                if *held.get() == 0 {
                    held.remove();
                }
            }
        }
    }
}

impl Drop for SharePermit {
    fn drop(&mut self) {
        let mut counts = self.shares.counts.lock();
        counts.total -= self.count;
        if let Some(holder) = self.holder {
            counts.subtract(holder, self.count);
        }
        if counts.total == 0 {
            counts.held.shrink_to(16);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn take_all(
        shares: &Shares,
        capacity: usize,
        clients: impl Iterator<Item = u32>,
    ) -> Vec<SharePermit> {
        let mut permits = Vec::new();
        for number in clients {
            let holder = Holder::from(Client::numbered(number));
            while let Some(permit) = shares.try_acquire(capacity, Some(holder)) {
                permits.push(permit);
            }
        }
        permits
    }

    #[test]
    fn a_client_and_then_its_network_stop_short_of_the_end() {
        let shares = Shares::default();
        let client = take_all(&shares, 4096, 0..1);
        let neighbours = take_all(&shares, 4096, 1..256);
        assert_eq!(client.len(), 3641);
        assert_eq!(client.len() + neighbours.len(), 3855);
        drop(client);
        drop(neighbours);
        assert!(shares.counts.lock().held.is_empty());
    }

    #[test]
    fn several_networks_leave_the_last_part_to_those_that_hold_nothing() {
        for capacity in (500..5000).step_by(61) {
            let shares = Shares::default();
            let _greedy = take_all(&shares, capacity, 0..5 * 256);
            let newcomers = take_all(&shares, capacity, (5..5000).map(|network| network << 8));
            assert!(newcomers.len() >= capacity / 34 - 4, "{capacity}");
            assert_eq!(shares.in_use(), capacity);
        }
    }

    #[test]
    fn a_newcomer_is_served_however_small_the_capacity() {
        for capacity in 3..200 {
            let shares = Shares::default();
            let _network = take_all(&shares, capacity, 0..256);
            assert!(!take_all(&shares, capacity, 256..257).is_empty(), "{capacity}");
        }
    }
}
