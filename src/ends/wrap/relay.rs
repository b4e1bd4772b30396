//! A relay, which is the only kind of party that `wrap` connects to.
//!
//! Everything for a mint goes to the relay's wallet URL for that mint's origin. The relay decides
//! which gateway that is, once for all its clients, so a mint cannot send one of them elsewhere.
//! A mint's own path goes into the query, since several mints may share the origin.

use std::{collections::HashSet, sync::Arc, time::Duration};

use bytes::Bytes;
use http::{
    HeaderMap, HeaderValue, Method, Response, StatusCode,
    header::{ACCEPT, CONTENT_TYPE},
};
use parking_lot::Mutex;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use rustls::pki_types::CertificateDer;
use serde_json::Value;

use super::trouble::{Kind, Trouble};
use crate::{
    config::{ClientTls, Socks, Transport},
    destination::{KEYS_TYPE, Parameter, STATEMENT_TYPE, key_configs},
    ends::{
        message,
        sealing::{PublicKey, ResponseOpener},
    },
    failure::UpstreamError,
    net::url::{Origin, Url},
    relay::headers::{RESPONSE_TYPE, WHOLE_TYPE},
    upstream::{BufferedResponse, Connector, Pools, Upstream},
};

const MAX_ANSWER: usize = 16 * 1024 * 1024;
/// Longer than a gateway waits for a melt, so that the wallet's own timeout decides.
pub const POST_TIME: Duration = Duration::from_secs(900);
/// A little longer than a gateway waits for any other answer.
pub const GET_TIME: Duration = Duration::from_secs(35);

pub struct Relay {
    connector: Connector,
    /// The relay's own URL. Holding this keeps its connections pooled.
    pub(super) base: Upstream,
    /// The roots that the user trusts, for mints as for the relay.
    pub(super) tls: ClientTls,
    /// The origins that alone lead to a neighbour of the mint at their root. That mint's empty path
    /// must be named too.
    shared_names: Mutex<HashSet<Origin>>,
}

/// What a relay gives all its clients for one mint.
pub struct SharedCopy {
    /// The first usable one in the copy.
    pub key: PublicKey,
    /// The gateway's signature over its keys; None if the relay or the gateway has none.
    pub statement: Option<Value>,
}

/// A request that is sealed, and may be sent any number of times.
pub(super) struct Sealed {
    bytes: Bytes,
    opener: ResponseOpener,
}

impl Relay {
    pub fn new(
        url: Url,
        extra_roots: Vec<CertificateDer<'static>>,
        proxy: Option<Socks>,
    ) -> Result<Arc<Self>, UpstreamError> {
        let tls = ClientTls { extra_roots, certificate: None };
        let transport = Transport {
            tls: tls.clone(),
            proxy,
            // Tor may stand on the way.
            connect_timeout: GET_TIME,
            // HTTP/2 would cost a round trip before the first request. It would also let the relay
            // have a payment sent again, by saying in a GOAWAY that it was not processed.
            only_http1: true,
            ..Transport::default()
        };
        let connector = Connector::new(&Pools::new(), Arc::new(transport));
        let base = connector.upstream(url)?;
        Ok(Arc::new(Self { base, connector, tls, shared_names: Mutex::default() }))
    }

    pub(super) async fn shared_copy(&self, mint: &Url) -> Result<SharedCopy, Trouble> {
        let copy = self.fetch_copy(mint).await?;
        let has_path = copy.statement.as_ref().is_some_and(|it| it["mint_path"].is_string());
        if mint.path() == "/" && has_path && self.shared_names.lock().insert(mint.origin.clone()) {
            return self.fetch_copy(mint).await;
        }
        Ok(copy)
    }

    async fn fetch_copy(&self, mint: &Url) -> Result<SharedCopy, Trouble> {
        let url = self.url_for(mint)?;
        let mut answer = self.get(Parameter::SIGNED_KEYS.added_to(&url), STATEMENT_TYPE).await?;
        if answer.status == StatusCode::NOT_FOUND {
            answer = self.get(url, KEYS_TYPE).await?;
        }
        // A relay that knows nothing of statements answers with the keys.
        let statement: Option<Value> = serde_json::from_slice(&answer.body).ok();
        let keys = match statement.as_ref().and_then(|statement| statement["key_configs"].as_str())
        {
            Some(text) => hex::decode(text).unwrap_or_default(),
            None => answer.body.to_vec(),
        };
        let (StatusCode::OK, Some(configs)) = (answer.status, key_configs::read(&keys)) else {
            return Err(no_keys(&answer).with_wait_in(&answer.headers));
        };
        let key = PublicKey::first_usable(&configs).ok_or_else(|| {
            Trouble::new(
                format!("wrap lacks the gateway's ciphers ({})", key_configs::describe(&configs)),
                "ask the mint's operator for an X25519 key",
            )
        })?;
        Ok(SharedCopy { key, statement })
    }

