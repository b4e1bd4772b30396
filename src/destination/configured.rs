//! Where a route's requests go: as written, or as a mint says, and only after any opt-in.
//!
//! A gateway that is written and need not opt in is fixed. Any other is found by a `Locator`, and
//! found again in the background. The last answer stays in use until a definite no replaces it.

use std::sync::Arc;

use parking_lot::Mutex;

use super::{
    Endpoint, GatewayResource,
    cached::{CacheEntry, Cached, FOREVER, FetchError, Refresh},
    endpoint::Connectors,
    freshness::HOUR,
    mint::{self, GatewayUrl},
};
use crate::{
    config::{self, CASHU_PURPOSE, Location, Purpose},
    failure::Failure,
    net::url::Url,
    upstream::Pools,
};

/// The gateway of a configured route.
pub struct Gateway {
    pub settings: config::Gateway,
    connectors: Arc<Connectors>,
    resource: Resolution,
}

enum Resolution {
    /// The settings say all there is to know.
    Fixed(Result<Arc<GatewayResource>, Failure>),
    /// A mint must name the gateway, or the gateway must opt in, or both.
    LookedUp(Arc<Cached<Arc<GatewayResource>>>),
}

impl Gateway {
    pub fn new(settings: &config::Gateway, route: &str, pools: &Arc<Pools>) -> Arc<Self> {
        let connectors = Arc::new(Connectors::for_route(settings, route, pools));
        let resource = match &settings.location {
            Location::Gateway(url) if settings.purposes.is_empty() => {
                Resolution::Fixed(GatewayResource::new(&connectors, url.clone(), Some(settings)))
            }
            _ => {
                let locator = Arc::new(Locator {
                    settings: settings.clone(),
                    connectors: connectors.clone(),
                    route: route.to_owned(),
                    last_failure: Mutex::default(),
                });
                Resolution::LookedUp(Cached::new(move |previous| {
                    locator.clone().locate_and_log(previous)
                }))
            }
        };
        Arc::new(Self { settings: settings.clone(), connectors, resource })
    }

    /// Takes over what `old` knew and what still holds, so that a reload during an outage of the
    /// mint or the token service loses nothing.
    pub fn adopt(&self, old: &Gateway) {
        self.adopt_resource(old);
        self.adopt_token(old);
    }

    fn adopt_resource(&self, old: &Gateway) {
        if let Resolution::LookedUp(cached) = &self.resource
            && let Resolution::LookedUp(old_cached) = &old.resource
            && self.settings.location == old.settings.location
            && self.settings.purposes == old.settings.purposes
        {
            cached.adopt(old_cached, |resource| {
                resource.with_settings(&self.connectors, Some(&self.settings)).ok()
            });
        }
    }

    fn adopt_token(&self, old: &Gateway) {
        if let Some(token) = self.connectors.token()
            && let Some(old_token) = old.connectors.token()
            && self.settings.credentials.google == old.settings.credentials.google
        {
            token.adopt(old_token, Some);
        }
    }

    /// Where requests go now. This waits for a look-up only if there is no earlier answer to use.
    pub async fn resource(&self) -> Result<Arc<GatewayResource>, Failure> {
        match &self.resource {
            Resolution::Fixed(resource) => resource.clone(),
            Resolution::LookedUp(cached) => {
                let resource = cached.get().await?;
                resource.refresh_if_moved(cached);
                Ok(resource)
            }
        }
    }

    /// The gateway's URL, as far as it is known now.
    pub fn url(&self) -> Option<Url> {
        if let Location::Gateway(url) = &self.settings.location {
            return Some(url.clone());
        }
        let Resolution::LookedUp(cached) = &self.resource else { return None };
        let resource = cached.peek()?;
        Some(resource.endpoint.url().clone())
    }

    /// Why the look-up leaves the route with no gateway, if it does.
    pub fn outage(&self) -> Option<Failure> {
        match &self.resource {
            Resolution::Fixed(resource) => resource.as_ref().err().copied(),
            Resolution::LookedUp(cached) => cached.outage(),
        }
    }

    /// Waits for the route's token, if it needs one.
    pub async fn await_token(&self) -> Result<(), Failure> {
        if let Some(token) = self.connectors.token() {
            token.get().await?;
        }
        Ok(())
    }

    /// The mint itself, if the route names one.
    pub fn mint_endpoint(&self) -> Option<Endpoint> {
        let Location::Mint(mint) = &self.settings.location else { return None };
        self.connectors.endpoint(mint.clone()).ok()
    }

    /// Asks `mint` for its gateway now, without the cache.
    pub async fn ask_mint(&self, mint: &Url) -> Result<Url, Failure> {
        let named = mint::ask(&self.connectors, mint).await.map_err(|error| error.failure)?;
        if named.is_presumed {
            self.resource().await?;
        }
        Ok(named.url)
    }

