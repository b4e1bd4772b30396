//! Warnings that many clients may be counting as one, or are being turned away. They hold no
//! data at all, and each is logged at most every 30 s.

use super::log::Throttle;

#[derive(Clone, Copy)]
pub enum Notice {
    HeaderFromUntrustedPeer,
    NoHeaderFromTrustedProxy,
    UnreadableHeader,
    ProxyProtocolFromUntrustedPeer,
    ProxyProtocolUnreadable,
    ProxyProtocolUnexpected,
    ClientConnectionLimit,
    ConnectionLimit,
    MemoryLimit,
    StalledRequestCut,
}

struct Wording {
    what: &'static str,
    fix: &'static str,
}

impl Notice {
    pub fn log(self) {
        // One for each variant.
        static THROTTLES: [Throttle; 10] = [const { Throttle::new() }; 10];
        if let Some(times) = THROTTLES[self as usize].admit() {
            let Wording { what, fix } = self.wording();
            tracing::warn!(times, fix, "{what}");
        }
    }

    #[expect(clippy::too_many_lines, reason = "a plain table")]
    fn wording(self) -> Wording {
        match self {
            Self::HeaderFromUntrustedPeer => Wording {
                what: "A peer on a private address sent the client_ip_header, which was ignored",
                fix: "if it is your proxy, all clients share one rate limit until it is listed in \
                      trusted_proxies or with --trusted-proxy",
            },
            Self::NoHeaderFromTrustedProxy => Wording {
                what: "A trusted proxy named no client, so such requests share one rate limit",
                fix: "have it send the client_ip_header; for a TCP proxy, use proxy_protocol",
            },
            Self::UnreadableHeader => Wording {
                what: "A trusted proxy's client_ip_header holds no address, so such requests share \
                       one rate limit",
                fix: "have the proxy write the client's IP address there, or set client_ip_header \
                      to the header that it uses",
            },
            Self::ProxyProtocolFromUntrustedPeer => Wording {
                what: "A connection to a proxy_protocol listener came from a peer that is not \
                       trusted, and was closed",
                fix: "add your load balancer's addresses to trusted_proxies",
            },
            Self::ProxyProtocolUnreadable => Wording {
                what: "A trusted proxy sent no valid PROXY header, and its connection was closed",
                fix: "turn the PROXY protocol on in the proxy, or remove proxy_protocol from the \
                      listener",
            },
            Self::ProxyProtocolUnexpected => Wording {
                what: "A PROXY header arrived on a listener that expects none, and its connection \
                       was closed",
                fix: "in a config file, set `proxy_protocol: true` on the listener, and add the \
                      proxy to trusted_proxies",
            },
            Self::ClientConnectionLimit => Wording {
                what: "One address has reached limits.max_connections_per_client, and its further \
                       connections are closed",
                fix: "if it is a TCP proxy of yours, have it send the PROXY protocol, and set \
                      proxy_protocol and trusted_proxies",
            },
            Self::MemoryLimit => Wording {
                what: "Memory is near limits.max_memory, so unfinished heads and large transfers \
                       are being cut",
                fix: "raise limits.max_memory, unless this is an attack",
            },
            Self::StalledRequestCut => Wording {
                what: "A capacity is used up, so requests whose clients have stalled are being cut",
                fix: "raise limits.max_in_flight, max_connections or max_memory, unless this is an \
                      attack",
            },
            Self::ConnectionLimit => Wording {
                what: "Connections are near limits.max_connections, and those of the largest \
                       holders are closed on arrival",
                fix: "raise limits.max_connections, unless this is a flood",
            },
        }
    }
}
