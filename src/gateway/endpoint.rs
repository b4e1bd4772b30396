//! An upstream together with the route's credentials, which go only to origins that the
//! operator wrote.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::{
    HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, header::AUTHORIZATION,
};

use super::{cached::Cached, google};
use crate::{
    config::{self, Transport},
    failure::Failure,
    upstream::{BufferedResponse, Connector, Download, Pools, Upload, Upstream},
    wire::url::{Origin, Url},
};

/// How a route reaches any URL.
pub struct Connectors {
    written: Option<Written>,
    learned: Connector,
}

/// For the origins in a route's settings.
struct Written {
    origins: Vec<Origin>,
    connector: Connector,
    credentials: Arc<Credentials>,
}

struct Credentials {
    headers: Vec<(HeaderName, HeaderValue)>,
    token: Option<Arc<Cached<HeaderValue>>>,
}

pub struct Endpoint {
    pub upstream: Upstream,
    credentials: Option<Arc<Credentials>>,
}

impl Connectors {
    pub fn for_route(settings: &config::Gateway, route: &str, pools: &Arc<Pools>) -> Self {
        let (url, credentials) = (settings.location.url(), &settings.credentials);
        let token = (credentials.google.as_ref())
            .map(|auth| google::token(auth, pools, &settings.written, route));
        let written = Written {
            origins: [url]
                .into_iter()
                .chain(&settings.keys_url)
                .map(|url| url.origin.clone())
                .collect(),
            // The query may be an API key.
            connector: Connector::new(pools, settings.written.clone())
                .partitioned_by((credentials, url.query())),
            credentials: Arc::new(Credentials { headers: credentials.headers.clone(), token }),
        };
        Self { written: Some(written), ..Self::for_discovery(&settings.learned, pools) }
    }

    pub fn for_discovery(learned: &Arc<Transport>, pools: &Arc<Pools>) -> Self {
        Self { written: None, learned: Connector::new(pools, learned.clone()) }
    }

    pub fn endpoint(&self, url: Url) -> Result<Endpoint, Failure> {
        match self.written.as_ref().filter(|written| written.origins.contains(&url.origin)) {
            Some(written) => Ok(Endpoint {
                upstream: written.connector.upstream(url)?,
                credentials: Some(written.credentials.clone()),
            }),
            None => self.learned_endpoint(url),
        }
    }

    /// With no credentials, and only at addresses that a stranger may name.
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

impl Endpoint {
    pub fn url(&self) -> &Url {
        &self.upstream.url
    }

    /// [`Upstream::send`], with the credentials added.
    pub async fn send(
        &self,
        method: &Method,
        add_headers: impl Fn(&mut HeaderMap),
        upload: Box<Upload>,
    ) -> Result<Response<Download>, Failure> {
        let authorize = self.authorizer().await?;
        let with_credentials = |headers: &mut HeaderMap| {
            add_headers(headers);
            authorize(headers);
        };
        let response = self.upstream.send(method, with_credentials, upload).await?;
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
        self.authorizer().await?(&mut headers);
        let fetched =
            self.upstream.fetch(method, &headers, Bytes::new(), max_length, time_limit).await?;
        self.note_status(fetched.status);
        Ok(fetched)
    }

    async fn authorizer(&self) -> Result<impl Fn(&mut HeaderMap), Failure> {
        let token = match self.token() {
            Some(token) => Some(token.get().await.map_err(|_| Failure::NoCredentials)?),
            None => None,
        };
        Ok(move |headers: &mut HeaderMap| {
            for (name, value) in
                self.credentials.iter().flat_map(|credentials| &credentials.headers)
            {
                headers.insert(name, value.clone());
            }
            if let Some(token) = &token {
                headers.insert(AUTHORIZATION, token.clone());
            }
        })
    }

    fn note_status(&self, status: StatusCode) {
        if let Some(token) = self.token().filter(|_| status == StatusCode::UNAUTHORIZED) {
            token.refresh_early();
        }
    }

    fn token(&self) -> Option<&Arc<Cached<HeaderValue>>> {
        self.credentials.as_ref()?.token.as_ref()
    }
}
