//! The steps of `probe` that show whether `wrap` can use this relay for a mint.

use rustls::pki_types::CertificateDer;

use super::report::{Problem, Report};
use crate::{
    ends::{
        gateway::api_path::{Api, ApiPath},
        wrap::{Identities, OwnView, Relay, Trouble, TroubleKind, Verifier, mint_of},
    },
    relay::wallet_url,
    wire::url::Url,
};

/// Verifies the mint of `target` as a first run of `wrap` would. It gives whether those steps
/// were taken, since most targets and routes are not for `wrap`.
pub async fn run(
    relay: &Url,
    target: &Url,
    extra_roots: Vec<CertificateDer<'static>>,
    report: &mut Report,
) -> bool {
    let is_cashu = ApiPath::parse(target.path()).is_some_and(|path| Api::default().has(&path));
    let (true, Some(mint)) = (is_cashu, mint_of(target)) else { return false };
    if !relay.origin.https && !relay.origin.host.is_loopback() {
        report.print("note: wrap was not tested; it needs the relay's https:// URL");
        return false;
    }
    let Ok(relay) = Relay::new(as_given_to_wrap(relay), extra_roots, None) else { return false };
    let verifier = Verifier::new(relay.clone(), Identities::none());
    let claim = verifier.claim(&mint).await;
    let is_for_wrap = match &claim {
        Ok(claim) => claim.offers_ohttp(),
        Err(trouble) => trouble.kind != TroubleKind::NotServed,
    };
    if !is_for_wrap {
        report.print("note: wrap was not tested; it needs a route whose `mint` is the target's");
        return false;
    }

    let tunnelling = async {
        let own = OwnView::fetch(&relay, &mint).await?;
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
