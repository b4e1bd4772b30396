//! What a mint and its gateway tell us over our own TLS, which a relay cannot forge.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode};
use serde_json::Value;

use super::{
    call::info_url,
    relay::{GET_TIME, Relay},
    trouble::Trouble,
    tunnel::Tunnels,
};
use crate::{
    config::{self, CASHU_PURPOSE, Location, Purpose},
    destination::{
        Gateway, key_configs,
        mint::{OHTTP_NUT, gateway_in_info, own_gateway},
    },
    ends::{identity::Identity, mint_info::MintInfo, sealing::PublicKey},
    failure::{Failure, UpstreamError},
    net::url::Url,
    upstream::{BufferedResponse, Upstream},
};

/// A relay's tunnel carries no more.
const MAX_INFO: usize = 1024 * 1024;

pub struct OwnView {
    pub(super) identity: Option<Identity>,
    gateway: Url,
    tunnels: Tunnels,
    /// Holding this keeps the first tunnel open for the requests that follow.
    _at_mint: Upstream,
}

impl OwnView {
    /// The identity is that in the mint's info, or else that in its gateway's statement.
    pub async fn fetch(relay: &Arc<Relay>, mint: &Url) -> Result<Self, Trouble> {
        let tunnels = Tunnels::new(relay);
        let at_mint =
            through(&tunnels, Location::Mint(info_url(mint)?), Vec::new()).mint_endpoint();
        let unusable = || explain(&tunnels, Failure::Mint(UpstreamError::TlsProtocol));
        let at_mint = at_mint.ok_or_else(unusable)?.upstream;
        let answer = fetch_info(&tunnels, &at_mint).await?;
        let info = MintInfo::read(&answer.body)
            .ok_or_else(|| explain(&tunnels, Failure::Mint(UpstreamError::NotMintInfo)))?;
        let gateway = gateway_in_info(mint, &answer.text())
            .and_then(|named| named.map_or_else(|| own_gateway(mint), Ok))
            .map_err(|failure| explain(&tunnels, failure))?;
        let identity = Identity::named_in(&info.entry(OHTTP_NUT));
        let mut view = Self { identity, gateway, tunnels, _at_mint: at_mint };
        if view.identity.is_none() {
            view.identity = view.stated_identity(mint).await?;
        }
        Ok(view)
    }

    /// As the draft says: the gateway lists the Cashu purpose, and shows the key to us itself.
    pub(super) async fn has_key(&self, key: &PublicKey) -> Result<bool, Trouble> {
        let gateway = self.gateway(vec![Purpose(CASHU_PURPOSE.into())]);
        let fetching = async { gateway.resource().await?.keys().await };
        let published = fetching.await.map_err(|failure| explain(&self.tunnels, failure))?;
        let configs = key_configs::read(&published.body).unwrap_or_default();
        Ok(configs.iter().any(|config| config.bytes == key.encoded))
    }

    async fn stated_identity(&self, mint: &Url) -> Result<Option<Identity>, Trouble> {
        let gateway = self.gateway(Vec::new());
        let document = match async { gateway.resource().await?.statement().await }.await {
            Ok(document) => document,
            Err(Failure::NoStatement) => return Ok(None),
            Err(failure) => return Err(explain(&self.tunnels, failure)),
        };
        let statement: Value = serde_json::from_slice(&document.body).unwrap_or_default();
        // The gateway would serve a request with no path, and so give our ecash to a neighbour.
        if mint.path() == "/" && statement["mint_path"].is_string() {
            return Err(Trouble::new(
                "the gateway under this name belongs to a mint at another path",
                "check the mint's URL; if that is right, its operator must give it to the gateway \
                 as --mint-url",
            ));
        }
        Ok(Identity::named_in(&statement))
    }

    fn gateway(&self, purposes: Vec<Purpose>) -> Arc<Gateway> {
        through(&self.tunnels, Location::Gateway(self.gateway.clone()), purposes)
    }
}

/// Asks `location` as a relay would, but through tunnels.
fn through(tunnels: &Tunnels, location: Location, purposes: Vec<Purpose>) -> Arc<Gateway> {
    let settings = config::Gateway {
        location,
        keys_url: None,
        purposes,
        credentials: config::Credentials::default(),
        kept_headers: Vec::new(),
        documents: Vec::new(),
        written: tunnels.transport.clone(),
        learned: tunnels.transport.clone(),
    };
    Gateway::new(&settings, "wrap", &tunnels.pools)
}

async fn fetch_info(tunnels: &Tunnels, upstream: &Upstream) -> Result<BufferedResponse, Trouble> {
    let explain = |error| explain(tunnels, Failure::Mint(error));
    let headers = HeaderMap::new();
    let asking = upstream.fetch(Method::GET, &headers, Bytes::new(), MAX_INFO, GET_TIME);
    let answer = asking.await.map_err(explain)?;
    match answer.status {
        StatusCode::OK => Ok(answer),
        StatusCode::TOO_MANY_REQUESTS => {
            let cause = format!("the mint answers {} for its info", answer.status);
            Err(Trouble::rate_limited(cause, &answer.headers))
        }
        other => Err(explain(UpstreamError::UnexpectedStatus(other))),
    }
}

fn explain(tunnels: &Tunnels, failure: Failure) -> Trouble {
    use UpstreamError::{CertificateUntrusted, NotMintInfo, Terminated, UnexpectedStatus};
    if let Some(refusal) = tunnels.take_refusal() {
        return refusal;
    }
    let fix = match failure {
        Failure::Mint(CertificateUntrusted) | Failure::Gateway(CertificateUntrusted) => {
            "name its CA with --ca-file"
        }
        Failure::Gateway(UnexpectedStatus(StatusCode::TOO_MANY_REQUESTS)) => {
            return Trouble::rate_limited(failure.to_string(), &HeaderMap::new());
        }
        Failure::Mint(UnexpectedStatus(status)) if status.is_server_error() => {
            "the mint is down, so try again later"
        }
        Failure::Mint(NotMintInfo | UnexpectedStatus(_)) => "check the mint's URL",
        Failure::Mint(Terminated) => {
            "try again later, unless its info is more than the relay's tunnel carries"
        }
        Failure::MintWithoutOhttp | Failure::NotOptedIn => {
            "ask the mint's operator to run `oblivious-relay gateway`, or to start it again"
        }
        _ => "try again later, or tell the mint's operator",
    };
    Trouble::new(failure.to_string(), fix)
}
