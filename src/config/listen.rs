//! The `listen` section, and the admin port's address.

use std::{
    env,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    path::PathBuf,
};

use ipnet::IpNet;

use super::{
    mistake::{Fix, Message},
    node::Node,
    pem::KeyedCertificate,
    settings::{Acme, ListenAddress, Listener, ListenerTls},
    tls_files, units,
};
use crate::net::{
    address::is_public,
    url::{Host, Url},
};

const DEFAULT_ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 8080);
const LETS_ENCRYPT: &str = "https://acme-v02.api.letsencrypt.org/directory";

pub fn read(listen: &Node, trusted_proxies: &[IpNet]) -> Vec<Listener> {
    let mut listeners: Vec<Listener> = Vec::new();
    for node in listen.items() {
        let Some(listener) = listener(&node, trusted_proxies) else { continue };
        let takes_any_port =
            matches!(listener.address, ListenAddress::Tcp(address) if address.port() == 0);
        if !takes_any_port && listeners.iter().any(|other| other.address == listener.address) {
            node.mistake("another listener has this address; remove one");
        }
        listeners.push(listener);
    }
    if listeners.is_empty() {
        listeners.push(Listener {
            address: ListenAddress::Tcp(DEFAULT_ADDRESS),
            proxy_protocol: false,
            tls: None,
        });
    }
    listeners
}

/// Reads `admin.address`, which no listener may have.
pub fn admin(node: &Node, listeners: &[Listener]) -> Option<SocketAddr> {
    let admin = node.parse(socket_address)?;
    if admin.port() != 0 && listeners.iter().any(|listener| collides(listener, admin)) {
        node.mistake("a listener has this port; give the admin port its own, like 127.0.0.1:9458");
    }
    Some(admin)
}

fn collides(listener: &Listener, other: SocketAddr) -> bool {
    let ListenAddress::Tcp(own) = listener.address else { return false };
    own.port() == other.port() && (covers(own.ip(), other.ip()) || covers(other.ip(), own.ip()))
}

/// True if binding `wide` takes `other` too. `0.0.0.0` takes all of IPv4, and `::` both families.
fn covers(wide: IpAddr, other: IpAddr) -> bool {
    wide == other || (wide.is_unspecified() && (wide.is_ipv6() || other.is_ipv4()))
}

/// Reads one entry of `listen`: a section, or just an address.
fn listener(node: &Node, trusted_proxies: &[IpNet]) -> Option<Listener> {
    let address = if node.is_section() {
        node.expect_keys();
        address(&node.get("address"), &node.get("mode"))
    } else {
        address(node, &node.get("mode"))
    };
    let proxy_protocol = node.get("proxy_protocol").parse(units::flag).unwrap_or(false);
    let tls_section = node.section("tls");
    let tls = tls(&tls_section);

    let address = address?;
    if let ListenAddress::Tcp(address) = address {
        if proxy_protocol && trusted_proxies.is_empty() {
            node.get("proxy_protocol")
                .mistake("needs the load balancer's addresses in trusted_proxies");
        } else if !tls_section.has_content() {
            warn_if_exposed(node, address.ip(), trusted_proxies);
        }
    }
    Some(Listener { address, proxy_protocol, tls })
}

/// Warns of a listener without TLS that the public can reach, unless a proxy seems to be in front.
fn warn_if_exposed(node: &Node, address: IpAddr, trusted_proxies: &[IpNet]) {
    let is_reachable = address.is_unspecified() || is_public(address);
    let has_remote_proxy = trusted_proxies.iter().any(|proxy| !proxy.addr().is_loopback());
    if is_reachable && !has_remote_proxy {
        let problem = "plain HTTP on a public address with no trusted proxy outside this machine";
        let fix = Fix {
            in_file: "add `tls`, or list the TLS terminator in trusted_proxies",
            with_flags: "add --domain, or name the TLS terminator with --trusted-proxy",
        };
        node.warn(Message::with_fix(problem, fix));
    }
}

