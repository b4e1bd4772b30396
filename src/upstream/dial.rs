//! The one dialler. Requests, probes, key fetches and tunnels all connect through it.
//!
//! A socket comes from a `CustomDial`, from a SOCKS proxy, or straight from one of the origin's
//! addresses. An origin that the operator did not write is *learned*. Its transport has an egress
//! policy, and only addresses that the policy permits are dialled.

use std::{
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use rustls::{ClientConfig, pki_types::ServerName};
use tokio::time::{Instant, timeout_at};
use tokio_rustls::TlsConnector;
use tokio_socks::TargetAddr;

use super::{
    happy_eyeballs::first_to_connect,
    open_sockets::OpenSockets,
    resolve::{Lookup, Resolver},
    socks::through_proxy,
    tls_error::tls_failure,
};
use crate::{
    config::{Socks, Transport},
    failure::UpstreamError,
    net::{
        socket::Socket,
        stream::Stream,
        url::{Host, Origin},
    },
};

/// How long an address is trusted for tunnels after it has shown the origin's certificate.
const VERIFIED_FOR: Duration = Duration::from_secs(300);

/// Opens a way to an origin by the caller's own means, such as through a relay.
pub type CustomDial =
    Arc<dyn Fn(Origin) -> BoxFuture<'static, Result<Socket, UpstreamError>> + Send + Sync>;

pub struct Dialler {
    /// If set, nothing is resolved or dialled.
    pub custom_dial: Option<CustomDial>,
    pub open_sockets: Arc<OpenSockets>,
    origin: Origin,
    pub transport: Arc<Transport>,
    tls: Arc<ClientConfig>,
    resolver: Resolver,
    proxy: Option<Proxy>,
    /// The latest successful TLS handshake; `None` if its address is unknown or has failed since.
    verified: Mutex<Option<ProvenAddress>>,
}

/// The versions of HTTP that a TLS handshake offers the server.
#[derive(Clone, Copy)]
pub enum Offer {
    OnlyHttp1,
    Http2AndHttp1,
}

struct Proxy {
    socks: Socks,
    /// Resolves the proxy's own host.
    resolver: Resolver,
}

/// Where and when the origin's certificate was shown.
#[derive(Clone, Copy)]
struct ProvenAddress {
    address: IpAddr,
    at: Instant,
}

/// A connection to the origin, before any TLS.
struct Dialled {
    socket: Socket,
    /// The address that it leads to; `None` if a proxy or a `CustomDial` chose that.
    address: Option<IpAddr>,
}

impl Dialler {
    /// Fails if the egress policy rules the origin out without a look-up.
    pub fn new(
        origin: Origin,
        transport: Arc<Transport>,
        tls: Arc<ClientConfig>,
        lookup: Lookup,
    ) -> Result<Self, UpstreamError> {
        if let Some(egress) = &transport.egress {
            let is_permitted = match transport.proxy {
                Some(_) => egress.permits_proxied_origin(&origin),
                None => egress.permits_origin(&origin),
            };
            if !is_permitted {
                return Err(UpstreamError::AddressProhibited);
            }
        }
        let proxy = transport.proxy.clone().map(|socks| {
            let resolver = Resolver::new(socks.host.clone(), None, lookup.clone());
            Proxy { socks, resolver }
        });
        let resolver = Resolver::new(origin.host.clone(), transport.egress.clone(), lookup);
        Ok(Self {
            custom_dial: None,
            open_sockets: Arc::default(),
            origin,
            transport,
            tls,
            resolver,
            proxy,
            verified: Mutex::default(),
        })
    }

    /// Connects to the origin, with TLS if it is HTTPS.
    pub async fn connect(&self, offer: Offer) -> Result<Stream, UpstreamError> {
        if let Some(certificate) = &self.transport.tls.certificate
            && certificate.expired().is_some()
        {
            return Err(UpstreamError::OwnCertificateExpired);
        }
        let deadline = Instant::now() + self.transport.connect_timeout;
        let Dialled { socket, address } = self.connect_by(deadline, None).await?;
        let socket = socket.deferring_write_errors();
        if !self.origin.https {
            return Ok(Stream::plain(socket));
        }

        let name = self.server_name()?;
        let connector = TlsConnector::from(self.tls.clone());
        let handshake = connector.with_alpn(offer.alpn_protocols()).connect(name, socket);
        let Ok(finished) = timeout_at(deadline, handshake).await else {
            return Err(UpstreamError::ConnectTimeout);
        };
        let stream =
            finished.map_err(|error| tls_failure(&error).unwrap_or(UpstreamError::TlsProtocol))?;
        *self.verified.lock() =
            address.map(|address| ProvenAddress { address, at: Instant::now() });
        Ok(Stream::tls(stream))
    }

    /// Connects without TLS, for a client that brings its own. A learned name could opt in and then
    /// point anywhere, so it is dialled only at an address that has lately shown its certificate.
    pub async fn connect_without_tls(&self) -> Result<Socket, UpstreamError> {
        let mut only = None;
        if self.must_check_address() {
            if self.verified_address().is_none() {
                Box::pin(self.connect(Offer::OnlyHttp1)).await?;
            }
            only = Some(self.verified_address().ok_or(UpstreamError::CertificateUntrusted)?);
        }
        let deadline = Instant::now() + self.transport.connect_timeout;
        match self.connect_by(deadline, only).await {
            Ok(dialled) => Ok(dialled.socket),
            Err(failure) => {
                *self.verified.lock() = None;
                Err(failure)
            }
        }
    }

    /// Opens a socket by `deadline`. An `only` address is used in place of a look-up.
    async fn connect_by(
        &self,
        deadline: Instant,
        only: Option<IpAddr>,
    ) -> Result<Dialled, UpstreamError> {
        if let Some(dial) = &self.custom_dial {
            let opened = timeout_at(deadline, dial(self.origin.clone())).await;
            let socket = opened.unwrap_or(Err(UpstreamError::ConnectTimeout))?;
            return Ok(Dialled { socket, address: None });
        }
        let dialled = match &self.proxy {
            Some(proxy) => self.connect_through(proxy, deadline, only).await?,
            None => self.connect_directly(deadline, only).await?,
        };
        self.open_sockets.add(dialled.socket.kernel());
        Ok(dialled)
    }

    async fn connect_directly(
        &self,
        deadline: Instant,
        only: Option<IpAddr>,
    ) -> Result<Dialled, UpstreamError> {
        let addresses = self.addresses(deadline, only).await?;
        let connected = timeout_at(deadline, first_to_connect(addresses, self.origin.port)).await;
        let (stream, address) = connected.unwrap_or(Err(UpstreamError::ConnectTimeout))?;
        Ok(Dialled { socket: Socket::tcp(stream), address: Some(address) })
    }

    async fn connect_through(
        &self,
        proxy: &Proxy,
        deadline: Instant,
        only: Option<IpAddr>,
    ) -> Result<Dialled, UpstreamError> {
        let target = self.proxy_target(deadline, only).await?;
        let address = match &target {
            TargetAddr::Ip(address) => Some(address.ip()),
            TargetAddr::Domain(..) => None,
        };
        let connected =
            timeout_at(deadline, through_proxy(&proxy.socks, &proxy.resolver, target)).await;
        let stream = connected.unwrap_or(Err(UpstreamError::ConnectTimeout))?;
        Ok(Dialled { socket: Socket::tcp(stream), address })
    }

    /// What the proxy is asked to connect to. What a proxy resolves cannot be checked, so a learned
    /// name is resolved here.
    async fn proxy_target(
        &self,
        deadline: Instant,
        only: Option<IpAddr>,
    ) -> Result<TargetAddr<'static>, UpstreamError> {
        if let Host::Name(name) = &self.origin.host
            && !self.must_check_address()
        {
            let name = name.for_dns().unwrap_or_else(|| name.to_string());
            return Ok(TargetAddr::Domain(name.into(), self.origin.port));
        }
        let addresses = self.addresses(deadline, only).await?;
        let first_ipv4 = addresses.iter().find(|address| address.is_ipv4());
        let address = first_ipv4.or(addresses.first()).ok_or(UpstreamError::Dns)?;
        Ok(TargetAddr::Ip(SocketAddr::new(*address, self.origin.port)))
    }

    async fn addresses(
        &self,
        deadline: Instant,
        only: Option<IpAddr>,
    ) -> Result<Vec<IpAddr>, UpstreamError> {
        if let Some(address) = only {
            return Ok(vec![address]);
        }
        let resolved = timeout_at(deadline, self.resolver.permitted_addresses()).await;
        resolved.unwrap_or(Err(UpstreamError::DnsTimeout))
    }

    /// True of every learned origin but an onion service, which has no address.
    fn must_check_address(&self) -> bool {
        self.transport.egress.is_some() && !self.origin.host.is_onion()
    }

    /// The address that has lately shown the origin's certificate, if there is one.
    fn verified_address(&self) -> Option<IpAddr> {
        match *self.verified.lock() {
            Some(ProvenAddress { address, at }) if at.elapsed() < VERIFIED_FOR => Some(address),
            _ => None,
        }
    }

    fn server_name(&self) -> Result<ServerName<'static>, UpstreamError> {
        match &self.origin.host {
            Host::Name(name) => {
                ServerName::try_from(name.to_string()).map_err(|_| UpstreamError::Dns)
            }
            Host::Ip(address) => Ok(ServerName::from(*address)),
        }
    }
}

