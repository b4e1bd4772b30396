//! The store behind every per-client rate limit: bounded, forgetful, and keyed by hashes under
//! a key that is replaced as it ages.

use std::{
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::{Duration, Instant},
};

use nohash_hasher::IntMap;
use parking_lot::Mutex;

use crate::client_id::{Client, HashKey};

const KEY_LIFETIME: Duration = Duration::from_secs(600);
/// Enough that a shard of a million clients is swept, or grown, in the time of a request.
const SHARDS: usize = 512;
/// With the spare room of a table that has just grown.
const BYTES_PER_CLIENT: usize = 64;

/// Times are nanoseconds since `epoch`. A bucket is the time at which it is full again.
pub struct Buckets {
    epoch: Instant,
    shard_key: HashKey,
    shards: Vec<Mutex<Shard>>,
    clients: AtomicUsize,
    max_clients: AtomicUsize,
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
    full_at: IntMap<u64, u64>,
}

impl Buckets {
    pub fn new() -> Self {
        Self {
            epoch: Instant::now(),
            shard_key: HashKey::default(),
            shards: (0..SHARDS).map(|_| Mutex::default()).collect(),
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

    /// Runs `update` on the client's bucket in `scope`. `None` if it has none and there is no room.
    pub fn update<T>(
        &self,
        client: Client,
        scope: u64,
        update: impl FnOnce(&mut u64) -> T,
    ) -> Option<T> {
        let shard = &mut *self.shards[client.hash(&self.shard_key, scope) as usize % SHARDS].lock();
        let hash = client.hash(&shard.current.key, scope);
        if let Some(bucket) = shard.current.full_at.get_mut(&hash) {
            return Some(update(bucket));
        }
        let moved = shard
            .previous
            .as_mut()
            .and_then(|old| old.full_at.remove(&client.hash(&old.key, scope)));
        if moved.is_none() {
            let with_room =
                |clients| (clients < self.max_clients.load(Relaxed)).then_some(clients + 1);
            self.clients.fetch_update(Relaxed, Relaxed, with_room).ok()?;
        }
        Some(update(shard.current.full_at.entry(hash).or_insert(moved.unwrap_or(0))))
    }

    /// Sweeps one shard at a time, and lets requests go in between.
    pub async fn sweep(&self, now: u64) {
        for shard in &self.shards {
            let (forgotten, kept) = shard.lock().sweep(now);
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
    fn sweep(&mut self, now: u64) -> (usize, usize) {
        let (mut before, mut kept) = (0, 0);
        for generation in self.previous.iter_mut().chain([&mut self.current]) {
            before += generation.full_at.len();
            generation.full_at.retain(|_, full_at| *full_at > now);
            generation.full_at.shrink_to(generation.full_at.len() * 3 / 2);
            kept += generation.full_at.len();
        }
        self.previous.take_if(|old| old.full_at.is_empty());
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
        buckets.set_max_clients(clients as usize);
        for number in 0..clients {
            buckets.update(Client::numbered(number), 0, |bucket| *bucket = full_at).unwrap();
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
        assert!(buckets.shards.iter().all(|shard| shard.lock().current.full_at.capacity() == 0));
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
            buckets.shards.iter().find(|shard| !shard.lock().current.full_at.is_empty()).unwrap();
        let hashes = || shard.lock().current.full_at.keys().copied().collect::<Vec<_>>();
        let before = hashes();
        buckets.sweep(ROTATION).await;
        assert_eq!(buckets.update(Client::numbered(0), 0, |bucket| *bucket), Some(2 * ROTATION));
        assert_ne!(hashes(), before);
        buckets.sweep(ROTATION + 1).await;
        assert!(shard.lock().previous.is_none(), "the old key is destroyed");
        assert_eq!(buckets.len(), 1);
    }

    #[test]
    fn a_full_table_keeps_its_clients_and_takes_no_more() {
        let buckets = filled(3, 100);
        assert_eq!(buckets.update(Client::numbered(3), 0, |_| ()), None);
        assert_eq!(buckets.update(Client::numbered(2), 0, |bucket| *bucket), Some(100));
        assert_eq!(buckets.len(), 3);
    }
}
