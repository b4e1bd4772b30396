//! The types that hold a client's address, and all that can be done with it.
//!
//! [`accept`] wraps the address of a new connection in a [`Peer`]. [`Rules`] look past any trusted
//! proxies, and give the [`Client`] that limits count. The fields of both types are private to this
//! file, and neither can be printed. An address leaves them only as a keyed hash, from
//! [`Client::hash`] or [`Client::sign`]. That is promise 3: other code has no address that it could
//! write down.

#![expect(clippy::disallowed_methods, reason = "this is the one file that may")]

use std::{
    hash::Hasher,
    io,
    net::{IpAddr, Ipv6Addr},
};

use aws_lc_rs::hmac;
use http::{HeaderMap, HeaderName};
use ipnet::IpNet;
use proxy_header::{ParseConfig, ProxyHeader};
use siphasher::sip::SipHasher13;
use tokio::{io::AsyncReadExt, net::TcpListener};

use super::forwarded;
use crate::{
    net::{
        address::{embedded_ipv4, is_public},
        socket::Socket,
    },
    telemetry::Notice,
};

/// The other end of a connection.
#[derive(Clone, Copy)]
pub struct Peer {
    /// Its IP address; `None` on a Unix socket.
    address: Option<IpAddr>,
}

/// Whom a limit counts. Both fields are the bits of an IPv6 address, into which IPv4 is mapped.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Client {
    /// The client's IPv4 address, or its IPv6 prefix.
    own: u128,
    /// The /24 or /48 around it.
    network: u128,
}

/// A random hash key that exists only in memory.
pub struct HashKey {
    hasher: SipHasher13,
}

/// How a client is told from a peer and its headers.
#[derive(Clone)]
pub struct Rules {
    pub trusted_proxies: Vec<IpNet>,
    pub client_ip_header: HeaderName,
    pub ipv6_prefix: u8,
}

pub async fn accept(listener: &TcpListener) -> io::Result<(Socket, Peer)> {
    let (stream, address) = listener.accept().await?;
    let peer = Peer { address: Some(address.ip().to_canonical()) };
    Ok((Socket::tcp(stream), peer))
}

/// The next connection, for a tool that has no use for its peer. It waits out errors, such as
/// running out of descriptors.
#[cfg(feature = "ends")]
pub async fn accept_anonymous(listener: &TcpListener) -> Socket {
    loop {
        match accept(listener).await {
            Ok((socket, _)) => return socket,
            Err(_) => tokio::time::sleep(std::time::Duration::from_millis(50)).await,
        }
    }
}

impl Peer {
    pub const UNIX: Peer = Peer { address: None };

    /// Reads a PROXY v1 or v2 header, and gives the peer that it names; `None` if no valid header
    /// arrives.
    pub async fn read_proxy_header(self, socket: &mut Socket) -> Option<Peer> {
        // Ample for the TLVs that load balancers send.
        const MAX_HEADER: usize = 16 * 1024;
        let config = ParseConfig { include_tlvs: false, allow_v1: true, allow_v2: true };
        let mut bytes = Vec::with_capacity(256);
        while bytes.len() < MAX_HEADER {
            let read = socket.read_buf(&mut bytes).await.ok()?;
            if read == 0 {
                return None;
            }
            let (header, length) = match ProxyHeader::parse(&bytes, config) {
                Ok(parsed) => parsed,
                Err(proxy_header::Error::BufferTooShort) => continue,
                Err(_) => {
                    Notice::ProxyProtocolUnreadable.log();
                    return None;
                }
            };
            socket.put_back(bytes.get(length..)?);
            return match header.proxied_address() {
                Some(named) => Some(Peer { address: Some(named.source.ip().to_canonical()) }),
                // LOCAL and UNKNOWN name no one: the proxy speaks for itself.
                None => Some(self),
            };
        }
        None
    }

    /// Who calls a gateway. A peer with a private address is taken for the mint's front, which
    /// names its caller last in `X-Forwarded-For`.
    #[cfg(feature = "ends")]
    pub fn caller_behind_front(self, headers: &HeaderMap) -> Client {
        let rules = Rules {
            trusted_proxies: Vec::new(),
            client_ip_header: HeaderName::from_static("x-forwarded-for"),
            ipv6_prefix: 64,
        };
        let is_front = self.address.is_none_or(|address| !is_public(address));
        match forwarded::hops_from_right(headers, &rules.client_ip_header).next() {
            Some(address @ Some(_)) if is_front => rules.client_at(Peer { address }),
            _ => rules.client_at(self),
        }
    }
}