    /// Sends `request` once, and opens the answer.
    pub(super) async fn post(
        &self,
        mint: &Url,
        request: &Sealed,
        time_limit: Duration,
    ) -> Result<Response<Bytes>, Trouble> {
        let headers = HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static(WHOLE_TYPE))]);
        let url = self.url_for(mint)?;
        let answer =
            self.fetch(url, Method::POST, &headers, request.bytes.clone(), time_limit).await?;
        // Some gateways seal their answers under an error status, or with no type.
        let Some(plain) = request.opener.open(&answer.body) else {
            return Err(not_sealed(&answer).with_wait_in(&answer.headers));
        };
        message::decode_response(&plain).ok_or_else(|| {
            Trouble::new("the gateway's answer is not valid Binary HTTP", "tell its operator")
        })
    }

    pub(super) fn wallet_url(&self, origin: &Origin) -> Result<Url, Trouble> {
        let base = &self.base.url;
        let path = format!("{}/{origin}/", base.path().trim_end_matches('/'));
        base.origin.with_path(&path).map_err(|why| Trouble::new(why.to_string(), "check --relay"))
    }

    /// The URL at which a wallet reaches `mint`, whether or not the relay serves it.
    pub async fn locate(&self, mint: &Url) -> Result<Url, Trouble> {
        // The copy shows whether the mint shares its name with others.
        let _ = self.shared_copy(mint).await;
        self.url_for(mint)
    }

    fn url_for(&self, mint: &Url) -> Result<Url, Trouble> {
        let url = self.wallet_url(&mint.origin)?;
        let own_path = mint.path().trim_end_matches('/');
        if own_path.is_empty() && !self.shared_names.lock().contains(&mint.origin) {
            return Ok(url);
        }
        let value = utf8_percent_encode(own_path, NON_ALPHANUMERIC);
        let path = format!("{}?{}={value}", url.path(), Parameter::MINT_PATH.name);
        url.origin
            .with_path(&path)
            .map_err(|why| Trouble::new(why.to_string(), "check the mint's URL"))
    }

    async fn get(&self, url: Url, accept: &'static str) -> Result<BufferedResponse, Trouble> {
        let headers = HeaderMap::from_iter([(ACCEPT, HeaderValue::from_static(accept))]);
        self.fetch(url, Method::GET, &headers, Bytes::new(), GET_TIME).await
    }

    async fn fetch(
        &self,
        url: Url,
        method: Method,
        headers: &HeaderMap,
        body: Bytes,
        time_limit: Duration,
    ) -> Result<BufferedResponse, Trouble> {
        let upstream = self.connector.upstream(url).map_err(unreachable)?;
        upstream.fetch(method, headers, body, MAX_ANSWER, time_limit).await.map_err(unreachable)
    }
}

impl Sealed {
    pub fn new(key: &PublicKey, request: &[u8]) -> Result<Self, Trouble> {
        let unusable = || Trouble::new("the gateway's key cannot be used", "tell its operator");
        let (bytes, opener) = key.seal(request).ok_or_else(unusable)?;
        Ok(Self { bytes: bytes.into(), opener })
    }
}

/// A relay marks the answers that it makes itself.
pub(super) fn is_from_relay(answer: &BufferedResponse) -> bool {
    answer.headers.contains_key("proxy-status")
}

