//! What the admin port says of a relay.

use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::Value;

use super::{Server, admin::Monitored};
use crate::{
    certificates::Certificates,
    telemetry::{METRICS, MetricsFormat},
};

pub struct MonitoredRelay {
    server: Arc<Server>,
    /// The listeners' certificates. They are locked for a whole scrape, since each scrape rewrites
    /// the expiry metric.
    certificates: Mutex<Vec<Arc<Certificates>>>,
}

impl MonitoredRelay {
    pub fn new(server: &Arc<Server>, certificates: Vec<Arc<Certificates>>) -> Arc<Self> {
        Arc::new(Self { server: server.clone(), certificates: Mutex::new(certificates) })
    }
}

impl Monitored for MonitoredRelay {
    fn why_not_ready(&self) -> Option<&'static str> {
        if self.server.is_ready() { None } else { Some("shutting down") }
    }

    fn metrics(&self, format: MetricsFormat) -> String {
        let listeners = self.certificates.lock();
        let active = self.server.active.load();
        let of_listeners = listeners.iter().map(|certificates| certificates.validity());
        METRICS.set_certificates(of_listeners.chain(active.relay.certificate_validities()));
        METRICS.tracked_clients.set(self.server.buckets.len() as i64);
        METRICS.encode(format)
    }

    fn health_reports(&self) -> Vec<Value> {
        self.server.active.load().relay.health_reports()
    }
}
