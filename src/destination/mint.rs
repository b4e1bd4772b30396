//! Where a Cashu mint says that its gateway is.

use std::{collections::HashMap, time::Duration};

use http::StatusCode;
use serde_json::{Value, value::RawValue};

use super::{
    cached::FetchError,
    endpoint::Connectors,
    freshness::{HOUR, MINUTE, lifetime},
};
use crate::{
    failure::{Failure, UpstreamError},
    net::url::{Origin, Url, WELL_KNOWN_GATEWAY},
};

/// The key of the Cashu OHTTP draft (proposed as NUT-26) in a mint's info.
pub const OHTTP_NUT: &str = "26";

/// The largest info that is read. Some mints put their icon in it.
const MAX_INFO: usize = 4 * 1024 * 1024;

const NOT_INFO: Failure = Failure::Mint(UpstreamError::NotMintInfo);

/// Where a gateway is, and when to ask that again.
pub(super) struct GatewayUrl {
    pub url: Url,
    /// Whether that is only the mint's own origin, tried because its info has no entry.
    pub is_presumed: bool,
    pub refresh_after: Duration,
}

/// Fetches the mint's info, and reads its gateway from it.
pub(super) async fn ask(connectors: &Connectors, mint: &Url) -> Result<GatewayUrl, FetchError> {
    let info = match connectors.get(info_url(mint)?, "application/json", MAX_INFO).await {
        Ok(found) => found.answer,
        Err(error) => return Err(FetchError { failure: error.failure.blame_mint(), ..error }),
    };
    if info.status != StatusCode::OK {
        return Err(Failure::Mint(UpstreamError::UnexpectedStatus(info.status)).into());
    }
    let named = gateway_in_info(mint, &info.text()).map_err(|failure| FetchError {
        is_definite: failure == Failure::MintWithoutOhttp,
        failure,
        retry_after: None,
    })?;
    Ok(GatewayUrl {
        is_presumed: named.is_none(),
        url: named.map_or_else(|| own_gateway(mint), Ok)?,
        refresh_after: lifetime(&info.headers, 5 * MINUTE, MINUTE..=HOUR),
    })
}

/// Where the gateway of a mint is whose info names none.
pub fn own_gateway(mint: &Url) -> Result<Url, Failure> {
    mint.origin.with_path(WELL_KNOWN_GATEWAY).map_err(|_| NOT_INFO)
}

fn info_url(mint: &Url) -> Result<Url, Failure> {
    let path = format!("{}/v1/info", mint.path().trim_end_matches('/'));
    mint.origin.with_path(&path).map_err(|_| Failure::Mint(UpstreamError::Protocol))
}

/// The gateway that a mint's `info` names; `None` if it says nothing of OHTTP. Only the origin of
/// `gateway_url` counts, so that a mint cannot aim the relay at a path of another's.
pub fn gateway_in_info(mint: &Url, info: &str) -> Result<Option<Url>, Failure> {
    let entry = ohttp_entry(info)?;
    let named = named_url(&entry)?;
    let is_supported = match &entry["supported"] {
        // With no word on it, naming a gateway says yes. An entry may also be just that word.
        Value::Null if named.is_some() => true,
        Value::Null => match entry {
            Value::Bool(is_supported) => is_supported,
            _ => return Ok(None),
        },
        Value::Bool(is_supported) => *is_supported,
        Value::String(word) => word.eq_ignore_ascii_case("true"),
        other => *other == 1,
    };
    if !is_supported {
        return Err(Failure::MintWithoutOhttp);
    }
    let origin = match named {
        Some(url) => origin_of(mint, url).ok_or(UpstreamError::AddressProhibited)?,
        None => mint.origin.clone(),
    };
    origin.with_path(WELL_KNOWN_GATEWAY).map(Some).map_err(|_| NOT_INFO)
}

/// The entry for `OHTTP_NUT` in a mint's info; `Null` if it has none that can be read.
fn ohttp_entry(info: &str) -> Result<Value, Failure> {
    // Anything without `nuts`, such as a host's maintenance page, says nothing about the mint.
    let info = members(info).ok_or(NOT_INFO)?;
    let nuts = info.get("nuts").ok_or(NOT_INFO)?;
    let nuts = members(nuts.get()).ok_or(NOT_INFO)?;
    match nuts.get(OHTTP_NUT) {
        Some(entry) => Ok(serde_json::from_str(entry.get()).unwrap_or_default()),
        None => Ok(Value::Null),
    }
}

/// The entry's `gateway_url`; `None` if that is missing or blank.
fn named_url(entry: &Value) -> Result<Option<&str>, Failure> {
    match &entry["gateway_url"] {
        Value::Null => Ok(None),
        Value::String(url) if url.trim().is_empty() => Ok(None),
        Value::String(url) => Ok(Some(url.trim())),
        _ => Err(NOT_INFO),
    }
}

/// The members of a JSON object. Their values are left unread, so that nothing odd in a mint's
/// description or limits matters.
fn members(object: &str) -> Option<HashMap<String, &RawValue>> {
    serde_json::from_str(object).ok()
}

/// The origin of `url`, which may be a URL, a path at the mint, or a bare host.
fn origin_of(mint: &Url, url: &str) -> Option<Origin> {
    if url.starts_with('/') {
        return Some(mint.join(url)?.origin);
    }
    let (scheme, rest) = url.split_once("://").unwrap_or(("https", url));
    let authority = rest.split(['/', '?', '#']).next()?;
    Some(Url::parse(&format!("{scheme}://{authority}")).ok()?.origin)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(info: &str) -> Result<String, Failure> {
        let url = gateway_in_info(&Url::parse("https://mint.test/x").unwrap(), info)?;
        Ok(url.map_or("none".into(), |url| url.origin.host.to_string()))
    }

    #[test]
    fn an_entry_is_read_for_what_it_means() {
        let no = Err(Failure::MintWithoutOhttp);
        for (entry, expected) in [
            (r#"{"supported":true,"gateway_url":""}"#, Ok("mint.test")),
            (r#"{"supported":"True","gateway_url":"/ohttp"}"#, Ok("mint.test")),
            (r#"{"supported":1,"gateway_url":" HTTPS://Gate.test/a b#c\n"}"#, Ok("gate.test")),
            (r#"{"gateway_url":"gate.test:8443/x"}"#, Ok("gate.test")),
            ("true", Ok("mint.test")),
            (r#"{"supported":false,"gateway_url":"https://gate.test"}"#, no),
            (r#"{"supported":"false"}"#, no),
            ("false", no),
            (r#"{"methods":[]}"#, Ok("none")),
            ("null", Ok("none")),
        ] {
            let info = format!(r#"{{"nuts":{{"26":{entry}}}}}"#);
            assert_eq!(read(&info), expected.map(String::from), "{entry}");
        }
    }

    #[test]
    fn the_rest_of_the_info_does_not_matter() {
        let deep = "[".repeat(500) + &"]".repeat(500);
        let odd = format!(
            r#"{{"motd":"\ud83d","x":{deep},"nuts":{{"4":1e999,"26":{{"supported":true}}}}}}"#
        );
        assert_eq!(read(&odd).unwrap(), "mint.test");
        for other in ["<html>", r#"{"detail":"down"}"#, r#"{"nuts":null}"#] {
            assert_eq!(read(other), Err(Failure::Mint(UpstreamError::NotMintInfo)));
        }
    }
}
