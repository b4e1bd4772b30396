//! The table of routes, and the ways in which a request names one.
//!
//! Most requests name a route, or one of its documents, by host and path. A wallet may instead name
//! the origin of a gateway or mint, in a wallet URL or a `CONNECT`. Routes that the operator
//! *wrote* for that origin come first, then routes whose mint named it as its gateway (it was
//! *learned*), and last discovery. Where several mints share the origin, a wallet may add the path
//! of the one that it means. That only chooses among the operator's routes.

use std::{collections::HashMap, sync::Arc};

use http::{Method, request::Parts};

use super::{
    host_path_map::{self, HostPathMap},
    route::{Destination, Route},
    wallet_url,
};
use crate::{
    config::{Location, RelaySettings},
    destination::{Discovery, Gateway, Parameter},
    failure::Failure,
    limit::Buckets,
    net::url::Origin,
    telemetry::DISCOVERED_ROUTE,
    upstream::Pools,
};

pub struct RouteTable {
    pub configured: Vec<Arc<Route>>,
    /// The one route that all discovered gateways share; `None` if discovery is off.
    pub discovered: Option<Arc<Route>>,
    router: HostPathMap<Listing>,
    /// Routes that have a bare wallet URL, by the origin in their settings.
    written_origins: HashMap<Origin, Vec<Arc<Route>>>,
    /// Those among them that lead to a mint. They also answer to the origin of its gateway, once
    /// the mint has named that.
    mints: Vec<Arc<Route>>,
}

/// What the operator put at one host and path.
struct Listing {
    route: Arc<Route>,
    /// An index in the route's `documents`; `None` at the route's own path.
    document: Option<usize>,
}

/// What a request's host and path lead to.
pub struct Target<'a> {
    pub route: &'a Arc<Route>,
    /// The gateway or mint that the client named, by a wallet URL or a CONNECT.
    pub origin: Option<Origin>,
    /// An index in the route's `documents`, if the client named one of them.
    pub document: Option<usize>,
}

impl<'a> Target<'a> {
    fn by_origin(route: &'a Arc<Route>, origin: Origin) -> Self {
        Self { route, origin: Some(origin), document: None }
    }
}

impl RouteTable {
    pub fn new(
        settings: &RelaySettings,
        pools: &Arc<Pools>,
        buckets: &Arc<Buckets>,
        previous: Option<&RouteTable>,
    ) -> Self {
        let configured = configured_routes(settings, pools, buckets, previous);
        let discovered = discovered_route(settings, pools, buckets, previous);

        let mut router = HostPathMap::new();
        let mut written_origins: HashMap<Origin, Vec<Arc<Route>>> = HashMap::new();
        let mut mints = Vec::new();
        for (route, written) in configured.iter().zip(&settings.routes) {
            let entry = |document| Listing { route: route.clone(), document };
            router.insert(route.host.clone(), route.path.clone(), entry(None));
            for (index, document) in written.gateway.documents.iter().enumerate() {
                router.insert(route.host.clone(), document.path.clone(), entry(Some(index)));
            }
            if !route.has_bare_wallet_url() {
                continue;
            }
            let location = &written.gateway.location;
            if matches!(location, Location::Mint(_)) {
                mints.push(route.clone());
            }
            written_origins.entry(location.url().origin.clone()).or_default().push(route.clone());
        }
        Self { configured, discovered, router, written_origins, mints }
    }

