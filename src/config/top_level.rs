//! The top level of the file. Mistakes are listed in the order in which keys are read here.

use std::{env, sync::Arc, thread, time::Duration};

use http::{HeaderName, HeaderValue};
use ipnet::IpNet;
use tracing::level_filters::LevelFilter;

use super::{
    cashu_advice, credentials, header_names, limits, listen,
    mistake::{Fix, Message},
    node::Node,
    purposes, route,
    settings::{
        AllowedOrigins, ClientTls, Config, Discovery, EgressPolicy, FrontPage, ListenAddress,
        Listener, ListenerTls, LogFormat, Purpose, Redis, RelaySettings, Route, ServerSettings,
        Transport,
    },
    tls_files, units,
};
use crate::{
    client_id,
    net::url::{Host, Url},
};

pub fn read(root: &Node) -> Config {
    root.expect_keys();
    let trusted_proxies = root.get("trusted_proxies").parse_each(units::network);
    let server = server(root, &trusted_proxies);
    let relay = relay(root, &server.listeners, trusted_proxies);
    warn_of_ignored_proxy(root, &relay.routes);
    let config = Config { server, relay };
    cashu_advice::warn(root, &config);
    config
}

pub fn log_level(text: &str) -> Result<LevelFilter, &'static str> {
    match text.to_ascii_lowercase().as_str() {
        "off" | "false" => Ok(LevelFilter::OFF),
        "error" => Ok(LevelFilter::ERROR),
        "warn" | "warning" => Ok(LevelFilter::WARN),
        "info" => Ok(LevelFilter::INFO),
        "debug" => Ok(LevelFilter::DEBUG),
        "trace" => Ok(LevelFilter::TRACE),
        _ => Err("expected off, error, warn, info, debug or trace"),
    }
}

pub fn log_format(text: &str) -> Result<LogFormat, &'static str> {
    match text.to_ascii_lowercase().as_str() {
        "text" => Ok(LogFormat::Text),
        "json" => Ok(LogFormat::Json),
        _ => Err("expected text or json"),
    }
}

fn server(root: &Node, trusted_proxies: &[IpNet]) -> ServerSettings {
    let limits = root.section("limits");
    let timeouts = root.section("timeouts");
    let log = root.section("log");
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let listeners = listen::read(&root.get("listen"), trusted_proxies);

    let count = |key| limits.get(key).parse(units::count);
    let time = |key| timeouts.get(key).duration();
    let time_or_zero = |key| timeouts.get(key).parse(units::duration_or_zero);
    ServerSettings {
        workers: root.get("workers").parse(units::number(1..=1024)).unwrap_or(cores),
        admin: listen::admin(&root.section("admin").get("address"), &listeners),
        listeners,
        log_level: log.get("level").parse(log_level).unwrap_or(LevelFilter::INFO),
        log_format: log.get("format").parse(log_format).unwrap_or(LogFormat::Text),
        max_connections: count("max_connections"),
        max_connections_per_client: count("max_connections_per_client").unwrap_or(256),
        request_head: time("request_head").unwrap_or(Duration::from_secs(10)),
        keep_alive: time("keep_alive").unwrap_or(Duration::from_secs(75)),
        shutdown_delay: time_or_zero("shutdown_delay").unwrap_or(Duration::ZERO),
        drain: time_or_zero("drain").unwrap_or(Duration::from_secs(30)),
    }
}

fn relay(root: &Node, listeners: &[Listener], trusted_proxies: Vec<IpNet>) -> RelaySettings {
    let rates = limits::rate_limit_section(root);
    let clients = clients(root, &rates, listeners, trusted_proxies);
    let limits = limits::read(root, limits::DEFAULT);
    let transport = transport(root);

    let discovery = root.section("discovery");
    let learned = learned_transport(&discovery, &transport);
    let purposes: Vec<Purpose> =
        discovery.get("purposes").parse_each(purposes::parse).into_iter().flatten().collect();
    if purposes.is_empty() && root.get("routes").items().is_empty() {
        root.mistake(
            "there is nothing to relay to; \
             add `routes` with a `gateway` or `mint`, or `discovery.purposes`",
        );
    }
    let inherited = route::Inherited {
        limits,
        is_per_client_written: limits::per_client_node(root).is_set(),
        transport: &transport,
        learned: &learned,
        client_ip_header: &clients.client_ip_header,
    };
    let routes = route::read_all(&root.get("routes"), &inherited);
    let discovery = if purposes.is_empty() {
        None
    } else {
        Some(Discovery { purposes, transport: Arc::new(learned) })
    };

    RelaySettings {
        routes,
        discovery,
        clients,
        front_page: front_page(root, listeners),
        max_memory: max_memory(&root.get("limits").get("max_memory")),
        max_clients: rates.get("max_clients").parse(units::count).unwrap_or(1_000_000),
        redis: redis(&rates.section("redis")),
        cors: cors(&root.section("cors").get("allow_origins")),
        publish_policy: root.get("publish_policy").parse(units::flag).unwrap_or(false),
        key_tunnels: root.get("key_tunnels").parse(units::flag).unwrap_or(false),
        limits,
    }
}

