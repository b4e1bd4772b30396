//! The settings, as the rest of the relay sees them.

use std::{fmt, net::SocketAddr, num::NonZeroU32, path::PathBuf, sync::Arc, time::Duration};

use http::{HeaderName, HeaderValue};
use ipnet::IpNet;
use rustls::pki_types::CertificateDer;
use tracing::level_filters::LevelFilter;

use super::pem::KeyedCertificate;
pub use crate::telemetry::log::LogFormat;
use crate::{
    client_id,
    net::url::{Host, Origin, Url},
};

pub struct Config {
    pub server: ServerSettings,
    pub relay: RelaySettings,
}

/// What concerns the process and its connections to clients.
#[derive(Clone)]
pub struct ServerSettings {
    pub workers: usize,
    pub listeners: Vec<Listener>,
    pub admin: Option<SocketAddr>,
    pub log_level: LevelFilter,
    pub log_format: LogFormat,
    /// How many client connections may be open. `None` leaves that to the descriptor limit.
    pub max_connections: Option<usize>,
    pub max_connections_per_client: usize,
    pub request_head: Duration,
    pub keep_alive: Duration,
    pub shutdown_delay: Duration,
    pub drain: Duration,
}

/// `max_connections` where it is not set, if there are descriptors enough.
pub const DEFAULT_MAX_CONNECTIONS: usize = 16_384;

/// What the page at the root says of this relay.
pub struct FrontPage {
    /// `public_urls`, or else a name that ACME certifies on port 443.
    pub urls: Vec<Url>,
    pub operator: Option<String>,
    pub contact: Option<String>,
    /// What data the operator keeps, and for how long. Only they know what runs around the relay.
    pub retention: Option<String>,
}

/// What concerns requests.
pub struct RelaySettings {
    pub clients: client_id::Rules,
    /// `None` leaves it to the limits of the machine, as they are from moment to moment.
    pub max_memory: Option<usize>,
    pub max_clients: usize,
    pub redis: Option<Redis>,
    pub cors: AllowedOrigins,
    pub front_page: FrontPage,
    pub publish_policy: bool,
    pub key_tunnels: bool,
    /// The top-level limits, which also apply to discovered gateways.
    pub limits: RouteLimits,
    pub routes: Vec<Route>,
    pub discovery: Option<Discovery>,
}

