//! The `routes` section.

use std::{collections::HashSet, sync::Arc};

use http::{
    HeaderName, HeaderValue,
    header::{AUTHORIZATION, USER_AGENT},
};

use super::{
    credentials, gateway, header_names, limits,
    node::Node,
    paths,
    settings::{Credentials, Route, RouteLimits, Transport},
};
use crate::{
    net::url::Host,
    telemetry::{DISCOVERED_ROUTE, NO_ROUTE},
};

/// What routes take from the top level.
pub struct Inherited<'a> {
    pub limits: RouteLimits,
    /// Whether the top level has `max_in_flight_per_client`, whose default depends on the route.
    pub is_per_client_written: bool,
    pub transport: &'a Transport,
    /// The transport to discovered gateways.
    pub learned: &'a Transport,
    pub client_ip_header: &'a HeaderName,
}

/// The headers that a route lets through.
struct Forwarded {
    request: Vec<HeaderName>,
    response: Vec<HeaderName>,
}

pub fn read_all(list: &Node, inherited: &Inherited) -> Vec<Route> {
    let mut places = HashSet::new();
    let mut names = HashSet::new();
    let mut transports = HashSet::new();
    let mut routes = Vec::new();
    let mut document_places = Vec::new();
    for node in list.items() {
        let Some(mut route) = read(&node, inherited) else { continue };
        if !places.insert((route.host.clone(), route.path.clone())) {
            node.mistake("an earlier route has the same host and path; change or remove one");
        } else if !names.insert(route.name.clone()) {
            node.get("name").mistake("an earlier route has this name; choose another");
        }
        for (text, entry) in node.get("documents").entries() {
            if let Ok(path) = paths::document(text) {
                document_places.push(((route.host.clone(), path), entry));
            }
        }
        route.gateway.written = shared(route.gateway.written, &mut transports);
        route.gateway.learned = shared(route.gateway.learned, &mut transports);
        routes.push(route);
    }
    // Documents come last, so that a clash with any route is laid at the document's line.
    for (place, entry) in document_places {
        if !places.insert(place) {
            entry.mistake("a route or another document has the same host and path; change one");
        }
    }
    routes
}

/// The one copy of `transport`. Thousands of routes usually have a handful between them.
fn shared(transport: Arc<Transport>, known: &mut HashSet<Arc<Transport>>) -> Arc<Transport> {
    if let Some(equal) = known.get(&transport) {
        return Arc::clone(equal);
    }
    known.insert(Arc::clone(&transport));
    transport
}

fn read(node: &Node, inherited: &Inherited) -> Option<Route> {
    node.expect_keys();
    if node.is_set() && !node.is_section() {
        return None;
    }
    node.get("limits").expect_keys();
    node.get("timeouts").expect_keys();
    limits::rate_limit_section(node);

    let host = node.get("host").parse(host);
    let path_node = node.get("path");
    let path = if path_node.is_set() { path_node.parse(paths::route) } else { Some(String::new()) };
    let name = node.get("name").parse(name);
    let limits = read_limits(node, inherited);

    let mut credentials = credentials::read(node, inherited.client_ip_header);
    let mut written = gateway::transport(node, inherited.transport);
    written.user_agent = take_user_agent(&mut credentials);
    let forwarded = Forwarded::read(node, inherited.client_ip_header);
    forwarded.refuse_own_headers(node, &credentials, &written);
    forwarded.warn(node);
    let gateway =
        gateway::read(node, written, credentials, &forwarded.response, inherited.learned)?;

    let path = path?;
    Some(Route {
        name: name.unwrap_or_else(|| default_name(host.as_deref(), &path)),
        host,
        path,
        gateway,
        forward_request_headers: forwarded.request,
        forward_response_headers: forwarded.response,
        limits,
    })
}

fn read_limits(node: &Node, inherited: &Inherited) -> RouteLimits {
    let mut limits = limits::read(node, inherited.limits);
    let is_written = inherited.is_per_client_written || limits::per_client_node(node).is_set();
    if !is_written && node.get("mint").is_set() && limits.per_client.is_some() {
        limits.max_in_flight_per_client = Some(limits::PER_CLIENT_AT_A_MINT);
    }
    limits
}

/// Takes `user-agent` out of the route's `headers`, since it does not count as a credential.
fn take_user_agent(credentials: &mut Credentials) -> Option<HeaderValue> {
    let index = credentials.headers.iter().position(|(name, _)| name == USER_AGENT)?;
    let (_, value) = credentials.headers.remove(index);
    Some(value)
}

impl Forwarded {
    fn read(route: &Node, client_ip_header: &HeaderName) -> Self {
        Self {
            request: sorted_names(&route.get("forward_request_headers"), client_ip_header),
            response: sorted_names(&route.get("forward_response_headers"), client_ip_header),
        }
    }

    /// Notes a mistake for each forwarded request header that the route also sets itself.
    fn refuse_own_headers(&self, route: &Node, credentials: &Credentials, transport: &Transport) {
        for name in &self.request {
            let is_own = credentials.headers.iter().any(|(own, _)| own == name)
                || (transport.user_agent.is_some() && name == USER_AGENT)
                || (credentials.google.is_some() && name == AUTHORIZATION);
            if is_own {
                let message = format!("the route sets {name} itself; remove one of the two");
                route.get("forward_request_headers").mistake(message);
            }
        }
    }

    /// Says what forwarding costs the route's clients.
    fn warn(&self, route: &Node) {
        let mut effects = Vec::new();
        if !self.request.is_empty() {
            effects.push(format!("identify clients by {}", self.request.join(", ")));
        }
        if !self.response.is_empty() {
            effects.push(format!("mark clients with {}", self.response.join(", ")));
        }
        if !effects.is_empty() {
            let effects = effects.join(", and ");
            route.warn(format!("forwarded headers weaken privacy: the gateway can {effects}"));
        }
    }
}

fn sorted_names(list: &Node, client_ip_header: &HeaderName) -> Vec<HeaderName> {
    let mut names = list.parse_each(|text| header_names::permitted(text, client_ip_header));
    names.sort_by(|one, other| one.as_str().cmp(other.as_str()));
    names.dedup();
    names
}

fn host(text: &str) -> Result<String, &'static str> {
    let host = Host::parse(text)
        .map_err(|_| "expected a name like relay.example, with no scheme, port or wildcard")?;
    Ok(host.to_string())
}

fn name(text: &str) -> Result<String, &'static str> {
    if [DISCOVERED_ROUTE, NO_ROUTE].contains(&text) {
        return Err("the relay uses this label itself; choose another name");
    }
    if text.is_empty() || text.contains(char::is_control) || text.contains(['"', '\\']) {
        return Err("expected a name with no quotes, backslashes or line breaks");
    }
    Ok(text.to_owned())
}

fn default_name(host: Option<&str>, path: &str) -> String {
    match host {
        Some(host) => format!("{host}{path}"),
        None if path.is_empty() => "/".to_owned(),
        None => path.to_owned(),
    }
}
