//! What each failure is called: its status, `Proxy-Status`, label and sentence.

use std::fmt;

use http::StatusCode;

use super::{Failure, UpstreamError};

/// How a failure shows itself to clients and operators.
pub struct Description {
    pub status: StatusCode,
    /// The RFC 9209 error type.
    pub proxy_error: &'static str,
    /// The `cause` in logs and metrics.
    pub label: &'static str,
    /// One sentence on what happened. `{}` stands for the server that failed.
    title: &'static str,
}

impl Failure {
    #[expect(clippy::too_many_lines, reason = "a plain table")]
    pub fn describe(self) -> Description {
        match self {
            Self::Gateway(error) | Self::Mint(error) | Self::Document(error) => error.describe(),
            Self::Malformed => Description {
                status: StatusCode::BAD_REQUEST,
                proxy_error: "http_request_error",
                label: "malformed_request",
                title: "The request is malformed",
            },
            Self::EmptyBody => Description {
                status: StatusCode::BAD_REQUEST,
                proxy_error: "http_request_error",
                label: "empty_body",
                title: "The body is empty; send an encapsulated request",
            },
            Self::RequestCut => Description {
                status: StatusCode::BAD_REQUEST,
                proxy_error: "http_request_error",
                label: "request_cut",
                title: "The request body broke off",
            },
            Self::Http10OverUnixSocket => Description {
                status: StatusCode::BAD_REQUEST,
                proxy_error: "http_request_error",
                label: "malformed_request",
                title: "Use HTTP/1.1 on this socket: with HTTP/1.0 an answer that is cut short \
                        would look complete",
            },
            Self::NotAllowed => Description {
                status: StatusCode::FORBIDDEN,
                proxy_error: "http_request_denied",
                label: "not_allowed",
                title: "This relay does not serve that gateway",
            },
            Self::OtherMint => Description {
                title: "This URL of the relay leads to another mint",
                ..Self::NotAllowed.describe()
            },
            Self::NotOptedIn => Description {
                status: StatusCode::FORBIDDEN,
                proxy_error: "http_request_denied",
                label: "not_opted_in",
                title: "The gateway has not opted in to a purpose that this relay serves",
            },
            Self::NoRoute => Description {
                status: StatusCode::NOT_FOUND,
                proxy_error: "http_request_error",
                label: "no_route",
                title: "No route has this host and path",
            },
            Self::NoStatement => Description {
                status: StatusCode::NOT_FOUND,
                proxy_error: "http_request_error",
                label: "no_statement",
                title: "The gateway publishes no signed statement of its keys",
            },
            Self::WrongMethod { .. } => Description {
                status: StatusCode::METHOD_NOT_ALLOWED,
                proxy_error: "http_request_error",
                label: "wrong_method",
                title: "The method is not allowed; see the Allow header",
            },
            Self::ClientStalled => Description {
                status: StatusCode::REQUEST_TIMEOUT,
                proxy_error: "http_request_error",
                label: "client_stalled",
                title: "The request body arrived too slowly",
            },
            Self::RequestTooLarge => Description {
                status: StatusCode::PAYLOAD_TOO_LARGE,
                proxy_error: "http_request_error",
                label: "request_too_large",
                title: "The body is over this route's limit",
            },
            Self::WrongType => Description {
                status: StatusCode::UNSUPPORTED_MEDIA_TYPE,
                proxy_error: "http_request_error",
                label: "wrong_content_type",
                title: "Send message/ohttp-req or message/ohttp-chunked-req, with no \
                        Content-Encoding",
            },
            Self::RateLimited { .. } => Description {
                status: StatusCode::TOO_MANY_REQUESTS,
                proxy_error: "http_request_denied",
                label: "rate_limited",
                title: "Too many requests; see the Retry-After header",
            },
            Self::ClientInFlightLimit => Description {
                status: StatusCode::SERVICE_UNAVAILABLE,
                proxy_error: "connection_limit_reached",
                label: "client_in_flight_limit",
                title: "Your address has too many requests under way; the gateway has not seen \
                        this one",
            },
            Self::HeadTooLarge => Description {
                status: StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
                proxy_error: "http_request_error",
                label: "head_too_large",
                title: "The request head is over 64 KiB or 100 fields, or its forwarded fields are \
                        over 7 KiB",
            },
            Self::MintWithoutOhttp => Description {
                status: StatusCode::BAD_GATEWAY,
                proxy_error: "proxy_configuration_error",
                label: "mint_without_ohttp",
                title: "The mint does not advertise Oblivious HTTP",
            },
            Self::NoCredentials => Description {
                status: StatusCode::BAD_GATEWAY,
                proxy_error: "proxy_configuration_error",
                label: "no_credentials",
                title: "The relay has no valid token for the gateway",
            },
            Self::InFlightLimit => Description {
                status: StatusCode::SERVICE_UNAVAILABLE,
                proxy_error: "connection_limit_reached",
                label: "in_flight_limit",
                title: "This route has too many requests in flight",
            },
            Self::ProbeLimit => Description {
                status: StatusCode::SERVICE_UNAVAILABLE,
                proxy_error: "destination_unavailable",
                label: "probe_limit",
                title: "Too many new gateways are being checked",
            },
            Self::MemoryShort => Description {
                status: StatusCode::SERVICE_UNAVAILABLE,
                proxy_error: "proxy_internal_response",
                label: "memory_short",
                title: "The relay is short of memory; the gateway has not seen this request",
            },
            Self::DescriptorsShort => Description {
                status: StatusCode::SERVICE_UNAVAILABLE,
                proxy_error: "connection_limit_reached",
                label: "descriptors_short",
                title: "The relay can open no more connections to gateways",
            },
            Self::DrainOver => Description {
                status: StatusCode::GATEWAY_TIMEOUT,
                proxy_error: "http_response_timeout",
                label: "drain_over",
                title: "The relay had to stop before the gateway answered; the gateway may still \
                        process the request",
            },
            Self::ShuttingDown => Description {
                status: StatusCode::SERVICE_UNAVAILABLE,
                proxy_error: "proxy_internal_response",
                label: "shutting_down",
                title: "The relay is shutting down",
            },
        }
    }
}

