//! A gateway's keys, purposes and statement, and a route's `documents`, fetched once for all.
//!
//! Promise 2: all clients get the same copy, so a gateway cannot mark one of them with it. Of the
//! gateway's head, a copy keeps only a media type that we know and the fields that the route names.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::{HeaderMap, HeaderName, StatusCode, header::CONTENT_TYPE};
use tokio::time::Instant;

use super::{
    cached::{CacheEntry, Cached, FetchError, Refresh},
    endpoint::Connectors,
    freshness::{HOUR, MINUTE, age, lifetime},
    key_configs, purposes,
};
use crate::{
    failure::{Failure, UpstreamError},
    header_value::detached,
    net::url::Url,
    upstream::BufferedResponse,
};

pub const KEYS_TYPE: &str = "application/ohttp-keys";
/// The most bytes of keys, or of purposes.
pub const MAX_LIST: usize = 16 * 1024;
pub const STATEMENT_TYPE: &str = "application/json";
/// The most bytes of a statement, or of one of a route's `documents`.
const MAX_DOCUMENT: usize = 64 * 1024;

/// What a document should hold.
#[derive(Clone, Copy, PartialEq)]
pub enum Content {
    Keys,
    Purposes,
    /// The identity's signature over the keys, which only clients verify.
    Statement,
    /// Whatever is at a URL in the route's `documents`. The relay does not read it.
    Configured,
}

/// A document, as every client gets it.
#[derive(Clone)]
pub struct Document {
    pub media_type: &'static str,
    /// Those of the gateway's fields that the route passes on.
    pub headers: HeaderMap,
    pub body: Bytes,
    fetched: Instant,
    /// What the gateway's answer gave as its `Age`.
    age_when_fetched: Duration,
}

impl Document {
    /// A cache of the document at `url`. `kept` names the fields that clients get with it.
    pub fn cache(
        connectors: Arc<Connectors>,
        url: Url,
        content: Content,
        kept: Arc<[HeaderName]>,
    ) -> Arc<Cached<Document>> {
        Cached::new(move |_| fetch_document(connectors.clone(), url.clone(), content, kept.clone()))
    }

    pub fn age(&self) -> Duration {
        self.age_when_fetched + self.fetched.elapsed()
    }
}

impl Content {
    fn accept(self) -> &'static str {
        match self {
            Content::Keys => KEYS_TYPE,
            Content::Purposes => purposes::MEDIA_TYPE,
            Content::Statement => STATEMENT_TYPE,
            Content::Configured => "*/*",
        }
    }

    fn max_length(self) -> usize {
        match self {
            Content::Keys | Content::Purposes => MAX_LIST,
            Content::Statement | Content::Configured => MAX_DOCUMENT,
        }
    }
}

async fn fetch_document(
    connectors: Arc<Connectors>,
    url: Url,
    content: Content,
    kept: Arc<[HeaderName]>,
) -> Result<CacheEntry<Document>, FetchError> {
    let answer = connectors.get(url, content.accept(), content.max_length()).await?.answer;
    if content == Content::Statement && has_no_statement(&answer) {
        let failure = Failure::NoStatement;
        return Err(FetchError { failure, is_definite: true, retry_after: Some(MINUTE) });
    }
    if answer.status != StatusCode::OK {
        return Err(UpstreamError::UnexpectedStatus(answer.status).into());
    }
    if matches!(content, Content::Keys | Content::Purposes) && is_something_else(&answer) {
        return Err(UpstreamError::NotKeys.into());
    }
    // The lower bound stops a gateway from giving each client keys of its own.
    let refresh_after = lifetime(&answer.headers, 5 * MINUTE, MINUTE..=24 * HOUR);
    let value = Document {
        media_type: media_type_to_serve(&answer, content),
        headers: kept_fields(&answer.headers, &kept),
        fetched: Instant::now(),
        age_when_fetched: age(&answer.headers),
        body: answer.body,
    };
    Ok(CacheEntry {
        value,
        refresh_after,
        refresh: Refresh::Awaited,
        expire_after: refresh_after + HOUR,
    })
}

/// The type is one of our own, so a gateway cannot have the relay serve what a browser would run.
fn media_type_to_serve(answer: &BufferedResponse, content: Content) -> &'static str {
    const BYTES: &str = "application/octet-stream";
    let (known, otherwise): (&[&'static str], _) = match content {
        Content::Keys => (&[purposes::MEDIA_TYPE], KEYS_TYPE),
        Content::Purposes => (&[KEYS_TYPE, purposes::MEDIA_TYPE], BYTES),
        Content::Statement => (&[], STATEMENT_TYPE),
        Content::Configured => {
            (&[KEYS_TYPE, purposes::MEDIA_TYPE, "application/json", "text/plain"], BYTES)
        }
    };
    known.iter().copied().find(|known| answer.has_type(known)).unwrap_or(otherwise)
}

fn kept_fields(headers: &HeaderMap, kept: &[HeaderName]) -> HeaderMap {
    let mut fields = HeaderMap::new();
    for (name, value) in headers {
        if kept.contains(name) {
            fields.append(name.clone(), detached(value));
        }
    }
    fields
}

/// A gateway that knows nothing of statements answers with its keys, or refuses the query.
fn has_no_statement(answer: &BufferedResponse) -> bool {
    if answer.status != StatusCode::OK {
        return answer.status.is_client_error();
    }
    let statement: serde_json::Value = serde_json::from_slice(&answer.body).unwrap_or_default();
    !statement["signature"].is_string()
}

/// Whether the answer is plainly neither keys nor purposes. Keys under any type are keys, and bytes
/// that do not claim to be text are passed on unread.
fn is_something_else(answer: &BufferedResponse) -> bool {
    // Only a list of purposes may be empty.
    if answer.body.is_empty() && !answer.has_type(purposes::MEDIA_TYPE) {
        return true;
    }
    claims_to_be_text(&answer.headers) && key_configs::read(&answer.body).is_none()
}

fn claims_to_be_text(headers: &HeaderMap) -> bool {
    let media_type = headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok());
    let media_type = media_type.unwrap_or_default().to_ascii_lowercase();
    ["text/", "json", "xml"].iter().any(|part| media_type.contains(part))
}
