//! A route's `headers` and `auth`.

use std::env;

use aws_lc_rs::signature::RsaKeyPair;
use http::{HeaderName, HeaderValue, header::AUTHORIZATION};

use super::{
    encoding::decode,
    header_names,
    node::Node,
    pem,
    pem_error::PemError,
    settings::{Credentials, GoogleAuth, GoogleSource},
};
use crate::net::url::{Origin, Url, UrlError};

const SAFE_BROWSING_SCOPE: &str = "https://www.googleapis.com/auth/3p-relay-safe-browsing";
const METADATA_HOST: &str = "metadata.google.internal";
const KEY_FIX: &str = "download a service-account key in JSON from Google Cloud";

/// What is wrong with a file that holds one secret, in words that follow its name.
#[derive(Debug, thiserror::Error)]
pub enum SecretError {
    #[error("is empty; write the secret into it")]
    Empty,
    #[error("must hold the token alone, on one line")]
    NotOneToken,
}

/// What is wrong with a service account's file, in words that follow its name.
#[derive(Debug, thiserror::Error)]
enum ServiceAccountError {
    #[error("is not JSON; {KEY_FIX}")]
    NotJson,
    #[error("has no {0}; {KEY_FIX}")]
    MissingField(&'static str),
    #[error("is not of type service_account; {KEY_FIX}")]
    WrongType,
    #[error(transparent)]
    UnreadableKey(#[from] PemError),
    #[error("has no RSA key in PKCS#8; {KEY_FIX}")]
    NotRsa,
    #[error("has a bad token_uri: {0}")]
    BadTokenUri(UrlError),
    #[error("has a token_uri that is not https://; {KEY_FIX}")]
    PlainTokenUri,
}

pub fn read(route: &Node, client_ip_header: &HeaderName) -> Credentials {
    let mut headers = fixed_headers(&route.get("headers"), client_ip_header);
    let auth = route.section("auth");
    let bearer_file = auth.get("bearer_file");
    let has_google = auth.has_key("google");
    if bearer_file.is_set() && has_google {
        auth.mistake("has both bearer_file and google; keep one");
    }
    if auth.has_content() && headers.iter().any(|(name, _)| name == AUTHORIZATION) {
        auth.mistake("sets authorization, and so does `headers`; keep one");
    }
    if let Some(token) = bearer_file.parse_secret_file(bearer) {
        headers.push((AUTHORIZATION, token));
    }
    let google = if has_google { google(&auth.section("google")) } else { None };
    Credentials { headers, google }
}

/// Reads a file that holds one secret, without the newline that editors add.
pub fn secret_text(bytes: &[u8]) -> Result<String, SecretError> {
    match decode(bytes).trim() {
        "" => Err(SecretError::Empty),
        text => Ok(text.to_owned()),
    }
}

fn fixed_headers(node: &Node, client_ip_header: &HeaderName) -> Vec<(HeaderName, HeaderValue)> {
    if node.is_set() && !node.is_section() {
        node.mistake("expected `name: value` lines");
    }
    let mut headers: Vec<(HeaderName, HeaderValue)> = Vec::new();
    for (name, entry) in node.entries() {
        let entry = entry.required("give the header a value");
        let Some(name) = entry.accept(header_names::permitted(name, client_ip_header)) else {
            continue;
        };
        if headers.iter().any(|(other, _)| *other == name) {
            entry.mistake("this header is set twice; keep one");
        }
        let Some(text) = entry.text_as_written() else { continue };
        if let Some(value) = entry.accept(secret_value(&text)) {
            headers.push((name, value));
        }
    }
    headers
}

/// Makes the `Authorization` value of a token file, which may already start with `Bearer`.
fn bearer(bytes: &[u8]) -> Result<HeaderValue, SecretError> {
    let text = secret_text(bytes)?;
    let token = match text.split_once([' ', '\t']) {
        Some((scheme, token)) if scheme.eq_ignore_ascii_case("bearer") => token.trim_start(),
        _ => &text,
    };
    secret_value(&format!("Bearer {token}")).map_err(|_| SecretError::NotOneToken)
}

fn secret_value(text: &str) -> Result<HeaderValue, &'static str> {
    let mut value =
        HeaderValue::from_str(text).map_err(|_| "a header value must fit on one line")?;
    value.set_sensitive(true);
    Ok(value)
}

fn google(google: &Node) -> Option<GoogleAuth> {
    let scope = google.get("scope").text().unwrap_or_else(|| SAFE_BROWSING_SCOPE.into());
    let file = google.get("credentials_file");
    let source = if file.not_blank().is_set() {
        file.parse_secret_file(service_account)?
    } else {
        let origin = metadata_server().map_err(|why| format!("GCE_METADATA_HOST: {why}"));
        GoogleSource::Metadata(google.accept(origin)?)
    };
    Some(GoogleAuth { scope, source })
}

fn metadata_server() -> Result<Origin, UrlError> {
    let host = env::var("GCE_METADATA_HOST").unwrap_or_else(|_| METADATA_HOST.into());
    Origin::plain(&host)
}

fn service_account(bytes: &[u8]) -> Result<GoogleSource, ServiceAccountError> {
    let file: serde_json::Value =
        serde_json::from_str(&decode(bytes)).map_err(|_| ServiceAccountError::NotJson)?;
    let field = |name: &'static str| match file[name].as_str() {
        Some(text) => Ok(text.to_owned()),
        None => Err(ServiceAccountError::MissingField(name)),
    };
    if field("type")? != "service_account" {
        return Err(ServiceAccountError::WrongType);
    }

    let key = pem::private_key(field("private_key")?.as_bytes())?;
    let pkcs8 = key.secret_der().to_vec();
    if RsaKeyPair::from_pkcs8(&pkcs8).is_err() {
        return Err(ServiceAccountError::NotRsa);
    }

    let token_uri = field("token_uri")?;
    let url = Url::parse(&token_uri).map_err(ServiceAccountError::BadTokenUri)?;
    if !url.origin.https && !url.origin.host.is_loopback() {
        return Err(ServiceAccountError::PlainTokenUri);
    }

    let email = field("client_email")?;
    let key_id = field("private_key_id")?;
    Ok(GoogleSource::ServiceAccount { email, key_id, pkcs8, token_uri })
}
