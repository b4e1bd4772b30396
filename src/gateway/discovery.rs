//! Gateways that clients name, and that must opt in. Their names are never logged.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::Instant;

use super::{
    Connector, Pools, Site,
    cached::{Cached, Fresh, Miss},
    documents::{HOUR, MINUTE, Reach},
};
use crate::{
    config::{self, Purpose},
    failure::Failure,
    limit::Slots,
    wire::url::{Origin, WELL_KNOWN_GATEWAY},
};

const MAX_FIRST_PROBES: usize = 64;
const MAX_ESTABLISHED: usize = 1024;
const MAX_CANDIDATES: usize = 1024;
/// A gateway that was used this recently keeps its place.
const IN_USE_FOR: Duration = HOUR;

pub struct Discovery {
    pub settings: config::Discovery,
    reach: Arc<Reach>,
    first_probes: Slots,
    table: Mutex<Table<Entry>>,
}

#[derive(Clone)]
struct Entry {
    site: Arc<Cached<Arc<Site>>>,
    in_flight: Slots,
}

/// Any host can become a candidate, and pushes out only candidates. Those that opted in are
/// established while there is room, and stay for as long as they are used.
struct Table<T> {
    established: HashMap<Origin, (T, Instant)>,
    candidates: HashMap<Origin, T>,
    arrivals: VecDeque<Origin>,
}

impl Discovery {
    pub fn new(settings: &config::Discovery, pools: &Arc<Pools>) -> Arc<Self> {
        let reach =
            Reach { written: None, learned: Connector::new(pools, settings.transport.clone()) };
        Arc::new(Self {
            settings: settings.clone(),
            reach: Arc::new(reach),
            first_probes: Slots::default(),
            table: Mutex::new(Table::new()),
        })
    }

    /// The gateway at `origin`, and the count of its requests in flight.
    pub async fn find(&self, origin: &Origin) -> Result<(Arc<Site>, Slots), Failure> {
        if !self
            .settings
            .transport
            .guard
            .as_ref()
            .is_some_and(|guard| guard.permits_origin(origin, false))
        {
            return Err(Failure::NotAllowed);
        }
        let (entry, is_established) =
            self.table.lock().get_or_add(origin, Instant::now(), || self.entry(origin));
        let site = entry.site.get().await.map_err(|failure| match failure {
            Failure::AddressProhibited => Failure::NotAllowed,
            failure => failure,
        })?;
        if !is_established {
            self.table.lock().establish(origin, entry.clone(), Instant::now());
        }
        Ok((site, entry.in_flight))
    }

    pub fn sweep(&self) {
        self.table.lock().sweep(Instant::now());
    }

    fn entry(&self, origin: &Origin) -> Entry {
        let context = Arc::new((
            self.reach.clone(),
            origin.clone(),
            self.settings.purposes.clone(),
            self.first_probes.clone(),
        ));
        let site = Cached::new(move |previous| {
            let context = context.clone();
            async move { probe(&context.0, &context.1, &context.2, &context.3, previous).await }
        });
        Entry { site, in_flight: Slots::default() }
    }
}

async fn probe(
    reach: &Arc<Reach>,
    origin: &Origin,
    purposes: &[Purpose],
    first_probes: &Slots,
    previous: Option<Arc<Site>>,
) -> Result<Fresh<Arc<Site>>, Miss> {
    // A gateway that has opted in before does not queue behind strangers.
    let (site, _slot) = match previous {
        Some(site) => (site, None),
        None => {
            let busy = Miss { retry_after: Some(Duration::ZERO), ..Failure::ProbeLimit.into() };
            let slot = first_probes.take(MAX_FIRST_PROBES).ok_or(busy)?;
            let url = origin.with_path(WELL_KNOWN_GATEWAY).map_err(|_| Failure::NotAllowed)?;
            (Site::new(reach, url, None)?, Some(slot))
        }
    };
    let refresh_after = site.verify_opt_in(purposes).await.map_err(|miss| match miss.failure {
        Failure::AddressProhibited => Miss { is_definite: true, retry_after: Some(MINUTE), ..miss },
        _ => miss,
    })?;
    Ok(Fresh {
        value: site,
        refresh_after,
        await_refresh: false,
        expire_after: refresh_after + 10 * MINUTE,
    })
}

impl<T: Clone> Table<T> {
    fn new() -> Self {
        Self { established: HashMap::new(), candidates: HashMap::new(), arrivals: VecDeque::new() }
    }

    /// Also says whether the entry is established.
    fn get_or_add(&mut self, origin: &Origin, now: Instant, make: impl FnOnce() -> T) -> (T, bool) {
        if let Some((entry, used)) = self.established.get_mut(origin) {
            *used = now;
            return (entry.clone(), true);
        }
        if let Some(entry) = self.candidates.get(origin) {
            return (entry.clone(), false);
        }
        if self.arrivals.len() >= MAX_CANDIDATES
            && let Some(oldest) = self.arrivals.pop_front()
        {
            self.candidates.remove(&oldest);
        }
        self.arrivals.push_back(origin.clone());
        (self.candidates.entry(origin.clone()).or_insert_with(make).clone(), false)
    }

    fn establish(&mut self, origin: &Origin, entry: T, now: Instant) {
        if self.established.len() < MAX_ESTABLISHED {
            self.established.entry(origin.clone()).or_insert((entry, now));
        }
    }

    fn sweep(&mut self, now: Instant) {
        self.established.retain(|_, (_, used)| now < *used + IN_USE_FOR);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn origin(number: usize) -> Origin {
        Origin::from_authority(true, &format!("host{number}.test")).unwrap()
    }

    #[test]
    fn junk_neither_evicts_a_gateway_in_use_nor_locks_out_a_new_one() {
        let (mut table, start) = (Table::new(), Instant::now());
        table.establish(&origin(0), "in use", start);
        for number in 1..10_000 {
            // The worst junk opts in.
            table.get_or_add(&origin(number), start, || "junk");
            table.establish(&origin(number), "junk", start);
        }
        assert_eq!(
            (table.established.len(), table.candidates.len()),
            (MAX_ESTABLISHED, MAX_CANDIDATES)
        );
        assert_eq!(
            table.get_or_add(&origin(0), start + IN_USE_FOR / 2, || "lost"),
            ("in use", true)
        );
        assert_eq!(table.get_or_add(&origin(10_000), start, || "new"), ("new", false));
        assert_eq!(table.get_or_add(&origin(10_000), start, || "lost"), ("new", false));
        table.sweep(start + IN_USE_FOR);
        assert_eq!(table.established.len(), 1);
    }
}
