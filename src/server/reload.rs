//! Reloading the config, on SIGHUP or when a file that it was made from changes.
//!
//! A config with a mistake changes nothing. A good one replaces the [`ActiveConfig`] at once, but
//! listeners and a few other settings stay as they were started.

use std::{path::PathBuf, sync::Arc, time::Duration};

use sd_notify::NotifyState;
use tokio::{signal::unix::Signal, task::spawn_blocking, time::sleep};

use super::{ActiveConfig, Server, state::WARM_UP_TIME};
use crate::{
    certificates::Certificates,
    config::{
        self, Config, Listener, ListenerTls, Loaded, LogOverrides, Mistakes, ServerSettings,
        Sources,
    },
    relay::Relay,
    telemetry::{METRICS, log},
};

/// How often the files are looked at. Polling sees symbolic-link swaps and network file systems,
/// which inotify misses.
const POLL_EVERY: Duration = Duration::from_millis(250);

pub struct ConfigFile {
    pub path: PathBuf,
    /// The files that the config was made from, as they were when it was loaded.
    pub sources: Sources,
    pub log: LogOverrides,
}

pub struct Reloader {
    pub server: Arc<Server>,
    pub started_with: ServerSettings,
    /// The certificates of each listener in `started_with`; `None` for one without TLS.
    pub certificates: Vec<Option<Arc<Certificates>>>,
}

impl Reloader {
    pub async fn run(self, file: Option<ConfigFile>, mut hangups: Signal) {
        let Some(ConfigFile { path, mut sources, log }) = file else {
            while hangups.recv().await.is_some() {
                tracing::info!("there is no config file to reload");
            }
            return;
        };
        loop {
            tokio::select! {
                _ = hangups.recv() => {}
                () = changed(&sources) => {}
            }
            if let Ok(now) = NotifyState::monotonic_usec_now() {
                let _ = sd_notify::notify(&[NotifyState::Reloading, now]);
            }
            let path = path.clone();
            if let Ok((loaded, read)) = spawn_blocking(move || config::reload_file(&path)).await {
                sources = read;
                self.apply_and_report(loaded.map(|loaded| log.apply(loaded))).await;
            }
            let _ = sd_notify::notify(&[NotifyState::Ready]);
        }
    }

    async fn apply_and_report(&self, loaded: Result<Loaded, Mistakes>) {
        match loaded {
            Ok(Loaded { config, warnings }) => {
                for warning in &warnings {
                    tracing::warn!("{warning}");
                }
                self.apply(config).await;
                METRICS.reloads.get_or_create(&[("result", "success")]).inc();
                METRICS.last_reload_successful.set(1);
                tracing::info!("reloaded");
            }
            Err(mistakes) => {
                METRICS.reloads.get_or_create(&[("result", "failure")]).inc();
                METRICS.last_reload_successful.set(0);
                tracing::error!(
                    mistakes = mistakes.lines().join(" | "),
                    "reload failed; the old settings keep serving"
                );
            }
        }
    }

    async fn apply(&self, config: Config) {
        for setting in needs_restart(&self.started_with, &config.server) {
            tracing::warn!(
                setting,
                "this change needs a restart or SIGUSR2; the old value stays until then"
            );
        }
        self.install_certificates(&config.server.listeners);
        log::set_level(config.server.log_level);

        let server = &self.server;
        server.capacity.set_written_limit(config.relay.max_memory);
        let old = server.active.load_full();
        let relay =
            Relay::new(config.relay, &server.pools, &server.buckets, Some(&old.relay)).await;
        server.active.store(ActiveConfig::warmed_up(config.server, relay, WARM_UP_TIME).await);
        server.fit_buckets();
    }

    /// Gives each running listener the certificate from its files, unless that has expired.
    fn install_certificates(&self, configured: &[Listener]) {
        for (running, certificates) in self.started_with.listeners.iter().zip(&self.certificates) {
            let Some(certificates) = certificates else { continue };
            let Some(listener) = find_same(running, configured) else { continue };
            if let Some(ListenerTls::Files(certificate)) = &listener.tls
                && certificate.expired().is_none()
            {
                certificates.install(certificate);
            }
        }
    }
}

/// Resolves once the files have changed and then stood still, so that none is read half-written.
async fn changed(loaded: &Sources) {
    let mut seen = loaded.clone();
    loop {
        sleep(POLL_EVERY).await;
        let before = seen.clone();
        let Ok(now) = spawn_blocking(move || before.current()).await else { continue };
        if now == seen && now != *loaded {
            return;
        }
        seen = now;
    }
}

/// The names of the settings that have changed, and that a reload cannot apply.
fn needs_restart(old: &ServerSettings, new: &ServerSettings) -> Vec<&'static str> {
    let keeps_listeners = old.listeners.len() == new.listeners.len()
        && old.listeners.iter().all(|listener| find_same(listener, &new.listeners).is_some());

    let mut settings = Vec::new();
    if old.workers != new.workers {
        settings.push("workers");
    }
    if !keeps_listeners {
        settings.push("listen");
    }
    if old.admin != new.admin {
        settings.push("admin");
    }
    if old.log_format != new.log_format {
        settings.push("log.format");
    }
    if old.max_connections != new.max_connections {
        settings.push("limits.max_connections");
    }
    settings
}

fn find_same<'a>(listener: &Listener, among: &'a [Listener]) -> Option<&'a Listener> {
    among.iter().find(|other| is_same(listener, other))
}

/// Whether two listeners are alike but for a certificate from files, which a reload can change.
fn is_same(one: &Listener, other: &Listener) -> bool {
    if one.address != other.address || one.proxy_protocol != other.proxy_protocol {
        return false;
    }
    match (&one.tls, &other.tls) {
        (None, None) | (Some(ListenerTls::Files(_)), Some(ListenerTls::Files(_))) => true,
        (Some(ListenerTls::Acme(one)), Some(ListenerTls::Acme(other))) => one == other,
        _ => false,
    }
}
