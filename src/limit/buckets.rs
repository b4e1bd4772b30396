//! The store behind every per-client rate limit: bounded, forgetful, and keyed by hashes under
//! a key that is replaced as it ages.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::client_id::{Client, HashKey};

const KEY_LIFETIME: Duration = Duration::from_secs(600);

/// Times are nanoseconds since `epoch`. A bucket is the time at which it is full again.
pub struct Buckets {
    epoch: Instant,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    current: Generation,
    /// Kept until its buckets have moved or refilled, so that a new key resets no one's limit.
    previous: Option<Generation>,
    max_clients: usize,
}

#[derive(Default)]
struct Generation {
    key: HashKey,
    born: u64,
    full_at: HashMap<u64, u64>,
}

impl Buckets {
    pub fn new() -> Self {
        Self { epoch: Instant::now(), table: Mutex::default() }
    }

    pub fn now(&self) -> u64 {
        self.epoch.elapsed().as_nanos() as u64
    }

    pub fn set_max_clients(&self, max_clients: usize) {
        self.table.lock().max_clients = max_clients;
    }

    pub fn len(&self) -> usize {
        self.table.lock().len()
    }

    /// Runs `update` on the client's bucket in `scope`. `None` if it has none and there is no room.
    pub fn update<T>(
        &self,
        client: Client,
        scope: u64,
        update: impl FnOnce(&mut u64) -> T,
    ) -> Option<T> {
        let table = &mut *self.table.lock();
        let hash = client.hash(&table.current.key, scope);
        if let Some(bucket) = table.current.full_at.get_mut(&hash) {
            return Some(update(bucket));
        }
        let moved = table
            .previous
            .as_mut()
            .and_then(|old| old.full_at.remove(&client.hash(&old.key, scope)));
        if moved.is_none() && table.len() >= table.max_clients {
            return None;
        }
        Some(update(table.current.full_at.entry(hash).or_insert(moved.unwrap_or(0))))
    }

    /// Forgets buckets that are full again, and replaces the key when it is due.
    pub fn sweep(&self, now: u64) {
        let table = &mut *self.table.lock();
        for generation in table.previous.iter_mut().chain([&mut table.current]) {
            generation.full_at.retain(|_, full_at| *full_at > now);
            generation.full_at.shrink_to(generation.full_at.len() * 3 / 2);
        }
        table.previous.take_if(|old| old.full_at.is_empty());
        if table.previous.is_none()
            && now.saturating_sub(table.current.born) >= KEY_LIFETIME.as_nanos() as u64
        {
            let fresh = Generation { born: now, ..Generation::default() };
            table.previous = Some(std::mem::replace(&mut table.current, fresh));
        }
    }
}

impl Table {
    fn len(&self) -> usize {
        self.current.full_at.len() + self.previous.as_ref().map_or(0, |old| old.full_at.len())
    }
}

#[cfg(test)]
mod tests {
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

    #[test]
    fn idle_clients_are_forgotten_and_their_memory_is_freed() {
        let buckets = filled(10_000, 100);
        buckets.sweep(99);
        assert_eq!(buckets.len(), 10_000);
        buckets.sweep(100);
        assert_eq!(buckets.table.lock().current.full_at.capacity(), 0);
    }

    #[test]
    fn a_new_key_changes_hashes_and_keeps_buckets() {
        let buckets = filled(1, 2 * ROTATION);
        let hashes = || buckets.table.lock().current.full_at.keys().copied().collect::<Vec<_>>();
        let before = hashes();
        buckets.sweep(ROTATION);
        assert_eq!(buckets.update(Client::numbered(0), 0, |bucket| *bucket), Some(2 * ROTATION));
        assert_ne!(hashes(), before);
        buckets.sweep(ROTATION + 1);
        assert!(buckets.table.lock().previous.is_none(), "the old key is destroyed");
    }

    #[test]
    fn a_full_table_keeps_its_clients_and_takes_no_more() {
        let buckets = filled(3, 100);
        assert_eq!(buckets.update(Client::numbered(3), 0, |_| ()), None);
        assert_eq!(buckets.update(Client::numbered(2), 0, |bucket| *bucket), Some(100));
        assert_eq!(buckets.len(), 3);
    }
}
