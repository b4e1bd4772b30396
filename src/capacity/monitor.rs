//! The thread that measures memory, and slows and cuts by rule 3. It also samples each client's
//! pace, and follows the machine's limits.
//!
//! It is a thread, since a task would wait in line behind the very load that it has to stop. It
//! asks the kernel only about sockets that are not quiet, so idle connections and waiting requests
//! cost it next to nothing.

use std::{
    io,
    sync::{Arc, atomic::Ordering::Relaxed},
    thread,
    time::Duration,
};

use bytesize::ByteSize;
use tokio::time::Instant;

use super::{
    Capacity, IDLE_AFTER, holding,
    machine::Machine,
    process::{Resident, release_freed_pages},
    usage::{Standing, Usage},
};
use crate::{
    net::kernel_socket::{Buffers, KernelSocket, can_measure_buffers},
    telemetry::METRICS,
    upstream::Pools,
};

/// Bytes a second that one worker can come to hold.
const FASTEST_GROWTH: f64 = 1e9;
const SHORTEST_SLEEP: Duration = Duration::from_millis(2);
const LONGEST_SLEEP: Duration = Duration::from_millis(250);
/// Slowing lasts at least this long, so that windows do not flap.
const SLOWED_FOR: Duration = Duration::from_secs(1);
const READ_LIMITS_EVERY: Duration = Duration::from_secs(1);
/// Packets that come out of order can fill even a quiet socket.
const ASK_QUIET_SOCKETS_EVERY: Duration = Duration::from_secs(30);
/// Below this, a burst can outgrow the limit between two measurements.
const LEAST_BOUNDED: usize = 64 << 20;

struct Monitor {
    capacity: Arc<Capacity>,
    pools: Arc<Pools>,
    workers: usize,
    /// Tells the process's resident size; `None` where `/proc` cannot be read.
    resident: Option<Resident>,
    /// The limits that are in force; `None` before the first turn.
    limits: Option<Limits>,
    limits_read: Instant,
    quiet_sockets_asked: Instant,
    /// Until when large transfers are slowed; `None` while they are not.
    slowed_until: Option<Instant>,
    usage: Usage,
}

#[derive(Clone, Copy, PartialEq)]
struct Limits {
    written: Option<usize>,
    machine: Machine,
}

#[derive(Clone, Copy, PartialEq)]
enum Sockets {
    NotQuiet,
    All,
}

/// Starts the thread. It takes its first turn before it returns, since nothing is admitted without
/// a measurement.
pub fn start_monitor(capacity: Arc<Capacity>, pools: Arc<Pools>, workers: usize) -> io::Result<()> {
    let mut monitor = Monitor::new(capacity, pools, workers);
    let mut sleep = monitor.take_turn();
    thread::Builder::new().name("capacity".into()).spawn(move || {
        loop {
            thread::sleep(sleep);
            sleep = monitor.take_turn();
        }
    })?;
    Ok(())
}

impl Monitor {
    fn new(capacity: Arc<Capacity>, pools: Arc<Pools>, workers: usize) -> Self {
        let resident = Resident::open();
        if let Err(error) = &resident {
            tracing::warn!(
                %error,
                fix = "mount /proc",
                "/proc/self/statm cannot be read, so limits.max_memory counts only socket buffers"
            );
        }
        if !can_measure_buffers() {
            tracing::warn!(
                fix = "set it to half of what the relay may use",
                "this kernel does not tell the size of socket buffers, so limits.max_memory leaves \
                 them out"
            );
        }
        let mut monitor = Self {
            capacity,
            pools,
            workers,
            resident: resident.ok(),
            limits: None,
            limits_read: Instant::now(),
            quiet_sockets_asked: Instant::now(),
            slowed_until: None,
            usage: Usage::default(),
        };
        monitor.usage.at_rest = monitor.resident_bytes();
        monitor
    }

    /// Measures once, and acts on the result. Returns the time until the next turn.
    fn take_turn(&mut self) -> Duration {
        let now = Instant::now();
        self.follow_limits(now);
        self.capacity.spares.lock().forget_if_old(now);
        if now - self.quiet_sockets_asked >= ASK_QUIET_SOCKETS_EVERY {
            self.measure(Sockets::All, now);
        } else {
            self.measure(Sockets::NotQuiet, now);
        }

        let was_slowed = self.slowed_until.is_some();
        if self.usage.calls_for_slowing(self.capacity.awaited()) {
            self.slowed_until = Some(now + SLOWED_FOR);
            self.pools.close_idle(IDLE_AFTER);
        } else {
            self.slowed_until.take_if(|until| now >= *until);
        }
        let is_slowed = self.slowed_until.is_some();
        if is_slowed != was_slowed {
            self.capacity.slows_new_connections.store(is_slowed, Relaxed);
            self.pools.open_sockets().slows_new_ones.store(is_slowed, Relaxed);
            self.measure(Sockets::All, now);
        }
        let cut_networks = holding::cut(&self.capacity, &self.usage, now);
        *self.capacity.cut_networks.lock() = cut_networks;

        // Until the next turn, the workers can use up half of what is left. With very many
        // connections a turn is long, and it still leaves most of a core to them.
        let seconds_to_fill = self.usage.headroom() as f64 / FASTEST_GROWTH / self.workers as f64;
        let sleep = Duration::from_secs_f64(seconds_to_fill / 2.0).max(2 * now.elapsed());
        sleep.clamp(SHORTEST_SLEEP, LONGEST_SLEEP)
    }

