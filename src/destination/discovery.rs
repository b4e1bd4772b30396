//! Gateways that clients name, and that must opt in. Their names are never logged.
//!
//! The first request for an origin starts a probe, which asks the gateway for its purposes. The
//! answer is cached in a table of bounded size. Any client can name any host, so first probes are
//! limited, and so is each gateway's share of the requests in flight.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::time::{Duration, Instant, sleep};

use super::{
    GatewayResource,
    cached::{CacheEntry, Cached, FetchError, Refresh},
    discovery_table::{Found, Table},
    endpoint::Connectors,
    freshness::MINUTE,
};
use crate::{
    capacity::{Admitted, Share, SharePermit, Shares},
    config::{self, DISCOVERED_SHARES, Purpose},
    failure::{Failure, UpstreamError},
    net::url::{Origin, WELL_KNOWN_GATEWAY},
    upstream::Pools,
};

/// How many gateways that are not known to have opted in may be probed at once.
const MAX_FIRST_PROBES: usize = 64;
/// A name look-up that timed out still holds a thread, for about this long.
const RESOLVER_GIVES_UP: Duration = Duration::from_secs(30);
/// Makes hung gateways leave room. It is above a network's share, so that no one network can use
/// up a gateway's.
const PER_GATEWAY: Share = Share { multiple: 32 };

pub struct Discovery {
    pub settings: config::Discovery,
    connectors: Arc<Connectors>,
    first_probes: Shares,
    table: Mutex<Table<Entry>>,
}

/// What is kept for one origin.
#[derive(Clone)]
struct Entry {
    resource: Arc<Cached<Arc<GatewayResource>>>,
    /// Counts the requests to this gateway.
    in_flight: Shares,
    /// A permit of `first_probes`. The request that starts a probe leaves it here for that probe.
    probe_permit: Arc<Mutex<Option<SharePermit>>>,
}

/// Asks one origin whether it opts in.
struct Prober {
    connectors: Arc<Connectors>,
    origin: Origin,
    purposes: Vec<Purpose>,
}

impl Discovery {
    /// Gateways that `old` had established stay so, unless the new settings bar them.
    pub fn new(
        settings: &config::Discovery,
        pools: &Arc<Pools>,
        old: Option<&Discovery>,
    ) -> Arc<Self> {
        let connectors = Connectors::for_discovery(&settings.transport, pools);
        let discovery = Self {
            settings: settings.clone(),
            connectors: Arc::new(connectors),
            first_probes: Shares::default(),
            table: Mutex::new(Table::new()),
        };
        if let Some(old) = old {
            discovery.adopt_established(old);
        }
        Arc::new(discovery)
    }

    /// The gateway at `origin`, at which `request` takes a place. It also takes one of `all`, which
    /// counts the requests to every discovered gateway.
    pub async fn find(
        &self,
        origin: &Origin,
        request: &Admitted<'_>,
        all: &Shares,
        max_in_flight: usize,
    ) -> Result<Arc<GatewayResource>, Failure> {
        if !self.permits_origin(origin) {
            return Err(Failure::NotAllowed);
        }
        let Found { entry, is_established } = self.look_up(origin);

        let capacity = max_in_flight * DISCOVERED_SHARES;
        request.take_place(all, capacity, Failure::InFlightLimit)?;
        request.take_place(&entry.in_flight, max_in_flight, Failure::InFlightLimit)?;
        request.check_gateways_share(&entry.in_flight)?;
        let stays_free = capacity.saturating_sub(all.in_use());
        if !PER_GATEWAY.allows(entry.in_flight.in_use().saturating_sub(1), stays_free) {
            return Err(Failure::InFlightLimit);
        }

        // Only a first probe asks this, so a gateway that has opted in before does not queue
        // behind strangers.
        let may_probe = || {
            let permit = self.first_probes.try_acquire(MAX_FIRST_PROBES, Some(request.client));
            *entry.probe_permit.lock() = Some(permit.ok_or(Failure::ProbeLimit)?);
            Ok(())
        };
        let resource = entry.resource.get_if(may_probe).await.map_err(|failure| match failure {
            Failure::Gateway(UpstreamError::AddressProhibited) => Failure::NotAllowed,
            failure => failure,
        })?;
        resource.refresh_if_moved(&entry.resource);
        if !is_established {
            self.table.lock().establish(origin, entry, Instant::now());
        }
        Ok(resource)
    }

