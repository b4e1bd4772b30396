//! Every way a request can fail. No variant can hold text, so none can carry client data.

use std::{fmt, time::Duration};

use http::StatusCode;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    // The client's doing.
    Malformed,
    EmptyBody,
    RequestCut,
    Http10OverUnixSocket,
    NotAllowed,
    NotOptedIn,
    NoRoute,
    WrongMethod { allow: &'static str },
    ClientStalled,
    RequestTooLarge,
    WrongType,
    RateLimited { limit: RateScope, wait: Duration },
    HeadTooLarge,

    // Another server's, or that of the path to it.
    Gateway(UpstreamError),
    Mint(UpstreamError),
    MintWithoutOhttp,
    NoCredentials,

    // The relay's.
    InFlightLimit,
    ProbeLimit,
    MemoryShort,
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RateScope {
    PerClient,
    PerRoute,
}

/// How a failure shows itself to clients and operators.
pub struct Description {
    pub status: StatusCode,
    /// The RFC 9209 error type.
    pub proxy_error: &'static str,
    /// The `cause` in logs and metrics.
    pub label: &'static str,
    /// `{}` stands for the server that failed.
    title: &'static str,
}

impl Failure {
    #[rustfmt::skip]
    pub fn describe(self) -> Description {
        use Failure::*;
        const REQUEST: &str = "http_request_error";
        const DENIED: &str = "http_request_denied";
        Description::new(match self {
            Gateway(error) | Mint(error) => return error.describe(),
            Malformed => (400, REQUEST, "malformed_request", "The request is malformed"),
            EmptyBody => (400, REQUEST, "empty_body", "The body is empty; send an encapsulated request"),
            RequestCut => (400, REQUEST, "request_cut", "The request body broke off"),
            Http10OverUnixSocket => (400, REQUEST, "malformed_request", "Use HTTP/1.1 on this socket: with HTTP/1.0 an answer that is cut short would look complete"),
            NotAllowed => (403, DENIED, "not_allowed", "This relay does not serve that gateway"),
            NotOptedIn => (403, DENIED, "not_opted_in", "The gateway has not opted in to a purpose that this relay serves"),
            NoRoute => (404, REQUEST, "no_route", "No route has this host and path"),
            WrongMethod { .. } => (405, REQUEST, "wrong_method", "The method is not allowed; see the Allow header"),
            ClientStalled => (408, REQUEST, "client_stalled", "The request body arrived too slowly"),
            RequestTooLarge => (413, REQUEST, "request_too_large", "The body is over this route's limit"),
            WrongType => (415, REQUEST, "wrong_content_type", "Send message/ohttp-req or message/ohttp-chunked-req, with no Content-Encoding"),
            RateLimited { .. } => (429, DENIED, "rate_limited", "Too many requests; see the Retry-After header"),
            HeadTooLarge => (431, REQUEST, "head_too_large", "The request head is over 64 KiB or 100 fields, or its forwarded fields are over 7 KiB"),
            MintWithoutOhttp => (502, "proxy_configuration_error", "mint_without_ohttp", "The mint does not advertise Oblivious HTTP"),
            NoCredentials => (502, "proxy_configuration_error", "no_credentials", "The relay has no valid token for the gateway"),
            InFlightLimit => (503, "connection_limit_reached", "in_flight_limit", "This route has too many requests in flight"),
            ProbeLimit => (503, "destination_unavailable", "probe_limit", "Too many new gateways are being checked"),
            MemoryShort => (503, "proxy_internal_response", "memory_short", "The relay is short of memory; the gateway has not seen this request"),
            DrainOver => (504, "http_response_timeout", "drain_over", "The relay had to stop before the gateway answered; the gateway may still process the request"),
            ShuttingDown => (503, "proxy_internal_response", "shutting_down", "The relay is shutting down"),
        })
    }

    /// What an operator can do about a failure that is not the client's.
    #[rustfmt::skip]
    pub fn fix(self) -> &'static str {
        use Failure::*;
        match self {
            Gateway(error) | Mint(error) => error.fix(),
            NotOptedIn => "ask the gateway's operator to list the purpose, or set `require_purpose: none`",
            MintWithoutOhttp => "its /v1/info names no gateway; if it has one, write that URL as `gateway:` in place of `mint:`; else its operator must run `oblivious-relay gateway`, and send /v1/info to that",
            NoCredentials => "check auth.google, and this machine's clock",
            InFlightLimit => "see whether the gateway is slow, or raise limits.max_in_flight",
            MemoryShort => "raise limits.max_memory, unless this is an attack",
            ShuttingDown | DrainOver => "raise timeouts.drain, and let the service manager wait longer than that",
            _ => ANY_FIX,
        }
    }

    pub fn retry_after(self) -> Option<Duration> {
        match self {
            Failure::RateLimited { wait, .. } => Some(wait),
            Failure::InFlightLimit
            | Failure::ProbeLimit
            | Failure::MemoryShort
            | Failure::ShuttingDown
            | Failure::Gateway(UpstreamError::DnsBusy) => Some(Duration::from_secs(1)),
            _ => None,
        }
    }

    /// For a failure that was met while asking a mint.
    pub fn blame_mint(self) -> Self {
        match self {
            Failure::Gateway(error) => Failure::Mint(error),
            other => other,
        }
    }
}