fn clients(
    root: &Node,
    rates: &Node,
    listeners: &[Listener],
    trusted_proxies: Vec<IpNet>,
) -> client_id::Rules {
    if trusted_proxies.iter().any(|network| network.prefix_len() == 0) {
        root.get("trusted_proxies").warn(
            "trusts everyone, so any client can evade its rate limit; list only your proxies",
        );
    }
    let header = root.get("client_ip_header").parse(header_names::any);
    let has_unix_socket =
        listeners.iter().any(|listener| matches!(listener.address, ListenAddress::Unix { .. }));
    if header.is_some() && trusted_proxies.is_empty() && !has_unix_socket {
        root.get("client_ip_header")
            .warn("is ignored, since no proxy is trusted; list yours in trusted_proxies");
    }
    client_id::Rules {
        trusted_proxies,
        client_ip_header: header.unwrap_or(HeaderName::from_static("x-forwarded-for")),
        ipv6_prefix: rates.get("ipv6_prefix").parse(units::number(1..=128)).unwrap_or(64) as u8,
    }
}

/// The transport that every other one starts from.
fn transport(root: &Node) -> Transport {
    let connections = root.section("gateway_connections");
    let connect_timeout = root.get("timeouts").get("connect").duration();
    let default = Transport::default();
    Transport {
        connect_timeout: connect_timeout.unwrap_or(default.connect_timeout),
        idle: connections.get("idle").duration(),
        max_age: connections.get("max_age").duration().unwrap_or(default.max_age),
        ping_interval: connections.get("ping_interval").duration().unwrap_or(default.ping_interval),
        ..default
    }
}

/// The transport to origins that the operator did not write.
fn learned_transport(discovery: &Node, transport: &Transport) -> Transport {
    let egress = EgressPolicy {
        allow_networks: discovery.get("allow_networks").parse_each(units::network),
        deny_hosts: discovery.get("deny_hosts").parse_each(host_pattern),
    };
    let extra_roots = tls_files::roots(&discovery.get("ca_file")).unwrap_or_default();
    Transport {
        tls: ClientTls { extra_roots, certificate: None },
        egress: Some(egress),
        ..transport.clone()
    }
}

fn host_pattern(text: &str) -> Result<String, &'static str> {
    let canonical = |name| match Host::parse(name) {
        Ok(host) => Ok(host.canonical_name()),
        Err(_) => Err("expected a name like bad.example or \"*.bad.example\""),
    };
    match text.strip_prefix("*.") {
        Some(name) => Ok(format!("*.{}", canonical(name)?)),
        None => canonical(text),
    }
}

fn front_page(root: &Node, listeners: &[Listener]) -> FrontPage {
    let operator = root.section("operator");
    let mut urls = root.get("public_urls").parse_each(public_url);
    if urls.is_empty() {
        urls.extend(listeners.iter().find_map(certified_url));
    }
    FrontPage {
        urls,
        operator: operator.get("name").text_as_written(),
        contact: operator.get("contact").text_as_written(),
        retention: operator.get("retention").text_as_written(),
    }
}

fn public_url(text: &str) -> Result<Url, Message> {
    let url = Url::parse(text)?;
    if !url.origin.is_confidential() {
        return Err("wallets refuse http:// unless it is an onion address; write https://".into());
    }
    if url.query().is_some() {
        return Err("wallets append to this URL; write it with no query".into());
    }
    Ok(url)
}

