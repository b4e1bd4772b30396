//! Latency at an even pace.

use std::cell::RefCell;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::future::try_join_all;
use tokio::sync::{Mutex, mpsc};

use crate::client::Connection;

const REQUESTS_PER_SECOND: u32 = 5_000;
/// Long enough for connections that were idle to be in use again.
const WARM_UP: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Latencies(Vec<Duration>);

impl Latencies {
    /// Adds to the samples. Requests fall due evenly, whether or not earlier ones are answered, and
    /// one that has to wait for a free connection counts the wait.
    pub async fn measure(
        &mut self,
        connections: &[Connection],
        time: Duration,
        request: impl AsyncFn(&Connection) -> Result<()>,
    ) -> Result<()> {
        let due = Mutex::new(ticks(requests_in(WARM_UP + time)));
        let latencies = RefCell::new(Vec::new());
        try_join_all(connections.iter().map(async |connection| {
            loop {
                let Some(since) = due.lock().await.recv().await else {
                    return anyhow::Ok(());
                };
                request(connection).await?;
                latencies.borrow_mut().push(since.elapsed());
            }
        }))
        .await?;
        self.0.extend(&latencies.take()[requests_in(WARM_UP) as usize..]);
        self.0.sort();
        Ok(())
    }

    /// In µs.
    pub fn percentile(&self, percent: f64) -> f64 {
        self.0[(self.0.len() as f64 * percent / 100.0) as usize].as_secs_f64() * 1e6
    }
}

fn requests_in(time: Duration) -> u32 {
    (time * REQUESTS_PER_SECOND).as_secs() as u32
}

/// A thread keeps the pace, because tokio's timers would bunch requests into whole milliseconds.
fn ticks(count: u32) -> mpsc::UnboundedReceiver<Instant> {
    let (sender, receiver) = mpsc::unbounded_channel();
    thread::spawn(move || {
        let start = Instant::now();
        (0..count).try_for_each(|tick| {
            let due = start + Duration::from_secs(1) * tick / REQUESTS_PER_SECOND;
            thread::sleep(due.saturating_duration_since(Instant::now()));
            sender.send(Instant::now())
        })
    });
    receiver
}
