//! What an operator can do about each failure.

use super::{Failure, UpstreamError};

const GENERAL_FIX: &str = "check the URL, and the server's own log";

impl Failure {
    /// What an operator can do about a failure that is not the client's.
    pub fn fix(self) -> &'static str {
        match self {
            Self::Gateway(error) | Self::Mint(error) => error.fix(),
            Self::Document(_) => {
                "check its URL in `documents`, and the route's credentials; a document may have \
                 up to 64 KiB"
            }
            Self::NotOptedIn => {
                "ask the gateway's operator to list the purpose, or set `require_purpose: none`"
            }
            Self::MintWithoutOhttp => {
                "if it has a gateway elsewhere, write that URL as `gateway:` in place of `mint:`; \
                 else its operator must run `oblivious-relay gateway`, and send \
                 /.well-known/ohttp-gateway to that"
            }
            Self::NoCredentials => "check auth.google, and this machine's clock",
            Self::InFlightLimit => "see whether the gateway is slow, or raise limits.max_in_flight",
            Self::MemoryShort => {
                "unless this is an attack, raise limits.max_memory, or net.ipv4.tcp_mem if the \
                 log's line on how many requests fit names that"
            }
            Self::DescriptorsShort => "raise the descriptor limit, with `ulimit -n` or LimitNOFILE",
            Self::ShuttingDown | Self::DrainOver => {
                "raise timeouts.drain, and let the service manager wait longer than that"
            }
            _ => GENERAL_FIX,
        }
    }
}

impl UpstreamError {
    #[expect(clippy::too_many_lines, reason = "a plain table")]
    pub fn fix(self) -> &'static str {
        match self {
            Self::Dns | Self::DnsBusy | Self::DnsTimeout => {
                "check the host name, and this machine's DNS"
            }
            Self::AddressProhibited => {
                "the URL must be https://, public and not in discovery.deny_hosts; list a private \
                 range in discovery.allow_networks, or give an onion address a `proxy`"
            }
            Self::Unreachable => "check this machine's route to the host, and its descriptor limit",
            Self::Refused | Self::ConnectTimeout => {
                "check the host and port, that the server runs, and any firewall between"
            }
            Self::Proxy => "see the proxy's own log; with Tor, no exit may allow that port",
            Self::ProxyUnreachable => {
                "check that the SOCKS proxy runs, at the host and port in `proxy`"
            }
            Self::ProxyLogin => "check the user and password in `proxy`",
            Self::ProxyFoundNoHost => "check the host name; an onion service may be offline",
            Self::ProxyTimeout => {
                "the server or the Tor network is slow or down; see the proxy's own log"
            }
            Self::OnionUnavailable => {
                "check the onion address, that its service is online, and whether it needs client \
                 authorisation"
            }
            Self::CertificateUntrusted => {
                "name its CA, or the certificate itself if it is self-signed, in tls.ca_file; a \
                 server with a public CA must send its whole chain"
            }
            Self::CertificateExpired => {
                "ask the server's operator to renew it, and check this machine's clock"
            }
            Self::CertificateMisnamed => {
                "use a host in the URL that the certificate's subjectAltName lists, or have that \
                 host added to it"
            }
            Self::TlsProtocol => "check that the port speaks TLS 1.2 or 1.3, not plain HTTP",
            Self::OwnCertificateExpired => {
                "renew the route's tls.cert_file; the relay reloads it by itself"
            }
            Self::TlsAlert => {
                "check the host name; if the server wants a client certificate, the one in \
                 tls.cert_file must be from a CA that it trusts, and allow clientAuth"
            }
            Self::Http1Required => {
                "set `http_version: \"1.1\"` on the route, so that no request is lost to this \
                 after a restart"
            }
            Self::ResponseTooLarge => {
                "check the URL; for relayed answers, raise limits.max_response_body"
            }
            Self::ResponseTimeout => {
                "see whether the gateway is overloaded, or raise timeouts.response_head and \
                 timeouts.body_idle"
            }
            Self::Compressed => "ask the server's operator to honour Accept-Encoding: identity",
            Self::NotKeys => {
                "check keys_url, and that no login or maintenance page stands before it"
            }
            Self::NotMintInfo => {
                "write the mint's URL as wallets do; check that no login or maintenance page \
                 stands before it"
            }
            Self::LookupTimeout => {
                "see whether the server is overloaded; a look-up has timeouts.connect plus 5 s"
            }
            _ => GENERAL_FIX,
        }
    }
}
