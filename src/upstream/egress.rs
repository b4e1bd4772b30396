//! Which origins and addresses may be dialled when the operator did not write them.

use std::net::IpAddr;

use crate::{
    config::EgressPolicy,
    net::{
        address::is_public,
        url::{Host, Origin},
    },
};

impl EgressPolicy {
    /// Whether `address` is public, or in a network that the operator allows.
    pub fn permits_address(&self, address: IpAddr) -> bool {
        is_public(address)
            || self.allow_networks.iter().any(|network| network.contains(&address.to_canonical()))
    }

    /// Whether `origin` may be dialled without a proxy, as far as can be told without a look-up.
    pub fn permits_origin(&self, origin: &Origin) -> bool {
        if self.denies_host(&origin.host) || origin.host.is_onion() {
            return false;
        }
        match &origin.host {
            Host::Name(_) => origin.https,
            Host::Ip(address) => origin.https && self.permits_address(*address),
        }
    }

    /// Like `permits_origin`, but a proxy may also reach an onion service, with or without HTTPS.
    pub fn permits_proxied_origin(&self, origin: &Origin) -> bool {
        if origin.host.is_onion() {
            return !self.denies_host(&origin.host);
        }
        self.permits_origin(origin)
    }

    fn denies_host(&self, host: &Host) -> bool {
        let name = host.canonical_name();
        self.deny_hosts.iter().any(|pattern| matches_pattern(&name, pattern))
    }
}

/// A pattern is a host, where `*.` in front stands for that host and everything under it.
fn matches_pattern(host: &str, pattern: &str) -> bool {
    let Some(parent) = pattern.strip_prefix("*.") else { return host == pattern };
    host.strip_suffix(parent).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::url::Url;

    #[test]
    fn a_learned_origin_must_be_https_public_and_not_denied() {
        let egress = EgressPolicy {
            allow_networks: vec!["10.1.0.0/16".parse().unwrap()],
            deny_hosts: vec!["*.bad.example".into(), "worse.example".into(), "10.1.0.9".into()],
        };
        let origin = |url| Url::parse(url).unwrap().origin;
        for url in [
            "https://notbad.example",
            "https://a.worse.example",
            "https://10.1.2.3",
            "https://[::ffff:10.1.2.3]",
        ] {
            assert!(egress.permits_origin(&origin(url)), "{url}");
        }
        for url in [
            "http://good.example",
            "https://bad.example",
            "https://A.b.Bad.Example.",
            "https://worse.example:8",
            "https://10.2.0.1",
            "https://[::1]",
            "https://[64:ff9b::a9fe:a9fe]",
            "https://x.onion",
            "https://[::ffff:10.1.0.9]",
        ] {
            assert!(!egress.permits_origin(&origin(url)), "{url}");
        }
        assert!(egress.permits_proxied_origin(&origin("http://x.onion")));
        assert!(!egress.permits_proxied_origin(&origin("http://good.example")));
    }
}
