//! All that the gateway's requests share, and what it publishes: its keys and the mint's info.

use std::{sync::Arc, time::Instant};

use bytes::Bytes;
use http::{HeaderMap, Method, Response, StatusCode, header::CACHE_CONTROL};
use serde_json::Value;
use tokio_util::task::TaskTracker;

use super::{
    admission::{Admission, Limits},
    api_path::{self, Api, ApiPath},
    info::InfoCache,
    kept::KeptAnswers,
    keys::{CACHE_FOR, KeyStyle},
    metrics::Metrics,
    mint::{self, Mint},
    refusal::Refusal,
    state::State,
    turns::{Kind, Turns},
};
use crate::{
    capacity::Holder,
    config::CASHU_PURPOSE,
    destination::{KEYS_TYPE, Parameter, STATEMENT_TYPE, purposes},
    ends::{
        date::{self, HOUR, MINUTE, Time},
        http_server::response,
    },
    failure::Failure,
    server::Monitored,
    telemetry::{MetricsFormat, log::Throttle},
};

/// How long a relay may keep the statement, in seconds. It is short, because no refused key tells a
/// relay when only the identity has been restored from a backup.
const STATEMENT_CACHE_FOR: u64 = 5 * MINUTE;
/// How long the signature over the keys counts, in seconds.
const SIGNED_FOR: u64 = 24 * HOUR;

/// All who ask for the plain info count as one caller. A front need not name them on that path, and
/// a stranger could then pose as any.
const PLAIN_CALLERS: Holder = Holder { client: 1, network: 2 };

/// What the operator has chosen.
#[derive(Default)]
pub struct Settings {
    pub style: KeyStyle,
    pub limits: Limits,
    pub api: Api,
    /// The path in `--mint-url`, which may be empty; None without that flag.
    pub mint_path: Option<String>,
}

pub struct Service {
    pub(super) mint: Arc<Mint>,
    pub(super) state: State,
    pub(super) admission: Admission,
    pub(super) turns: Turns,
    pub(super) kept: KeptAnswers,
    pub(super) metrics: Metrics,
    /// The sealed requests under way. Each has a task of its own, so that a melt is not broken off
    /// when its wallet stops waiting.
    pub(super) requests: TaskTracker,
    pub(super) api: Api,
    style: KeyStyle,
    written_path: Option<String>,
    info: InfoCache,
    /// The path in `--target`, which is empty if the mint itself is at the root.
    target_path: String,
}

impl Service {
    pub fn new(mint: Mint, state: State, settings: Settings) -> Arc<Self> {
        let Settings { style, limits, api, mint_path } = settings;
        let mint = Arc::new(mint);
        Arc::new(Self {
            target_path: api_path::normalise(mint.url().path()).unwrap_or_default(),
            info: InfoCache::new(mint.clone()),
            mint,
            state,
            turns: Turns::new(limits.in_flight.get()),
            admission: Admission::new(limits),
            kept: KeptAnswers::new(),
            metrics: Metrics::new(),
            requests: TaskTracker::new(),
            api,
            style,
            written_path: mint_path,
        })
    }

    /// The keys, unless `query` asks for the purposes or the statement.
    pub(super) fn document(&self, query: Option<&str>) -> Response<Bytes> {
        let published = self.state.keys.published(self.style, date::now());
        let (media_type, body, max_age) = if Parameter::PURPOSES.is_in(query) {
            let list = [&[CASHU_PURPOSE.len() as u8], CASHU_PURPOSE.as_bytes()].concat();
            (purposes::MEDIA_TYPE, list, CACHE_FOR)
        } else if Parameter::SIGNED_KEYS.is_in(query) {
            (STATEMENT_TYPE, self.statement(&published).into_bytes(), STATEMENT_CACHE_FOR)
        } else {
            (KEYS_TYPE, published, CACHE_FOR)
        };
        let mut response = response(StatusCode::OK, media_type, body);
        if let Ok(max_age) = format!("max-age={max_age}").parse() {
            response.headers_mut().insert(CACHE_CONTROL, max_age);
        }
        response
    }

