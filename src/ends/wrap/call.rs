//! A wallet's call, in the one form that all our clients seal (`docs/protocol.md`).
//! Anything more, such as a wallet's name and version, would set its user apart.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, header::CONTENT_TYPE};

use super::trouble::Trouble;
use crate::{
    ends::{
        date::{self, Time},
        message,
    },
    header_value::is_media_type,
    net::url::Url,
};

const JSON: &str = "application/json";
/// The fields that follow the date and the type, in this order.
const KEPT_FIELDS: [&str; 3] = ["clear-auth", "blind-auth", "prefer"];

pub struct Call {
    pub method: Method,
    pub url: Url,
    /// As the wallet sent them.
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Call {
    pub fn get(url: Url) -> Self {
        Self { method: Method::GET, url, headers: HeaderMap::new(), body: Bytes::new() }
    }

    /// The padded message to seal.
    pub fn encode(&self, date: Time) -> Vec<u8> {
        let mut fields = HeaderMap::new();
        date::set(&mut fields, date);
        if let Some(media_type) = self.media_type() {
            fields.insert(CONTENT_TYPE, media_type);
        }
        for name in KEPT_FIELDS {
            if let Some(value) = self.headers.get(name) {
                fields.insert(name, value.clone());
            }
        }
        message::encode_request(&self.method, &self.url, &fields, &self.body)
    }

    fn media_type(&self) -> Option<HeaderValue> {
        if self.body.is_empty() {
            return None;
        }
        let written = self.headers.get(CONTENT_TYPE)?;
        if is_media_type(written, JSON) {
            return Some(HeaderValue::from_static(JSON));
        }
        Some(written.clone())
    }
}

/// The URL of the mint that `url` calls, with a slash at its end. That is what stands before the
/// last `/v1/`, since a mint's own path may have one too. Nothing if `url` is no call of a mint.
pub fn mint_of(url: &Url) -> Option<Url> {
    let (own_path, _call) = url.path().rsplit_once("/v1/")?;
    url.origin.with_path(&format!("{}/", own_path.trim_end_matches('/'))).ok()
}

pub fn info_url(mint: &Url) -> Result<Url, Trouble> {
    let url = mint.origin.with_path(&format!("{}v1/info", mint.path()));
    url.map_err(|why| Trouble::new(why.to_string(), "check the mint's URL"))
}

#[cfg(test)]
mod tests {
    use http::HeaderName;

    use super::*;
    use crate::ends::vectors::{bytes, vectors};

    #[test]
    fn calls_are_sealed_as_the_vectors_say() {
        for vector in vectors("requests").as_array().unwrap() {
            let text = |name: &str| vector[name].as_str().unwrap().to_owned();
            let mut headers = HeaderMap::new();
            for (name, value) in vector["headers"].as_object().unwrap() {
                let name: HeaderName = name.parse().unwrap();
                headers.insert(name, value.as_str().unwrap().parse().unwrap());
            }
            let call = Call {
                method: text("method").parse().unwrap(),
                url: Url::parse(&text("url")).unwrap(),
                headers,
                body: text("body").into(),
            };
            let mut expected = bytes(&vector["message"]);
            expected.resize(1024, 0);
            assert_eq!(call.encode(date::for_request(vector["now"].as_u64().unwrap())), expected);
        }
    }

    #[test]
    fn mints_are_found_as_the_vectors_say() {
        for pair in vectors("mints").as_array().unwrap() {
            let mint = mint_of(&Url::parse(pair[0].as_str().unwrap()).unwrap());
            assert_eq!(mint.as_ref().map(Url::without_last_slash).as_deref(), pair[1].as_str());
        }
    }
}
