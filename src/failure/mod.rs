//! Every way a request can fail. No variant can hold text, so none can carry client data.
//!
//! The one string, in `WrongMethod`, is a constant. All that clients and operators are told about
//! a failure comes from the tables in `description.rs` and `fix.rs`.

mod description;
mod fix;

use std::time::Duration;

use http::StatusCode;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    // The client's doing.
    Malformed,
    EmptyBody,
    RequestCut,
    Http10OverUnixSocket,
    NotAllowed,
    /// Not allowed, at the URL of a route that leads to a mint.
    OtherMint,
    NotOptedIn,
    NoRoute,
    NoStatement,
    WrongMethod {
        allow: &'static str,
    },
    ClientStalled,
    RequestTooLarge,
    WrongType,
    RateLimited {
        limit: RateScope,
        wait: Duration,
    },
    ClientInFlightLimit,
    HeadTooLarge,

    // The doing of another server, or of the path to it.
    Gateway(UpstreamError),
    Mint(UpstreamError),
    Document(UpstreamError),
    MintWithoutOhttp,
    NoCredentials,

    // The relay's own doing.
    InFlightLimit,
    ProbeLimit,
    MemoryShort,
    DescriptorsShort,
    ShuttingDown,
    DrainOver,
}

/// How a request to any server can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UpstreamError {
    Dns,
    DnsBusy,
    DnsTimeout,
    AddressProhibited,
    Refused,
    Unreachable,
    ConnectTimeout,
    Proxy,
    ProxyUnreachable,
    ProxyLogin,
    ProxyFoundNoHost,
    ProxyTimeout,
    OnionUnavailable,
    TlsProtocol,
    CertificateUntrusted,
    CertificateExpired,
    CertificateMisnamed,
    OwnCertificateExpired,
    TlsAlert,
    Terminated,
    Protocol,
    Http1Required,
    ResponseTooLarge,
    ResponseTimeout,
    UnexpectedStatus(StatusCode),
    TooManyRedirects,
    Compressed,
    NotKeys,
    NotMintInfo,
    LookupTimeout,
}

/// Which rate limit refused a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RateScope {
    PerClient,
    PerRoute,
}

impl Failure {
    /// How long the client should wait before it tries again; `None` if there is no telling.
    pub fn retry_after(self) -> Option<Duration> {
        match self {
            Failure::RateLimited { wait, .. } => Some(wait),
            Failure::InFlightLimit
            | Failure::ClientInFlightLimit
            | Failure::ProbeLimit
            | Failure::MemoryShort
            | Failure::DescriptorsShort
            | Failure::ShuttingDown
            | Failure::Gateway(UpstreamError::DnsBusy) => Some(Duration::from_secs(1)),
            _ => None,
        }
    }

    /// Turns a gateway's failure into a mint's, for one that was met while asking a mint.
    pub fn blame_mint(self) -> Self {
        match self {
            Failure::Gateway(error) => Failure::Mint(error),
            other => other,
        }
    }

    /// The same, for one that was met while fetching one of a route's `documents`.
    pub fn blame_document(self) -> Self {
        match self {
            Failure::Gateway(error) => Failure::Document(error),
            other => other,
        }
    }
}

impl From<UpstreamError> for Failure {
    fn from(error: UpstreamError) -> Self {
        Failure::Gateway(error)
    }
}

impl std::error::Error for Failure {}

impl std::error::Error for UpstreamError {}