    pub fn find(&self, head: &Parts) -> Result<Target<'_>, Failure> {
        if head.method == Method::CONNECT {
            let authority = head.uri.authority().ok_or(Failure::NotAllowed)?;
            return self.for_connect(authority.as_str());
        }
        let host = || host_path_map::request_host(head);
        if let Some(Listing { route, document }) = self.router.find(host, head.uri.path()) {
            // Where another route takes this one's place, its documents are the wrong gateway's.
            if document.is_some() && !self.is_reached_at(&host(), route) {
                return Err(Failure::NoRoute);
            }
            return Ok(Target { route, origin: None, document: *document });
        }
        let (path, origin) = wallet_url::split(head.uri.path())?;
        let mint_path = Parameter::MINT_PATH.value_in(head.uri.query());
        let route = self.by_wallet_url(&host(), path, &origin, mint_path.as_deref())?;
        Ok(Target::by_origin(route, origin))
    }

    /// The routes that a request to `host` can reach by their paths.
    pub fn reached_at(&self, host: &str) -> impl Iterator<Item = &Arc<Route>> {
        self.configured.iter().filter(move |route| self.is_reached_at(host, route))
    }

    pub fn gateways(&self) -> impl Iterator<Item = &Arc<Gateway>> {
        self.configured.iter().filter_map(|route| route.gateway())
    }

    pub fn sweep(&self) {
        if let Some(route) = &self.discovered
            && let Destination::Discovered(discovery) = &route.destination
        {
            discovery.sweep();
        }
    }

    fn is_reached_at(&self, host: &str, route: &Arc<Route>) -> bool {
        let found = self.by_path(host, &format!("{}/", route.path));
        found.is_some_and(|found| Arc::ptr_eq(found, route))
    }

    /// The route whose own path this is; `None` at the path of a document.
    fn by_path(&self, host: &str, path: &str) -> Option<&Arc<Route>> {
        let entry = self.router.find(|| host.to_owned(), path)?;
        if entry.document.is_none() { Some(&entry.route) } else { None }
    }

    /// The route behind `origin`, which a wallet appended to `path`.
    fn by_wallet_url(
        &self,
        host: &str,
        path: &str,
        origin: &Origin,
        mint_path: Option<&str>,
    ) -> Result<&Arc<Route>, Failure> {
        let at_path = self.by_path(host, path);
        let matching =
            at_path.filter(|route| route.leads_to(origin) || route.is_written_for(origin));
        let refusal = match at_path {
            Some(route) if route.leads_to_a_mint() => Failure::OtherMint,
            _ => Failure::NotAllowed,
        };
        // A path names one route, and the origin can only confirm it.
        if !path.is_empty() {
            if at_path.is_none() {
                return Err(Failure::NoRoute);
            }
            return matching.ok_or(refusal);
        }
        let configured = self
            .written_for(Some(host), origin, mint_path)
            .or(matching)
            .or_else(|| self.learned_for(Some(host), origin));
        match configured {
            Some(route) => Ok(route),
            None => self.discovery_for(origin).map_err(|_| refusal),
        }
    }

    /// A CONNECT names neither a scheme nor the relay's own host, so both schemes are tried, on the
    /// routes of every host.
    fn for_connect(&self, authority: &str) -> Result<Target<'_>, Failure> {
        let secure = Origin::secure(authority).map_err(|_| Failure::NotAllowed)?;
        if let Some(route) = self.configured_for(&secure) {
            return Ok(Target::by_origin(route, secure));
        }
        let plain = Origin { https: false, ..secure.clone() };
        if let Some(route) = self.configured_for(&plain) {
            return Ok(Target::by_origin(route, plain));
        }
        let route = self.discovery_for(&secure)?;
        Ok(Target::by_origin(route, secure))
    }

    /// Only HTTPS gateways can be discovered.
    fn discovery_for(&self, origin: &Origin) -> Result<&Arc<Route>, Failure> {
        match &self.discovered {
            Some(route) if origin.https => Ok(route),
            _ => Err(Failure::NotAllowed),
        }
    }

    /// What the operator wrote outranks what any mint says.
    fn configured_for(&self, origin: &Origin) -> Option<&Arc<Route>> {
        self.written_for(None, origin, None).or_else(|| self.learned_for(None, origin))
    }

    fn written_for(
        &self,
        host: Option<&str>,
        origin: &Origin,
        mint_path: Option<&str>,
    ) -> Option<&Arc<Route>> {
        let routes = self.written_origins.get(origin)?.iter().filter(|route| route.serves(host));
        // `false` sorts first: prefer the mint that was named, then a route whose gateway is there,
        // then one that names its host, and then the mint that has no path.
        routes.min_by_key(|route| {
            let is_named = mint_path.is_some() && route.mint_path() == mint_path;
            let is_at_root = route.mint_path() == Some("");
            (!is_named, !route.leads_to(origin), route.host.is_none(), !is_at_root)
        })
    }

    fn learned_for(&self, host: Option<&str>, origin: &Origin) -> Option<&Arc<Route>> {
        let routes = self.mints.iter().filter(|route| route.serves(host) && route.leads_to(origin));
        // `false` sorts first: prefer a route that names its host.
        routes.min_by_key(|route| route.host.is_none())
    }
}

/// Each route takes over from the one that had its host and path in `previous`.
fn configured_routes(
    settings: &RelaySettings,
    pools: &Arc<Pools>,
    buckets: &Arc<Buckets>,
    previous: Option<&RouteTable>,
) -> Vec<Arc<Route>> {
    let mut old_routes = HashMap::new();
    if let Some(previous) = previous {
        for route in &previous.configured {
            old_routes.insert((&route.host, &route.path), route.as_ref());
        }
    }
    let mut routes = Vec::with_capacity(settings.routes.len());
    for route in &settings.routes {
        let old = old_routes.get(&(&route.host, &route.path)).copied();
        routes.push(Route::configured(route, pools, buckets, old));
    }
    routes
}

fn discovered_route(
    settings: &RelaySettings,
    pools: &Arc<Pools>,
    buckets: &Arc<Buckets>,
    previous: Option<&RouteTable>,
) -> Option<Arc<Route>> {
    let wanted = settings.discovery.as_ref()?;
    let old_route = previous.and_then(|old| old.discovered.as_deref());
    let discovery = match old_route.map(|route| &route.destination) {
        Some(Destination::Discovered(old)) if old.settings == *wanted => old.clone(),
        Some(Destination::Discovered(old)) => Discovery::new(wanted, pools, Some(old)),
        _ => Discovery::new(wanted, pools, None),
    };
    let destination = Destination::Discovered(discovery);
    Some(Arc::new(Route::new(DISCOVERED_ROUTE, destination, settings.limits, buckets, old_route)))
}
