//! One gateway: where its requests go, its keys, its purposes and its documents.

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use http::{HeaderName, HeaderValue, StatusCode, header::CONTENT_TYPE, response::Parts};

use super::{
    Document, Endpoint, Parameter,
    cached::{Cached, FetchError},
    documents::{Content, MAX_LIST},
    endpoint::Connectors,
    freshness::{HOUR, MINUTE, lifetime},
    lookup::LookupResponse,
    purposes,
};
use crate::{
    config::{self, Purpose},
    failure::{Failure, UpstreamError},
    header_value::is_media_type,
    net::url::{Url, WELL_KNOWN_GATEWAY},
    upstream::BufferedResponse,
};

/// RFC 9458's Oblivious Gateway Resource, found and ready for requests.
pub struct GatewayResource {
    /// The gateway's URL: as written, or the well-known URL of an origin that was learned.
    url: Url,
    /// Where requests go: `url`, or where that redirected the opt-in look-up.
    pub endpoint: Endpoint,
    /// Set when the gateway redirects a request, until a new look-up has been asked for.
    seems_moved: AtomicBool,
    connectors: Arc<Connectors>,
    /// Where its keys are; `None` if the settings do not say and `url` is not the well-known one.
    keys_url: Option<Url>,
    /// The fields of the keys, purposes and documents that clients get with them.
    kept_headers: Arc<[HeaderName]>,
    keys: OnceLock<Arc<Cached<Document>>>,
    purposes: OnceLock<Arc<Cached<Document>>>,
    statement: OnceLock<Arc<Cached<Document>>>,
    /// The route's `documents`, in the order of its settings.
    documents: Vec<Arc<Cached<Document>>>,
}

/// A gateway's yes to being relayed to.
pub(super) struct OptIn {
    /// The gateway, at the place where the look-up found it.
    pub resource: Arc<GatewayResource>,
    pub holds_for: Duration,
}

impl GatewayResource {
    /// The gateway at `url`, under its route's `settings`. A discovered gateway has none.
    pub(super) fn new(
        connectors: &Arc<Connectors>,
        url: Url,
        settings: Option<&config::Gateway>,
    ) -> Result<Arc<Self>, Failure> {
        Self::leading_to(url.clone(), connectors, url, settings)
    }

    /// The same gateway, under new settings.
    pub(super) fn with_settings(
        &self,
        connectors: &Arc<Connectors>,
        settings: Option<&config::Gateway>,
    ) -> Result<Arc<Self>, Failure> {
        Self::leading_to(self.endpoint.url().clone(), connectors, self.url.clone(), settings)
    }

    /// The gateway that is known as `url`, and whose requests go to `target`.
    fn leading_to(
        target: Url,
        connectors: &Arc<Connectors>,
        url: Url,
        settings: Option<&config::Gateway>,
    ) -> Result<Arc<Self>, Failure> {
        let mut keys_url = settings.and_then(|settings| settings.keys_url.clone());
        if keys_url.is_none() && url.is_well_known_gateway() {
            keys_url = Some(url.clone());
        }
        let kept_headers = match settings {
            Some(settings) => Arc::from(&settings.kept_headers[..]),
            None => Arc::default(),
        };
        let mut documents = Vec::new();
        for config::Document { url, .. } in settings.iter().flat_map(|route| &route.documents) {
            let connectors = Arc::new(connectors.for_document(url));
            let kept = Arc::clone(&kept_headers);
            documents.push(Document::cache(connectors, url.clone(), Content::Configured, kept));
        }
        Ok(Arc::new(Self {
            documents,
            keys_url,
            kept_headers,
            url,
            endpoint: connectors.endpoint(target)?,
            seems_moved: AtomicBool::new(false),
            connectors: connectors.clone(),
            keys: OnceLock::new(),
            purposes: OnceLock::new(),
            statement: OnceLock::new(),
        }))
    }

    /// A gateway that has redirected a request is looked up again soon.
    pub(super) fn refresh_if_moved(&self, cached: &Arc<Cached<Arc<Self>>>) {
        // Every request comes by here, and the load spares nearly all of them a write.
        if self.seems_moved.load(Relaxed) && self.seems_moved.swap(false, Relaxed) {
            cached.refresh_early();
        }
    }

    pub(super) fn url(&self) -> &Url {
        &self.url
    }

    pub fn keys_url(&self) -> Option<&Url> {
        self.keys_url.as_ref()
    }

    pub async fn keys(&self) -> Result<Document, Failure> {
        let url = self.keys_url.as_ref().ok_or(Failure::WrongMethod { allow: "POST" })?;
        let cached = self.keys.get_or_init(|| self.cache(url.clone(), Content::Keys));
        cached.get().await
    }

    pub async fn purposes(&self) -> Result<Document, Failure> {
        let url = if *self.endpoint.url() == self.url {
            self.purposes_url()?
        } else {
            Parameter::PURPOSES.added_to(self.endpoint.url())
        };
        let cached = self.purposes.get_or_init(|| self.cache(url, Content::Purposes));
        cached.get().await
    }

    /// The signed statement, which is where the keys are.
    pub async fn statement(&self) -> Result<Document, Failure> {
        let keys_url = self.keys_url.as_ref().ok_or(Failure::WrongMethod { allow: "POST" })?;
        // A redirect may drop the query, so a gateway that has moved is asked at its new place.
        let url = if *keys_url == self.url { self.endpoint.url() } else { keys_url };
        let new_cache = || self.cache(Parameter::SIGNED_KEYS.added_to(url), Content::Statement);
        self.statement.get_or_init(new_cache).get().await
    }