impl Rules {
    /// Whether `peer` may say who its client is. A peer on a Unix socket always may.
    pub fn trusts(&self, peer: Peer) -> bool {
        peer.address.is_none_or(|address| self.trusts_address(address))
    }

    /// The client behind a request: the nearest hop that is not a trusted proxy.
    pub fn client(&self, peer: Peer, headers: &HeaderMap) -> Client {
        let has_header = headers.contains_key(&self.client_ip_header);
        if !self.trusts(peer) {
            if has_header && peer.address.is_some_and(|address| !is_public(address)) {
                Notice::HeaderFromUntrustedPeer.log();
            }
            return self.client_at(peer);
        }
        if !has_header {
            Notice::NoHeaderFromTrustedProxy.log();
        }
        let mut nearest = peer;
        // Only the right end of the list was written by proxies that we trust.
        for hop in forwarded::hops_from_right(headers, &self.client_ip_header) {
            let Some(address) = hop else {
                Notice::UnreadableHeader.log();
                break;
            };
            nearest = Peer { address: Some(address) };
            if !self.trusts_address(address) {
                break;
            }
        }
        self.client_at(nearest)
    }

    /// The client that `peer` itself is. All peers on Unix sockets are one client.
    pub fn client_at(&self, peer: Peer) -> Client {
        let Some(address) = peer.address else {
            return Client { own: u128::MAX, network: u128::MAX };
        };
        let address = as_ipv6(address);
        match address.segments() {
            // IPv4, also behind a site's own NAT64 prefix (RFC 8215). Its /24 is a /120 here.
            [0, 0, 0, 0, 0, 0xffff, ..] | [0x64, 0xff9b, 1, ..] => {
                Client { own: address.to_bits(), network: prefix(address, 120) }
            }
            // Tor numbers the circuits of an onion service in the last 32 bits.
            [0xfc00, 0xdead, 0xbeef, 0x4dad, ..] => {
                Client { own: address.to_bits(), network: prefix(address, 48) }
            }
            _ => Client {
                own: prefix(address, self.ipv6_prefix),
                network: prefix(address, self.ipv6_prefix.min(48)),
            },
        }
    }

    fn trusts_address(&self, address: IpAddr) -> bool {
        self.trusted_proxies.iter().any(|network| network.contains(&address))
    }
}

impl Default for HashKey {
    fn default() -> Self {
        let mut key = [0; 16];
        // AWS-LC aborts rather than return without randomness.
        let _ = aws_lc_rs::rand::fill(&mut key);
        Self { hasher: SipHasher13::new_with_key(&key) }
    }
}

impl Client {
    /// A name for the client within this process. `scope` makes it differ from limit to limit.
    pub fn hash(self, key: &HashKey, scope: u64) -> u64 {
        let mut hasher = key.hasher;
        hasher.write_u128(self.own);
        hasher.write_u64(scope);
        hasher.finish()
    }

    /// The client's whole network, as one client.
    pub fn network(self) -> Client {
        Client { own: self.network, ..self }
    }

    /// A name for the client that other replicas with the same key arrive at too.
    pub fn sign(self, key: &hmac::Key, scope: &[u8]) -> hmac::Tag {
        let mut context = hmac::Context::with_key(key);
        context.update(&self.own.to_be_bytes());
        context.update(scope);
        context.sign()
    }

    #[cfg(test)]
    pub fn numbered(number: u32) -> Self {
        Self { own: number.into(), network: (number >> 8).into() }
    }
}

/// Maps IPv4 into IPv6. An IPv6 address that embeds an IPv4 address counts as that address.
fn as_ipv6(address: IpAddr) -> Ipv6Addr {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => match embedded_ipv4(address) {
            Some(embedded) => embedded.to_ipv6_mapped(),
            None => address,
        },
    }
}

