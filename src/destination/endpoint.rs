//! An upstream together with the route's credentials, which go only to origins that the
//! operator wrote.
//!
//! Any other origin is *learned*: a mint, a redirect or a client named it. It gets no credentials,
//! and is dialled only at the addresses that a stranger may name.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::{
    HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, header::AUTHORIZATION,
};

use super::{cached::Cached, google};
use crate::{
    config::{self, Transport},
    failure::Failure,
    net::url::{Origin, Url},
    upstream::{BufferedResponse, Connector, Download, Pools, RequestHead, Upload, Upstream},
};

/// How a route reaches any URL.
pub struct Connectors {
    /// The way to the origins in the route's settings; `None` for discovery, which has none.
    written: Option<Written>,
    /// The way to every other origin.
    learned: Connector,
}

/// The origins in a route's settings, and how they are reached.
struct Written {
    origins: Vec<Origin>,
    connector: Connector,
    credentials: Arc<Credentials>,
}

struct Credentials {
    headers: Vec<(HeaderName, HeaderValue)>,
    /// The `Authorization` value from Google, if the route asks for one.
    token: Option<Arc<Cached<HeaderValue>>>,
}

/// One URL, ready for requests.
pub struct Endpoint {
    pub upstream: Upstream,
    /// What its requests carry; `None` at a learned origin.
    credentials: Option<Arc<Credentials>>,
}

/// The fields that a route puts on every request to an endpoint, whichever client sent it.
pub struct RouteFields<'a> {
    /// The route's `headers`, and its bearer token.
    pub headers: &'a [(HeaderName, HeaderValue)],
    /// The `Authorization` value from Google, if the route asks for one.
    pub token: Option<HeaderValue>,
    pub user_agent: HeaderValue,
}

impl Connectors {
    pub fn for_route(settings: &config::Gateway, route: &str, pools: &Arc<Pools>) -> Self {
        let url = settings.location.url();
        let credentials = &settings.credentials;
        let google = credentials.google.as_ref();
        let token = google.map(|auth| google::token(auth, pools, &settings.written, route));

        let mut origins = vec![url.origin.clone()];
        if let Some(keys_url) = &settings.keys_url {
            origins.push(keys_url.origin.clone());
        }
        // Routes with different credentials share no connection. The query may be an API key.
        let connector = Connector::new(pools, settings.written.clone())
            .partitioned_by((credentials, url.query()));
        let written = Written {
            origins,
            connector,
            credentials: Arc::new(Credentials { headers: credentials.headers.clone(), token }),
        };
        Self { written: Some(written), ..Self::for_discovery(&settings.learned, pools) }
    }

    pub fn for_discovery(learned: &Arc<Transport>, pools: &Arc<Pools>) -> Self {
        Self { written: None, learned: Connector::new(pools, learned.clone()) }
    }

    /// The way to a document that the operator wrote. Its origin gets the route's credentials for
    /// that fetch alone, so a mint gains nothing by naming the origin as its gateway.
    pub fn for_document(&self, url: &Url) -> Self {
        let written = self.written.as_ref().map(|written| Written {
            origins: vec![url.origin.clone()],
            connector: written.connector.clone(),
            credentials: written.credentials.clone(),
        });
        Self { written, learned: self.learned.clone() }
    }

    /// An endpoint for `url`, with the route's credentials only if the operator wrote its origin.
    pub fn endpoint(&self, url: Url) -> Result<Endpoint, Failure> {
        if let Some(written) = &self.written
            && let Some(origin) = written.spelling_of(&url.origin)
        {
            return Ok(Endpoint {
                upstream: written.connector.upstream(url.spelt_as(origin))?,
                credentials: Some(written.credentials.clone()),
            });
        }
        self.learned_endpoint(url)
    }

    /// An endpoint with no credentials, and only at addresses that a stranger may name.
    pub fn learned_endpoint(&self, url: Url) -> Result<Endpoint, Failure> {
        Ok(Endpoint { upstream: self.learned.upstream(url)?, credentials: None })
    }

    pub fn token(&self) -> Option<&Arc<Cached<HeaderValue>>> {
        self.written.as_ref()?.credentials.token.as_ref()
    }

    pub fn connect_timeout(&self) -> Duration {
        self.learned.connect_timeout()
    }
}

impl Written {
    /// How the operator wrote `origin`, if at all. It may stand with a last dot and without one.
    fn spelling_of(&self, origin: &Origin) -> Option<&Origin> {
        let mut spellings = self.origins.iter().filter(|written| *written == origin);
        let exact = spellings.clone().find(|written| written.host == origin.host);
        exact.or_else(|| spellings.next())
    }
}

impl Endpoint {
    pub fn url(&self) -> &Url {
        &self.upstream.url
    }

    /// [`Upstream::send`], for a head that has the [`Self::route_fields`].
    pub async fn send(
        &self,
        head: &RequestHead<'_>,
        upload: Box<Upload>,
    ) -> Result<Response<Download>, Failure> {
        let response = self.upstream.send(head, upload).await?;
        self.note_status(response.status());
        Ok(response)
    }

    /// [`Upstream::fetch`] with no body, and with the credentials added.
    pub async fn fetch(
        &self,
        method: Method,
        mut headers: HeaderMap,
        max_length: usize,
        time_limit: Duration,
    ) -> Result<BufferedResponse, Failure> {
        let route = self.route_fields().await?;
        for (name, value) in route.headers {
            headers.insert(name, value.clone());
        }
        if let Some(token) = route.token {
            headers.insert(AUTHORIZATION, token);
        }
        let fetched =
            self.upstream.fetch(method, &headers, Bytes::new(), max_length, time_limit).await?;
        self.note_status(fetched.status);
        Ok(fetched)
    }

    /// Waits for the route's token, if it needs one.
    pub async fn route_fields(&self) -> Result<RouteFields<'_>, Failure> {
        let token = match self.token() {
            Some(token) => Some(token.get().await.map_err(|_| Failure::NoCredentials)?),
            None => None,
        };
        let headers = match &self.credentials {
            Some(credentials) => &credentials.headers[..],
            None => &[],
        };
        Ok(RouteFields { headers, token, user_agent: self.upstream.user_agent() })
    }

    /// A 401 may mean that the token is no longer good, so a new one is fetched early.
    fn note_status(&self, status: StatusCode) {
        if status == StatusCode::UNAUTHORIZED
            && let Some(token) = self.token()
        {
            token.refresh_early();
        }
    }

    fn token(&self) -> Option<&Arc<Cached<HeaderValue>>> {
        self.credentials.as_ref()?.token.as_ref()
    }
}
