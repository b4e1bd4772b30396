//! The table of discovered gateways. Its size is bounded, and junk cannot push out one in use.

use std::collections::HashMap;

use tokio::time::{Duration, Instant};

use super::freshness::HOUR;
use crate::net::url::Origin;

const MAX_ESTABLISHED: usize = 1024;
const MAX_CANDIDATES: usize = 1024;
/// A gateway that was used this recently keeps its place.
const IN_USE_FOR: Duration = HOUR;

/// Any host can become a candidate, and pushes out only candidates. Those that opted in are
/// established while there is room, and stay for as long as they are used.
pub struct Table<T> {
    established: HashMap<Origin, Slot<T>>,
    candidates: HashMap<Origin, Slot<T>>,
}

pub struct Slot<T> {
    pub entry: T,
    /// When a request last named this origin.
    pub used: Instant,
}

#[derive(Debug, PartialEq)]
pub struct Found<T> {
    pub entry: T,
    pub is_established: bool,
}

impl<T: Clone> Table<T> {
    pub fn new() -> Self {
        Self { established: HashMap::new(), candidates: HashMap::new() }
    }

    /// The entry for `origin`, which counts as used `now`.
    pub fn get(&mut self, origin: &Origin, now: Instant) -> Option<Found<T>> {
        if let Some(slot) = self.established.get_mut(origin) {
            slot.used = now;
            return Some(Found { entry: slot.entry.clone(), is_established: true });
        }
        let slot = self.candidates.get_mut(origin)?;
        slot.used = now;
        Some(Found { entry: slot.entry.clone(), is_established: false })
    }

    /// Adds a candidate, in place of the weakest one if there is no room.
    pub fn add(
        &mut self,
        origin: &Origin,
        entry: T,
        now: Instant,
        has_opted_in: impl Fn(&T) -> bool,
    ) {
        if self.candidates.len() >= MAX_CANDIDATES
            && let Some(weakest) = self.weakest_candidate(has_opted_in)
        {
            self.candidates.remove(&weakest);
        }
        self.candidates.insert(origin.clone(), Slot { entry, used: now });
    }

    /// Establishes a gateway that has opted in, if there is room.
    pub fn establish(&mut self, origin: &Origin, entry: T, used: Instant) {
        if self.established.len() < MAX_ESTABLISHED {
            self.candidates.remove(origin);
            self.established.entry(origin.clone()).or_insert(Slot { entry, used });
        }
    }

    pub fn established(&self) -> &HashMap<Origin, Slot<T>> {
        &self.established
    }

    pub fn sweep(&mut self, now: Instant) {
        self.established.retain(|_, slot| now < slot.used + IN_USE_FOR);
        self.candidates.retain(|_, slot| now < slot.used + IN_USE_FOR);
    }

    /// The candidate used longest ago: of those that have not opted in, if there are any.
    fn weakest_candidate(&self, has_opted_in: impl Fn(&T) -> bool) -> Option<Origin> {
        let candidates = self.candidates.iter();
        let (origin, _) =
            candidates.min_by_key(|(_, slot)| (has_opted_in(&slot.entry), slot.used))?;
        Some(origin.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::destination::freshness::MINUTE;

    fn origin(number: u32) -> Origin {
        Origin::secure(&format!("host{number}.test")).unwrap()
    }

    #[test]
    fn junk_evicts_no_gateway_in_use_whether_it_came_before_or_after() {
        let mut table = Table::new();
        let start = Instant::now();
        let early = origin(0);
        let late = origin(2000);
        for number in 0..5000 {
            let now = start + Duration::from_millis(number.into());
            // The worst junk opts in.
            table.add(&origin(number), number, now, |_| true);
            table.establish(&origin(number), number, now);
            if number > 2000 && number % 500 == 0 {
                assert_eq!(
                    table.get(&late, now),
                    Some(Found { entry: 2000, is_established: false })
                );
            }
        }
        assert_eq!(table.established.len(), MAX_ESTABLISHED);
        assert_eq!(table.candidates.len(), MAX_CANDIDATES);
        let found = table.get(&early, start + IN_USE_FOR / 2);
        assert_eq!(found, Some(Found { entry: 0, is_established: true }));
        table.sweep(start + IN_USE_FOR + MINUTE);
        assert_eq!(table.established.len(), 1);
        assert_eq!(table.candidates.len(), 0);
    }
}