const ANY_FIX: &str = "check the URL, and the server's own log";

impl UpstreamError {
    #[rustfmt::skip]
    pub fn describe(self) -> Description {
        use UpstreamError::*;
        const CERTIFICATE: &str = "tls_certificate_error";
        Description::new(match self {
            Dns => (502, "dns_error", "dns_error", "The {}'s name does not resolve"),
            DnsBusy => (503, "destination_unavailable", "probe_limit", "Too many new names are being resolved"),
            DnsTimeout => (504, "dns_timeout", "dns_timeout", "Resolving the {}'s name took too long"),
            AddressProhibited => (502, "destination_ip_prohibited", "address_prohibited", "The {} is not at a public HTTPS address that this relay may use"),
            Refused => (502, "connection_refused", "connection_refused", "The {} refused the connection"),
            Unreachable => (502, "destination_ip_unroutable", "unreachable", "No connection to the {} could be opened"),
            ConnectTimeout => (504, "connection_timeout", "connection_timeout", "Connecting to the {} took too long"),
            Proxy => (502, "connection_refused", "socks_error", "The SOCKS proxy did not connect to the {}"),
            ProxyUnreachable => (502, "connection_refused", "socks_error", "The SOCKS proxy cannot be reached"),
            ProxyLogin => (502, "proxy_configuration_error", "socks_error", "The SOCKS proxy did not accept the login"),
            ProxyFoundNoHost => (502, "destination_ip_unroutable", "socks_host_unreachable", "The SOCKS proxy could not find or reach the {}"),
            ProxyTimeout => (504, "connection_timeout", "socks_timeout", "The SOCKS proxy timed out connecting to the {}"),
            OnionUnavailable => (502, "destination_unavailable", "onion_unavailable", "Tor could not find or meet the {}'s onion service"),
            TlsProtocol => (502, "tls_protocol_error", "tls_protocol_error", "TLS with the {} failed"),
            CertificateUntrusted => (502, CERTIFICATE, CERTIFICATE, "The {}'s certificate is not from a trusted issuer"),
            CertificateExpired => (502, CERTIFICATE, CERTIFICATE, "The {}'s certificate has expired, or is not valid yet"),
            CertificateMisnamed => (502, CERTIFICATE, CERTIFICATE, "The {}'s certificate is for another name"),
            OwnCertificateExpired => (502, "proxy_configuration_error", "client_certificate_expired", "The relay's own certificate for the {} has expired"),
            TlsAlert => (502, "tls_alert_received", "tls_alert", "The {} rejected the TLS handshake"),
            Terminated => (502, "connection_terminated", "connection_terminated", "The {} broke off before it had answered in full"),
            Protocol => (502, "http_protocol_error", "http_protocol_error", "The {}'s answer is not valid"),
            Http1Required => (502, "http_protocol_error", "http_1_1_required", "The {} requires HTTP/1.1, which later requests use"),
            ResponseTooLarge => (502, "http_response_body_size", "response_too_large", "The {}'s answer is over the size limit"),
            ResponseTimeout => (504, "http_response_timeout", "response_timeout", "The {} took too long to answer"),
            UnexpectedStatus(_) => (502, "http_protocol_error", "unexpected_status", "A look-up at the {} got an unexpected status"),
            TooManyRedirects => (502, "http_protocol_error", "http_protocol_error", "A look-up at the {} was redirected more than three times"),
            Compressed => (502, "http_response_content_coding", "content_coding", "The {} compressed its answer, though it was asked not to"),
            NotKeys => (502, "http_protocol_error", "http_protocol_error", "The {} sent an empty answer or a page in place of keys or purposes"),
            NotMintInfo => (502, "http_protocol_error", "http_protocol_error", "The {}'s /v1/info is not a mint's info in JSON"),
            LookupTimeout => (504, "http_response_timeout", "lookup_timeout", "A look-up at the {} took too long"),
        })
    }