    fn statement(&self, published: &[u8]) -> String {
        let accepted = self.state.keys.accepted_configs();
        let mut statement = self.state.signing_key.statement(&accepted, signed_until(), published);
        // A request with no path is served, so a neighbour at the root must learn that this
        // gateway is not its own.
        let path = self.public_path().unwrap_or_else(|| self.target_path.clone());
        if !path.is_empty() {
            statement["mint_path"] = path.into();
        }
        statement.to_string()
    }

    /// The info for the mint's front. It offers OHTTP only under a path that is served.
    pub(super) async fn plain_info(&self, path: &ApiPath) -> Response<Bytes> {
        let info = if self.is_for_this_mint(path) {
            self.info_with_entry().await
        } else {
            self.info.get().await.map(|info| info.response(None))
        };
        info.unwrap_or_else(mint::failed)
    }

    /// The mint's own answer to a plain request with a challenge. Any refusal is a 503, upon which
    /// the front asks the mint itself.
    pub(super) async fn fresh_info(&self, query: &str) -> Result<Response<Bytes>, Refusal> {
        let url = self.mint.url_of(&format!("{}?{query}", api_path::INFO));
        let url = url.ok_or(Refusal::NotFound)?;
        let _room =
            self.admission.admit(PLAIN_CALLERS, 0, Instant::now()).map_err(|_| Refusal::Busy)?;
        let place = self.turns.wait(PLAIN_CALLERS, Kind::Work, 0).await?;
        let headers = HeaderMap::new();
        let answer =
            place.hold_while(self.mint.ask(Method::GET, url, &headers, Bytes::new())).await;
        Ok(answer.unwrap_or_else(|error| mint::failed(Failure::Mint(error))))
    }

    pub(super) fn learn_path(&self, path: &ApiPath) {
        if self.written_path.is_none() && self.target_path.is_empty() {
            self.state.own_path.learn(&path.mint);
        }
    }

    /// The mint's info, with the identity's signature over the keys.
    pub(super) async fn info_with_entry(&self) -> Result<Response<Bytes>, Failure> {
        let info = self.info.get().await?;
        let accepted = self.state.keys.accepted_configs();
        let entry = self.state.signing_key.entry(&accepted, signed_until());
        Ok(info.response(Some(&entry)))
    }

    /// Whether `path` names this mint. The draft's client names none, and is served.
    pub(super) fn is_for_this_mint(&self, path: &ApiPath) -> bool {
        static WARNINGS: Throttle = Throttle::new();
        // Caddy matches paths in any case, so that is no difference here either.
        let is_public = self.public_path().is_some_and(|own| own.eq_ignore_ascii_case(&path.mint));
        if path.mint.is_empty() || path.mint == self.target_path || is_public {
            return true;
        }
        if let Some(requests) = WARNINGS.admit() {
            let fix = "if it is this mint's, give --mint-url the URL by which wallets know it";
            tracing::warn!(requests, fix, "a request named another path than the mint's");
        }
        false
    }

    /// The path under which wallets know the mint, if that was written or has been learned.
    fn public_path(&self) -> Option<String> {
        if self.written_path.is_some() || !self.target_path.is_empty() {
            return self.written_path.clone();
        }
        self.state.own_path.get()
    }
}

impl Monitored for Service {
    fn why_not_ready(&self) -> Option<&'static str> {
        if self.admission.is_closed() {
            Some("shutting down")
        } else if self.metrics.journal.is_failing() {
            Some("unable to note requests on disk")
        } else {
            None
        }
    }

    fn metrics(&self, format: MetricsFormat) -> String {
        let metrics = &self.metrics;
        metrics.in_flight.set(self.turns.in_flight() as i64);
        metrics.kept_bytes.set(self.kept.bytes() as i64);
        metrics.mint_up.set(self.mint.is_up().into());
        metrics.key_created.set(self.state.keys.newest_created() as i64);
        metrics.encode(format)
    }

    fn health_reports(&self) -> Vec<Value> {
        let now = Instant::now();
        vec![
            self.mint.health.report("mint", now),
            self.metrics.journal.writes.report("journal", now),
        ]
    }
}

/// On the hour, so that all wallets get the same signature.
fn signed_until() -> Time {
    date::now().next_multiple_of(HOUR) + SIGNED_FOR
}
