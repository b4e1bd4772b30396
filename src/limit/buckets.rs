//! The store behind every per-client rate limit: bounded, forgetful, and keyed by hashes under
//! a key that is replaced as it ages.
//!
//! A network gets a fair share of the table. When it has that, or the table is full, its further
//! clients share one bucket, which no other network's clients use.

use std::{
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::{Duration, Instant},
};

use nohash_hasher::IntMap;
use parking_lot::Mutex;

use crate::{
    capacity::Share,
    client_id::{Client, HashKey},
};

const KEY_LIFETIME: Duration = Duration::from_secs(600);
/// Enough that a shard of a million clients is swept, or grown, in the time of a request.
const SHARDS: usize = 512;
/// Networks are hashed into this many slots, so that few that are busy at once share a slot.
const NETWORK_SLOTS: usize = 4096;
/// What one client costs, including the spare room of a table that has just grown.
const BYTES_PER_CLIENT: usize = 64;

/// The table of buckets. A bucket is stored as the time at which it is full again, and times are
/// nanoseconds since `epoch`.
pub struct Buckets {
    epoch: Instant,
    /// Chooses a client's shard and its network's slot. Unlike a shard's own key, it never changes.
    shard_key: HashKey,
    shards: Vec<Mutex<Shard>>,
    networks: Vec<Network>,
    /// How many buckets all shards hold together.
    clients: AtomicUsize,
    max_clients: AtomicUsize,
}

#[derive(Default)]
struct Network {
    /// How many of its clients have a bucket of their own.
    clients: AtomicUsize,
    /// The bucket that the others share.
    overflow: Mutex<u64>,
}

struct Bucket {
    full_at: u64,
    /// The slot of the client's network.
    network: usize,
}

#[derive(Default)]
struct Shard {
    current: Generation,
    /// The generation before the last change of key. It is kept until its buckets have moved or
    /// refilled, so that a new key resets no one's limit.
    previous: Option<Generation>,
}

/// The buckets that are stored under one key.
#[derive(Default)]
struct Generation {
    key: HashKey,
    born: u64,
    buckets: IntMap<u64, Bucket>,
}

/// How many buckets a sweep of one shard forgot, and how many it kept.
struct Swept {
    forgotten: usize,
    kept: usize,
}

impl Buckets {
    pub fn new() -> Self {
        Self {
            epoch: Instant::now(),
            shard_key: HashKey::default(),
            shards: (0..SHARDS).map(|_| Mutex::default()).collect(),
            networks: (0..NETWORK_SLOTS).map(|_| Network::default()).collect(),
            clients: 0.into(),
            max_clients: 0.into(),
        }
    }

    /// How many clients fit in the table's part of `max_memory`, which is a sixteenth.
    pub fn fitting(max_memory: usize) -> usize {
        max_memory / 16 / BYTES_PER_CLIENT
    }

    pub fn now(&self) -> u64 {
        self.epoch.elapsed().as_nanos() as u64
    }

    pub fn set_max_clients(&self, max_clients: usize) {
        self.max_clients.store(max_clients, Relaxed);
    }

    pub fn len(&self) -> usize {
        self.clients.load(Relaxed)
    }

    /// Runs `update` on the client's bucket in `scope`, or on its network's shared bucket if there
    /// is no room for one of its own.
    pub fn update<T>(&self, client: Client, scope: u64, update: impl FnOnce(&mut u64) -> T) -> T {
        let index = client.hash(&self.shard_key, scope) as usize % SHARDS;
        let mut shard = self.shards[index].lock();
        let hash = client.hash(&shard.current.key, scope);
        if let Some(bucket) = shard.current.buckets.get_mut(&hash) {
            return update(&mut bucket.full_at);
        }

        let bucket = match shard.take_from_previous(client, scope) {
            Some(moved) => moved,
            None => {
                let slot = client.network().hash(&self.shard_key, scope) as usize % NETWORK_SLOTS;
                let network = &self.networks[slot];
                if !self.make_room_in(network) {
                    return update(&mut network.overflow.lock());
                }
                Bucket { full_at: 0, network: slot }
            }
        };
        let bucket = shard.current.buckets.entry(hash).or_insert(bucket);
        update(&mut bucket.full_at)
    }

    /// Counts one more client of `network`, unless that is more than the network's share.
    fn make_room_in(&self, network: &Network) -> bool {
        // As in `shares.rs`, a single neighbour shuts no one out.
        let neighbours = network.clients.load(Relaxed).saturating_sub(1);
        let one_more = |clients: usize| {
            let stays_free = self.max_clients.load(Relaxed).checked_sub(clients + 1)?;
            if Share::NETWORK.allows(neighbours, stays_free) { Some(clients + 1) } else { None }
        };
        let has_room = self.clients.fetch_update(Relaxed, Relaxed, one_more).is_ok();
        if has_room {
            network.clients.fetch_add(1, Relaxed);
        }
        has_room
    }

