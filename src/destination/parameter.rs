//! The query parameters that mean something to a relay or a gateway.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

use crate::net::url::Url;

#[derive(Clone, Copy)]
pub struct Parameter {
    pub name: &'static str,
}

impl Parameter {
    /// Asks for a gateway's purposes in place of its keys.
    pub const PURPOSES: Self = Self { name: "allowed_purposes" };
    /// Asks for a gateway's signed statement in place of its keys.
    pub const SIGNED_KEYS: Self = Self { name: "signed_keys" };
    /// Tells a relay which of the mints under one name a wallet URL means.
    pub const MINT_PATH: Self = Self { name: "mint_path" };

    pub fn is_in(self, query: Option<&str>) -> bool {
        query.is_some_and(|query| query.split('&').any(|pair| self.names(pair)))
    }

    /// Its first value in `query`, decoded.
    pub fn value_in(self, query: Option<&str>) -> Option<Cow<'_, str>> {
        let pair = query?.split('&').find(|pair| self.names(pair))?;
        Some(percent_decode_str(pair.split_once('=')?.1).decode_utf8_lossy())
    }

    /// `url` with this parameter once, and with no value. Other parameters stay.
    pub fn added_to(self, url: &Url) -> Url {
        let mut pairs = self.others_in(url);
        pairs.push(self.name);
        with_query(url, &pairs)
    }

    /// `url` without this parameter. Other parameters stay.
    pub fn removed_from(self, url: &Url) -> Url {
        with_query(url, &self.others_in(url))
    }

    fn names(self, pair: &str) -> bool {
        pair.split('=').next() == Some(self.name)
    }

    fn others_in(self, url: &Url) -> Vec<&str> {
        let Some(query) = url.query() else { return Vec::new() };
        query.split('&').filter(|pair| !self.names(pair)).collect()
    }
}

/// `url` with `pairs` as its whole query, or unchanged if that makes no URL.
fn with_query(url: &Url, pairs: &[&str]) -> Url {
    let query = pairs.join("&");
    let separator = if query.is_empty() { "" } else { "?" };
    let path = format!("{}{separator}{query}", url.path());
    url.origin.with_path(&path).unwrap_or_else(|_| url.clone())
}
