//! OAuth 2.0 tokens from Google, by service account or from the metadata server.

use std::{
    sync::Arc,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use aws_lc_rs::{
    rand::SystemRandom,
    signature::{RSA_PKCS1_SHA256, RsaKeyPair},
};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header::CONTENT_TYPE};
use serde_json::{Value, json};
use url::form_urlencoded::Serializer;

use super::cached::{CacheEntry, Cached, FetchError, Refresh};
use crate::{
    config::{ClientTls, GoogleAuth, GoogleSource, Transport},
    failure::{Failure, UpstreamError},
    net::url::{Url, UrlError},
    upstream::{BufferedResponse, Connector, Pools},
};

const AUDIENCE: &str = "https://oauth2.googleapis.com/token";
const METADATA_PATH: &str = "/computeMetadata/v1/instance/service-accounts/default/token";
const FORM_TYPE: &str = "application/x-www-form-urlencoded";
const TIME_LIMIT: Duration = Duration::from_secs(10);
const MAX_REPLY: usize = 64 * 1024;
/// How long before its end a token is refreshed. The metadata server hands out the same token until
/// four to five minutes remain.
const REFRESH_AHEAD: Duration = Duration::from_secs(225);

/// A cache of the value of `Authorization`, for the route with this `transport` and name.
pub fn token(
    auth: &GoogleAuth,
    pools: &Arc<Pools>,
    transport: &Transport,
    route: &str,
) -> Arc<Cached<HeaderValue>> {
    let transport = token_transport(auth, transport);
    let service = Arc::new(TokenService {
        connector: Connector::new(pools, Arc::new(transport)),
        auth: auth.clone(),
        route: route.to_owned(),
    });
    Cached::new(move |_| service.clone().fetch_and_log())
}

/// The route's transport without what is meant for the gateway: its client certificate and its user
/// agent. The metadata server is also reached without the proxy.
fn token_transport(auth: &GoogleAuth, route: &Transport) -> Transport {
    let proxy = match auth.source {
        GoogleSource::Metadata(_) => None,
        GoogleSource::ServiceAccount { .. } => route.proxy.clone(),
    };
    Transport {
        tls: ClientTls { certificate: None, ..route.tls.clone() },
        user_agent: None,
        proxy,
        ..route.clone()
    }
}

/// Where one route's tokens come from.
struct TokenService {
    connector: Connector,
    auth: GoogleAuth,
    route: String,
}

struct TokenRequest {
    method: Method,
    url: Url,
    headers: HeaderMap,
    body: Bytes,
}

#[derive(Debug, thiserror::Error)]
enum TokenError {
    #[error("{0}")]
    BadUrl(UrlError),
    #[error("the key cannot sign")]
    CannotSign,
    #[error("{}", .0.explain("token service"))]
    Unreachable(UpstreamError),
    /// `said` is the service's own reason, which may be blank.
    #[error("{}", format!("{status} {said}").trim())]
    Refused { status: StatusCode, said: String },
    #[error("the reply has no usable access_token")]
    NoToken,
    #[error("the reply has no usable expires_in")]
    NoExpiry,
}

impl TokenService {
    async fn fetch_and_log(self: Arc<Self>) -> Result<CacheEntry<HeaderValue>, FetchError> {
        match self.fetch().await {
            Ok(token) => Ok(token),
            Err(error) => {
                let route = &self.route;
                let reason = error.to_string();
                tracing::warn!(route, reason, "no new token from Google; trying again soon");
                Err(Failure::NoCredentials.into())
            }
        }
    }

    async fn fetch(&self) -> Result<CacheEntry<HeaderValue>, TokenError> {
        let request = token_request(&self.auth)?;
        let reply = self.send(request).await.map_err(TokenError::Unreachable)?;
        read_reply(&reply)
    }

    async fn send(&self, request: TokenRequest) -> Result<BufferedResponse, UpstreamError> {
        let upstream = self.connector.upstream(request.url)?;
        upstream.fetch(request.method, &request.headers, request.body, MAX_REPLY, TIME_LIMIT).await
    }
}