    #[rustfmt::skip]
    pub fn fix(self) -> &'static str {
        use UpstreamError::*;
        match self {
            Dns | DnsBusy | DnsTimeout => "check the host name, and this machine's DNS",
            AddressProhibited => "the URL must be https://, public and not in discovery.deny_hosts; list a private range in discovery.allow_networks, or give an onion address a `proxy`",
            Unreachable => "check this machine's route to the host, and its descriptor limit",
            Refused | ConnectTimeout => "check the host and port, that the server runs, and any firewall between",
            Proxy => "see the proxy's own log; with Tor, no exit may allow that port",
            ProxyUnreachable => "check that the SOCKS proxy runs, at the host and port in `proxy`",
            ProxyLogin => "check the user and password in `proxy`",
            ProxyFoundNoHost => "check the host name; an onion service may be offline",
            ProxyTimeout => "the server or the Tor network is slow or down; see the proxy's own log",
            OnionUnavailable => "check the onion address, that its service is online, and whether it needs client authorisation",
            CertificateUntrusted => "name its CA, or the certificate itself if it is self-signed, in tls.ca_file; a server with a public CA must send its whole chain",
            CertificateExpired => "ask the server's operator to renew it, and check this machine's clock",
            CertificateMisnamed => "use a host in the URL that the certificate's subjectAltName lists, or have that host added to it",
            TlsProtocol => "check that the port speaks TLS 1.2 or 1.3, not plain HTTP",
            OwnCertificateExpired => "renew the route's tls.cert_file; the relay reloads it by itself",
            TlsAlert => "check the host name; if a client certificate is required, set tls.cert_file and tls.key_file",
            Http1Required => "set `http_version: \"1.1\"` on the route, so that no request is lost to this after a restart",
            ResponseTooLarge => "check the URL; for relayed answers, raise limits.max_response_body",
            ResponseTimeout => "see whether the gateway is overloaded, or raise timeouts.response_head and timeouts.body_idle",
            Compressed => "ask the server's operator to honour Accept-Encoding: identity",
            NotKeys => "check keys_url, and that no login or maintenance page stands before it",
            NotMintInfo => "write the mint's URL as wallets do; check that no login or maintenance page stands before it",
            LookupTimeout => "see whether the server is overloaded; a look-up has timeouts.connect plus 5 s",
            _ => ANY_FIX,
        }
    }

    /// The sentence and the label.
    pub fn explain(self, party: &str) -> String {
        format!("{} ({})", self.about(party), self.describe().label)
    }

    /// A sentence that calls the server `party`.
    pub fn about(self, party: &str) -> String {
        let title = self.describe().title.replace("{}", party);
        match self {
            UpstreamError::UnexpectedStatus(status) => format!("{title} ({status})"),
            _ => title,
        }
    }
}

impl Description {
    fn new(
        (status, proxy_error, label, title): (u16, &'static str, &'static str, &'static str),
    ) -> Self {
        let status = StatusCode::from_u16(status).unwrap_or(StatusCode::BAD_GATEWAY);
        Self { status, proxy_error, label, title }
    }
}

impl From<UpstreamError> for Failure {
    fn from(error: UpstreamError) -> Self {
        Failure::Gateway(error)
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Failure::Gateway(error) => formatter.write_str(&error.about("gateway")),
            Failure::Mint(error) => formatter.write_str(&error.about("mint")),
            _ => formatter.write_str(self.describe().title),
        }
    }
}

impl fmt::Display for UpstreamError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.about("server"))
    }
}

impl std::error::Error for Failure {}

impl std::error::Error for UpstreamError {}
