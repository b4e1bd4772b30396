//! The gateway's one target.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use bytes::Bytes;
use http::{
    HeaderMap, Method, Response,
    header::{CONNECTION, SET_COOKIE},
};
use rustls::pki_types::CertificateDer;

use crate::{
    config::{ClientTls, Transport, is_address_or_hop_header},
    ends::http_server::cashu_error,
    failure::{Failure, UpstreamError},
    net::url::Url,
    telemetry::{
        health::{Blame, Diagnosis, Health, ORDINARY_LENGTH, Shape},
        log::Throttle,
    },
    upstream::{BufferedResponse, Connector, Pools, Upstream},
};

/// Paying an invoice can take minutes.
const POST_TIME_LIMIT: Duration = Duration::from_secs(600);
const GET_TIME_LIMIT: Duration = Duration::from_secs(30);
/// How long a connection to the mint may be idle and still be used. A busy Nutshell closes one
/// seconds after its own timeout has run out, and so loses a request that was sent meanwhile.
const MAX_IDLE: Duration = Duration::from_secs(1);
/// A restore of 8,192 outputs is answered with about half of this.
pub const MAX_ANSWER: usize = 8 * 1024 * 1024;
/// Some servers let these replace the path or method that was checked.
const OVERRIDES: [&str; 4] = ["x-original-", "x-rewrite-", "x-http-method", "x-method-"];

pub const UNREACHABLE_FIX: &str = "check that the mint runs at --target";
pub const RATE_LIMIT_FIX: &str = "all wallets reach the mint from the gateway's one address, so \
    exempt it: Nutshell exempts 127.0.0.1, or set MINT_RATE_LIMIT=false and limit at the front";

pub struct Mint {
    pools: Arc<Pools>,
    connector: Connector,
    /// The mint's own URL. Holding this keeps its connections pooled.
    base: Upstream,
    /// Whether the latest request got an answer of any kind.
    is_up: AtomicBool,
    pub(super) health: Health,
    failure_warnings: Throttle,
    rate_limit_warnings: Throttle,
}

impl Mint {
    pub fn new(url: Url, extra_roots: Vec<CertificateDer<'static>>) -> Result<Self, UpstreamError> {
        let pools = Pools::new();
        let tls = ClientTls { extra_roots, certificate: None };
        let transport = Transport { tls, idle: Some(MAX_IDLE), ..Transport::default() };
        let connector = Connector::new(&pools, Arc::new(transport));
        Ok(Self {
            base: connector.upstream(url)?,
            connector,
            pools,
            is_up: AtomicBool::new(false),
            health: Health::default(),
            failure_warnings: Throttle::new(),
            rate_limit_warnings: Throttle::new(),
        })
    }

    pub fn url(&self) -> &Url {
        &self.base.url
    }

    pub fn is_up(&self) -> bool {
        self.is_up.load(Relaxed)
    }

    pub fn close_idle_connections(&self) {
        self.pools.sweep();
    }

    /// The URL of a call that starts at `/v1`, with its query. Nothing if that makes no URL.
    pub fn url_of(&self, call: &str) -> Option<Url> {
        let own_path = self.url().path().trim_end_matches('/');
        self.url().origin.with_path(&format!("{own_path}{call}")).ok()
    }

    /// Sends a request at most once.
    pub async fn ask(
        &self,
        method: Method,
        url: Url,
        headers: &HeaderMap,
        body: Bytes,
    ) -> Result<Response<Bytes>, UpstreamError> {
        let time_limit = if method == Method::GET { GET_TIME_LIMIT } else { POST_TIME_LIMIT };
        let upstream = self.connector.upstream(url)?;
        let headers = end_to_end(headers);
        let shape =
            if body.len() as u64 <= ORDINARY_LENGTH { Shape::Ordinary } else { Shape::Other };
        let answer = upstream.fetch(method, &headers, body, MAX_ANSWER, time_limit).await;
        self.observe(&answer, shape);
        let answer = answer?;

        let mut response = Response::new(answer.body);
        *response.status_mut() = answer.status;
        *response.headers_mut() = end_to_end(&answer.headers);
        response.headers_mut().remove(SET_COOKIE);
        Ok(response)
    }

    /// Tells the operator what an answer says of the mint.
    fn observe(&self, answer: &Result<BufferedResponse, UpstreamError>, shape: Shape) {
        self.is_up.store(answer.is_ok(), Relaxed);
        let (diagnosis, blame, warnings) = match answer
            .as_ref()
            .map(|answer| answer.status.as_u16())
        {
            Ok(429) => {
                let what = "The mint answered the gateway with 429".into();
                let diagnosis = Diagnosis { cause: "mint_rate_limited", what, fix: RATE_LIMIT_FIX };
                (diagnosis, Blame::Unknown, &self.rate_limit_warnings)
            }
            Ok(status @ 502..=504) => {
                let what = format!("The mint, or a proxy before it, answered with {status}");
                let diagnosis = Diagnosis { cause: "mint_unavailable", what, fix: UNREACHABLE_FIX };
                (diagnosis, Blame::RouteIfOrdinary, &self.failure_warnings)
            }
            // Any other error may be the mint's answer to a wallet's mistake.
            Ok(_) => return self.health.record_success(),
            Err(&error) => {
                let diagnosis = Diagnosis { fix: UNREACHABLE_FIX, ..Failure::Mint(error).into() };
                (diagnosis, Blame::of_upstream(error), &self.failure_warnings)
            }
        };
        if let Some(requests) = warnings.admit() {
            tracing::warn!(
                cause = diagnosis.cause,
                requests,
                fix = diagnosis.fix,
                "{}",
                diagnosis.what
            );
        }
        self.health.record_failure(diagnosis, blame, shape, Instant::now());
    }
}

/// What a wallet is told when the mint gave no answer.
pub fn failed(failure: Failure) -> Response<Bytes> {
    cashu_error(failure.describe().status, &format!("{failure}."))
}

/// The fields that are meant for the other end: none of one hop, and none that names an address.
fn end_to_end(headers: &HeaderMap) -> HeaderMap {
    let lines = headers.get_all(CONNECTION).iter().filter_map(|line| line.to_str().ok());
    let of_this_hop: Vec<&str> = lines.flat_map(|line| line.split(',')).map(str::trim).collect();
    let mut passed = HeaderMap::new();
    for (name, value) in headers {
        let dashed = name.as_str().replace('_', "-");
        let is_dropped = is_address_or_hop_header(name)
            || of_this_hop.iter().any(|named| named.eq_ignore_ascii_case(name.as_str()))
            || OVERRIDES.iter().any(|start| dashed.starts_with(start));
        if !is_dropped {
            passed.append(name, value.clone());
        }
    }
    passed
}
