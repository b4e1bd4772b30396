//! The server, from start to exit.
//!
//! A signal stops it in three steps. For `shutdown_delay` it reports that it is not ready, and asks
//! clients to reconnect, but goes on serving. Then it drains: it accepts no more connections, and
//! waits for those that it has. When the drain is over, or at a second signal, it gives up the
//! requests that are left.
//!
//! After a hand-over it stays ready, and accepts no more. Closing an idle connection could cross a
//! request on its way, so each is left open until its next answer or its usual timeout. Nobody
//! waits for this process any more, so its last requests then get all the time that their routes
//! allow. Only then does the drain begin.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use sd_notify::NotifyState;
use tokio::{
    runtime::{Builder, Runtime},
    signal::unix::SignalKind,
    time::{Interval, MissedTickBehavior, interval, sleep, timeout},
};

use super::{
    ActiveConfig, ConfigFile, Server,
    admin::Admin,
    bind::{Role, take_or_bind_plain},
    hand_over::{Attempt, Descriptors, LAST_PROBES, Upgrades},
    listener::Listener,
    monitored::MonitoredRelay,
    reload::Reloader,
    signals::{StopSignals, listen_for},
    start_error::StartError,
    state::{SUCCESSORS_WARM_UP_TIME, WARM_UP_TIME},
};
use crate::{
    capacity::{self, Capacity},
    config::{Config, ListenAddress},
    limit::Buckets,
    relay::Relay,
    telemetry::METRICS,
    upstream::Pools,
};

/// How long the exit waits for the statuses of the requests that it gave up to be written.
const LAST_WORDS: Duration = Duration::from_secs(1);

pub struct Running {
    /// Where it listens, with the ports that were really bound.
    #[cfg_attr(not(feature = "ends"), expect(dead_code, reason = "only the demo asks"))]
    pub addresses: Vec<ListenAddress>,
    server: Arc<Server>,
    stop_signals: StopSignals,
    descriptors: Descriptors,
}

pub fn runtime(workers: usize) -> Result<Runtime, StartError> {
    Builder::new_multi_thread()
        .worker_threads(workers)
        .enable_all()
        .build()
        .map_err(StartError::Workers)
}

impl Running {
    pub async fn start(config: Config, file: Option<ConfigFile>) -> Result<Self, StartError> {
        let mut stop_signals = StopSignals::listen()?;
        let hangups = listen_for(SignalKind::hangup())?;
        configure_process();

        let budget = capacity::fit_to_descriptors(&config);
        METRICS.max_client_connections.set(budget.max_connections as i64);
        let capacity = Capacity::new(budget, config.relay.max_memory);
        let mut descriptors = Descriptors::inherit()?;
        let listeners = Listener::bind_all(&config.server.listeners, &mut descriptors)?;
        let admin = match config.server.admin {
            Some(address) => Some(take_or_bind_plain(&mut descriptors, Role::Admin, address)?),
            None => None,
        };

        let pools = Pools::new();
        let buckets = Arc::new(Buckets::new());
        let relay = Relay::new(config.relay, &pools, &buckets, None).await;
        let warm_up_time =
            if descriptors.has_predecessor() { SUCCESSORS_WARM_UP_TIME } else { WARM_UP_TIME };
        let active = ActiveConfig::warmed_up(config.server.clone(), relay, warm_up_time).await;
        capacity::start_monitor(capacity.clone(), pools.clone(), config.server.workers)
            .map_err(StartError::Monitor)?;
        let server = Arc::new(Server::new(active, pools, buckets, capacity));
        server.fit_buckets();
        descriptors.announce_ready(stop_signals.next()).await?;

        let addresses = listeners.iter().map(|listener| listener.address.clone()).collect();
        let certificates: Vec<_> = listeners.iter().map(Listener::certificates).collect();
        for listener in listeners {
            listener.start(&server);
        }
        if let Some(admin) = admin {
            let certificates = certificates.iter().flatten().cloned().collect();
            let monitored = MonitoredRelay::new(&server, certificates);
            server.spawn_until_handed_over(Admin::start(admin, monitored));
        }
        let reloader =
            Reloader { server: server.clone(), started_with: config.server, certificates };
        server.spawn_until_handed_over(reloader.run(file, hangups));
        tokio::spawn(maintain(server.clone()));
        tokio::spawn(sweep_buckets(server.clone()));
        tracing::info!(version = env!("CARGO_PKG_VERSION"), "ready");
        Ok(Self { addresses, server, stop_signals, descriptors })
    }

