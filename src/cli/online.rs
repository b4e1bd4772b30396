//! What `check --online` asks of mints, gateways and Redis. No sealed request is sent.

use std::{sync::Arc, time::Duration};

use http::{
    HeaderMap, HeaderValue, Method,
    header::{CONTENT_LENGTH, CONTENT_TYPE, LOCATION, WWW_AUTHENTICATE},
};

use super::report::{Problem, Report};
use crate::{
    config::{ListenAddress, Listener, ListenerTls, Location, Redis, Route},
    destination::{Endpoint, Gateway, GatewayResource, key_configs},
    limit::RedisLimits,
    net::url::Url,
    relay::headers::WHOLE_TYPE,
    upstream::{BufferedResponse, Pools},
};

const MAX_PAGE: usize = 512 * 1024;
const TIMEOUT: Duration = Duration::from_secs(15);
/// The only port at which a CA validates a TLS-ALPN-01 challenge (RFC 8737 §3).
const ACME_PORT: u16 = 443;

/// Reports each step on the way to a route's gateway and its keys, up to the first that fails.
pub async fn check_route(route: &Route, pools: &Arc<Pools>, report: &mut Report) {
    let gateway = Gateway::new(&route.gateway, &route.name, pools);
    let step = |what: &str| format!("{} {what}", route.name);
    if route.gateway.credentials.google.is_some() {
        let asking = async {
            gateway.await_token().await?;
            Ok("Google issued a token".into())
        };
        if !report.passes(&step("token"), asking).await {
            return;
        }
    }
    if let Location::Mint(mint) = &route.gateway.location {
        let asking = async { Ok(format!("{mint} leads to {}", gateway.ask_mint(mint).await?)) };
        if !report.passes(&step("mint"), asking).await {
            return;
        }
    }
    if let Some(purpose) = route.gateway.purposes.first() {
        let asking = async {
            gateway.resource().await?;
            Ok(format!("the gateway lists \"{}\"", purpose.0))
        };
        if !report.passes(&step("purpose"), asking).await {
            return;
        }
    }

    let connecting = async {
        let resource = gateway.resource().await?;
        let detail = try_gateway(route, &resource.endpoint).await?;
        Ok((resource, detail))
    };
    let Some(resource) = report.step(&step("gateway"), connecting).await else { return };
    if let Some(keys_url) = resource.keys_url() {
        let fetching = async { describe_keys(&resource.keys().await?.body, keys_url) };
        report.passes(&step("keys"), fetching).await;
    }
    check_documents(route, &resource, report).await;
}

pub async fn check_redis(redis: &Redis, report: &mut Report) {
    const FIX: &str = "check the url, password_file and ca_file under rate_limit.redis";
    let connecting = async {
        let connected = RedisLimits::new(redis).connect().await;
        connected.map_err(|error| Problem::new(error.to_string(), FIX))?;
        Ok("the limiter's script runs in time".into())
    };
    report.passes("redis", connecting).await;
}

async fn check_documents(route: &Route, resource: &GatewayResource, report: &mut Report) {
    for (index, document) in route.gateway.documents.iter().enumerate() {
        let fetching = async {
            let url = &document.url;
            let copy = resource
                .document(index)
                .await
                .map_err(|failure| Problem::new(format!("{url}: {failure}"), failure.fix()))?;
            Ok(format!("{} bytes from {url}, served as {}", copy.body.len(), copy.media_type))
        };
        let name = format!("{} document {}", route.name, document.shown_path());
        report.passes(&name, fetching).await;
    }
}

/// A warning if a CA would not find `listener` by itself. It is no failure, since the port may be
/// forwarded where this machine cannot see it. A PROXY header shows that it is.
pub fn acme_warning(listener: &Listener) -> Option<String> {
    let Some(ListenerTls::Acme(acme)) = &listener.tls else { return None };
    let address = &listener.address;
    let is_on_port = matches!(address, ListenAddress::Tcp(tcp) if tcp.port() == ACME_PORT);
    if is_on_port || listener.proxy_protocol {
        return None;
    }
    Some(format!(
        "acme on {address} gets no certificate unless port {ACME_PORT} of {} is forwarded there, \
         with TLS untouched, because the CA connects to no other port. If nginx or Caddy has that \
         port, see the manual's page \"A relay behind a proxy\" (docs/proxies.md)",
        acme.domains.join(", ")
    ))
}

fn describe_keys(keys: &[u8], keys_url: &Url) -> Result<String, Problem> {
    let Some(configs) = key_configs::read(keys) else {
        let detail = format!("{keys_url} gives no key configuration");
        return Err(Problem::new(detail, "check keys_url"));
    };
    Ok(format!("{} bytes from {keys_url} ({})", keys.len(), key_configs::describe(&configs)))
}

async fn try_gateway(route: &Route, endpoint: &Endpoint) -> Result<String, Problem> {
    let answer = endpoint.fetch(Method::GET, HeaderMap::new(), MAX_PAGE, TIMEOUT).await?;
    if !matches!(answer.status.as_u16(), 300..=399 | 401 | 403) {
        return judge(route, endpoint, "a bare GET", &answer);
    }
    // Many gateways refuse or redirect any GET, so only a POST shows what clients would get.
    let mut headers = HeaderMap::new();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static(WHOLE_TYPE));
    headers.insert(CONTENT_LENGTH, HeaderValue::from_static("0"));
    let answer = endpoint.fetch(Method::POST, headers, MAX_PAGE, TIMEOUT).await?;
    judge(route, endpoint, "an empty POST", &answer)
}

/// Says what the gateway's `answer` to the request described by `asked` means for clients.
fn judge(
    route: &Route,
    endpoint: &Endpoint,
    asked: &str,
    answer: &BufferedResponse,
) -> Result<String, Problem> {
    let detail = format!("{} answers ({asked} got {})", endpoint.url(), answer.status);
    match answer.status.as_u16() {
        300..=399 => {
            let place = match redirect_target(endpoint, answer) {
                Some(url) => format!(", to {url}"),
                None => String::new(),
            };
            let fix = "write the gateway's own URL as `gateway`; \
                       if that is a login page, check the route's credentials";
            Err(Problem::new(format!("{detail}; clients cannot follow this redirect{place}"), fix))
        }
        401 | 403 if rejects_the_relay(route, answer) => {
            let fix = "the gateway does not accept the relay; \
                       check the route's `auth`, `headers` and `tls`, and any key in its URL";
            Err(Problem::new(detail, fix))
        }
        502..=504 => {
            Err(Problem::new(detail, "the gateway is down behind its own proxy; tell its operator"))
        }
        401 | 403 | 404 => {
            Ok(format!("{detail}; only `probe` can confirm the path and credentials"))
        }
        _ => Ok(detail),
    }
}

fn redirect_target(endpoint: &Endpoint, answer: &BufferedResponse) -> Option<Url> {
    let location = answer.headers.get(LOCATION)?.to_str().ok()?;
    endpoint.url().join(location)
}

/// True if a 401 or 403 is about the relay's own credentials, or its lack of them.
fn rejects_the_relay(route: &Route, answer: &BufferedResponse) -> bool {
    let has_credentials = route.gateway.has_credentials();
    if route.forward_request_headers.is_empty() {
        return has_credentials || answer.status == 401;
    }
    // Clients bring credentials too, and it may be theirs that are missed (RFC 6750 §3.1).
    let mut challenges =
        answer.headers.get_all(WWW_AUTHENTICATE).iter().filter_map(|value| value.to_str().ok());
    has_credentials
        && challenges
            .any(|text| text.contains("invalid_token") || text.contains("insufficient_scope"))
}
