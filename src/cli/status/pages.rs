//! Reads an admin port. Anything may listen there, so all text is cleaned as it comes in.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode};
use serde_json::Value;

use crate::{
    failure::UpstreamError,
    net::url::Origin,
    upstream::{BufferedResponse, Connector, Pools},
};

/// Enough for the metrics of ten thousand routes.
const MAX_PAGE: usize = 32 * 1024 * 1024;
const TIME_LIMIT: Duration = Duration::from_secs(5);
const MAX_TEXT: usize = 300;
const FIX: &str = "check that the relay or gateway runs, and that its admin port is on: write \
    `admin: { address: 127.0.0.1:9458 }` in the config file or start it with --admin. If the port \
    is elsewhere, give that address as --admin here";

pub struct Pages {
    /// What `/readyz` says; `None` if that passes.
    pub why_not_ready: Option<String>,
    samples: Vec<Sample>,
    /// `/status`; `None` from a release that lacks that page.
    pub status: Option<Value>,
}

/// One line of the metrics.
pub struct Sample {
    /// Without the prefix that all have.
    name: String,
    labels: BTreeMap<String, String>,
    pub value: u64,
}

impl Pages {
    pub async fn fetch(admin: &Origin) -> Result<Self, String> {
        let connector = Connector::trusting(&Pools::new(), Vec::new());
        let get = async |path| {
            get(&connector, admin, path).await.map_err(|error| {
                format!("cannot read {admin}{path}: {}; {FIX}", error.explain("server"))
            })
        };
        let metrics = get("/metrics").await?;
        let samples: Vec<Sample> = metrics.text().lines().filter_map(Sample::parse).collect();
        if !samples.iter().any(|sample| sample.name == "build_info") {
            return Err(format!("{admin} is not the admin port of a relay or gateway; {FIX}"));
        }
        let readiness = get("/readyz").await?;
        let why_not_ready =
            (readiness.status != StatusCode::OK).then(|| readiness.text().trim().to_owned());
        let page = get("/status").await?;
        let status = match serde_json::from_slice::<Value>(&page.body) {
            _ if page.status == StatusCode::NOT_FOUND => None,
            Ok(status) if status["routes"].is_array() => Some(status),
            _ => {
                let fix = "run the `status` of the version that is serving";
                return Err(format!("{admin}/status cannot be understood; {fix}"));
            }
        };
        Ok(Self { why_not_ready, samples, status })
    }

    pub fn samples(&self, name: &str) -> impl Iterator<Item = &Sample> {
        self.samples.iter().filter(move |sample| sample.name == name)
    }

    /// The value of a metric that has no labels; `None` if the page lacks it.
    pub fn value(&self, name: &str) -> Option<u64> {
        self.samples(name).next().map(|sample| sample.value)
    }
}

impl Sample {
    /// Reads a line such as `oblivious_relay_in_flight{route="a"} 3`. No label of ours holds a
    /// quote or a backslash, so there are no escapes to undo.
    fn parse(line: &str) -> Option<Self> {
        let (series, value) = line.strip_prefix("oblivious_relay_")?.rsplit_once(' ')?;
        let (name, mut rest) = series.split_once('{').unwrap_or((series, ""));
        let mut labels = BTreeMap::new();
        while let Some((key, after_key)) = rest.split_once("=\"") {
            let (text, after_text) = after_key.split_once('"')?;
            labels.insert(key.trim_start_matches(',').to_owned(), clean(text));
            rest = after_text;
        }
        Some(Self { name: name.to_owned(), labels, value: value.parse().ok()? })
    }

    /// Empty if the sample has no such label.
    pub fn label(&self, key: &str) -> &str {
        self.labels.get(key).map_or("", String::as_str)
    }
}

/// A string of `/status`, fit to print. Empty if the value is no string.
pub fn text(value: &Value) -> String {
    clean(value.as_str().unwrap_or_default())
}

/// Bounds `text`, and replaces whatever could steer a terminal, break a line or reorder one.
fn clean(text: &str) -> String {
    let mut cleaned = String::new();
    for letter in text.chars().take(MAX_TEXT) {
        let steers_layout = matches!(
            letter,
            '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{206f}'
        );
        cleaned.push(if letter.is_control() || steers_layout { ' ' } else { letter });
    }
    cleaned
}

async fn get(
    connector: &Connector,
    admin: &Origin,
    path: &str,
) -> Result<BufferedResponse, UpstreamError> {
    let url = admin.with_path(path).map_err(|_| UpstreamError::Protocol)?;
    let upstream = connector.upstream(url)?;
    upstream.fetch(Method::GET, &HeaderMap::new(), Bytes::new(), MAX_PAGE, TIME_LIMIT).await
}
