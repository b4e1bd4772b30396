//! `max_in_flight_per_client`: how many of one client's requests are at a route's gateway at once.
//!
//! A gateway sees all of a relay's clients as one caller, so only the relay can keep one of them
//! from taking that caller's whole share. A client's further requests wait, in their order.

use std::{sync::Arc, time::Duration};

use nohash_hasher::IntMap;
use parking_lot::Mutex;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};

use crate::failure::Failure;

const MAX_WAIT: Duration = Duration::from_secs(10);
/// A network has the turns of so many clients, since one home may have hundreds of IPv6 prefixes.
const CLIENTS_PER_NETWORK: usize = 16;

pub struct Turns {
    pub per_client: usize,
    /// By the keyed hash of each client and network that has a request under way or waiting.
    lines: Mutex<IntMap<u64, Line>>,
}

/// One request's turn, which passes on when this is dropped.
pub struct Turn {
    _of_client: Ticket,
    _of_network: Ticket,
}

/// A request's presence in one line.
struct Ticket {
    turns: Arc<Turns>,
    line: u64,
    /// `None` while the request waits.
    permit: Option<OwnedSemaphorePermit>,
}

struct Line {
    free: Arc<Semaphore>,
    /// How many tickets there are, those that wait included.
    length: usize,
}

impl Turns {
    pub fn new(per_client: usize) -> Arc<Self> {
        Arc::new(Self { per_client, lines: Mutex::default() })
    }

    pub async fn wait(self: &Arc<Self>, client: u64, network: u64) -> Result<Turn, Failure> {
        let waiting = async {
            Turn {
                _of_client: self.wait_in(client, self.per_client).await,
                _of_network: self.wait_in(network, CLIENTS_PER_NETWORK * self.per_client).await,
            }
        };
        timeout(MAX_WAIT, waiting).await.map_err(|_| Failure::ClientInFlightLimit)
    }

    async fn wait_in(self: &Arc<Self>, key: u64, turns: usize) -> Ticket {
        let free = {
            let mut lines = self.lines.lock();
            let new_line = || Line { free: Arc::new(Semaphore::new(turns)), length: 0 };
            let line = lines.entry(key).or_insert_with(new_line);
            line.length += 1;
            line.free.clone()
        };
        let mut ticket = Ticket { turns: self.clone(), line: key, permit: None };
        // Nothing closes the semaphore.
        ticket.permit = free.acquire_owned().await.ok();
        ticket
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut lines = self.turns.lines.lock();
        let Some(line) = lines.get_mut(&self.line) else { return };
        line.length -= 1;
        if line.length == 0 {
            lines.remove(&self.line);
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::Instant;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_request_waits_ten_seconds_for_its_client_or_its_network_which_are_then_forgotten() {
        let turns = Turns::new(1);
        let mut held = Vec::new();
        for client in 0..16 {
            held.push(turns.wait(client, 100).await.unwrap());
        }
        for (client, network) in [(0, 101), (16, 100)] {
            let start = Instant::now();
            assert_eq!(turns.wait(client, network).await.err(), Some(Failure::ClientInFlightLimit));
            assert_eq!(start.elapsed(), Duration::from_secs(10));
        }
        assert!(turns.wait(17, 101).await.is_ok());
        drop(held);
        assert!(turns.lines.lock().is_empty());
    }
}