    /// Serves until a signal comes, and then shuts down.
    #[cfg(feature = "ends")]
    pub async fn until_stopped(mut self) {
        self.stop_signals.next().await;
        self.stop().await;
    }

    /// Like `until_stopped`, but also hands over to a successor when it is asked to.
    pub async fn until_stopped_or_replaced(mut self, mut upgrades: Upgrades) {
        let replaced = async {
            loop {
                upgrades.requested().await;
                if upgrades.attempt(&self.descriptors).await == Attempt::HandedOver {
                    return;
                }
            }
        };
        tokio::select! {
            biased;
            () = self.stop_signals.next() => self.stop().await,
            () = replaced => self.retire().await,
        }
    }

    async fn stop(self) {
        let Self { server, mut stop_signals, descriptors, .. } = self;
        drop(descriptors);
        tokio::select! {
            () = shut_down(&server) => {}
            () = stop_signals.next() => tracing::warn!("second signal; exiting at once"),
        }
        give_up_the_rest(&server).await;
    }

    /// Finishes what a successor has not taken over. A signal begins the drain early, but a second
    /// one does not end it: to stop a service, systemd signals all but its main process twice.
    async fn retire(self) {
        let Self { server, mut stop_signals, descriptors, .. } = self;
        drop(descriptors);
        server.is_handed_over.store(true, Relaxed);
        server.handed_over.cancel();
        server.tasks.close();
        sleep(LAST_PROBES).await;

        tokio::select! {
            () = serve_last_requests(&server) => {}
            () = stop_signals.next() => tracing::info!("shutting down"),
        }
        drain(&server, server.active.load_full().settings.drain).await;
        give_up_the_rest(&server).await;
    }
}

fn configure_process() {
    // A core dump would hold the addresses of open connections.
    let _ = rlimit::Resource::CORE.set(0, 0);
    // Huge pages would make untouched parts of buffers count against `max_memory`.
    let _ = rustix::thread::disable_transparent_huge_pages(true);
}

async fn shut_down(server: &Server) {
    let active = server.active.load_full();
    server.is_ready.store(false, Relaxed);
    server.leaving.cancel();
    let _ = sd_notify::notify(&[NotifyState::Stopping]);
    tracing::info!("shutting down");
    sleep(active.settings.shutdown_delay).await;
    drain(server, active.settings.drain).await;
}

async fn serve_last_requests(server: &Server) {
    let active = server.active.load_full();
    let longest_silence = active.settings.keep_alive.max(active.settings.request_head);
    let _ = timeout(longest_silence, server.tasks.wait()).await;
    begin_drain(server);
    let _ = timeout(active.relay.longest_wait(), server.tasks.wait()).await;
}

async fn drain(server: &Server, allowed: Duration) {
    begin_drain(server);
    match timeout(allowed, server.tasks.wait()).await {
        Ok(()) => tracing::info!("stopped"),
        Err(_) => tracing::warn!(
            connections = server.tasks.len(),
            "timeouts.drain is over; giving up what is left"
        ),
    }
}

fn begin_drain(server: &Server) {
    server.is_draining.store(true, Relaxed);
    server.drain.cancel();
    server.tasks.close();
}

/// Answers each request that still waits with a status. After a bare close, some clients would
/// send their request again by themselves.
async fn give_up_the_rest(server: &Server) {
    begin_drain(server);
    server.is_exiting.store(true, Relaxed);
    server.capacity.give_up_for_shutdown();
    let _ = timeout(LAST_WORDS, server.tasks.wait()).await;
}

async fn maintain(server: Arc<Server>) {
    let mut ticks = every(Duration::from_secs(1));
    loop {
        ticks.tick().await;
        server.active.load().relay.maintain();
        server.pools.sweep();
        server.fit_buckets();
    }
}

/// Sweeps the rate limiter's table. This runs apart from `maintain`, and less often, because a
/// sweep walks every bucket, and under load may last seconds.
async fn sweep_buckets(server: Arc<Server>) {
    let mut ticks = every(Duration::from_secs(5));
    loop {
        ticks.tick().await;
        server.buckets.sweep(server.buckets.now()).await;
    }
}

fn every(period: Duration) -> Interval {
    let mut ticks = interval(period);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    ticks
}
