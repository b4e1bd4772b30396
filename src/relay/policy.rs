//! What the relay tells clients about itself (RFC 9458 §6.2): names and limits, and no credential.

use http::HeaderName;
use serde_json::{Value, json};

use super::{
    Relay,
    route::{Destination, Route},
    route_table::RouteTable,
};
use crate::{
    config::{Document, Location, Rate, RouteLimits, Transport},
    upstream::AGENT,
};

/// The policy document. It lists only the routes that a request to `host` can reach.
pub fn describe(relay: &Relay, host: &str) -> Value {
    let routes: Vec<Value> =
        relay.routes.reached_at(host).filter_map(|route| configured(route)).collect();
    json!({
        "routes": routes,
        "discovery": discovery(&relay.routes),
        "key_tunnels": relay.key_tunnels,
        "operator": {
            "name": relay.front_page.operator,
            "contact": relay.front_page.contact,
            "retention": relay.front_page.retention,
        },
    })
}

fn configured(route: &Route) -> Option<Value> {
    let settings = &route.gateway()?.settings;
    let mint = match &settings.location {
        Location::Mint(url) => Some(url.origin.to_string()),
        Location::Gateway(_) => None,
    };

    let credentials = &settings.credentials;
    let mut added: Vec<&str> = credentials.headers.iter().map(|(name, _)| name.as_str()).collect();
    if credentials.google.is_some() {
        added.push("authorization");
    }

    // A gateway that a mint named at another origin is reached with other settings.
    let is_learned =
        route.gateway_url().is_some_and(|url| url.origin != settings.location.url().origin);
    let transport = if is_learned { &settings.learned } else { &settings.written };

    Some(json!({
        "path": route.shown_path(),
        "gateway": route.gateway_url().map(|url| url.origin.to_string()),
        "mint": mint,
        "documents": documents(&settings.documents),
        "constant_request_headers": constant_headers(transport),
        "added_request_headers": added,
        "client_certificate": settings.written.tls.certificate.is_some(),
        "forwarded_request_headers": names(&route.forward_request_headers),
        "forwarded_response_headers": names(&route.forward_response_headers),
        "limits": limits(&route.limits),
    }))
}

fn discovery(routes: &RouteTable) -> Value {
    if let Some(route) = &routes.discovered
        && let Destination::Discovered(discovery) = &route.destination
    {
        let settings = &discovery.settings;
        let purposes: Vec<&str> = settings.purposes.iter().map(|purpose| &*purpose.0).collect();
        return json!({
            "purposes": purposes,
            "constant_request_headers": constant_headers(&settings.transport),
            "limits": limits(&route.limits),
        });
    }
    json!({ "purposes": [] })
}

/// Each document's path on the relay, and the origin that it comes from.
fn documents(documents: &[Document]) -> Value {
    let entry =
        |document: &Document| (document.shown_path().to_owned(), document.url.origin.to_string());
    documents.iter().map(entry).collect()
}

fn names(names: &[HeaderName]) -> Vec<&str> {
    names.iter().map(HeaderName::as_str).collect()
}

fn constant_headers(transport: &Transport) -> Value {
    let user_agent = match &transport.user_agent {
        Some(own) => String::from_utf8_lossy(own.as_bytes()),
        None => AGENT.into(),
    };
    json!({ "user-agent": user_agent })
}

fn limits(limits: &RouteLimits) -> Value {
    let rate = |rate: Rate| json!({ "rate": rate.to_string(), "burst": rate.burst });
    json!({
        "max_request_body": limits.max_request_body,
        "max_response_body": limits.max_response_body,
        "max_in_flight": limits.max_in_flight,
        "max_in_flight_per_client": limits.max_in_flight_per_client,
        "response_head_seconds": limits.response_head.as_secs_f64(),
        "body_idle_seconds": limits.body_idle.as_secs_f64(),
        "per_client": limits.per_client.map(rate),
        "per_route": limits.per_route.map(rate),
    })
}