impl Offer {
    fn alpn_protocols(self) -> Vec<Vec<u8>> {
        match self {
            Offer::OnlyHttp1 => vec![b"http/1.1".to_vec()],
            Offer::Http2AndHttp1 => vec![b"h2".to_vec(), b"http/1.1".to_vec()],
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use futures_util::FutureExt;
    use tokio::net::{TcpListener, TcpSocket, TcpStream};

    use super::*;
    use crate::{client_id::accept, config::EgressPolicy};

    /// A dialler whose n-th look-up gives the n-th answer. Every address is on loopback.
    /// With `allowed` networks, its origin is a learned one. Also gives the count of look-ups.
    fn dialler(
        port: u16,
        allowed: Option<&str>,
        answers: &'static [&[&str]],
    ) -> (Dialler, Arc<AtomicUsize>) {
        let lookups = Arc::new(AtomicUsize::new(0));
        let count = lookups.clone();
        let lookup: Lookup = Arc::new(move |_| {
            let answer = answers[count.fetch_add(1, SeqCst)];
            Ok(answer.iter().map(|text| text.parse().unwrap()).collect())
        });
        let egress = allowed.map(|list| {
            let networks = list.split_whitespace().map(|network| network.parse().unwrap());
            EgressPolicy { allow_networks: networks.collect(), deny_hosts: Vec::new() }
        });
        let origin = Origin::secure(&format!("gateway.test:{port}")).unwrap();
        let tls = ClientConfig::builder_with_provider(crate::net::CRYPTO.clone())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(rustls::RootCertStore::empty())
            .with_no_client_auth();
        let transport = Arc::new(Transport { egress, ..Transport::default() });
        (Dialler::new(origin, transport, Arc::new(tls), lookup).unwrap(), lookups)
    }

    async fn listener() -> (TcpListener, u16) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let port = listener.local_addr().unwrap().port();
        (listener, port)
    }

    #[tokio::test]
    async fn a_learned_name_that_resolves_to_loopback_is_not_dialled() {
        let (listener, port) = listener().await;
        let (dialler, _) = dialler(port, Some(""), &[&["127.0.0.1", "::ffff:127.0.0.1"]]);
        assert_eq!(
            dialler.connect_without_tls().await.err(),
            Some(UpstreamError::AddressProhibited)
        );
        assert_eq!(
            dialler.connect(Offer::OnlyHttp1).await.err(),
            Some(UpstreamError::AddressProhibited)
        );
        assert!(accept(&listener).now_or_never().is_none());
    }

    #[tokio::test]
    async fn a_prohibited_address_is_no_fallback_for_a_permitted_one() {
        let (_prohibited, port) = listener().await;
        let (dialler, _) = dialler(port, Some("127.0.0.2/32"), &[&["127.0.0.2", "127.0.0.1"]]);
        assert_eq!(dialler.connect_without_tls().await.err(), Some(UpstreamError::Refused));
    }

    #[tokio::test]
    async fn a_name_that_changes_its_answer_is_checked_again() {
        let (_listener, port) = listener().await;
        let (dialler, lookups) =
            dialler(port, Some("127.0.0.1/32"), &[&["127.0.0.1"], &["127.0.0.2"]]);
        assert!(dialler.connect_by(Instant::now() + VERIFIED_FOR, None).await.is_ok());
        assert_eq!(lookups.load(SeqCst), 1, "the address that was checked is the one dialled");
        tokio::time::pause();
        tokio::time::advance(Duration::from_secs(2)).await;
        tokio::time::resume();
        assert_eq!(
            dialler.connect_without_tls().await.err(),
            Some(UpstreamError::AddressProhibited)
        );
    }

    #[tokio::test]
    async fn a_tunnel_to_a_learned_name_goes_only_where_its_certificate_was_seen() {
        let (other_service, port) = listener().await;
        let (dialler, lookups) = dialler(port, Some("127.0.0.0/8"), &[&["127.0.0.1"]]);
        *dialler.verified.lock() =
            Some(ProvenAddress { address: [127, 0, 0, 2].into(), at: Instant::now() });
        assert_eq!(dialler.connect_without_tls().await.err(), Some(UpstreamError::Refused));
        assert_eq!(lookups.load(SeqCst), 0);
        // With the proven address gone, the new one must show the certificate first.
        let (tunnel, ()) =
            tokio::join!(dialler.connect_without_tls(), accept(&other_service).map(drop));
        assert_eq!(tunnel.err(), Some(UpstreamError::TlsProtocol));
    }

    #[tokio::test]
    async fn a_name_with_no_address_is_a_dns_error() {
        let (dialler, _) = dialler(1, None, &[&[]]);
        assert_eq!(dialler.connect(Offer::OnlyHttp1).await.err(), Some(UpstreamError::Dns));
    }

    #[tokio::test]
    async fn a_dead_first_address_does_not_use_up_the_timeout() {
        let (_live, port) = listener().await;
        // With its backlog full, a listener leaves new handshakes unanswered.
        let dead = TcpSocket::new_v4().unwrap();
        dead.bind(([127, 0, 0, 2], port).into()).unwrap();
        let _dead = dead.listen(0).unwrap();
        let _filler = TcpStream::connect(("127.0.0.2", port)).await.unwrap();
        let (dialler, _) = dialler(port, None, &[&["127.0.0.2", "127.0.0.1"]]);
        assert!(dialler.connect_without_tls().await.is_ok());
    }
}
