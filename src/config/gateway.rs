//! The keys of a route that say where its gateway is, and how to connect to it.

use std::sync::Arc;

use http::HeaderName;
use percent_encoding::percent_decode_str;

use super::{
    mistake::{Fix, Message},
    node::Node,
    paths,
    pem::KeyedCertificate,
    purposes,
    settings::{
        CASHU_PURPOSE, ClientTls, Credentials, Document, Gateway, Location, Purpose, Socks,
        Transport,
    },
    tls_files, units,
};
use crate::net::url::{Host, Url};

/// What a route permits of its URLs, beyond https:// and loopback.
struct UrlRules {
    allow_http: bool,
    has_proxy: bool,
}

/// `written` is the route's own transport, and `discovery` the one to discovered gateways.
pub fn read(
    route: &Node,
    written: Transport,
    credentials: Credentials,
    kept_headers: &[HeaderName],
    discovery: &Transport,
) -> Option<Gateway> {
    let rules = UrlRules {
        allow_http: route.get("allow_http").parse(units::flag).unwrap_or(false),
        has_proxy: route.get("proxy").is_set(),
    };
    let gateway = route.get("gateway").parse(|text| rules.parse(text));
    let mint = route.get("mint").parse(|text| rules.parse(text));
    let keys_url = route.get("keys_url").parse(|text| rules.parse(text));
    let documents = documents(&route.get("documents"), &rules);
    let required = route.get("require_purpose").parse(purposes::parse);
    if route.get("gateway").is_set() == route.get("mint").is_set() {
        route.mistake(
            "a route needs exactly one of `gateway: URL` and `mint: URL`; \
             start each route with `- `",
        );
        return None;
    }

    let location = match gateway {
        Some(url) => gateway_location(&route.get("gateway"), url),
        None => mint_location(&route.get("mint"), &mint?)?,
    };
    let purpose = required.unwrap_or_else(|| default_purpose(&location));
    let learned = learned_transport(&written, discovery);
    Some(Gateway {
        location,
        keys_url,
        documents,
        purposes: purpose.into_iter().collect(),
        credentials,
        kept_headers: kept_headers.to_vec(),
        written: Arc::new(written),
        learned: Arc::new(learned),
    })
}

/// How to reach the origins that the operator wrote in this route.
pub fn transport(route: &Node, inherited: &Transport) -> Transport {
    let tls = route.section("tls");
    let proxy = route.get("proxy").not_blank().parse(socks);
    let connect_timeout = route.get("timeouts").get("connect").duration();
    let certificate = tls_files::certificate(&tls);
    if let Some(expired) = certificate.as_ref().and_then(KeyedCertificate::expired) {
        tls.get("cert_file").warn(format!("{expired}, so this route fails; renew it"));
    }
    if certificate.as_ref().is_some_and(|certificate| !certificate.is_for_clients) {
        tls.get("cert_file").warn(
            "the certificate's extended key usage lacks clientAuth, so most gateways refuse it; \
             public CAs no longer issue that, so ask the gateway's operator for a certificate",
        );
    }
    let extra_roots = tls_files::roots(&tls.get("ca_file")).unwrap_or_default();
    Transport {
        tls: ClientTls { extra_roots, certificate },
        proxy,
        only_http1: route.get("http_version").parse(is_only_http1).unwrap_or(false),
        connect_timeout: connect_timeout.unwrap_or(inherited.connect_timeout),
        ..inherited.clone()
    }
}

/// How to reach an origin that a mint or a redirect names. It takes no client certificate or user
/// agent from `written`: credentials stay with the origins that the operator wrote.
fn learned_transport(written: &Transport, discovery: &Transport) -> Transport {
    let mut learned = Transport {
        proxy: written.proxy.clone(),
        only_http1: written.only_http1,
        connect_timeout: written.connect_timeout,
        ..discovery.clone()
    };
    learned.tls.extra_roots.extend_from_slice(&written.tls.extra_roots);
    learned
}

fn documents(node: &Node, rules: &UrlRules) -> Vec<Document> {
    if node.is_set() && !node.is_section() {
        node.mistake("expected `path: URL` lines, like `/signed: https://gateway.example/signed`");
    }
    let mut documents = Vec::new();
    for (text, entry) in node.entries() {
        let entry = entry.required("write the document's URL after its path");
        let path = entry.accept(paths::document(text));
        let url = entry.parse(|text| rules.parse(text));
        if let (Some(path), Some(url)) = (path, url) {
            documents.push(Document { path, url });
        }
    }
    documents
}

fn gateway_location(node: &Node, url: Url) -> Location {
    if url.path() == "/" {
        node.warn(
            "the URL has no path, and is used as written; \
             many gateways are at /.well-known/ohttp-gateway",
        );
    }
    Location::Gateway(url)
}

fn mint_location(node: &Node, url: &Url) -> Option<Location> {
    if url.query().is_some() {
        node.mistake("a mint URL has no query; write it as wallets do");
    }
    let path = url.path().trim_end_matches('/');
    if path.ends_with("/v1") || path.ends_with("/v1/info") {
        node.warn("the relay adds /v1/info itself; write the mint's URL as wallets have it");
    }
    let path = format!("/{}", path.trim_start_matches('/'));
    url.origin.with_path(&path).ok().map(Location::Mint)
}

fn default_purpose(location: &Location) -> Option<Purpose> {
    match location {
        Location::Mint(_) => Some(Purpose(CASHU_PURPOSE.into())),
        Location::Gateway(_) => None,
    }
}

impl UrlRules {
    fn parse(&self, text: &str) -> Result<Url, Message> {
        let url = Url::parse(text)?;
        let host = &url.origin.host;
        if host.is_onion() && !self.has_proxy {
            let fix = Fix {
                in_file: "add `proxy: socks5h://127.0.0.1:9050`",
                with_flags: "use a config file (--config) with `proxy: socks5h://127.0.0.1:9050`",
            };
            return Err(Message::with_fix("an onion address needs Tor", fix));
        }
        if !url.origin.is_confidential() && !self.allow_http {
            let fix = Fix {
                in_file: "use https://, or set `allow_http: true` on a network you trust",
                with_flags: "use https://, or use a config file (--config) with \
                             `allow_http: true` on a network you trust",
            };
            return Err(Message::with_fix("http:// is not encrypted", fix));
        }
        Ok(url)
    }
}

fn is_only_http1(text: &str) -> Result<bool, &'static str> {
    match text.to_ascii_lowercase().trim_start_matches("http/") {
        "auto" => Ok(false),
        "1.1" => Ok(true),
        _ => Err("expected auto, which prefers HTTP/2, or \"1.1\""),
    }
}

pub fn socks(text: &str) -> Result<Socks, Message> {
    const FORM: &str =
        "expected socks5h://host:port, where the h leaves name look-ups to the proxy";
    let url = url::Url::parse(text).map_err(|_| FORM)?;
    if url.scheme() != "socks5h" {
        return Err(FORM.into());
    }
    let host = Host::parse(url.host_str().ok_or(FORM)?)?;
    let decoded = |part| percent_decode_str(part).decode_utf8_lossy().into_owned();
    let login = match (url.username(), url.password()) {
        ("", None) => None,
        (user, Some(password)) if !user.is_empty() => Some((decoded(user), decoded(password))),
        _ => return Err("a proxy login needs both parts: socks5h://user:password@host:port".into()),
    };
    Ok(Socks { host, port: url.port().unwrap_or(1080), login })
}