/// The meaning of an answer that the relay made itself.
pub(super) fn relay_refusal(answer: &BufferedResponse) -> Trouble {
    let said = answer.status;
    let problem: Value = serde_json::from_slice(&answer.body).unwrap_or_default();
    let has_no_gateway =
        problem["cause"] == "mint_without_ohttp" || problem["cause"] == "not_opted_in";
    let is_limited = problem["cause"] == "unexpected_status"
        && problem["detail"].as_str().is_some_and(|detail| detail.contains("429"));
    match answer.status.as_u16() {
        _ if has_no_gateway => Trouble::new(
            format!("the relay finds no gateway at this mint ({said})"),
            "ask the mint's operator to run `oblivious-relay gateway`, or to start it again",
        ),
        403 => Trouble::new(
            format!("the relay has no gateway for this host ({said})"),
            "ask its operator to add the mint, or use another relay",
        )
        .of_kind(Kind::NotServed),
        404 | 405 => Trouble::new(
            format!("the relay serves no mint at this URL ({said})"),
            "give --relay the relay's URL with no path",
        )
        .of_kind(Kind::NotServed),
        429 => {
            Trouble::rate_limited(format!("the relay is at its limit ({said})"), &answer.headers)
        }
        503 => Trouble::new(format!("the relay is busy ({said})"), "try again soon"),
        502 if is_limited => {
            Trouble::rate_limited(format!("the gateway limits the relay ({said})"), &answer.headers)
        }
        502 if is_lasting(answer) => Trouble::new(
            format!("the relay cannot use this mint ({said})"),
            "tell the relay's operator, or use another relay",
        ),
        502 | 504 => Trouble::new(
            format!("the relay gets no answer from the mint ({said})"),
            "the mint or its gateway is down or slow, so try again later",
        ),
        _ => Trouble::new(format!("the relay refused ({said})"), "tell its operator"),
    }
}

/// Whether a relay's 502 names a fault that waiting does not mend (RFC 9209).
fn is_lasting(answer: &BufferedResponse) -> bool {
    let status = answer.headers.get("proxy-status").and_then(|status| status.to_str().ok());
    let lasting = ["destination_ip_prohibited", "tls_", "proxy_configuration_error"];
    status.is_some_and(|status| lasting.iter().any(|error| status.contains(error)))
}

fn no_keys(answer: &BufferedResponse) -> Trouble {
    if is_from_relay(answer) {
        return relay_refusal(answer);
    }
    let status = answer.status;
    if status == StatusCode::TOO_MANY_REQUESTS {
        return Trouble::rate_limited(
            format!("the relay's front answers {status}"),
            &answer.headers,
        );
    }
    if status.is_server_error() {
        let cause = format!("a proxy before the relay answers {status}");
        return Trouble::new(cause, "the relay may be down, so try again later");
    }
    let cause = format!("this URL is no relay, or none that serves keys: it answers {status}");
    Trouble::new(cause, "check --relay").of_kind(Kind::NotServed)
}

fn not_sealed(answer: &BufferedResponse) -> Trouble {
    if is_from_relay(answer) {
        return relay_refusal(answer);
    }
    if answer.has_type(RESPONSE_TYPE) {
        let cause = "the answer cannot be decrypted, so it was changed on the way";
        return Trouble::new(cause, "use another relay");
    }
    let cause = format!("the gateway gave no sealed answer ({})", answer.status);
    match answer.status.as_u16() {
        // Gateways say in all these ways that they do not know a key.
        400 | 401 | 422 => {
            Trouble::new(cause, "its key may have changed, so try again in a minute")
                .of_kind(Kind::KeyRefused)
        }
        409 => Trouble::new(cause, "it has had this request before, and kept no answer"),
        429 => Trouble::rate_limited(cause, &answer.headers),
        500.. => Trouble::new(cause, "it is down or busy, so try again later"),
        _ => Trouble::new(cause, "tell the mint's operator"),
    }
}

pub(super) fn unreachable(error: UpstreamError) -> Trouble {
    let fix = match error {
        UpstreamError::CertificateUntrusted => "name its CA with --ca-file",
        UpstreamError::ProxyUnreachable | UpstreamError::ProxyLogin => "check --proxy",
        UpstreamError::Terminated | UpstreamError::ResponseTimeout => "try again later",
        _ => "check --relay",
    };
    let was_connected = matches!(
        error,
        UpstreamError::Terminated
            | UpstreamError::ResponseTimeout
            | UpstreamError::ResponseTooLarge
            | UpstreamError::Protocol
            | UpstreamError::Compressed
    );
    let kind = if was_connected { Kind::Broken } else { Kind::NotReached };
    Trouble::new(error.explain("relay"), fix).of_kind(kind)
}