#[derive(Clone)]
pub struct Listener {
    pub address: ListenAddress,
    pub proxy_protocol: bool,
    pub tls: Option<ListenerTls>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum ListenAddress {
    Tcp(SocketAddr),
    Unix { path: PathBuf, mode: Option<u32> },
}

#[derive(Clone)]
pub enum ListenerTls {
    Files(KeyedCertificate),
    Acme(Box<Acme>),
}

#[derive(Clone, PartialEq)]
pub struct Acme {
    pub domains: Vec<String>,
    pub contact: Option<String>,
    pub cache_dir: PathBuf,
    pub directory: Url,
    pub roots: Vec<CertificateDer<'static>>,
}

#[derive(Clone, PartialEq)]
pub struct Redis {
    pub url: String,
    pub password: Option<String>,
    pub secret: Vec<u8>,
    /// The roots in `ca_file`. With `None`, the system's roots are used.
    pub roots: Option<Vec<CertificateDer<'static>>>,
}

#[derive(Clone)]
pub enum AllowedOrigins {
    Any,
    Listed(Vec<HeaderValue>),
}

pub struct Route {
    pub name: String,
    pub host: Option<String>,
    /// The path with no trailing slash, so the root is the empty string.
    pub path: String,
    pub gateway: Gateway,
    pub forward_request_headers: Vec<HeaderName>,
    pub forward_response_headers: Vec<HeaderName>,
    pub limits: RouteLimits,
}

/// All discovered gateways together get this many times `max_in_flight`.
pub const DISCOVERED_SHARES: usize = 2;

pub const CASHU_PURPOSE: &str = "Cashu 2253f530-151f-4800-a58e-c852a8dc8cff";

pub const HEALTH_PATH: &str = "/health";
pub const POLICY_PATH: &str = "/.well-known/oblivious-relay";

#[derive(Clone, Copy)]
pub struct RouteLimits {
    pub max_request_body: u64,
    pub max_response_body: u64,
    pub max_in_flight: usize,
    /// `None` if a client may have as many as its share of `max_in_flight`.
    pub max_in_flight_per_client: Option<usize>,
    pub response_head: Duration,
    pub body_idle: Duration,
    pub per_client: Option<Rate>,
    pub per_route: Option<Rate>,
}

/// `count` requests in each `period`, of which `burst` may come at once.
#[derive(Clone, Copy, PartialEq)]
pub struct Rate {
    pub count: NonZeroU32,
    pub period: Duration,
    pub burst: NonZeroU32,
}

#[derive(Clone, PartialEq)]
pub struct Gateway {
    pub location: Location,
    pub keys_url: Option<Url>,
    pub documents: Vec<Document>,
    /// The gateway must opt in to one of these, unless there are none.
    pub purposes: Vec<Purpose>,
    pub credentials: Credentials,
    /// Fields that are kept with its keys, purposes and documents: `forward_response_headers`.
    pub kept_headers: Vec<HeaderName>,
    /// How to reach the origins that the operator wrote.
    pub written: Arc<Transport>,
    /// How to reach any other origin.
    pub learned: Arc<Transport>,
}

/// One of a route's `documents`: the relay fetches `url`, and serves its copy at `path`.
#[derive(Clone, PartialEq)]
pub struct Document {
    /// The path with no trailing slash, so the root is the empty string.
    pub path: String,
    pub url: Url,
}

/// Where a route leads: to a gateway, or to a mint that is asked where its gateway is.
#[derive(Clone, PartialEq)]
pub enum Location {
    Gateway(Url),
    Mint(Url),
}

#[derive(Clone, PartialEq)]
pub struct Discovery {
    pub purposes: Vec<Purpose>,
    pub transport: Arc<Transport>,
}

/// The text that a gateway lists to opt in to a use, such as [`CASHU_PURPOSE`].
#[derive(Clone, PartialEq)]
pub struct Purpose(pub Arc<str>);

/// Everything that shapes a connection. Only routes that agree on all of it share one.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Transport {
    pub tls: ClientTls,
    pub proxy: Option<Socks>,
    pub only_http1: bool,
    /// Which hosts and addresses may be reached; `None` for origins that the operator wrote.
    pub egress: Option<EgressPolicy>,
    /// The `user-agent` in the route's `headers`. It is kept here because it is no credential.
    pub user_agent: Option<HeaderValue>,
    pub connect_timeout: Duration,
    /// When an idle HTTP/1.1 connection is retired. `None` leaves that to what the pool learns.
    pub idle: Option<Duration>,
    pub max_age: Duration,
    pub ping_interval: Duration,
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct ClientTls {
    pub extra_roots: Vec<CertificateDer<'static>>,
    pub certificate: Option<KeyedCertificate>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Socks {
    pub host: Host,
    pub port: u16,
    /// The user name and the password.
    pub login: Option<(String, String)>,
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct EgressPolicy {
    pub allow_networks: Vec<IpNet>,
    /// Host names, where `*.` in front stands for the name and everything under it.
    pub deny_hosts: Vec<String>,
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Credentials {
    /// The route's `headers`, and its bearer token.
    pub headers: Vec<(HeaderName, HeaderValue)>,
    pub google: Option<GoogleAuth>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct GoogleAuth {
    pub scope: String,
    pub source: GoogleSource,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum GoogleSource {
    ServiceAccount { email: String, key_id: String, pkcs8: Vec<u8>, token_uri: String },
    Metadata(Origin),
}

impl Default for Transport {
    fn default() -> Self {
        Self {
            tls: ClientTls::default(),
            proxy: None,
            only_http1: false,
            egress: None,
            user_agent: None,
            connect_timeout: Duration::from_secs(5),
            idle: None,
            max_age: Duration::from_secs(300),
            ping_interval: Duration::from_secs(10),
        }
    }
}

impl Gateway {
    /// True if the route sends anything that may be a secret. A query in a URL may be one.
    /// A document's query does not count, since no request to the gateway can make use of it.
    pub fn has_credentials(&self) -> bool {
        self.credentials != Credentials::default()
            || self.written.tls.certificate.is_some()
            || self.location.url().query().is_some()
            || self.keys_url.as_ref().is_some_and(|url| url.query().is_some())
    }
}

impl Location {
    pub fn url(&self) -> &Url {
        match self {
            Location::Gateway(url) | Location::Mint(url) => url,
        }
    }
}

impl Route {
    pub fn shown_path(&self) -> &str {
        if self.path.is_empty() { "/" } else { &self.path }
    }
}

impl Document {
    pub fn shown_path(&self) -> &str {
        if self.path.is_empty() { "/" } else { &self.path }
    }
}

impl Rate {
    /// The time that one request uses up.
    pub fn interval(self) -> Duration {
        self.period / self.count.get()
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let unit = match self.period.as_secs() {
            1 => 's',
            60 => 'm',
            _ => 'h',
        };
        write!(formatter, "{}/{unit}", self.count)
    }
}

impl fmt::Display for ListenAddress {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            ListenAddress::Tcp(address) => write!(formatter, "{address}"),
            ListenAddress::Unix { path, .. } => write!(formatter, "unix:{}", path.display()),
        }
    }
}