    /// Sweeps one shard at a time, and lets requests go in between.
    pub async fn sweep(&self, now: u64) {
        for shard in &self.shards {
            let Swept { forgotten, kept } = shard.lock().sweep(now, &self.networks);
            self.clients.fetch_sub(forgotten, Relaxed);
            if forgotten + kept > 0 {
                tokio::task::yield_now().await;
            }
        }
    }
}

impl Shard {
    fn take_from_previous(&mut self, client: Client, scope: u64) -> Option<Bucket> {
        let previous = self.previous.as_mut()?;
        previous.buckets.remove(&client.hash(&previous.key, scope))
    }

    /// Forgets buckets that are full again, and replaces the key when it is due.
    fn sweep(&mut self, now: u64, networks: &[Network]) -> Swept {
        let before = self.len();
        if let Some(previous) = &mut self.previous {
            previous.forget_refilled(now, networks);
            if previous.buckets.is_empty() {
                self.previous = None;
            }
        }
        self.current.forget_refilled(now, networks);
        let kept = self.len();

        let key_age = Duration::from_nanos(now.saturating_sub(self.current.born));
        if self.previous.is_none() && key_age >= KEY_LIFETIME {
            let fresh = Generation { born: now, ..Generation::default() };
            self.previous = Some(std::mem::replace(&mut self.current, fresh));
        }
        Swept { forgotten: before - kept, kept }
    }

    fn len(&self) -> usize {
        let in_previous = self.previous.as_ref().map_or(0, |previous| previous.buckets.len());
        in_previous + self.current.buckets.len()
    }
}

impl Generation {
    fn forget_refilled(&mut self, now: u64, networks: &[Network]) {
        for (_, refilled) in self.buckets.extract_if(|_, bucket| bucket.full_at <= now) {
            networks[refilled.network].clients.fetch_sub(1, Relaxed);
        }
        self.buckets.shrink_to(self.buckets.len() * 3 / 2);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    const ROTATION: u64 = KEY_LIFETIME.as_nanos() as u64;

    fn filled(clients: u32, full_at: u64) -> Buckets {
        let buckets = Buckets::new();
        buckets.set_max_clients(2 * clients as usize);
        for number in 0..clients {
            buckets.update(Client::numbered(number), 0, |bucket| *bucket = full_at);
        }
        buckets
    }

    #[tokio::test]
    async fn idle_clients_are_forgotten_and_their_memory_is_freed() {
        let buckets = filled(10_000, 100);
        buckets.sweep(99).await;
        assert_eq!(buckets.len(), 10_000);
        buckets.sweep(100).await;
        assert_eq!(buckets.len(), 0);
        assert!(buckets.networks.iter().all(|network| network.clients.load(Relaxed) == 0));
        assert!(buckets.shards.iter().all(|shard| shard.lock().current.buckets.capacity() == 0));
    }

    #[tokio::test]
    async fn a_sweep_takes_on_few_clients_at_a_time() {
        let buckets = filled(100_000, 100);
        assert!(buckets.sweep(100).now_or_never().is_none());
        assert!((99_000..100_000).contains(&buckets.len()));
    }

    #[tokio::test]
    async fn a_new_key_changes_hashes_and_keeps_buckets() {
        let buckets = filled(1, 2 * ROTATION);
        let shard =
            buckets.shards.iter().find(|shard| !shard.lock().current.buckets.is_empty()).unwrap();
        let hashes = || shard.lock().current.buckets.keys().copied().collect::<Vec<_>>();
        let before = hashes();
        buckets.sweep(ROTATION).await;
        assert_eq!(buckets.update(Client::numbered(0), 0, |bucket| *bucket), 2 * ROTATION);
        assert_ne!(hashes(), before);
        buckets.sweep(ROTATION + 1).await;
        assert!(shard.lock().previous.is_none(), "the old key is destroyed");
        assert_eq!(buckets.len(), 1);
    }

    #[test]
    fn a_full_table_keeps_its_clients_and_takes_no_more() {
        let buckets = filled(3, 100);
        buckets.set_max_clients(3);
        assert_eq!(buckets.update(Client::numbered(3), 0, |bucket| *bucket), 0);
        assert_eq!(buckets.update(Client::numbered(2), 0, |bucket| *bucket), 100);
        assert_eq!(buckets.len(), 3);
    }

    #[test]
    fn a_network_leaves_room_and_its_overflow_is_its_own() {
        let buckets = Buckets::new();
        buckets.set_max_clients(170);
        for number in 0..256 {
            buckets.update(Client::numbered(number), 0, |bucket| *bucket = 100);
        }
        assert_eq!(buckets.len(), 160);
        // A few of these may fall into its slot.
        let newcomers = (1..=100).map(|network| Client::numbered(network << 8));
        let limited = newcomers.filter(|&client| buckets.update(client, 0, |bucket| *bucket > 0));
        assert!(limited.count() <= 5);
        assert_eq!(buckets.len(), 170);
    }
}
