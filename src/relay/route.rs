//! One route as it runs.

use std::sync::Arc;

use http::{HeaderName, HeaderValue};

use super::cors;
use crate::{
    capacity::{Admitted, Places, Shares},
    config::{self, Location, RouteLimits},
    destination::{Discovery, Gateway, GatewayResource},
    failure::Failure,
    limit::{Buckets, RateLimits, Turns},
    net::url::{Origin, Url},
    telemetry::RouteTelemetry,
    upstream::Pools,
};

pub struct Route {
    pub name: String,
    /// The only host that the route serves; `None` if it serves any.
    pub host: Option<String>,
    pub path: String,
    pub destination: Destination,
    pub limits: RouteLimits,
    pub rates: RateLimits,
    pub forward_request_headers: Vec<HeaderName>,
    pub forward_response_headers: Vec<HeaderName>,
    /// The fields of an answer that a web page may read; `None` if they are the usual ones.
    pub exposed_headers: Option<HeaderValue>,
    pub telemetry: Arc<RouteTelemetry>,
    /// `None` if `max_in_flight_per_client` is off.
    pub turns: Option<Arc<Turns>>,
    in_flight: Shares,
}

pub enum Destination {
    /// The gateway or mint that the operator wrote.
    Configured(Arc<Gateway>),
    /// Whichever gateway a client names, if discovery allows it.
    Discovered(Arc<Discovery>),
}

/// The right to use a gateway. The request counts as in flight for as long as this is held.
#[derive(Clone)]
pub struct RoutePermit {
    pub resource: Arc<GatewayResource>,
    pub places: Arc<Places>,
}

impl Route {
    /// A route from the config. `old` had the same host and path before a reload.
    pub fn configured(
        settings: &config::Route,
        pools: &Arc<Pools>,
        buckets: &Arc<Buckets>,
        old: Option<&Route>,
    ) -> Arc<Self> {
        let destination = Destination::Configured(gateway_for(settings, pools, old));
        Arc::new(Self {
            host: settings.host.clone(),
            path: settings.path.clone(),
            forward_request_headers: settings.forward_request_headers.clone(),
            forward_response_headers: settings.forward_response_headers.clone(),
            exposed_headers: cors::exposed_with(&settings.forward_response_headers),
            ..Self::new(&settings.name, destination, settings.limits, buckets, old)
        })
    }

    /// A route with no host, path or forwarded fields. It carries on the counts of `old`.
    pub fn new(
        name: &str,
        destination: Destination,
        limits: RouteLimits,
        buckets: &Arc<Buckets>,
        old: Option<&Route>,
    ) -> Self {
        Self {
            name: name.to_owned(),
            host: None,
            path: String::new(),
            destination,
            limits,
            rates: RateLimits::new(&limits, buckets, old.map(|old| &old.rates)),
            forward_request_headers: Vec::new(),
            forward_response_headers: Vec::new(),
            exposed_headers: None,
            telemetry: RouteTelemetry::new(name),
            turns: limits.max_in_flight_per_client.map(|per_client| turns_for(per_client, old)),
            in_flight: old.map(|old| old.in_flight.clone()).unwrap_or_default(),
        }
    }

    /// Takes a place among the requests in flight, and finds the gateway, over the network if need
    /// be. `origin` is the gateway that the client named, if it named one.
    pub async fn permit(
        &self,
        origin: Option<&Origin>,
        request: &Admitted<'_>,
    ) -> Result<RoutePermit, Failure> {
        let max_in_flight = self.limits.max_in_flight;
        let resource = match &self.destination {
            Destination::Configured(gateway) => {
                request.take_place(&self.in_flight, max_in_flight, Failure::InFlightLimit)?;
                request.check_gateways_share(&self.in_flight)?;
                gateway.resource().await?
            }
            Destination::Discovered(discovery) => {
                let origin = origin.ok_or(Failure::NotAllowed)?;
                Box::pin(discovery.find(origin, request, &self.in_flight, max_in_flight)).await?
            }
        };
        Ok(RoutePermit { resource, places: request.places.clone() })
    }

    pub fn shown_path(&self) -> &str {
        if self.path.is_empty() { "/" } else { &self.path }
    }

    pub fn gateway(&self) -> Option<&Arc<Gateway>> {
        match &self.destination {
            Destination::Configured(gateway) => Some(gateway),
            Destination::Discovered(_) => None,
        }
    }

    pub fn leads_to_a_mint(&self) -> bool {
        self.gateway().is_some_and(|gateway| matches!(gateway.settings.location, Location::Mint(_)))
    }

    pub fn gateway_url(&self) -> Option<Url> {
        self.gateway()?.url()
    }

    /// Whether the route serves `host`. If the host is not known, every route does.
    pub fn serves(&self, host: Option<&str>) -> bool {
        host.is_none() || self.host.is_none() || self.host.as_deref() == host
    }

    /// Whether the route's gateway is known to be at `origin`.
    pub fn leads_to(&self, origin: &Origin) -> bool {
        self.gateway_url().is_some_and(|url| url.origin == *origin)
    }

    /// Whether `origin` is that of the gateway or mint that the operator wrote.
    pub fn is_written_for(&self, origin: &Origin) -> bool {
        self.gateway().is_some_and(|gateway| gateway.settings.location.url().origin == *origin)
    }

    /// The path of the route's mint, with no slash at its end; `None` if it names a gateway.
    pub fn mint_path(&self) -> Option<&str> {
        let Location::Mint(mint) = &self.gateway()?.settings.location else { return None };
        Some(mint.path().trim_end_matches('/'))
    }

    /// Whether a wallet can name the route by an origin alone, without the route's path. Only such
    /// a route has tunnels.
    pub fn has_bare_wallet_url(&self) -> bool {
        let Destination::Configured(gateway) = &self.destination else { return true };
        // Otherwise anyone could spend the operator's credentials, by a name that was never
        // published.
        if gateway.settings.has_credentials() {
            return false;
        }
        match &gateway.settings.location {
            Location::Gateway(url) => url.is_well_known_gateway(),
            Location::Mint(_) => true,
        }
    }

    /// Whether the relay knows where to fetch the gateway's keys.
    pub fn serves_keys(&self) -> bool {
        let Destination::Configured(gateway) = &self.destination else { return true };
        match &gateway.settings.location {
            Location::Gateway(url) => {
                gateway.settings.keys_url.is_some() || url.is_well_known_gateway()
            }
            Location::Mint(_) => true,
        }
    }
}

/// The turns of `old` if their number is unchanged, and otherwise new ones.
fn turns_for(per_client: usize, old: Option<&Route>) -> Arc<Turns> {
    match old.and_then(|old| old.turns.as_ref()) {
        Some(turns) if turns.per_client == per_client => turns.clone(),
        _ => Turns::new(per_client),
    }
}

/// The gateway of `old` if its name and settings are unchanged, and otherwise a new one.
fn gateway_for(settings: &config::Route, pools: &Arc<Pools>, old: Option<&Route>) -> Arc<Gateway> {
    if let Some(old) = old
        && let Some(old_gateway) = old.gateway()
        && old.name == settings.name
        && old_gateway.settings == settings.gateway
    {
        return old_gateway.clone();
    }
    let gateway = Gateway::new(&settings.gateway, &settings.name, pools);
    if let Some(old_gateway) = old.and_then(Route::gateway) {
        gateway.adopt(old_gateway);
    }
    gateway
}