    /// Forgets the gateways that have not been used lately.
    pub fn sweep(&self) {
        self.table.lock().sweep(Instant::now());
    }

    /// Takes over the gateways that `old` had established, with their requests in flight.
    fn adopt_established(&self, old: &Discovery) {
        // A gateway may have opted in for the very purpose that is gone.
        let is_still_accepted = |purpose| self.settings.purposes.contains(purpose);
        if !old.settings.purposes.iter().all(is_still_accepted) {
            return;
        }
        for (origin, known) in old.table.lock().established() {
            let entry =
                Entry { in_flight: known.entry.in_flight.clone(), ..self.new_entry(origin) };
            entry.resource.adopt(&known.entry.resource, |resource| {
                resource.with_settings(&self.connectors, None).ok()
            });
            self.table.lock().establish(origin, entry, known.used);
        }
    }

    /// Whether a client may name `origin`. It may not name an onion service, even with a proxy.
    fn permits_origin(&self, origin: &Origin) -> bool {
        let Some(egress) = &self.settings.transport.egress else { return false };
        egress.permits_origin(origin)
    }

    /// The entry for `origin`, which becomes a candidate if it has none.
    fn look_up(&self, origin: &Origin) -> Found<Entry> {
        let mut table = self.table.lock();
        let now = Instant::now();
        if let Some(found) = table.get(origin, now) {
            return found;
        }
        let entry = self.new_entry(origin);
        table.add(origin, entry.clone(), now, Entry::has_opted_in);
        Found { entry, is_established: false }
    }

    fn new_entry(&self, origin: &Origin) -> Entry {
        let prober = Arc::new(Prober {
            connectors: self.connectors.clone(),
            // All clients share the entry, so the first one's spelling must not steer DNS.
            origin: origin.without_last_dot(),
            purposes: self.settings.purposes.clone(),
        });
        let probe_permit = Arc::new(Mutex::new(None));
        let handed_over = probe_permit.clone();
        let resource = Cached::new(move |previous| {
            let permit = handed_over.lock().take();
            prober.clone().probe_holding(permit, previous)
        });
        Entry { resource, in_flight: Shares::default(), probe_permit }
    }
}

impl Entry {
    fn has_opted_in(&self) -> bool {
        self.resource.peek().is_some()
    }
}

impl Prober {
    /// Probes, and holds `permit` for as long as the probe may occupy a thread.
    async fn probe_holding(
        self: Arc<Self>,
        permit: Option<SharePermit>,
        previous: Option<Arc<GatewayResource>>,
    ) -> Result<CacheEntry<Arc<GatewayResource>>, FetchError> {
        let result = self.probe(previous).await;
        if let Err(error) = &result
            && error.failure == Failure::Gateway(UpstreamError::DnsTimeout)
        {
            let resolver_gives_up = sleep(RESOLVER_GIVES_UP);
            tokio::spawn(async move {
                resolver_gives_up.await;
                drop(permit);
            });
        }
        result
    }

    async fn probe(
        &self,
        previous: Option<Arc<GatewayResource>>,
    ) -> Result<CacheEntry<Arc<GatewayResource>>, FetchError> {
        let resource = match previous {
            Some(resource) => resource,
            None => {
                let url =
                    self.origin.with_path(WELL_KNOWN_GATEWAY).map_err(|_| Failure::NotAllowed)?;
                GatewayResource::new(&self.connectors, url, None)?
            }
        };
        match resource.verify_opt_in(&self.purposes).await {
            Ok(opt_in) => Ok(CacheEntry {
                value: opt_in.resource,
                refresh_after: opt_in.holds_for,
                refresh: Refresh::InBackground,
                expire_after: opt_in.holds_for + 10 * MINUTE,
            }),
            Err(error) if error.failure == Failure::Gateway(UpstreamError::AddressProhibited) => {
                Err(FetchError { is_definite: true, retry_after: Some(MINUTE), ..error })
            }
            Err(error) => Err(error),
        }
    }
}
