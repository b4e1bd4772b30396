//! From a host to the addresses that may be dialled.

use std::{
    io,
    net::{IpAddr, ToSocketAddrs},
    sync::Arc,
    time::Duration,
};

use tokio::{
    sync::{Mutex, Semaphore},
    time::Instant,
};

use crate::{config::EgressPolicy, failure::UpstreamError, net::url::Host};

/// How long a look-up's result is used again: long enough for a burst of connections to share it.
const REUSE_FOR: Duration = Duration::from_secs(1);
const MAX_ADDRESSES: usize = 16;

/// A look-up cannot be cancelled and holds a thread, so learned names get only so many: one
/// share for those that never resolved, and one for those that have.
static FIRST_LOOKUPS: Semaphore = Semaphore::const_new(128);
static LATER_LOOKUPS: Semaphore = Semaphore::const_new(128);

/// Finds a name's addresses, and may block. Tests put their own in place of `system_lookup`.
pub type Lookup = Arc<dyn Fn(&str) -> io::Result<Vec<IpAddr>> + Send + Sync>;

pub struct Resolver {
    host: Host,
    /// Which addresses may be dialled; `None` for a host that the operator wrote, where all may.
    egress: Option<EgressPolicy>,
    lookup: Lookup,
    /// The latest look-up's result. A look-up holds the lock, so only one runs at a time.
    last: Arc<Mutex<Option<Resolved>>>,
}

struct Resolved {
    at: Instant,
    /// What the look-up found; empty if it failed.
    addresses: Vec<IpAddr>,
}

pub fn system_lookup() -> Lookup {
    Arc::new(|name| {
        let found = (name, 0).to_socket_addrs()?;
        Ok(found.map(|address| address.ip()).collect())
    })
}

impl Resolver {
    pub fn new(host: Host, egress: Option<EgressPolicy>, lookup: Lookup) -> Self {
        Self { host, egress, lookup, last: Arc::default() }
    }

    /// The host's addresses that the egress policy permits. Callers dial these very addresses, so
    /// a name cannot change its answer after the check.
    pub async fn permitted_addresses(&self) -> Result<Vec<IpAddr>, UpstreamError> {
        let mut addresses = match &self.host {
            Host::Ip(address) => vec![*address],
            Host::Name(name) => match name.for_dns() {
                Some(name) => self.look_up(name).await?,
                // Only a proxy can reach an onion service.
                None => return Err(UpstreamError::Dns),
            },
        };
        if addresses.is_empty() {
            return Err(UpstreamError::Dns);
        }
        if let Some(egress) = &self.egress {
            addresses.retain(|address| egress.permits_address(*address));
        }
        if addresses.is_empty() {
            return Err(UpstreamError::AddressProhibited);
        }
        addresses.truncate(MAX_ADDRESSES);
        Ok(addresses)
    }

    /// The addresses of `name`; none if the look-up fails.
    async fn look_up(&self, name: String) -> Result<Vec<IpAddr>, UpstreamError> {
        let mut last = self.last.clone().lock_owned().await;
        let known = match &*last {
            Some(last) => last.addresses.clone(),
            None => Vec::new(),
        };
        let needs_permit = self.egress.is_some();
        let share = if known.is_empty() { &FIRST_LOOKUPS } else { &LATER_LOOKUPS };
        let permit = if needs_permit { share.try_acquire().ok() } else { None };

        if last.as_ref().is_some_and(|last| last.at.elapsed() < REUSE_FOR) {
            return Ok(known);
        }
        if needs_permit && permit.is_none() {
            // No thread can be spared, so an older result must do.
            if known.is_empty() {
                return Err(UpstreamError::DnsBusy);
            }
            return Ok(known);
        }

        // The thread holds the permit and the lock, since it goes on even if our caller leaves.
        let lookup = self.lookup.clone();
        let blocking = tokio::task::spawn_blocking(move || {
            let _permit = permit;
            let addresses = lookup(&name).unwrap_or_default();
            *last = Some(Resolved { at: Instant::now(), addresses: addresses.clone() });
            addresses
        });
        Ok(blocking.await.unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What DNS is asked when `host` is resolved, if anything.
    async fn question_for(host: &str) -> Option<String> {
        let (ask, asked) = std::sync::mpsc::channel();
        let lookup: Lookup = Arc::new(move |name| {
            ask.send(name.to_owned()).unwrap();
            Ok(Vec::new())
        });
        let resolver = Resolver::new(Host::parse(host).unwrap(), None, lookup);
        assert_eq!(resolver.permitted_addresses().await, Err(UpstreamError::Dns));
        asked.try_recv().ok()
    }

    #[tokio::test]
    async fn dns_gets_a_last_dot_if_one_was_written() {
        assert_eq!(question_for("Gateway.Example.").await.unwrap(), "gateway.example.");
        assert_eq!(question_for("gateway.example").await.unwrap(), "gateway.example");
        assert_eq!(question_for("localhost.").await.unwrap(), "localhost");
    }

    #[tokio::test]
    async fn dns_never_gets_an_onion_name() {
        for host in ["a.onion", "a.onion.", "www.A.ONION"] {
            assert_eq!(question_for(host).await, None, "{host}");
        }
    }
}
