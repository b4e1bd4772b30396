//! Deciding whether the relay's key for a mint is really that of the mint's gateway.
//!
//! The key is always the first usable one in the relay's copy, so that a mint cannot give each run
//! its own. But the relay could forge it. So at first only a request for the mint's info is sealed
//! to it, and the answer must hold the gateway's signature over that key. The identity that signs
//! is learned once, over our own TLS through a tunnel, and stored. For a gateway with no identity,
//! the key must be among those that it shows us over our own TLS.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, Method, Response, StatusCode};
use serde_json::Value;

use super::{
    call::{Call, name_of},
    identities::Identities,
    relay::{GET_TIME, Relay},
    terminal::tell,
    trouble::{Kind, Trouble, quote},
    tunnel::Tunnels,
};
use crate::{
    config::{self, CASHU_PURPOSE, Location, Purpose},
    ends::{
        date::{self, DATE_PROBLEM, HOUR, MINUTE, Time},
        encapsulation::PublicKey,
        identity::{Identity, NotCovered},
        mint_info::MintInfo,
    },
    failure::{Failure, UpstreamError},
    gateway::{
        Gateway, key_configs,
        mint::{OHTTP_NUT, gateway_in_info},
    },
    upstream::Connector,
    wire::url::Url,
};

/// A relay's tunnel carries no more.
const MAX_INFO: usize = 1024 * 1024;
/// The longest that a key is used without another look, in seconds.
const VERIFY_AFTER: u64 = HOUR;

pub struct Verifier {
    pub(super) relay: Arc<Relay>,
    identities: Identities,
}

/// A key that may be used.
#[derive(Clone)]
pub struct Verified {
    pub(super) key: PublicKey,
    /// When it must be verified again.
    pub(super) until: Time,
    /// Who vouches for it; None for a gateway that has no identity, and may not check dates.
    pub identity: Option<Identity>,
    /// At most how many seconds the gateway's clock is behind ours.
    pub(super) gateway_lag: u64,
}

/// The relay's key, and what the info that was sealed with it says. None of it is proven yet.
pub struct Claim {
    key: PublicKey,
    entry: Value,
    gateway_lag: u64,
}

/// What the mint told us over our own TLS.
pub struct OwnInfo {
    identity: Option<Identity>,
    gateway: Url,
    tunnels: Tunnels,
}

impl Verifier {
    pub fn new(relay: Arc<Relay>, identities: Identities) -> Self {
        Self { relay, identities }
    }

    pub(super) async fn verify(&self, mint: &Url) -> Result<Verified, Trouble> {
        let Some(stored) = self.identities.get(mint) else {
            let (claim, own) = tokio::join!(self.claim(mint), self.own_info(mint));
            return self.judge(mint, claim?, own?).await;
        };
        let claim = self.claim(mint).await?;
        if let Ok(verified) = claim.signed_by(stored) {
            return Ok(verified);
        }
        // The relay cheats, or the gateway has a new identity. Only the mint can say which.
        let own = self.own_info(mint).await.map_err(|trouble| Trouble {
            cause: format!(
                "the mint's known identity does not sign the key, and {}",
                trouble.cause
            ),
            ..trouble
        })?;
        let name = name_of(mint);
        if own.identity.is_none() {
            tell(format_args!(
                "{name}: the gateway has no identity any more, so each run verifies it anew, and \
                 it may let a relay deliver a payment late"
            ));
        } else if own.identity != Some(stored) {
            tell(format_args!(
                "{name}: the gateway's identity has changed, as the mint itself confirms; if that \
                 happens often, the mint may be trying to tell its users apart"
            ));
        }
        self.judge(mint, claim, own).await
    }

    /// Takes the relay's key, and asks for the mint's info with it.
    pub async fn claim(&self, mint: &Url) -> Result<Claim, Trouble> {
        let key = self.relay.shared_key(&mint.origin).await?;
        let refusal = match self.claim_with(mint, key.clone()).await {
            Err(trouble) if trouble.kind == Kind::KeyRefused => trouble,
            other => return other,
        };
        // Such a refusal makes a relay fetch its copy again.
        let newer = self.relay.shared_key(&mint.origin).await?;
        if newer == key {
            return Err(refusal);
        }
        self.claim_with(mint, newer).await
    }

    async fn claim_with(&self, mint: &Url, key: PublicKey) -> Result<Claim, Trouble> {
        let request = Call::get(info_url(mint)?).encode(date::for_request(date::now()));
        let answer = self.relay.exchange(&mint.origin, &key, &request, GET_TIME).await?;
        check_clock(&answer)?;
        let (StatusCode::OK, Some(info)) = (answer.status(), MintInfo::read(answer.body())) else {
            let said = quote(answer.status(), answer.body());
            let cause = format!("the gateway gives no info for this mint ({said})");
            return Err(no_info(cause, &answer));
        };
        // An answer that was held up on the way only makes the lag look larger.
        let lag = date::read(answer.headers()).map(|theirs| date::now().saturating_sub(theirs));
        let gateway_lag = lag.unwrap_or(u64::MAX).min(date::ACCEPTED_AFTER);
        Ok(Claim { key, entry: info.entry(OHTTP_NUT), gateway_lag })
    }