    /// The document at `index` in the route's `documents`.
    pub async fn document(&self, index: usize) -> Result<Document, Failure> {
        let document = self.documents.get(index).ok_or(Failure::NoRoute)?;
        document.get().await.map_err(Failure::blame_document)
    }

    fn cache(&self, url: Url, content: Content) -> Arc<Cached<Document>> {
        Document::cache(self.connectors.clone(), url, content, self.kept_headers.clone())
    }

    /// Takes the hints in the head of a relayed answer: that the gateway or its keys have changed.
    pub fn note_answer(&self, head: &Parts) {
        if head.status.is_redirection() {
            self.seems_moved.store(true, Relaxed);
        }
        if may_mean_stale_key(head) {
            // Some wallets take their keys from a document.
            let keys = [self.keys.get(), self.statement.get()];
            for cached in keys.into_iter().flatten().chain(&self.documents) {
                cached.refresh_early();
            }
        }
    }

    /// Asks whether the gateway lists one of `wanted`. Any answer but yes is an error.
    pub(super) async fn verify_opt_in(
        self: &Arc<Self>,
        wanted: &[Purpose],
    ) -> Result<OptIn, FetchError> {
        let refusal = |retry_after| FetchError {
            failure: Failure::NotOptedIn,
            is_definite: true,
            retry_after: Some(retry_after),
        };
        let LookupResponse { answer, moved_to } = match self.ask_for_purposes().await {
            Ok(found) => found,
            Err(error) if error.failure == Failure::Gateway(UpstreamError::ResponseTooLarge) => {
                return Err(refusal(MINUTE));
            }
            Err(error) => return Err(error),
        };
        let has_opted_in = is_list(&answer) && purposes::lists_any(&answer.body, wanted);
        if !has_opted_in {
            let retry_after = lifetime(&answer.headers, MINUTE, MINUTE / 6..=10 * MINUTE);
            return Err(refusal(retry_after));
        }
        Ok(OptIn {
            resource: self.relocated_to(moved_to)?,
            holds_for: lifetime(&answer.headers, HOUR, MINUTE..=24 * HOUR),
        })
    }

    /// Finds where a gateway that need not opt in has moved. If the look-up fails, it stays put.
    pub(super) async fn follow_redirects(self: &Arc<Self>) -> Result<Arc<Self>, Failure> {
        match self.ask_for_purposes().await {
            // A maintenance or login page is no gateway.
            Ok(found) if !found.answer.has_type("text/html") => self.relocated_to(found.moved_to),
            _ => Ok(self.clone()),
        }
    }

    async fn ask_for_purposes(&self) -> Result<LookupResponse, FetchError> {
        let ask = |url| self.connectors.get(url, purposes::MEDIA_TYPE, MAX_LIST);
        let mut found = ask(self.purposes_url()?).await?;
        // Many redirects drop the query, as nginx's `return 308 /gateway` does.
        if let Some(moved_to) = &found.moved_to
            && !is_list(&found.answer)
        {
            let asking = Parameter::PURPOSES.added_to(moved_to);
            if asking != *moved_to {
                found.answer = ask(asking).await?.answer;
            }
        }
        Ok(found)
    }

    /// This gateway with its requests going `to` another URL, or with `None` to its own. If that
    /// changes nothing, it keeps its cached keys.
    fn relocated_to(self: &Arc<Self>, to: Option<Url>) -> Result<Arc<Self>, Failure> {
        let target = match to {
            Some(url) => Parameter::PURPOSES.removed_from(&url),
            None => self.url.clone(),
        };
        if target == *self.endpoint.url() {
            return Ok(self.clone());
        }
        Ok(Arc::new(Self {
            url: self.url.clone(),
            endpoint: self.connectors.endpoint(target)?,
            seems_moved: AtomicBool::new(false),
            connectors: self.connectors.clone(),
            keys_url: self.keys_url.clone(),
            kept_headers: self.kept_headers.clone(),
            documents: self.documents.clone(),
            keys: OnceLock::new(),
            purposes: OnceLock::new(),
            statement: OnceLock::new(),
        }))
    }

    /// The well-known URL that asks for purposes. It keeps the query of `url`, if that is the
    /// well-known URL too.
    fn purposes_url(&self) -> Result<Url, Failure> {
        let path = match self.url.query() {
            Some(query) if self.url.is_well_known_gateway() => {
                format!("{WELL_KNOWN_GATEWAY}?{query}&{}", Parameter::PURPOSES.name)
            }
            _ => format!("{WELL_KNOWN_GATEWAY}?{}", Parameter::PURPOSES.name),
        };
        Ok(self.url.origin.with_path(&path).map_err(|_| UpstreamError::Protocol)?)
    }
}

/// Whether the client may have used a key that the gateway no longer has. Gateways say that in many
/// ways: 400, 401, 422. One that sealed its answer had the key.
fn may_mean_stale_key(head: &Parts) -> bool {
    head.status.is_client_error()
        && !matches!(head.status.as_u16(), 408 | 413 | 429)
        && !head.headers.get(CONTENT_TYPE).is_some_and(is_sealed)
}

fn is_sealed(content_type: &HeaderValue) -> bool {
    is_media_type(content_type, "message/ohttp-res")
        || is_media_type(content_type, "message/ohttp-chunked-res")
}

/// Whether the answer is a list of purposes. A gateway that knows nothing of them answers 200 with
/// its keys.
fn is_list(answer: &BufferedResponse) -> bool {
    answer.status == StatusCode::OK && answer.has_type(purposes::MEDIA_TYPE)
}
