//! Fair shares of a capacity, by one rule: no one may hold more than a fixed multiple of what
//! would stay free. One client stops at 8/9 of it, and one network at 16/17. Whoever holds nothing
//! is served while anything is free.

use std::{
    collections::hash_map::Entry,
    sync::{Arc, LazyLock},
};

use nohash_hasher::IntMap;
use parking_lot::Mutex;

use crate::client_id::{Client, HashKey};

const CLIENT_MULTIPLE: usize = 8;
pub const NETWORK_MULTIPLE: usize = 16;

/// A client and its network, as keyed hashes. They are kept only while it holds something.
#[derive(Clone, Copy)]
pub struct Holder {
    pub client: u64,
    pub network: u64,
}

/// The capacity is an argument, so the counts outlive a reload.
#[derive(Clone, Default)]
pub struct Shares(Arc<Mutex<Counts>>);

/// Given back when dropped.
pub struct SharePermit {
    shares: Shares,
    holder: Option<Holder>,
    count: usize,
}

#[derive(Default)]
struct Counts {
    total: usize,
    held: IntMap<u64, usize>,
}

impl From<Client> for Holder {
    fn from(client: Client) -> Self {
        static KEY: LazyLock<HashKey> = LazyLock::new(HashKey::default);
        Self { client: client.hash(&KEY, 0), network: client.network().hash(&KEY, 1) }
    }
}

impl Holder {
    /// For what belongs to no client, and is a network by itself. `number` tells those apart.
    pub fn standing_alone(number: usize) -> Self {
        // The tables that it goes into expect a hash.
        let hash = (number as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        Self { client: hash, network: hash }
    }
}

impl Shares {
    pub fn in_use(&self) -> usize {
        self.0.lock().total
    }

    pub fn held_by(&self, holder: Holder) -> usize {
        self.0.lock().held(holder.client)
    }

    /// Without a `holder` only the capacity counts, as for a proxy that speaks for many.
    pub fn try_acquire(&self, capacity: usize, holder: Option<Holder>) -> Option<SharePermit> {
        let mut counts = self.0.lock();
        let stays_free = capacity.checked_sub(counts.total + 1)?;
        if let Some(holder) = holder {
            counts.add(holder, 1, stays_free)?;
        }
        counts.total += 1;
        Some(SharePermit { shares: self.clone(), holder, count: 1 })
    }

    /// Takes `count` at once, of a capacity of which no more than `max_free` can be had just now.
    pub fn try_acquire_many(
        &self,
        count: usize,
        capacity: usize,
        max_free: usize,
        holder: Holder,
    ) -> Option<SharePermit> {
        let mut counts = self.0.lock();
        let free = capacity.saturating_sub(counts.total).min(max_free);
        counts.add(holder, count, free.checked_sub(count)?)?;
        counts.total += count;
        Some(SharePermit { shares: self.clone(), holder: Some(holder), count })
    }
}

impl SharePermit {
    /// For a permit that was taken before its holder was known. False if that one has its share.
    pub fn assign(&mut self, capacity: usize, holder: Holder) -> bool {
        let mut counts = self.shares.0.lock();
        let stays_free = capacity.saturating_sub(counts.total);
        self.holder = counts.add(holder, self.count, stays_free).map(|()| holder);
        self.holder.is_some()
    }
}

impl Counts {
    fn held(&self, hash: u64) -> usize {
        self.held.get(&hash).copied().unwrap_or(0)
    }

    fn add(&mut self, holder: Holder, count: usize, stays_free: usize) -> Option<()> {
        // A neighbour who holds a single one shuts no one out.
        let neighbours_hold = self.held(holder.network).saturating_sub(1);
        if self.held(holder.client) > CLIENT_MULTIPLE * stays_free
            || neighbours_hold > NETWORK_MULTIPLE * stays_free
        {
            return None;
        }
        for hash in [holder.client, holder.network] {
            *self.held.entry(hash).or_default() += count;
        }
        Some(())
    }
}

impl Drop for SharePermit {
    fn drop(&mut self) {
        let mut counts = self.shares.0.lock();
        counts.total -= self.count;
        for hash in self.holder.iter().flat_map(|holder| [holder.client, holder.network]) {
            if let Entry::Occupied(mut held) = counts.held.entry(hash) {
                *held.get_mut() -= self.count;
                if *held.get() == 0 {
                    held.remove();
                }
            }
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
        let take = |number| shares.try_acquire(capacity, Some(Client::numbered(number).into()));
        clients.flat_map(|number| std::iter::from_fn(move || take(number))).collect()
    }

    #[test]
    fn a_client_and_then_its_network_stop_short_of_the_end() {
        let shares = Shares::default();
        let client = take_all(&shares, 4096, 0..1);
        let neighbours = take_all(&shares, 4096, 1..256);
        assert_eq!((client.len(), client.len() + neighbours.len()), (3641, 3855));
        drop((client, neighbours));
        assert!(shares.0.lock().held.is_empty());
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
