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

pub struct Turns {
    pub per_client: usize,
    /// By the keyed hash of each client that has a request under way or waiting.
    clients: Mutex<IntMap<u64, Line>>,
}

/// One request's turn, which passes on when this is dropped.
pub struct Turn {
    turns: Arc<Turns>,
    client: u64,
    /// `None` while the request waits.
    permit: Option<OwnedSemaphorePermit>,
}

struct Line {
    free: Arc<Semaphore>,
    /// How many `Turn`s the client has, those that wait included.
    length: usize,
}

impl Turns {
    pub fn new(per_client: usize) -> Arc<Self> {
        Arc::new(Self { per_client, clients: Mutex::default() })
    }

    pub async fn wait(self: &Arc<Self>, client: u64) -> Result<Turn, Failure> {
        let free = {
            let mut clients = self.clients.lock();
            let new_line = || Line { free: Arc::new(Semaphore::new(self.per_client)), length: 0 };
            let line = clients.entry(client).or_insert_with(new_line);
            line.length += 1;
            line.free.clone()
        };
        let mut turn = Turn { turns: self.clone(), client, permit: None };
        let Ok(Ok(permit)) = timeout(MAX_WAIT, free.acquire_owned()).await else {
            return Err(Failure::ClientInFlightLimit);
        };
        turn.permit = Some(permit);
        Ok(turn)
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let mut clients = self.turns.clients.lock();
        let Some(line) = clients.get_mut(&self.client) else { return };
        line.length -= 1;
        if line.length == 0 {
            clients.remove(&self.client);
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::Instant;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_request_waits_ten_seconds_and_a_client_with_none_left_is_forgotten() {
        let turns = Turns::new(1);
        let held = [turns.wait(1).await.unwrap(), turns.wait(2).await.unwrap()];
        let start = Instant::now();
        assert_eq!(turns.wait(1).await.err(), Some(Failure::ClientInFlightLimit));
        assert_eq!(start.elapsed(), Duration::from_secs(10));
        drop(held);
        assert!(turns.clients.lock().is_empty());
    }
}