    fn measure(&mut self, sockets: Sockets, now: Instant) {
        if sockets == Sockets::All {
            self.quiet_sockets_asked = now;
        }
        self.usage.in_sockets = self.measure_sockets(sockets, now);
        self.usage.in_use = self.resident_bytes() + self.usage.in_sockets;
        if self.usage.calls_for_slowing(self.capacity.awaited()) {
            release_freed_pages();
            self.usage.in_use = self.resident_bytes() + self.usage.in_sockets;
        }
        *self.capacity.usage.lock() = self.usage;
        METRICS.memory_held.set(self.usage.in_use as i64);
    }

    /// What the kernel holds for the clients' sockets and the gateways'. Each is also slowed, or
    /// told how much room it has.
    fn measure_sockets(&self, sockets: Sockets, now: Instant) -> usize {
        let is_due = |socket: &KernelSocket| !socket.take_is_quiet() || sockets == Sockets::All;
        let mut connections = Vec::new();
        for (_, (socket, connection)) in &*self.capacity.entries.lock() {
            if is_due(socket) {
                connections.push(connection.clone());
            }
        }
        let mut total = 0;
        let mut transfers = 0;
        for connection in &connections {
            let buffers = measure_socket(&connection.socket);
            transfers += connection.sample(buffers, now);
            total += buffers.total();
        }
        let mut to_gateways = self.pools.open_sockets().all();
        // An idle connection has no request that holds a descriptor for it.
        if 2 * to_gateways.len() > self.capacity.descriptors.for_gateways {
            self.pools.close_idle(IDLE_AFTER);
        }
        to_gateways.retain(|socket| is_due(socket));
        for socket in &to_gateways {
            total += measure_socket(socket).total();
        }

        let room = self.usage.room_per_stream(self.capacity.awaited(), transfers);
        for socket in connections.iter().map(|connection| &connection.socket).chain(&to_gateways) {
            if self.slowed_until.is_some() {
                socket.slow_down();
            } else {
                socket.speed_up(room);
            }
        }
        total
    }

    fn resident_bytes(&self) -> usize {
        self.resident.as_ref().and_then(Resident::bytes).unwrap_or(0)
    }

    /// Kubernetes changes a running pod's limit with no signal, so the limits are polled.
    fn follow_limits(&mut self, now: Instant) {
        let machine = match self.limits {
            Some(limits) if now - self.limits_read < READ_LIMITS_EVERY => limits.machine,
            old => {
                self.limits_read = now;
                // A lack of descriptors must not look like a limit that was lifted.
                let known = old.map_or_else(Machine::without_limits, |limits| limits.machine);
                Machine::read().unwrap_or(known)
            }
        };
        let limits = Limits { written: *self.capacity.written_limit.lock(), machine };
        if self.limits == Some(limits) {
            return;
        }
        self.limits = Some(limits);
        self.usage.max_memory = limits.written.unwrap_or(machine.default_max_memory());
        self.usage.tcp_mem = machine.tcp_mem;
        METRICS.memory_budget.set(self.usage.max_memory as i64);
        log_limits(&self.usage, machine);
    }
}

fn measure_socket(socket: &KernelSocket) -> Buffers {
    let buffers = socket.buffers();
    if !buffers.is_empty() {
        socket.stir();
    }
    buffers
}

fn log_limits(usage: &Usage, machine: Machine) {
    let size = |bytes: usize| ByteSize(bytes as u64).to_string();
    let fit = usage.payments_that_fit(Standing::Holder);
    let for_newcomers = usage.payments_that_fit(Standing::Newcomer) - fit;
    tracing::info!(
        max_memory = size(usage.max_memory),
        limited_by = if usage.is_limited_by_tcp_mem() { "net.ipv4.tcp_mem" } else { "max_memory" },
        "{fit} waiting requests fit in memory, and up to {for_newcomers} more from networks that \
         have none"
    );
    if usage.max_memory > machine.memory() {
        tracing::warn!(
            fix = "remove it, or write no more than three quarters of that",
            "limits.max_memory is {}, but this process may use only {}",
            size(usage.max_memory),
            size(machine.memory())
        );
    }
    let least = LEAST_BOUNDED.max(usage.limit());
    if usage.max_memory < least {
        tracing::warn!(
            fix = format!("allow the relay {} or more", size(least)),
            "limits.max_memory is only {}, and the relay may use more than that",
            size(usage.max_memory)
        );
    }
}
