//! The steps of `probe` that show whether `wrap` can use this relay for a mint.

use std::sync::Arc;

use super::report::{Problem, Report};
use crate::{
    config::Transport,
    ends::{
        gateway::api_path::{Api, ApiPath},
        wrap::{Identities, OwnView, Relay, Trouble, TroubleKind, Verifier, mint_of},
    },
    net::url::{Origin, Url},
    relay::wallet_url,
};

/// The relay as `wrap` would use it, and the mint that is probed.
pub struct Wallet {
    pub relay: Arc<Relay>,
    pub mint: Url,
}

impl Wallet {
    /// None if `target` is no call to a Cashu mint.
    pub fn new(relay: &Url, target: &Url, transport: &Transport) -> Option<Self> {
        if !Api::default().has(&ApiPath::parse(target.path())?) {
            return None;
        }
        let extra_roots = transport.tls.extra_roots.clone();
        let relay = Relay::new(as_given_to_wrap(relay), extra_roots, transport.proxy.clone());
        Some(Self { relay: relay.ok()?, mint: mint_of(target)? })
    }
}

/// Verifies the mint as a first run of `wrap` would. It gives whether those steps were taken, since
/// many routes are not for `wrap`.
pub async fn run(wallet: &Wallet, relay_origin: &Origin, report: &mut Report) -> bool {
    let Wallet { relay, mint } = wallet;
    if !relay_origin.is_confidential() {
        report.print("note: wrap was not tested; it needs the relay's https:// URL");
        return false;
    }
    let verifier = Verifier::new(relay.clone(), Identities::none());
    let claim = verifier.claim(mint).await;
    let is_for_wrap = match &claim {
        Ok(claim) => claim.offers_ohttp(),
        Err(trouble) => trouble.kind != TroubleKind::NotServed,
    };
    if !is_for_wrap {
        report.print(
            "note: wrap was not tested; it needs a route whose `mint` is the target's. Without \
             one, probe cannot tell which mint the gateway asked",
        );
        return false;
    }

    let tunnelling = async {
        let own = OwnView::fetch(relay, mint).await?;
        Ok((own, "the mint's info came through a key tunnel".to_owned()))
    };
    let Some(own) = report.step("tunnel", tunnelling).await else { return true };
    let judging = async {
        Ok(match claim?.judge(&own).await?.identity {
            Some(identity) => format!("{identity} has signed the relay's key"),
            None => "the gateway has none, but itself publishes the relay's key".to_owned(),
        })
    };
    report.passes("identity", judging).await;
    true
}

/// The relay's URL without the origin that a wallet appends.
fn as_given_to_wrap(relay: &Url) -> Url {
    let Ok((path, _)) = wallet_url::split(relay.path()) else { return relay.clone() };
    relay.origin.with_path(&format!("{path}/")).unwrap_or(relay.clone())
}

impl From<Trouble> for Problem {
    fn from(trouble: Trouble) -> Self {
        Self::new(trouble.cause, trouble.fix)
    }
}