fn token_request(auth: &GoogleAuth) -> Result<TokenRequest, TokenError> {
    let mut headers = HeaderMap::new();
    let mut form = Serializer::new(String::new());
    match &auth.source {
        GoogleSource::Metadata(origin) => {
            headers.insert("metadata-flavor", HeaderValue::from_static("Google"));
            form.append_pair("scopes", &auth.scope.replace(' ', ","));
            let path = format!("{METADATA_PATH}?{}", form.finish());
            let url = origin.with_path(&path).map_err(TokenError::BadUrl)?;
            Ok(TokenRequest { method: Method::GET, url, headers, body: Bytes::new() })
        }
        GoogleSource::ServiceAccount { email, key_id, pkcs8, token_uri } => {
            headers.insert(CONTENT_TYPE, HeaderValue::from_static(FORM_TYPE));
            let assertion =
                assertion(email, key_id, pkcs8, &auth.scope).ok_or(TokenError::CannotSign)?;
            form.append_pair("grant_type", "urn:ietf:params:oauth:grant-type:jwt-bearer");
            form.append_pair("assertion", &assertion);
            let url = Url::parse(token_uri).map_err(TokenError::BadUrl)?;
            Ok(TokenRequest { method: Method::POST, url, headers, body: form.finish().into() })
        }
    }
}

/// The signed JWT that a service account trades for a token (RFC 7523).
fn assertion(email: &str, key_id: &str, pkcs8: &[u8], scope: &str) -> Option<String> {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).ok()?.as_secs();
    let header = json!({ "alg": "RS256", "typ": "JWT", "kid": key_id });
    let claims =
        json!({ "iss": email, "scope": scope, "aud": AUDIENCE, "iat": now, "exp": now + 3600 });
    let header = BASE64_URL_SAFE_NO_PAD.encode(header.to_string());
    let claims = BASE64_URL_SAFE_NO_PAD.encode(claims.to_string());
    let signed = format!("{header}.{claims}");

    let key = RsaKeyPair::from_pkcs8(pkcs8).ok()?;
    let mut signature = vec![0; key.public_modulus_len()];
    key.sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), signed.as_bytes(), &mut signature).ok()?;
    Some(format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(signature)))
}

fn read_reply(reply: &BufferedResponse) -> Result<CacheEntry<HeaderValue>, TokenError> {
    let json: Value = serde_json::from_str(&reply.text()).unwrap_or_default();
    if !reply.status.is_success() {
        return Err(TokenError::Refused { status: reply.status, said: reason_given(&json) });
    }
    let value = authorization(&json).ok_or(TokenError::NoToken)?;
    let life = life(&json).ok_or(TokenError::NoExpiry)?;
    Ok(CacheEntry {
        value,
        refresh_after: life.saturating_sub(REFRESH_AHEAD).max(life / 2),
        refresh: Refresh::InBackground,
        // A token must still be valid when it arrives.
        expire_after: life - (life / 10).min(Duration::from_secs(30)),
    })
}

/// What the token service said, made short and safe for the log.
fn reason_given(json: &Value) -> String {
    let error = json["error"].as_str().unwrap_or_default();
    let description = json["error_description"].as_str().unwrap_or_default();
    let said = format!("{error} {description}");
    said.chars().filter(|letter| !letter.is_control()).take(300).collect()
}

fn authorization(json: &Value) -> Option<HeaderValue> {
    let token = json["access_token"].as_str()?;
    if token.is_empty() {
        return None;
    }
    let mut value = HeaderValue::try_from(format!("Bearer {token}")).ok()?;
    value.set_sensitive(true);
    Some(value)
}

/// How long the token lasts, up to a day. `expires_in` may be a number or a string that holds one.
fn life(json: &Value) -> Option<Duration> {
    let seconds: f64 = match &json["expires_in"] {
        Value::String(text) => text.parse().ok()?,
        other => other.as_f64()?,
    };
    let seconds = seconds as u64;
    if seconds == 0 {
        return None;
    }
    Some(Duration::from_secs(seconds.min(24 * 3600)))
}