    pub fn needs_refreshes(&self) -> bool {
        matches!(self.resource, Resolution::LookedUp(_)) || self.connectors.token().is_some()
    }

    /// Starts the refreshes that are due, so that no request has to.
    pub fn maintain(&self) {
        if let Resolution::LookedUp(resource) = &self.resource {
            resource.refresh_if_due();
        }
        if let Some(token) = self.connectors.token() {
            token.refresh_if_due();
        }
    }
}

/// Looks a route's gateway up.
struct Locator {
    settings: config::Gateway,
    connectors: Arc<Connectors>,
    route: String,
    /// Why the latest look-up failed, if it did. The same failure is not logged again.
    last_failure: Mutex<Option<Failure>>,
}

impl Locator {
    /// Looks the gateway up. It logs changes only, so a mint that stays down does not fill the log.
    async fn locate_and_log(
        self: Arc<Self>,
        previous: Option<Arc<GatewayResource>>,
    ) -> Result<CacheEntry<Arc<GatewayResource>>, FetchError> {
        let known = previous.as_ref().map(|resource| resource.endpoint.url().clone());
        let mut asking = format!("mint {}", self.settings.location.url());
        let result = self.locate(previous, &mut asking).await;
        let failure = result.as_ref().err().map(|error| error.failure);
        let last_failure = std::mem::replace(&mut *self.last_failure.lock(), failure);
        let is_news = failure != last_failure;

        let route = &self.route;
        match &result {
            Ok(found) if is_news || known.as_ref() != Some(found.value.endpoint.url()) => {
                tracing::info!(route, gateway = %found.value.endpoint.url(), "gateway confirmed");
            }
            Err(FetchError { failure, is_definite, .. }) if is_news => {
                let cause = failure.describe().label;
                let keeps_last_answer = known.is_some() && !is_definite;
                tracing::warn!(
                    route,
                    asking,
                    cause,
                    keeps_last_answer,
                    fix = failure.fix(),
                    "{failure}"
                );
            }
            _ => {}
        }
        result
    }

    /// Finds the gateway's URL, and then asks the gateway. `asking` names whoever is being asked,
    /// so that the caller can say who failed.
    async fn locate(
        &self,
        previous: Option<Arc<GatewayResource>>,
        asking: &mut String,
    ) -> Result<CacheEntry<Arc<GatewayResource>>, FetchError> {
        let GatewayUrl { url, is_presumed, mut refresh_after } = match &self.settings.location {
            Location::Gateway(url) => {
                GatewayUrl { url: url.clone(), is_presumed: false, refresh_after: 24 * HOUR }
            }
            Location::Mint(mint) => match mint::ask(&self.connectors, mint).await {
                Ok(named) => named,
                Err(error) => return Err(self.withdrawal(previous).await.unwrap_or(error)),
            },
        };

        *asking = format!("gateway {}", url.origin);
        let mut resource = match previous.filter(|resource| *resource.url() == url) {
            Some(same) => same,
            None => GatewayResource::new(&self.connectors, url, Some(&self.settings))?,
        };
        let cashu = [Purpose(CASHU_PURPOSE.into())];
        let purposes = match &self.settings.purposes[..] {
            // Only its list of purposes shows that a presumed gateway is one at all.
            [] if is_presumed => &cashu,
            written => written,
        };
        if purposes.is_empty() {
            resource = resource.follow_redirects().await?;
        } else {
            let opt_in = match resource.verify_opt_in(purposes).await {
                Err(error) if is_presumed && error.failure == Failure::NotOptedIn => {
                    let failure = Failure::MintWithoutOhttp;
                    return Err(FetchError { failure, is_definite: true, retry_after: None });
                }
                other => other?,
            };
            refresh_after = refresh_after.min(opt_in.holds_for);
            // A gateway that the operator wrote is used exactly as written.
            if matches!(self.settings.location, Location::Mint(_)) {
                resource = opt_in.resource;
            }
        }
        Ok(CacheEntry {
            value: resource,
            refresh_after,
            refresh: Refresh::InBackground,
            expire_after: FOREVER,
        })
    }

    /// The `last` gateway's definite no, if it has opted out. Without one, that gateway stays in
    /// use while its mint is down.
    async fn withdrawal(&self, last: Option<Arc<GatewayResource>>) -> Option<FetchError> {
        let last = last?;
        if self.settings.purposes.is_empty() {
            return None;
        }
        match last.verify_opt_in(&self.settings.purposes).await {
            Err(error) if error.is_definite => Some(error),
            _ => None,
        }
    }
}
