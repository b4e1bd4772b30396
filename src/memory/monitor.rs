//! The thread that measures memory, publishes the result, and calls for relief when it is short.
//!
//! It is a thread, since a task would wait in line behind the very load that it has to stop. It
//! sleeps for as long as the workers would need, at their fastest, to use up what is free.

use std::{sync::atomic::Ordering::Relaxed, thread, time::Duration};

use tokio::time::Instant;

use super::{
    LEDGER,
    pressure::{Pressure, Step},
    relief::relieve,
    survey::{Measured, Survey},
};
use crate::{
    capacity::{Resident, release_freed_pages},
    telemetry::METRICS,
};

/// Bytes a second that one worker can come to hold.
const FASTEST_GROWTH: f64 = 1e9;
const SHORTEST_SLEEP: Duration = Duration::from_millis(2);
const LONGEST_SLEEP: Duration = Duration::from_secs(1);

/// Slowed connections stay so for this long, so that their windows do not flap.
const SLOWED_FOR: Duration = Duration::from_secs(1);

/// Starts the thread. It takes the first measurement before it returns, since no request is
/// admitted without one.
pub fn start_monitor(
    workers: usize,
    close_idle_upstreams: impl Fn(Duration) + Send + 'static,
) -> Result<(), String> {
    let mut monitor = Monitor::new(workers, close_idle_upstreams);
    let mut sleep = monitor.take_turn();
    let started = thread::Builder::new().name("memory".into()).spawn(move || {
        loop {
            thread::sleep(sleep);
            sleep = monitor.take_turn();
        }
    });
    match started {
        Ok(_) => Ok(()),
        Err(error) => Err(format!("cannot start a thread: {error}")),
    }
}

struct Monitor<F> {
    /// Tells the process's resident size; `None` where `/proc` cannot be read.
    resident: Option<Resident>,
    /// The bytes that were resident before any client came.
    at_rest: usize,
    workers: usize,
    /// Closes the gateway connections that have been idle for the given time.
    close_idle_upstreams: F,
    /// When slowed connections may speed up again.
    slowed_until: Instant,
    /// The fewest requests that there have been since only spare places were left, if so.
    fewest_requests: Option<usize>,
    /// `Pressure::leaving`, as it was at the end of the last turn.
    leaving: usize,
}

impl<F: Fn(Duration)> Monitor<F> {
    fn new(workers: usize, close_idle_upstreams: F) -> Self {
        let resident = Resident::open();
        if let Err(error) = &resident {
            tracing::warn!(
                %error,
                fix = "mount /proc",
                "/proc/self/statm cannot be read, so limits.max_memory counts only socket buffers"
            );
        }
        let mut monitor = Self {
            resident: resident.ok(),
            at_rest: 0,
            workers,
            close_idle_upstreams,
            slowed_until: Instant::now(),
            fewest_requests: None,
            leaving: 0,
        };
        monitor.at_rest = monitor.resident_bytes();
        monitor
    }

    /// Measures once, and acts on the result. Returns the time until the next turn.
    fn take_turn(&mut self) -> Duration {
        let now = Instant::now();
        let connections = measure_sockets();
        let in_sockets = connections.iter().map(|measured| measured.buffers.total()).sum();
        for measured in &connections {
            measured.connection.release_sent();
        }

        let mut pressure = self.measure(in_sockets);
        if pressure.calls_for(Step::SlowLargest) {
            release_freed_pages();
            pressure = self.measure(in_sockets);
        }
        self.publish(&pressure);
        LEDGER.forget_old_cuts(now);

        self.leaving = 0;
        if pressure.calls_for(Step::SlowLargest) {
            self.slowed_until = now + SLOWED_FOR;
            let survey = Survey::of(&connections, now);
            relieve(&pressure, &survey, &self.close_idle_upstreams, now);
            self.leaving = survey.leaving_bytes();
        } else if now >= self.slowed_until {
            for measured in &connections {
                measured.connection.socket.speed_up();
            }
        }

        self.time_to_sleep(&pressure, now.elapsed())
    }

    /// Adds the process's resident size to the bytes `in_sockets`, and updates the metrics.
    fn measure(&self, in_sockets: usize) -> Pressure {
        let in_use = self.resident_bytes() + in_sockets;
        let max_memory = LEDGER.max_memory.load(Relaxed);
        METRICS.memory_held.set(in_use as i64);
        METRICS.memory_budget.set(max_memory as i64);
        Pressure {
            // A limit that the program itself nearly fills must not stop it from serving.
            room: max_memory.saturating_sub(self.at_rest).max(max_memory / 4),
            taken: in_use.saturating_sub(self.at_rest),
            leaving: self.leaving,
            requests: LEDGER.requests.in_use(),
        }
    }

    /// Tells the workers how many requests may be under way, and how many more may come.
    fn publish(&mut self, pressure: &Pressure) {
        if !pressure.has_only_spare_places() {
            self.fewest_requests = None;
            LEDGER.publish(pressure, pressure.max_requests(), pressure.further_requests());
            return;
        }
        // By the rule of fair shares, a last place goes only to a client that holds none. So the
        // spare places are offered one at a time. The places of requests that end are not added.
        let fewest = self.fewest_requests.unwrap_or(usize::MAX).min(pressure.requests);
        self.fewest_requests = Some(fewest);
        let offered = if pressure.has_room_for_newcomers() { 1 } else { 0 };
        LEDGER.publish(pressure, fewest + pressure.spare_requests(), offered);
    }

    fn time_to_sleep(&self, pressure: &Pressure, turn_took: Duration) -> Duration {
        let seconds_to_fill = pressure.headroom() as f64 / FASTEST_GROWTH / self.workers as f64;
        // With very many connections a turn is long. It still leaves most of a core to the workers.
        let sleep = Duration::from_secs_f64(seconds_to_fill).max(2 * turn_took);
        sleep.clamp(SHORTEST_SLEEP, LONGEST_SLEEP)
    }

    fn resident_bytes(&self) -> usize {
        self.resident.as_ref().and_then(Resident::bytes).unwrap_or(0)
    }
}

/// Asks the kernel what it holds for each connection in the ledger.
fn measure_sockets() -> Vec<Measured> {
    let connections = LEDGER.all_connections();
    let mut measured = Vec::with_capacity(connections.len());
    for connection in connections {
        let buffers = connection.socket.buffers();
        measured.push(Measured { connection, buffers });
    }
    measured
}