/// The first `length` bits of `address`, followed by zeros.
fn prefix(address: Ipv6Addr, length: u8) -> u128 {
    let host_bits = u128::MAX.checked_shr(length.into()).unwrap_or(0);
    address.to_bits() & !host_bits
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rules(header: &'static str) -> Rules {
        Rules {
            trusted_proxies: vec!["10.0.0.0/8".parse().unwrap()],
            client_ip_header: HeaderName::from_static(header),
            ipv6_prefix: 64,
        }
    }

    /// Anything that is not an IP address gives a peer on a Unix socket.
    fn peer_at(address: &str) -> Peer {
        Peer { address: address.parse().ok() }
    }

    fn client(header: &'static str, peer: &str, lines: &[&str]) -> u128 {
        let mut headers = HeaderMap::new();
        for line in lines {
            headers.append(header, line.parse().unwrap());
        }
        rules(header).client(peer_at(peer), &headers).own
    }

    fn direct(address: &str) -> u128 {
        client("x-forwarded-for", address, &[])
    }

    #[test]
    fn the_client_is_the_rightmost_untrusted_hop() {
        let cases: [(&str, &[&str], &str); 9] = [
            ("192.0.2.1", &["192.0.2.9"], "192.0.2.1"),
            ("10.0.0.1", &["192.0.2.8, 192.0.2.9"], "192.0.2.9"),
            ("10.0.0.1", &["192.0.2.8", "192.0.2.9:443 , 10.0.0.3", "10.0.0.2"], "192.0.2.9"),
            ("10.0.0.1", &["[2001:db8::1]:443"], "2001:db8::1"),
            ("10.0.0.1", &["::ffff:192.0.2.9"], "192.0.2.9"),
            ("10.0.0.1", &["192.0.2.8, unknown"], "10.0.0.1"),
            ("10.0.0.1", &["\", 192.0.2.9"], "192.0.2.9"),
            ("10.0.0.1", &["10.0.0.3, 10.0.0.2"], "10.0.0.3"),
            ("unix", &["192.0.2.9"], "192.0.2.9"),
        ];
        for (peer, lines, expected) in cases {
            assert_eq!(client("x-forwarded-for", peer, lines), direct(expected), "{lines:?}");
        }
    }

    #[test]
    fn forwarded_syntax_cannot_be_bent_from_the_left_or_from_inside_quotes() {
        for line in [
            "for=192.0.2.8, For=\"192.0.2.9:1\";proto=https, by=x;for=10.0.0.2",
            "for=\"192.0.2.8, for=192.0.2.9",
            "for=192.0.2.9;host=\"a,for=192.0.2.8;for=192.0.2.8\"",
            "for=192.0.2.9;host=\"a\\\",for=192.0.2.8\"",
        ] {
            assert_eq!(client("forwarded", "10.0.0.1", &[line]), direct("192.0.2.9"), "{line}");
        }
    }

    #[test]
    fn an_address_that_embeds_an_ipv4_address_is_that_client() {
        for form in [
            "64:ff9b::203.0.113.1",
            "2002:cb00:7101:7::9",
            "2001:0:a:b:c:d:34ff:8efe",
            "::ffff:0:203.0.113.1",
            "::203.0.113.1",
        ] {
            assert_eq!(direct(form), direct("203.0.113.1"), "{form}");
        }
        assert_ne!(direct("64:ff9b:1::203.0.113.1"), direct("64:ff9b:1::203.0.113.2"));
        assert_ne!(direct("fc00:dead:beef:4dad::0:1"), direct("fc00:dead:beef:4dad::0:2"));
    }

    #[test]
    fn addresses_are_read_as_cdns_and_balancers_spell_them() {
        const CLOUDFRONT: &str = "cloudfront-viewer-address";
        for (header, line, expected) in [
            (CLOUDFRONT, "198.51.100.10:46532", "198.51.100.10"),
            (CLOUDFRONT, "2001:db8::1:2:3:4:4433", "2001:db8::1:2:3:4"),
            (CLOUDFRONT, "[2001:db8::1]:443", "2001:db8::1"),
            ("x-forwarded-for", "2001:db8:1:2:3:4:5:6:46532", "2001:db8:1:2::"),
            ("x-forwarded-for", "2001:db8::1:46532", "2001:db8::1"),
            ("x-forwarded-for", "[fe80::1%eth0]:80", "fe80::1"),
            ("forwarded", "for=\"192.0.2.1:_hidden\"", "192.0.2.1"),
            ("forwarded", "proto=https; for=2001:db8::1", "2001:db8::1"),
        ] {
            assert_eq!(client(header, "10.0.0.1", &[line]), direct(expected), "{line}");
        }
    }

    #[test]
    fn a_network_is_a_24_or_a_48() {
        let network = |address: &str| rules("forwarded").client_at(peer_at(address)).network;
        assert_eq!(network("192.0.2.1"), network("64:ff9b::192.0.2.200"));
        assert_ne!(network("192.0.2.1"), network("192.0.3.1"));
        assert_eq!(network("2001:db8:1:1::1"), network("2001:db8:1:ffff::1"));
        assert_ne!(network("2001:db8:1::1"), network("2001:db8:2::1"));
    }

    #[test]
    fn ipv6_clients_are_prefixes_and_ipv4_clients_are_addresses() {
        assert_eq!(direct("2001:db8:0:1::1"), direct("2001:db8:0:1:ffff::2"));
        assert_ne!(direct("2001:db8:0:1::1"), direct("2001:db8:0:2::1"));
        assert_ne!(direct("192.0.2.1"), direct("192.0.2.2"));
    }
}
