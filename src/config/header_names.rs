//! Header names that no route may add or forward, whatever its operator wishes.
//!
//! Headers cross the relay only by allow-lists, to which a route may add. Each addition passes
//! through [`permitted`], which refuses the names that are known to break a promise.

use http::HeaderName;

const ADDRESS: &str = "it can carry a client's address";
const HOP: &str = "it belongs to one connection or frames the message";

/// Names that are barred for one reason.
struct Barred {
    reason: &'static str,
    /// Separated by spaces. A name that ends in `*` stands for all that start with it.
    names: &'static str,
}

const BARRED: [Barred; 5] = [
    Barred {
        reason: ADDRESS,
        names: "forwarded forwarded-for via x-forwarded x-forwarded-* x-original-forwarded-for \
                x-real-ip x-client-ip x-cluster-client-ip client-ip true-client-ip \
                cf-connecting-* cf-pseudo-ipv4 fastly-client-ip fly-client-ip \
                x-envoy-external-address cloudfront-viewer-address \
                x-azure-clientip x-azure-socketip",
    },
    Barred {
        reason: "it can mark a client",
        names: "cookie cookie2 set-cookie set-cookie2 strict-transport-security",
    },
    Barred {
        reason: "it can send a client elsewhere",
        names: "location content-location refresh link alt-svc nel report-to reporting-endpoints",
    },
    Barred {
        reason: HOP,
        names: "host content-length transfer-encoding connection keep-alive te trailer upgrade \
                expect http2-settings proxy-*",
    },
    Barred {
        reason: "the relay handles it itself",
        names: "content-type content-encoding incremental retry-after cache-control \
                access-control-*",
    },
];

#[derive(Debug, thiserror::Error)]
pub enum HeaderNameError {
    #[error("expected a header name, like api-key")]
    Malformed,
    #[error("{name} is not allowed here, as {reason}; remove it")]
    Barred { name: HeaderName, reason: &'static str },
    #[error("{0} is not allowed here, as it is the client_ip_header; remove it")]
    ClientIpHeader(HeaderName),
}

/// Any header name, barred or not.
pub fn any(text: &str) -> Result<HeaderName, &'static str> {
    text.parse().map_err(|_| "expected a header name, like x-forwarded-for")
}

/// A name that a route may add or forward.
pub fn permitted(text: &str, client_ip_header: &HeaderName) -> Result<HeaderName, HeaderNameError> {
    let name: HeaderName = text.parse().map_err(|_| HeaderNameError::Malformed)?;
    if let Some(reason) = why_barred(&name) {
        return Err(HeaderNameError::Barred { name, reason });
    }
    if name == client_ip_header {
        return Err(HeaderNameError::ClientIpHeader(name));
    }
    Ok(name)
}

#[cfg(feature = "ends")]
pub fn is_address_or_hop_header(name: &HeaderName) -> bool {
    matches!(why_barred(name), Some(ADDRESS | HOP))
}

#[cfg(feature = "ends")]
pub fn is_address_header(name: &HeaderName) -> bool {
    why_barred(name) == Some(ADDRESS)
}

fn why_barred(name: &HeaderName) -> Option<&'static str> {
    // Servers in the CGI tradition read `_` as `-`.
    let dashed = name.as_str().replace('_', "-");
    let matches = |pattern: &str| match pattern.strip_suffix('*') {
        Some(prefix) => dashed.starts_with(prefix),
        None => dashed == pattern,
    };
    let barred = BARRED.iter().find(|barred| barred.names.split_whitespace().any(matches))?;
    Some(barred.reason)
}
