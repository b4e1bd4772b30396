//! What all connections share.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use arc_swap::ArcSwap;
use tokio::time::Instant;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{
    body::progress::Progress,
    capacity::{Capacity, ConnectionClaim, RequestClaim},
    config::ServerSettings,
    limit::Buckets,
    relay::Relay,
    upstream::Pools,
};

/// While draining, how long a connection has for a request head that it has begun.
const HEAD_WHILE_DRAINING: Duration = Duration::from_secs(1);
/// How long a new config waits for mints to name their gateways.
pub const WARM_UP_TIME: Duration = Duration::from_secs(1);
/// The same for a successor, which knows no gateway yet, and whose predecessor serves meanwhile.
pub const SUCCESSORS_WARM_UP_TIME: Duration = Duration::from_secs(10);

pub struct Server {
    pub active: ArcSwap<ActiveConfig>,
    pub pools: Arc<Pools>,
    pub buckets: Arc<Buckets>,
    pub capacity: Arc<Capacity>,
    /// Whether the relay wants new requests; false from the first signal to stop.
    pub is_ready: AtomicBool,
    /// Cancelled when `is_ready` is cleared, to wake the tasks that must notice.
    pub leaving: CancellationToken,
    /// Set after `shutdown_delay`, when no more connections are accepted.
    pub is_draining: AtomicBool,
    /// Set when the drain is over, and what is left is being given up.
    pub is_exiting: AtomicBool,
    /// Cancelled when `is_draining` is set, to wake the tasks that must notice.
    pub drain: CancellationToken,
    /// Set once a successor has the listeners. The relay stays ready.
    pub is_handed_over: AtomicBool,
    /// Cancelled when `is_handed_over` is set, to end the work that is now the successor's.
    pub handed_over: CancellationToken,
    /// The tasks that a drain waits for.
    pub tasks: TaskTracker,
}

/// What a reload replaces, all at once.
pub struct ActiveConfig {
    pub settings: ServerSettings,
    pub relay: Relay,
}

impl Server {
    pub fn new(
        active: Arc<ActiveConfig>,
        pools: Arc<Pools>,
        buckets: Arc<Buckets>,
        capacity: Arc<Capacity>,
    ) -> Self {
        Self {
            active: ArcSwap::new(active),
            pools,
            buckets,
            capacity,
            is_ready: AtomicBool::new(true),
            leaving: CancellationToken::new(),
            is_draining: AtomicBool::new(false),
            is_exiting: AtomicBool::new(false),
            drain: CancellationToken::new(),
            is_handed_over: AtomicBool::new(false),
            handed_over: CancellationToken::new(),
            tasks: TaskTracker::new(),
        }
    }

    pub fn is_ready(&self) -> bool {
        self.is_ready.load(Relaxed)
    }

    pub fn is_draining(&self) -> bool {
        self.is_draining.load(Relaxed)
    }

    pub fn is_handed_over(&self) -> bool {
        self.is_handed_over.load(Relaxed)
    }

    /// Whether a client may send another request on the connection that it has.
    pub fn keeps_connections(&self) -> bool {
        self.is_ready() && !self.is_handed_over() && !self.capacity.is_short_of_memory()
    }

    /// Sizes the rate limiter's table for `max_memory`, which may change at any time.
    pub fn fit_buckets(&self) {
        let fitting = Buckets::fitting(self.capacity.max_memory());
        self.buckets.set_max_clients(self.active.load().relay.max_clients.min(fitting));
    }

    /// Runs work that a process and its successor must not both do.
    pub fn spawn_until_handed_over(&self, work: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.handed_over.clone().run_until_cancelled_owned(work));
    }

    /// When a request head that began at `since` must be complete.
    pub fn head_due(&self, since: Instant) -> Instant {
        let allowed = self.active.load().settings.request_head;
        if self.is_draining() {
            return since + allowed.min(HEAD_WHILE_DRAINING);
        }
        since + allowed
    }

    /// Lists a request on its connection. One that comes after the drain is given up at once.
    pub fn start_request(&self, connection: &Arc<ConnectionClaim>) -> Arc<RequestClaim> {
        let progress = Progress::new(self.active.load().relay.body_idle);
        let request = connection.start_request(progress);
        if self.is_exiting.load(Relaxed) {
            request.progress().give_up_for_shutdown();
        }
        Arc::new(request)
    }
}

impl ActiveConfig {
    /// Gives mints a moment to name their gateways, so that wallet URLs work from the first
    /// request. One that is slow holds nothing up for longer.
    pub async fn warmed_up(settings: ServerSettings, relay: Relay, allowed: Duration) -> Arc<Self> {
        let _ = tokio::time::timeout(allowed, relay.warm_up()).await;
        Arc::new(Self { settings, relay })
    }
}
