//! The gateway's life: accept, replace keys, and stop.
//!
//! A stop must cost neither a payment nor the info, although a melt can take ten minutes. So a
//! gateway that stops admits no more sealed requests and lets go of its state folder at once. It
//! serves the info and the keys until its last request is answered. If a successor takes the
//! folder sooner, it closes its ports for that one, and only finishes what it has.
//!
//! A hand-over refuses nothing. The gateway leaves its ports and its keys to the successor, and
//! serves one more request on each connection that it has, since one may be on its way.

use std::{
    convert::Infallible,
    future::pending,
    sync::Arc,
    time::{Duration, Instant},
};

use http::{HeaderMap, HeaderValue, header::CONNECTION};
use tokio::{
    net::TcpListener,
    task::spawn_blocking,
    time::{interval, sleep, timeout},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{
    keys::Rotation, noting, routing, service::Service, state::StateLock, waiting_room::WaitingRoom,
};
use crate::{
    client_id::{self, Peer},
    ends::{date, http_server},
    net::socket::Socket,
    server::{Admin, Attempt, Descriptors, LAST_PROBES, Upgrades, accept_with_retry},
    telemetry::log::Throttle,
};

/// How many connections may wait, with the descriptors for them, and at least.
const MAX_WAITING: usize = 2048;
const MIN_WAITING: usize = 128;
/// For files, listeners and the admin port.
const SPARE_DESCRIPTORS: usize = 128;
/// How long the last answers have to be read.
const LAST_WORDS: Duration = Duration::from_secs(10);
/// How long connections are left open after a hand-over: as long as one may ever be idle.
const LAST_REQUESTS: Duration = Duration::from_secs(150);

pub struct Server {
    service: Arc<Service>,
    waiting_room: Arc<WaitingRoom>,
    connections: TaskTracker,
    /// Once this is cancelled, each connection closes after the request that it has.
    closing: CancellationToken,
    /// Once this is cancelled, each connection closes after its next answer.
    handed_over: CancellationToken,
}

/// What only one gateway has at a time, and hands to its successor.
pub struct Holdings {
    pub listener: TcpListener,
    pub admin: Option<TcpListener>,
    pub lock: StateLock,
    /// Copies of the three above.
    pub descriptors: Descriptors,
}

/// The operator's signals to stop.
#[derive(Default)]
pub struct Stop {
    /// Finish the requests under way, and then exit.
    pub first: CancellationToken,
    /// Exit at once.
    pub second: CancellationToken,
}

impl Server {
    pub fn new(service: Arc<Service>) -> Self {
        noting::test(&service);
        Self {
            waiting_room: WaitingRoom::new(max_waiting(service.admission.max_requests())),
            service,
            connections: TaskTracker::new(),
            closing: CancellationToken::new(),
            handed_over: CancellationToken::new(),
        }
    }

    /// Serves until it is stopped or replaced, and returns once the requests under way have been
    /// answered.
    pub async fn run(&self, holdings: Holdings, mut upgrades: Upgrades, stop: &Stop) {
        let Holdings { listener, admin, lock, descriptors } = holdings;
        let admin = admin.map(|admin| Admin::start(admin, self.service.clone()));
        tracing::info!(version = env!("CARGO_PKG_VERSION"), "ready");
        let mut listening = Box::pin(self.listen(listener, admin));
        tokio::select! {
            biased;
            () = stop.first.cancelled() => {}
            () = self.maintain_until_replaced(&mut upgrades, &descriptors) => {
                self.handed_over.cancel();
            }
            never = &mut listening => match never {},
        }
        drop(descriptors);

        if self.handed_over.is_cancelled() {
            drop(listening);
            drop(lock);
            self.retire(stop).await;
        } else if stop.second.run_until_cancelled(self.shut_down(listening, lock)).await.is_none() {
            tracing::info!("second signal; exiting at once");
        }
    }

    /// The keys are left alone during an attempt, since the successor may replace them.
    async fn maintain_until_replaced(&self, upgrades: &mut Upgrades, descriptors: &Descriptors) {
        loop {
            tokio::select! {
                () = upgrades.requested() => {}
                never = self.maintain() => match never {},
            }
            if upgrades.attempt(descriptors).await == Attempt::HandedOver {
                return;
            }
        }
    }

    async fn shut_down(&self, listening: impl Future<Output = Infallible>, lock: StateLock) {
        self.admit_no_more();
        tracing::info!("shutting down");
        tokio::select! {
            () = self.service.requests.wait() => {}
            () = lock.yield_to_successor() => tracing::info!("another gateway takes over"),
            never = listening => match never {},
        }
        self.finish().await;
    }

    /// A second signal changes nothing here: to stop a service, systemd signals all but its main
    /// process twice.
    async fn retire(&self, stop: &Stop) {
        self.connections.close();
        sleep(LAST_PROBES).await;
        tokio::select! {
            _ = timeout(LAST_REQUESTS, self.connections.wait()) => {}
            () = stop.first.cancelled() => tracing::info!("shutting down"),
            never = self.follow_successors_keys() => match never {},
        }
        self.admit_no_more();
        self.finish().await;
    }

    fn admit_no_more(&self) {
        self.service.admission.close();
        self.service.requests.close();
    }

    /// Closes the connections, once the requests that were admitted have been answered.
    async fn finish(&self) {
        self.closing.cancel();
        self.service.requests.wait().await;
        self.connections.close();
        if timeout(LAST_WORDS, self.connections.wait()).await.is_err() {
            tracing::warn!("closing the connections that are left");
        }
        tracing::info!("stopped");
    }

    /// Serves on `listener` for good, and keeps no watch on the keys. That will do for the demo.
    pub async fn accept(&self, listener: TcpListener) -> Infallible {
        loop {
            let (socket, peer) = accept_with_retry(|| client_id::accept(&listener)).await;
            self.start_connection(socket, peer);
        }
    }

    /// The ports are open for as long as this future lives.
    async fn listen(
        &self,
        listener: TcpListener,
        admin: Option<impl Future<Output = ()>>,
    ) -> Infallible {
        let reporting = async {
            if let Some(admin) = admin {
                admin.await;
            }
            pending().await
        };
        tokio::select! {
            never = self.accept(listener) => never,
            never = reporting => never,
        }
    }

    fn start_connection(&self, socket: Socket, peer: Peer) {
        let service = self.service.clone();
        let closing = self.closing.clone();
        let handed_over = self.handed_over.clone();
        let permit = self.waiting_room.enter(peer.caller_behind_front(&HeaderMap::new()).into());
        self.connections.spawn(async move {
            let answer = |request| async {
                let mut response = routing::answer(&service, request, peer, &permit).await;
                if handed_over.is_cancelled() {
                    response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
                }
                response
            };
            permit.evicted.run_until_cancelled(http_server::serve(socket, &closing, answer)).await;
        });
    }

    async fn maintain(&self) -> Infallible {
        let ((), never, _) = tokio::join!(self.greet_mint(), self.rotate_keys(), self.watch_disk());
        never
    }

    async fn watch_disk(&self) -> Infallible {
        let mut ticks = interval(Duration::from_secs(1));
        loop {
            ticks.tick().await;
            if self.service.metrics.journal.is_failing() {
                let service = self.service.clone();
                let _ = spawn_blocking(move || noting::test(&service)).await;
            }
        }
    }

    async fn rotate_keys(&self) -> Infallible {
        let mut ticks = interval(Duration::from_secs(1));
        let warnings = Throttle::new();
        loop {
            ticks.tick().await;
            self.service.mint.close_idle_connections();
            self.service.kept.forget_expired(Instant::now());
            match self.service.state.keys.rotate(date::now()) {
                Ok(Rotation::NewKey) => tracing::info!("a new key is in use"),
                Ok(Rotation::SameKey) => {}
                Err(error) => {
                    if warnings.admit().is_some() {
                        tracing::warn!(reason = error.to_string(), "the old key stays in use");
                    }
                }
            }
        }
    }

    /// A request on an old connection may be sealed for a key that the successor has made.
    async fn follow_successors_keys(&self) -> Infallible {
        let mut ticks = interval(Duration::from_secs(1));
        loop {
            ticks.tick().await;
            self.service.state.keys.read_again();
        }
    }

    /// Says at the start whether the mint is there.
    async fn greet_mint(&self) {
        let mint = self.service.mint.url();
        match self.service.info_with_entry().await {
            Ok(_) => tracing::info!(%mint, "the mint answers"),
            Err(reason) => tracing::warn!(
                %mint,
                %reason,
                "the mint is down, or has no /v1/info there; serving all the same"
            ),
        }
    }
}

/// A request that was admitted takes up to two descriptors, and any other connection one.
fn max_waiting(max_requests: usize) -> usize {
    let descriptors = rlimit::increase_nofile_limit(1 << 16).unwrap_or(0) as usize;
    let taken = max_requests.saturating_mul(2).saturating_add(SPARE_DESCRIPTORS);
    descriptors.saturating_sub(taken).clamp(MIN_WAITING, MAX_WAITING)
}
