//! What the gateway answers. It logs nothing of a request.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use http::{
    HeaderMap, HeaderValue, Method, Request, Response, StatusCode,
    header::{
        ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_ORIGIN, CACHE_CONTROL, CONTENT_TYPE,
    },
};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::time::timeout;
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
    sealed,
    state::State,
    turns::{Kind, Turns},
    waiting_room::WaitingPermit,
};
use crate::{
    capacity::Holder,
    client_id::Peer,
    config::CASHU_PURPOSE,
    destination::{KEYS_TYPE, Parameter, STATEMENT_TYPE, purposes},
    ends::{
        date::{self, HOUR, MINUTE, Time},
        http_server::response,
        message,
        mint_info::CHALLENGE,
    },
    failure::Failure,
    header_value::is_media_type,
    net::url::WELL_KNOWN_GATEWAY,
    relay::headers::{RESPONSE_TYPE, WHOLE_TYPE},
    telemetry::log::Throttle,
};

/// The longest padded message, and its encapsulation.
const MAX_REQUEST: usize = message::MAX_REQUEST + 1024;
/// How long an upload may pause. One that trickles is bounded by the waiting room.
const BODY_IDLE: Duration = Duration::from_secs(30);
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

    pub(super) async fn answer(
        self: &Arc<Self>,
        request: Request<Incoming>,
        peer: Peer,
        permit: &WaitingPermit,
    ) -> Response<Bytes> {
        let caller = Holder::from(peer.caller_behind_front(request.headers()));
        permit.begin_wait(caller, 0);
        let mut response = self.route(request, caller, permit).await.unwrap_or_else(|refusal| {
            self.metrics.count_refused(refusal.label());
            refusal.into_response()
        });
        // Browser wallets read the info and the keys from pages of their own.
        response.headers_mut().insert(ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
        permit.begin_wait(caller, response.body().len());
        response
    }

    async fn route(
        self: &Arc<Self>,
        request: Request<Incoming>,
        caller: Holder,
        permit: &WaitingPermit,
    ) -> Result<Response<Bytes>, Refusal> {
        let path = request.uri().path();
        let is_gateway = path.trim_end_matches('/') == WELL_KNOWN_GATEWAY;
        let info_path = ApiPath::parse(path).filter(|path| path.call == api_path::INFO);
        if !is_gateway && info_path.is_none() {
            return Err(Refusal::NotFound);
        }
        match (request.method(), info_path) {
            (&Method::OPTIONS, _) => Ok(preflight()),
            (&Method::GET | &Method::HEAD, Some(path)) => {
                self.metrics.count_info();
                self.learn_path(&path);
                match request.uri().query() {
                    Some(query) if CHALLENGE.is_in(Some(query)) => self.fresh_info(query).await,
                    _ => Ok(self.plain_info(&path).await),
                }
            }
            (&Method::GET | &Method::HEAD, None) => Ok(self.document(request.uri().query())),
            (&Method::POST, None) => self.pass_sealed(request, caller, permit).await,
            _ => Err(Refusal::WrongMethod),
        }
    }

    /// The keys, unless `query` asks for the purposes or the statement.
    fn document(&self, query: Option<&str>) -> Response<Bytes> {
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
    async fn plain_info(&self, path: &ApiPath) -> Response<Bytes> {
        let info = if self.is_for_this_mint(path) {
            self.info_with_entry().await
        } else {
            self.info.get().await.map(|info| info.response(None))
        };
        info.unwrap_or_else(mint::failed)
    }

    /// The mint's own answer to a plain request with a challenge. Any refusal is a 503, upon which
    /// the front asks the mint itself.
    async fn fresh_info(&self, query: &str) -> Result<Response<Bytes>, Refusal> {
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

    fn learn_path(&self, path: &ApiPath) {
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

    async fn pass_sealed(
        self: &Arc<Self>,
        request: Request<Incoming>,
        caller: Holder,
        permit: &WaitingPermit,
    ) -> Result<Response<Bytes>, Refusal> {
        let media_type = request.headers().get(CONTENT_TYPE);
        if !media_type.is_some_and(|value| is_media_type(value, WHOLE_TYPE)) {
            return Err(Refusal::WrongType);
        }
        let sealed = read(request.into_body(), permit).await?;
        if !permit.try_leave() {
            return Err(Refusal::Busy);
        }
        let answer = sealed::answer(self, sealed, caller).await?;
        Ok(response(StatusCode::OK, RESPONSE_TYPE, answer))
    }
}

/// On the hour, so that all wallets get the same signature.
fn signed_until() -> Time {
    date::now().next_multiple_of(HOUR) + SIGNED_FOR
}

async fn read(mut body: Incoming, permit: &WaitingPermit) -> Result<Vec<u8>, Refusal> {
    let mut bytes = Vec::new();
    while let Some(frame) = timeout(BODY_IDLE, body.frame()).await.map_err(|_| Refusal::Stalled)? {
        let piece = frame.map_err(|_| Refusal::BrokeOff)?.into_data().unwrap_or_default();
        if bytes.len() + piece.len() > MAX_REQUEST {
            return Err(Refusal::TooLarge);
        }
        bytes.extend_from_slice(&piece);
        permit.hold(bytes.capacity());
    }
    Ok(bytes)
}

fn preflight() -> Response<Bytes> {
    let mut response = response(StatusCode::NO_CONTENT, "text/plain", "");
    response.headers_mut().insert(ACCESS_CONTROL_ALLOW_HEADERS, HeaderValue::from_static("*"));
    response
}