    /// Reads the mint's info over our own TLS, which the relay cannot forge.
    pub async fn own_info(&self, mint: &Url) -> Result<OwnInfo, Trouble> {
        let tunnels = Tunnels::new(&self.relay);
        let explain = |error| tunnels.take_refusal().unwrap_or(explain(Failure::Mint(error)));
        let connector = Connector::new(&tunnels.pools, tunnels.transport.clone());
        let upstream = connector.upstream(info_url(mint)?).map_err(explain)?;
        let headers = HeaderMap::new();
        let asking = upstream.fetch(Method::GET, &headers, Bytes::new(), MAX_INFO, GET_TIME);
        let answer = asking.await.map_err(explain)?;
        if answer.status == StatusCode::TOO_MANY_REQUESTS {
            let cause = format!("the mint answers {} for its info", answer.status);
            return Err(Trouble::rate_limited(cause, &answer.headers));
        }
        if answer.status != StatusCode::OK {
            return Err(explain(UpstreamError::UnexpectedStatus(answer.status)));
        }
        let info =
            MintInfo::read(&answer.body).ok_or_else(|| explain(UpstreamError::NotMintInfo))?;
        let gateway = gateway_in_info(mint, &answer.text()).map_err(self::explain)?;
        let gateway = gateway.ok_or_else(|| self::explain(Failure::MintWithoutOhttp))?;
        Ok(OwnInfo { identity: Identity::named_in(&info.entry(OHTTP_NUT)), gateway, tunnels })
    }

    /// Holds the relay's claim against what the mint itself says.
    pub async fn judge(&self, mint: &Url, claim: Claim, own: OwnInfo) -> Result<Verified, Trouble> {
        self.identities.store(mint, own.identity);
        let Some(identity) = own.identity else {
            return claim.published_by(&own).await;
        };
        claim.signed_by(identity).map_err(|why| match why {
            NotCovered::Expired => Trouble::new(
                "the gateway's signature over its keys has expired",
                "check this machine's clock, and if that is right, use another relay",
            ),
            NotCovered::Unsigned | NotCovered::OtherKeys => Trouble::new(
                "the mint's gateway has not signed the key that the relay gives, so the relay \
                 may be forging it, or it leads to another mint's gateway",
                "nothing was sent; use another relay",
            ),
        })
    }
}

impl Claim {
    /// Whether the info says that the mint has OHTTP at all.
    pub fn has_entry(&self) -> bool {
        !self.entry.is_null()
    }

    fn signed_by(&self, identity: Identity) -> Result<Verified, NotCovered> {
        let now = date::now();
        let expires = identity.covers(&self.entry, &self.key.encoded, now)?;
        Ok(Verified {
            until: expires.min(now + VERIFY_AFTER),
            key: self.key.clone(),
            identity: Some(identity),
            gateway_lag: self.gateway_lag,
        })
    }

    /// As the draft says: the gateway lists the Cashu purpose, and shows the key to us itself.
    async fn published_by(self, own: &OwnInfo) -> Result<Verified, Trouble> {
        let tunnels = &own.tunnels;
        let settings = config::Gateway {
            location: Location::Gateway(own.gateway.clone()),
            keys_url: None,
            purposes: vec![Purpose(CASHU_PURPOSE.into())],
            credentials: config::Credentials::default(),
            kept_headers: Vec::new(),
            documents: Vec::new(),
            written: tunnels.transport.clone(),
            learned: tunnels.transport.clone(),
        };
        let gateway = Gateway::new(&settings, "wrap", &tunnels.pools);
        let fetching = async { gateway.resource().await?.keys().await };
        let published =
            fetching.await.map_err(|failure| tunnels.take_refusal().unwrap_or(explain(failure)))?;
        let configs = key_configs::read(&published.body).unwrap_or_default();
        if !configs.iter().any(|config| config.bytes == self.key.encoded) {
            return Err(Trouble::new(
                "the gateway's keys differ from the copy that the relay gives everyone, so one of \
                 the two may be singling you out",
                "if they were just replaced, try again later",
            ));
        }
        let until = date::now() + VERIFY_AFTER;
        Ok(Verified { key: self.key, until, identity: None, gateway_lag: self.gateway_lag })
    }
}

/// Whether a sealed answer says that the request's date was outside the gateway's window.
pub(super) fn is_date_problem(answer: &Response<Bytes>) -> bool {
    if !answer.status().is_client_error() {
        return false;
    }
    let problem: Value = serde_json::from_slice(answer.body()).unwrap_or_default();
    problem["type"] == DATE_PROBLEM
}

/// The gateway's date is only reported. A mint could mark a client that went by it.
pub fn check_clock(answer: &Response<Bytes>) -> Result<(), Trouble> {
    if !is_date_problem(answer) {
        return Ok(());
    }
    let ours = date::now();
    let how = match date::read(answer.headers()) {
        Some(theirs) if theirs < ours => format!("{} minutes ahead of", (ours - theirs) / MINUTE),
        Some(theirs) => format!("{} minutes behind", (theirs - ours) / MINUTE),
        None => "too far from".to_owned(),
    };
    Err(Trouble::new(
        format!("this machine's clock is {how} the gateway's"),
        "set the clock, or tell the mint's operator if it is right",
    ))
}

fn no_info(cause: String, answer: &Response<Bytes>) -> Trouble {
    match answer.status() {
        StatusCode::TOO_MANY_REQUESTS => Trouble::rate_limited(cause, answer.headers()),
        StatusCode::NOT_FOUND => Trouble::new(
            cause,
            "check the mint's URL; if it shares its name with a mint that has another gateway, \
             give --relay the URL of its own route",
        ),
        _ => Trouble::new(cause, "the mint may be down, so try again later"),
    }
}

fn info_url(mint: &Url) -> Result<Url, Trouble> {
    let url = mint.origin.with_path(&format!("{}v1/info", mint.path()));
    url.map_err(|why| Trouble::new(why, "check the mint's URL"))
}

fn explain(failure: Failure) -> Trouble {
    use UpstreamError::{CertificateUntrusted, NotMintInfo, Terminated, UnexpectedStatus};
    let fix = match failure {
        Failure::Mint(CertificateUntrusted) | Failure::Gateway(CertificateUntrusted) => {
            "name its CA with --ca-file"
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