fn address(node: &Node, mode: &Node) -> Option<ListenAddress> {
    let text = if node.is_set() { node.text()? } else { DEFAULT_ADDRESS.to_string() };
    if let Some(path) = text.strip_prefix("unix:") {
        let mode = permissions(mode);
        return Some(ListenAddress::Unix { path: node.resolve(path), mode });
    }
    if mode.is_set() {
        mode.mistake("only a unix: address has a mode; remove it");
    }
    node.accept(socket_address(&text)).map(ListenAddress::Tcp)
}

fn permissions(mode: &Node) -> Option<u32> {
    mode.parse(|text| match u32::from_str_radix(text, 8) {
        // YAML would have read 0o660 as the number 432.
        Ok(bits) if bits <= 0o777 && !mode.is_number() => Ok(bits),
        _ => Err("expected permissions in quotes, like \"0660\""),
    })
}

#[derive(Debug, thiserror::Error)]
enum AddressError {
    #[error(
        "a port needs an address; write \"[::]:{0}\" for all of them, \
         or 127.0.0.1:{0} for this machine alone"
    )]
    OnlyPort(u16),
    #[error("expected an IP address and a port, like 127.0.0.1:8080 or \"[::]:443\"")]
    Malformed,
}

fn socket_address(text: &str) -> Result<SocketAddr, AddressError> {
    let text = text.to_ascii_lowercase().replacen("localhost:", "127.0.0.1:", 1);
    if let Ok(address) = text.parse() {
        return Ok(address);
    }
    match text.trim_start_matches(['*', ':']).parse::<u16>() {
        Ok(port) => Err(AddressError::OnlyPort(port)),
        Err(_) => Err(AddressError::Malformed),
    }
}

fn tls(tls: &Node) -> Option<ListenerTls> {
    let certificate = tls_files::certificate(tls);
    if let Some(expired) = certificate.as_ref().and_then(KeyedCertificate::expired) {
        tls.get("cert_file").mistake_at_start(format!("{expired}; renew it"));
    }
    if !tls.has_key("acme") {
        return certificate.map(ListenerTls::Files);
    }
    if certificate.is_some() {
        tls.mistake("has both acme and cert_file; keep one");
    }
    let acme = acme(&tls.section("acme"))?;
    Some(ListenerTls::Acme(Box::new(acme)))
}

fn acme(acme: &Node) -> Option<Acme> {
    let domains = domains(&acme.get("domains"));
    let contact = acme.get("contact").parse(mailto);
    let cache_dir = acme.get("cache_dir").file_path().unwrap_or_else(|| default_cache_dir(acme));
    let directory = acme.get("directory").parse(directory_url);
    let roots = tls_files::roots(&acme.get("ca_file")).unwrap_or_default();
    let directory = directory.or_else(|| Url::parse(LETS_ENCRYPT).ok())?;
    Some(Acme { domains, contact, cache_dir, directory, roots })
}

fn domains(list: &Node) -> Vec<String> {
    if list.items().is_empty() {
        list.mistake("missing; list the relay's public names, like [relay.example]");
    }
    let mut domains = list.parse_each(|text| match Host::parse(text) {
        Ok(Host::Name(name)) => Ok(String::from(name)),
        _ => Err("expected a host name like relay.example, with no scheme, port or wildcard"),
    });
    domains.sort();
    domains.dedup();
    domains
}

fn mailto(text: &str) -> Result<String, &'static str> {
    if !text.contains('@') {
        return Err("expected an e-mail address");
    }
    Ok(format!("mailto:{}", text.trim_start_matches("mailto:")))
}

/// A folder in systemd's state directory if there is one, or else beside the config file.
fn default_cache_dir(acme: &Node) -> PathBuf {
    match env::var_os("STATE_DIRECTORY") {
        Some(state) if !state.is_empty() => PathBuf::from(state).join("acme"),
        _ => acme.resolve("acme"),
    }
}

fn directory_url(text: &str) -> Result<Url, Message> {
    let url = Url::parse(text)?;
    if !url.origin.https {
        return Err("an ACME directory must be https://".into());
    }
    Ok(url)
}
