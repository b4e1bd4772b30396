//! From a host to the addresses that may be dialled.

use std::{
    io,
    net::{IpAddr, ToSocketAddrs},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::{
    sync::{Mutex, Semaphore},
    time::Instant,
};

use crate::{
    config::Guard,
    failure::Failure,
    wire::{
        address::is_public,
        url::{Host, Origin},
    },
};

/// Long enough for a burst of connections to share one look-up.
const REUSE_FOR: Duration = Duration::from_secs(1);
const MAX_ADDRESSES: usize = 16;

/// A look-up cannot be cancelled and holds a thread. Names from strangers get only this many.
static UNPROVEN_LOOKUPS: Semaphore = Semaphore::const_new(128);

pub type Lookup = Arc<dyn Fn(&str) -> io::Result<Vec<IpAddr>> + Send + Sync>;

type Resolved = (Instant, Vec<IpAddr>);

pub struct Resolver {
    host: Host,
    guard: Option<Guard>,
    lookup: Lookup,
    last: Arc<Mutex<Option<Resolved>>>,
    has_resolved: AtomicBool,
}

pub fn system_lookup() -> Lookup {
    Arc::new(|name| Ok((name, 0).to_socket_addrs()?.map(|address| address.ip()).collect()))
}

impl Resolver {
    pub fn new(host: Host, guard: Option<Guard>, lookup: Lookup) -> Self {
        Self { host, guard, lookup, last: Arc::default(), has_resolved: AtomicBool::new(false) }
    }

    /// Callers dial these very addresses, so a name cannot change its answer after the check.
    pub async fn permitted_addresses(&self) -> Result<Vec<IpAddr>, Failure> {
        let mut addresses = match &self.host {
            Host::Ip(address) => vec![*address],
            Host::Name(name) => self.look_up(name.clone()).await?,
        };
        if let Some(guard) = &self.guard {
            addresses.retain(|address| guard.permits_address(*address));
        }
        if addresses.is_empty() {
            return Err(Failure::AddressProhibited);
        }
        addresses.truncate(MAX_ADDRESSES);
        Ok(addresses)
    }

    async fn look_up(&self, name: Box<str>) -> Result<Vec<IpAddr>, Failure> {
        let mut last = self.last.clone().lock_owned().await;
        let addresses = match &*last {
            Some((at, addresses)) if at.elapsed() < REUSE_FOR => addresses.clone(),
            _ => {
                let permit = match self.guard.is_some() && !self.has_resolved.load(Relaxed) {
                    true => Some(UNPROVEN_LOOKUPS.try_acquire().map_err(|_| Failure::ProbeLimit)?),
                    false => None,
                };
                let lookup = self.lookup.clone();
                let blocking = tokio::task::spawn_blocking(move || {
                    let _permit = permit;
                    let addresses = lookup(&name).unwrap_or_default();
                    *last = Some((Instant::now(), addresses.clone()));
                    addresses
                });
                blocking.await.unwrap_or_default()
            }
        };
        if addresses.is_empty() {
            return Err(Failure::Dns);
        }
        self.has_resolved.store(true, Relaxed);
        Ok(addresses)
    }
}

impl Guard {
    pub fn permits_address(&self, address: IpAddr) -> bool {
        is_public(address)
            || self.allow_networks.iter().any(|network| network.contains(&address.to_canonical()))
    }

    /// What can be told of an origin without a look-up.
    pub fn permits_origin(&self, origin: &Origin, has_proxy: bool) -> bool {
        let host = origin.host.to_string();
        let is_denied = self.deny_hosts.iter().any(|pattern| match pattern.strip_prefix("*.") {
            Some(parent) => {
                host.strip_suffix(parent).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
            }
            None => host == *pattern,
        });
        !is_denied
            && match &origin.host {
                onion if onion.is_onion() => has_proxy,
                Host::Name(_) => origin.https,
                Host::Ip(address) => origin.https && self.permits_address(*address),
            }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::url::Url;

    #[test]
    fn a_learned_origin_must_be_https_public_and_not_denied() {
        let guard = Guard {
            allow_networks: vec!["10.1.0.0/16".parse().unwrap()],
            deny_hosts: vec!["*.bad.example".into(), "worse.example".into()],
        };
        let permits =
            |url, has_proxy| guard.permits_origin(&Url::parse(url).unwrap().origin, has_proxy);
        for url in [
            "https://notbad.example",
            "https://a.worse.example",
            "https://10.1.2.3",
            "https://[::ffff:10.1.2.3]",
        ] {
            assert!(permits(url, false), "{url}");
        }
        let refused = "http://good.example https://bad.example https://A.b.Bad.Example. https://worse.example:8 \
            https://10.2.0.1 https://[::1] https://[64:ff9b::a9fe:a9fe] https://x.onion";
        for url in refused.split_whitespace() {
            assert!(!permits(url, false), "{url}");
        }
        assert!(permits("http://x.onion", true));
        assert!(!permits("http://good.example", true));
    }
}