/// A URL that is known to reach this listener.
fn certified_url(listener: &Listener) -> Option<Url> {
    match (&listener.address, &listener.tls) {
        (ListenAddress::Tcp(address), Some(ListenerTls::Acme(acme))) if address.port() == 443 => {
            Url::parse(&format!("https://{}", acme.domains.first()?)).ok()
        }
        _ => None,
    }
}

fn max_memory(node: &Node) -> Option<usize> {
    node.parse(|text| match units::size(text)? {
        bytes if bytes < 32 << 20 => Err("is too little to serve in; write 32MiB or more"),
        bytes => Ok(bytes as usize),
    })
}

fn redis(redis: &Node) -> Option<Redis> {
    if !redis.has_content() {
        return None;
    }
    let url = redis.get("url").required("add one like redis://redis:6379").parse(redis_url);
    let secret_file =
        redis.get("secret_file").required("all replicas need one secret: `openssl rand -hex 32`");
    let secret = secret_file.parse_secret_file(shared_secret);
    let password = redis.get("password_file").parse_secret_file(credentials::secret_text);
    let roots = tls_files::roots(&redis.get("ca_file"));

    let url = url?;
    if roots.is_some() && !url.starts_with("rediss:") {
        redis.get("ca_file").mistake("has no effect without TLS; use a rediss:// URL");
    }
    Some(Redis { url, password, secret: secret?, roots })
}

fn redis_url(text: &str) -> Result<String, &'static str> {
    const FORM: &str = "expected redis://host:port, or rediss:// for TLS";
    let (scheme, _) = text.split_once("://").ok_or(FORM)?;
    if !matches!(scheme.to_ascii_lowercase().as_str(), "redis" | "rediss") {
        return Err(FORM);
    }
    let url = redis::parse_redis_url(text).ok_or(FORM)?;
    // The Redis client has a resolver of its own, and no proxy.
    if url.host_str().is_some_and(|host| Host::parse(host).is_ok_and(|host| host.is_onion())) {
        return Err("Redis cannot be reached at an onion address; use its own host name");
    }
    // This only checks the URL. It does not connect.
    redis::Client::open(url.clone()).map_err(|_| FORM)?;
    Ok(url.to_string())
}

fn shared_secret(bytes: &[u8]) -> Result<Vec<u8>, &'static str> {
    let secret = bytes.trim_ascii();
    if secret.len() < 16 {
        return Err("is under 16 bytes; fill it with `openssl rand -hex 32`");
    }
    Ok(secret.to_vec())
}

fn cors(allow_origins: &Node) -> AllowedOrigins {
    if allow_origins.is_blank() {
        allow_origins.warn("has no entries, which allows every origin; write [] to allow none");
    }
    let origins = allow_origins.parse_each(allowed_origin);
    if !allow_origins.is_set() || origins.iter().any(|origin| origin == "*") {
        return AllowedOrigins::Any;
    }
    AllowedOrigins::Listed(origins)
}

fn allowed_origin(text: &str) -> Result<HeaderValue, &'static str> {
    const FORM: &str = "expected \"*\" or an origin with no path, like https://wallet.example";
    let origin = match Url::parse(text) {
        Ok(url) if url.path_and_query == "/" => url.origin.to_string(),
        Err(_) if text == "*" => text.to_owned(),
        // Apps and extensions have schemes of their own.
        Err(_) if text.contains("://") && !text.contains('*') => {
            text.trim_end_matches('/').to_owned()
        }
        _ => return Err(FORM),
    };
    HeaderValue::try_from(origin).map_err(|_| FORM)
}

/// Warns an operator who may believe that `HTTPS_PROXY` sends the relay's traffic through a proxy.
fn warn_of_ignored_proxy(root: &Node, routes: &[Route]) {
    let is_set = |name: &&str| env::var_os(name).is_some_and(|value| !value.is_empty());
    let Some(name) = ["HTTPS_PROXY", "https_proxy"].into_iter().find(is_set) else { return };
    if routes.iter().any(|route| route.gateway.written.proxy.is_some()) {
        return;
    }
    let problem = format!("{name} is set, but the relay ignores it and connects directly");
    let fix = Fix {
        in_file: "unset it, or set a route's `proxy` to a SOCKS proxy",
        with_flags: "unset it, or use a config file (--config) with `proxy` to a SOCKS proxy",
    };
    root.warn(Message::with_fix(problem, fix));
}
