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

use super::shares::NETWORK_MULTIPLE;
use crate::client_id::{Client, HashKey};

const KEY_LIFETIME: Duration = Duration::from_secs(600);
/// Enough that a shard of a million clients is swept, or grown, in the time of a request.
const SHARDS: usize = 512;
/// Networks are told apart by so many slots. Few that are busy at once fall into the same.
const NETWORK_SLOTS: usize = 4096;
/// With the spare room of a table that has just grown.
const BYTES_PER_CLIENT: usize = 64;

/// Times are nanoseconds since `epoch`. A bucket is the time at which it is full again.
pub struct Buckets {
    epoch: Instant,
    shard_key: HashKey,
    shards: Vec<Mutex<Shard>>,
    networks: Vec<Network>,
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
    /// Kept until its buckets have moved or refilled, so that a new key resets no one's limit.
    previous: Option<Generation>,
}

#[derive(Default)]
struct Generation {
    key: HashKey,
    born: u64,
    buckets: IntMap<u64, Bucket>,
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

    /// Runs `update` on the client's bucket in `scope`.
    pub fn update<T>(&self, client: Client, scope: u64, update: impl FnOnce(&mut u64) -> T) -> T {
        let shard = &mut *self.shards[client.hash(&self.shard_key, scope) as usize % SHARDS].lock();
        let hash = client.hash(&shard.current.key, scope);
        if let Some(bucket) = shard.current.buckets.get_mut(&hash) {
            return update(&mut bucket.full_at);
        }
        let previous = shard.previous.as_mut();
        let bucket =
            match previous.and_then(|old| old.buckets.remove(&client.hash(&old.key, scope))) {
                Some(moved) => moved,
                None => {
                    let network =
                        client.network().hash(&self.shard_key, scope) as usize % NETWORK_SLOTS;
                    if !self.make_room_in(&self.networks[network]) {
                        return update(&mut self.networks[network].overflow.lock());
                    }
                    Bucket { full_at: 0, network }
                }
            };
        update(&mut shard.current.buckets.entry(hash).or_insert(bucket).full_at)
    }

    /// Counts one more client of `network`, unless that is more than the network's share.
    fn make_room_in(&self, network: &Network) -> bool {
        let held = network.clients.load(Relaxed);
        let one_more = |clients: usize| {
            let stays_free = self.max_clients.load(Relaxed).checked_sub(clients + 1)?;
            (held.saturating_sub(1) <= NETWORK_MULTIPLE * stays_free).then_some(clients + 1)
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
            let (forgotten, kept) = shard.lock().sweep(now, &self.networks);
            self.clients.fetch_sub(forgotten, Relaxed);
            if forgotten + kept > 0 {
                tokio::task::yield_now().await;
            }
        }
    }
}

impl Shard {
    /// Forgets buckets that are full again, and replaces the key when it is due. Gives how many
    /// it forgot and how many it kept.
    fn sweep(&mut self, now: u64, networks: &[Network]) -> (usize, usize) {
        let (mut before, mut kept) = (0, 0);
        for generation in self.previous.iter_mut().chain([&mut self.current]) {
            before += generation.buckets.len();
            for (_, refilled) in generation.buckets.extract_if(|_, bucket| bucket.full_at <= now) {
                networks[refilled.network].clients.fetch_sub(1, Relaxed);
            }
            generation.buckets.shrink_to(generation.buckets.len() * 3 / 2);
            kept += generation.buckets.len();
        }
        self.previous.take_if(|old| old.buckets.is_empty());
        if self.previous.is_none()
            && now.saturating_sub(self.current.born) >= KEY_LIFETIME.as_nanos() as u64
        {
            let fresh = Generation { born: now, ..Generation::default() };
            self.previous = Some(std::mem::replace(&mut self.current, fresh));
        }
        (before - kept, kept)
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
