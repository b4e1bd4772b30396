//! A listener, from its settings to the last connection that it accepts.

use std::{
    fs,
    io::{self, ErrorKind},
    net::SocketAddr,
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use futures_util::FutureExt;
use socket2::SockRef;
use tokio::{
    net::{TcpListener, UnixListener},
    task::{unconstrained, yield_now},
};
use tokio_rustls::TlsAcceptor;

use super::{
    Server,
    bind::{
        Ipv6Mode, MAX_BACKLOG, Role, bind_error, take_activated_unix, take_or_bind_tcp,
        take_or_bind_unix,
    },
    connection::{self, Acceptor},
    hand_over::Descriptors,
    start_error::StartError,
    tls,
};
use crate::{
    acme::Renewer,
    bounds::SMALL_MESSAGE,
    certificates::Certificates,
    client_id::{self, Peer},
    config::{self, ListenAddress, ListenerTls},
    net::socket::Socket,
    telemetry::log::Throttle,
};

/// How long to wait after an error of `accept`.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

pub struct Listener {
    /// Where it listens, with the port that was really bound.
    pub address: ListenAddress,
    socket: Bound,
    /// The file of a Unix socket that the relay made, and removes when it stops.
    own_file: Option<PathBuf>,
    proxy_protocol: bool,
    certificates: Option<Arc<Certificates>>,
    tls: Option<TlsAcceptor>,
    /// What renews `certificates` by ACME. Of listeners that share them, only the first has it.
    renewer: Option<Renewer>,
}

enum Bound {
    Tcp(TcpListener),
    Unix(UnixListener),
}

impl Listener {
    pub fn bind_all(
        all: &[config::Listener],
        descriptors: &mut Descriptors,
    ) -> Result<Vec<Self>, StartError> {
        let mut listeners = Vec::new();
        for settings in all {
            let mut listener = Self::bind(settings, all, descriptors)
                .map_err(|error| bind_error(settings.address.clone(), error, descriptors))?;
            if let Some(tls) = &settings.tls {
                listener.set_up_tls(tls, &listeners)?;
            }
            listeners.push(listener);
        }
        Ok(listeners)
    }

    fn bind(
        settings: &config::Listener,
        all: &[config::Listener],
        descriptors: &mut Descriptors,
    ) -> io::Result<Self> {
        let mut address = settings.address.clone();
        let mut own_file = None;
        let socket = match &settings.address {
            ListenAddress::Unix { path, mode } => match take_activated_unix(descriptors, path)? {
                Some(listener) => Bound::Unix(listener),
                None => {
                    own_file = Some(path.clone());
                    Bound::Unix(take_or_bind_unix(descriptors, path, *mode)?)
                }
            },
            ListenAddress::Tcp(wanted) => {
                let mode = ipv6_mode(wanted.port(), all);
                let listener = take_or_bind_tcp(descriptors, Role::Listener, *wanted, mode)?;
                address = ListenAddress::Tcp(listener.local_addr()?);
                Bound::Tcp(listener)
            }
        };
        Ok(Self {
            address,
            socket,
            own_file,
            proxy_protocol: settings.proxy_protocol,
            certificates: None,
            tls: None,
            renewer: None,
        })
    }

    fn set_up_tls(&mut self, settings: &ListenerTls, earlier: &[Self]) -> Result<(), StartError> {
        let certificates = match settings {
            ListenerTls::Files(certificate) => {
                let certificates = Certificates::new(format!("listener {}", self.address));
                certificates.install(certificate);
                certificates
            }
            ListenerTls::Acme(acme) => self.acme_certificates(acme, earlier)?,
        };
        self.tls = Some(tls::acceptor(&certificates)?);
        self.certificates = Some(certificates);
        Ok(())
    }

    /// Listeners with the same ACME settings share their certificates, because the CA may send its
    /// challenge to any of them. The first of them gets the renewer.
    fn acme_certificates(
        &mut self,
        acme: &config::Acme,
        earlier: &[Self],
    ) -> Result<Arc<Certificates>, StartError> {
        let mut renewers = earlier.iter().filter_map(|listener| listener.renewer.as_ref());
        if let Some(shared) = renewers.find(|renewer| renewer.settings == *acme) {
            return Ok(shared.certificates.clone());
        }
        let renewer = Renewer::open(acme)?;
        let certificates = renewer.certificates.clone();
        self.renewer = Some(renewer);
        Ok(certificates)
    }

    pub fn certificates(&self) -> Option<Arc<Certificates>> {
        self.certificates.clone()
    }

    pub fn start(mut self, server: &Arc<Server>) {
        self.socket.fit_queue(server.capacity.max_memory());
        tracing::info!(address = %self.address, tls = self.certificates.is_some(), "listening");
        if let Some(renewer) = self.renewer.take() {
            server.spawn_until_handed_over(renewer.run(server.pools.clone()));
        }
        server.tasks.spawn(self.serve(server.clone()));
    }

    /// Accepts connections until the drain begins, or a successor has the socket.
    async fn serve(self, server: Arc<Server>) {
        let acceptor = Arc::new(Acceptor {
            server: server.clone(),
            proxy_protocol: self.proxy_protocol,
            tls: self.tls.clone(),
        });
        let accepting = async {
            loop {
                let (socket, peer) = accept_with_retry(|| self.socket.accept()).await;
                connection::start(&acceptor, socket, peer);
                // On a busy runtime, Tokio's budget would let a flood pile up unmeasured.
                self.accept_queued(&acceptor);
                yield_now().await;
            }
        };
        tokio::select! {
            biased;
            () = server.drain.cancelled() => {}
            () = server.handed_over.cancelled() => {}
            () = accepting => {}
        }
        // These would be reset with the listener.
        self.accept_queued(&acceptor);
        if !server.is_handed_over()
            && let Some(path) = &self.own_file
        {
            let _ = fs::remove_file(path);
        }
        drop(self);
        tracing::debug!("no longer accepting");
    }

    /// Takes the connections that the kernel has completed.
    fn accept_queued(&self, acceptor: &Arc<Acceptor>) {
        for _ in 0..MAX_BACKLOG {
            let queued = unconstrained(self.socket.accept()).now_or_never();
            let Some(Ok((socket, peer))) = queued else { return };
            connection::start(acceptor, socket, peer);
        }
    }
}

impl Bound {
    /// Nothing can measure what waits in the accept queue, so its length follows `max_memory`. Any
    /// crowd of wallets that fits in memory also fits in the queue.
    fn fit_queue(&self, max_memory: usize) {
        if let Bound::Tcp(listener) = self {
            let length = MAX_BACKLOG.min(max_memory / SMALL_MESSAGE as usize);
            let _ = SockRef::from(listener).listen(length as i32);
        }
    }

    async fn accept(&self) -> io::Result<(Socket, Peer)> {
        match self {
            Bound::Tcp(listener) => client_id::accept(listener).await,
            Bound::Unix(listener) => {
                let (stream, _) = listener.accept().await?;
                Ok((Socket::unix(stream)?, Peer::UNIX))
            }
        }
    }
}

/// Calls `accept` until it succeeds, through any error, such as running out of descriptors.
pub async fn accept_with_retry<T, F: Future<Output = io::Result<T>>>(accept: impl Fn() -> F) -> T {
    static WARNINGS: Throttle = Throttle::new();
    loop {
        match accept().await {
            Ok(accepted) => return accepted,
            Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
            Err(error) => {
                if WARNINGS.admit().is_some() {
                    tracing::warn!(
                        %error,
                        "cannot accept connections for now; see the descriptor limit"
                    );
                }
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

/// An IPv6 socket leaves IPv4 alone if an IPv4 listener is configured for the same port.
fn ipv6_mode(port: u16, all: &[config::Listener]) -> Ipv6Mode {
    let is_ipv4_twin = |other: &config::Listener| match other.address {
        ListenAddress::Tcp(SocketAddr::V4(address)) => address.port() == port,
        _ => false,
    };
    if port != 0 && all.iter().any(is_ipv4_twin) { Ipv6Mode::Ipv6Only } else { Ipv6Mode::DualStack }
}
