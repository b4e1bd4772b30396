//! The mint's info, for any request that has no challenge. A front may send those of wallets
//! without OHTTP here too.
//!
//! It comes from a short cache, so no limit applies to it and no crowd reaches the mint. While
//! the mint is away or slow, the last good copy is served.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header::CACHE_CONTROL};
use serde_json::Value;
use tokio::time::timeout;

use super::{api_path, mint::Mint};
use crate::{
    destination::{
        cached::{CacheEntry, Cached, FOREVER, FetchError, Refresh},
        mint::OHTTP_NUT,
    },
    ends::{http_server::response, mint_info::MintInfo},
    failure::{Failure, UpstreamError},
};

/// Even a mint that limits the gateway as it would one wallet allows this.
const REFRESH_AFTER: Duration = Duration::from_secs(5);
const RETRY_WITHOUT_COPY: Duration = Duration::from_secs(1);
/// How long a wallet waits for a new copy while there is an old one.
const PATIENCE: Duration = Duration::from_secs(1);

pub struct InfoCache {
    cached: Arc<Cached<Arc<Info>>>,
}

pub struct Info {
    /// As the mint sent it.
    body: Bytes,
    document: MintInfo,
    cache_control: Option<HeaderValue>,
}

impl InfoCache {
    pub fn new(mint: Arc<Mint>) -> Self {
        Self { cached: Cached::new(move |old| refresh(mint.clone(), old)) }
    }

    pub async fn get(&self) -> Result<Arc<Info>, Failure> {
        let Some(old) = self.cached.peek() else {
            return self.cached.get().await;
        };
        timeout(PATIENCE, self.cached.get()).await.unwrap_or(Ok(old))
    }
}

impl Info {
    /// The answer to a wallet, with `entry` as its OHTTP entry unless the mint has signed it.
    pub fn response(&self, entry: Option<&Value>) -> Response<Bytes> {
        let body = match entry {
            Some(entry) if !self.document.is_signed() => {
                let mut document = self.document.clone();
                document.set_entry(OHTTP_NUT, entry);
                document.into_json().into()
            }
            _ => self.body.clone(),
        };
        let mut response = response(StatusCode::OK, "application/json", body);
        if let Some(cache_control) = &self.cache_control {
            response.headers_mut().insert(CACHE_CONTROL, cache_control.clone());
        }
        response
    }
}

/// It does not back off as a relay would: every wallet waits for a mint that has just started.
async fn refresh(
    mint: Arc<Mint>,
    old: Option<Arc<Info>>,
) -> Result<CacheEntry<Arc<Info>>, FetchError> {
    let retry_after = Some(if old.is_some() { REFRESH_AFTER } else { RETRY_WITHOUT_COPY });
    fetch(&mint).await.map_err(|failure| FetchError { failure, is_definite: false, retry_after })
}

async fn fetch(mint: &Mint) -> Result<CacheEntry<Arc<Info>>, Failure> {
    let url = mint.url_of(api_path::INFO).ok_or(Failure::Mint(UpstreamError::Protocol))?;
    let answer = mint.ask(Method::GET, url, &HeaderMap::new(), Bytes::new()).await;
    let answer = answer.map_err(Failure::Mint)?;
    if answer.status() != StatusCode::OK {
        return Err(Failure::Mint(UpstreamError::UnexpectedStatus(answer.status())));
    }
    let info = Info {
        body: answer.body().clone(),
        document: MintInfo::read(answer.body()).ok_or(Failure::Mint(UpstreamError::NotMintInfo))?,
        cache_control: answer.headers().get(CACHE_CONTROL).cloned(),
    };
    Ok(CacheEntry {
        value: Arc::new(info),
        refresh_after: REFRESH_AFTER,
        refresh: Refresh::Awaited,
        expire_after: FOREVER,
    })
}