impl UpstreamError {
    #[expect(clippy::too_many_lines, reason = "a plain table")]
    pub fn describe(self) -> Description {
        match self {
            Self::Dns => Description {
                status: StatusCode::BAD_GATEWAY,
                proxy_error: "dns_error",
                label: "dns_error",
                title: "The {}'s name does not resolve",
            },
            Self::DnsBusy => Description {
                status: StatusCode::SERVICE_UNAVAILABLE,
                proxy_error: "destination_unavailable",
                label: "probe_limit",
                title: "Too many new names are being resolved",
            },
            Self::DnsTimeout => Description {
                status: StatusCode::GATEWAY_TIMEOUT,
                proxy_error: "dns_timeout",
                label: "dns_timeout",
                title: "Resolving the {}'s name took too long",
            },
            Self::AddressProhibited => Description {
                status: StatusCode::BAD_GATEWAY,
                proxy_error: "destination_ip_prohibited",
                label: "address_prohibited",
                title: "The {} is not at a public HTTPS address that this relay may use",
            },
            Self::Refused => Description {
                status: StatusCode::BAD_GATEWAY,
                proxy_error: "connection_refused",
                label: "connection_refused",
                title: "The {} refused the connection",
            },
            Self::Unreachable => Description {
                status: StatusCode::BAD_GATEWAY,
                proxy_error: "destination_ip_unroutable",
                label: "unreachable",
                title: "No connection to the {} could be opened",
            },
            Self::ConnectTimeout => Description {
                status: StatusCode::GATEWAY_TIMEOUT,
                proxy_error: "connection_timeout",
                label: "connection_timeout",
                title: "Connecting to the {} took too long",
            },
            Self::Proxy => Description {
                status: StatusCode::BAD_GATEWAY,
                proxy_error: "connection_refused",
                label: "socks_error",
                title: "The SOCKS proxy did not connect to the {}",
            },
            Self::ProxyUnreachable => Description {
                status: StatusCode::BAD_GATEWAY,
                proxy_error: "connection_refused",
                label: "socks_error",
                title: "The SOCKS proxy cannot be reached",
            },
            Self::ProxyLogin => Description {
                status: StatusCode::BAD_GATEWAY,
                proxy_error: "proxy_configuration_error",
                label: "socks_error",
                title: "The SOCKS proxy did not accept the login",
            },
            Self::ProxyFoundNoHost => Description {
                status: StatusCode::BAD_GATEWAY,
                proxy_error: "destination_ip_unroutable",
                label: "socks_host_unreachable",
                title: "The SOCKS proxy could not find or reach the {}",
            },
            Self::ProxyTimeout => Description {
                status: StatusCode::GATEWAY_TIMEOUT,
                proxy_error: "connection_timeout",
                label: "socks_timeout",
                title: "The SOCKS proxy timed out connecting to the {}",
            },
            Self::OnionUnavailable => Description {
                status: StatusCode::BAD_GATEWAY,
                proxy_error: "destination_unavailable",
                label: "onion_unavailable",
                title: "Tor could not find or meet the {}'s onion service",
            },
            Self::TlsProtocol => Description {
                status: StatusCode::BAD_GATEWAY,
                proxy_error: "tls_protocol_error",
                label: "tls_protocol_error",
                title: "TLS with the {} failed",
            },
            Self::CertificateUntrusted => Description {
                status: StatusCode::BAD_GATEWAY,
                proxy_error: "tls_certificate_error",
                label: "tls_certificate_error",
                title: "The {}'s certificate is not from a trusted issuer",
            },
            Self::CertificateExpired => Description {
                status: StatusCode::BAD_GATEWAY,
                proxy_error: "tls_certificate_error",
                label: "tls_certificate_error",
                title: "The {}'s certificate has expired, or is not valid yet",
            },
            Self::CertificateMisnamed => Description {
                status: StatusCode::BAD_GATEWAY,
                proxy_error: "tls_certificate_error",
                label: "tls_certificate_error",
                title: "The {}'s certificate is for another name",
            },
            Self::OwnCertificateExpired => Description {
                status: StatusCode::BAD_GATEWAY,
                proxy_error: "proxy_configuration_error",
                label: "client_certificate_expired",
                title: "The relay's own certificate for the {} has expired",
            },
            Self::TlsAlert => Description {
                status: StatusCode::BAD_GATEWAY,
                proxy_error: "tls_alert_received",
                label: "tls_alert",
                title: "The {} rejected the TLS handshake",
            },
            Self::Terminated => Description {
                status: StatusCode::BAD_GATEWAY,
                proxy_error: "connection_terminated",
                label: "connection_terminated",
                title: "The {} broke off before it had answered in full",
            },
            Self::Protocol => Description {
                status: StatusCode::BAD_GATEWAY,
                proxy_error: "http_protocol_error",
                label: "http_protocol_error",
                title: "The {}'s answer is not valid",
            },
            Self::Http1Required => Description {
                status: StatusCode::BAD_GATEWAY,
                proxy_error: "http_protocol_error",
                label: "http_1_1_required",
                title: "The {} requires HTTP/1.1, which later requests use",
            },
            Self::ResponseTooLarge => Description {
                status: StatusCode::BAD_GATEWAY,
                proxy_error: "http_response_body_size",
                label: "response_too_large",
                title: "The {}'s answer is over the size limit",
            },
            Self::ResponseTimeout => Description {
                status: StatusCode::GATEWAY_TIMEOUT,
                proxy_error: "http_response_timeout",
                label: "response_timeout",
                title: "The {} took too long to answer",
            },
            Self::UnexpectedStatus(_) => Description {
                status: StatusCode::BAD_GATEWAY,
                proxy_error: "http_protocol_error",
                label: "unexpected_status",
                title: "A look-up at the {} got an unexpected status",
            },
            Self::TooManyRedirects => Description {
                status: StatusCode::BAD_GATEWAY,
                proxy_error: "http_protocol_error",
                label: "http_protocol_error",
                title: "A look-up at the {} was redirected more than three times",
            },
            Self::Compressed => Description {
                status: StatusCode::BAD_GATEWAY,
                proxy_error: "http_response_content_coding",
                label: "content_coding",
                title: "The {} compressed its answer, though it was asked not to",
            },
            Self::NotKeys => Description {
                status: StatusCode::BAD_GATEWAY,
                proxy_error: "http_protocol_error",
                label: "http_protocol_error",
                title: "The {} sent an empty answer or a page in place of keys or purposes",
            },
            Self::NotMintInfo => Description {
                status: StatusCode::BAD_GATEWAY,
                proxy_error: "http_protocol_error",
                label: "http_protocol_error",
                title: "The {}'s /v1/info is not a mint's info in JSON",
            },
            Self::LookupTimeout => Description {
                status: StatusCode::GATEWAY_TIMEOUT,
                proxy_error: "http_response_timeout",
                label: "lookup_timeout",
                title: "A look-up at the {} took too long",
            },
        }
    }

    /// The sentence from [`Self::about`], followed by the label.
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

impl fmt::Display for Failure {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Failure::Gateway(error) => formatter.write_str(&error.about("gateway")),
            Failure::Mint(error) => formatter.write_str(&error.about("mint")),
            Failure::Document(error) => formatter.write_str(&error.about("document's server")),
            _ => formatter.write_str(self.describe().title),
        }
    }
}

impl fmt::Display for UpstreamError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.about("server"))
    }
}
