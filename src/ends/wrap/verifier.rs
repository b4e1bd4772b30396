//! Deciding whether the relay's key for a mint is really that of the mint's gateway.
//!
//! The key is always the first usable one in the relay's copy, so that a mint cannot give each run
//! its own. But the relay could forge it, so the gateway's identity must have signed it. That
//! identity is learned once, over our own TLS through a tunnel, and stored. It must be the one in
//! the relay's copy of the statement, or a mint could know each user by an identity of their own.
//!
//! Until then, only a request for the mint's info is sealed to the key. That tests the clock, and
//! has the relay replace a stale copy. Where the copy has no statement, the signature is in that
//! info. For a gateway with no identity, the key must be among those that it shows us itself.

use std::sync::Arc;

use bytes::Bytes;
use http::{Response, StatusCode};
use serde_json::Value;

use super::{
    call::{Call, info_url},
    identities::Identities,
    own_view::OwnView,
    relay::{GET_TIME, Relay, Sealed, SharedCopy},
    terminal::tell,
    trouble::{Kind, Trouble},
};
use crate::{
    destination::mint::OHTTP_NUT,
    ends::{
        date::{self, DATE_PROBLEM, HOUR, MINUTE, Time},
        identity::{Identity, NotCovered},
        mint_info::MintInfo,
        sealing::PublicKey,
    },
    net::url::Url,
};

/// The longest that a key is used without another look, in seconds.
const VERIFY_AFTER: u64 = HOUR;

pub struct Verifier {
    pub(super) relay: Arc<Relay>,
    identities: Identities,
}

/// What a call needs before it is sealed.
#[derive(Clone, Copy, PartialEq)]
pub enum Precondition {
    Key,
    KeyAndClock,
}

/// A key that may be used.
#[derive(Clone)]
pub struct Verified {
    pub(super) key: PublicKey,
    /// When it must be verified again.
    pub(super) until: Time,
    /// Who vouches for it; None for a gateway that has no identity, and may not check dates.
    pub identity: Option<Identity>,
    /// At most how many seconds the gateway's clock is behind ours; None until that is tested.
    pub(super) gateway_lag: Option<u64>,
}

/// The relay's copy, and what is known of it so far. None of that is proven yet.
pub struct Claim {
    copy: SharedCopy,
    /// The OHTTP entry of the info that was sealed to the key; null if there is none.
    entry: Value,
    gateway_lag: Option<u64>,
}

impl Verifier {
    pub fn new(relay: Arc<Relay>, identities: Identities) -> Self {
        Self { relay, identities }
    }

    pub(super) async fn verify(
        &self,
        mint: &Url,
        precondition: Precondition,
    ) -> Result<Verified, Trouble> {
        let Some(stored) = self.identities.get(mint) else {
            let (claim, own) = tokio::join!(self.claim(mint), OwnView::fetch(&self.relay, mint));
            return self.adopt(mint, &claim?, &own?).await;
        };
        let copy = self.relay.shared_copy(mint).await?;
        let untested = Claim { copy, entry: Value::Null, gateway_lag: None };
        if precondition == Precondition::Key
            && let Ok(verified) = untested.signed_by(stored)
        {
            return Ok(verified);
        }
        let claim = self.test(mint, untested.copy).await?;
        if let Ok(verified) = claim.signed_by(stored) {
            return Ok(verified);
        }
        // The relay cheats, or the gateway has a new identity. Only the mint can say which.
        let own = OwnView::fetch(&self.relay, mint).await.map_err(|trouble| Trouble {
            cause: format!(
                "the mint's known identity does not sign the key, and {}",
                trouble.cause
            ),
            ..trouble
        })?;
        self.adopt(mint, &claim, &own).await
    }

    /// Takes the relay's copy, and asks for the mint's info with its key.
    pub async fn claim(&self, mint: &Url) -> Result<Claim, Trouble> {
        self.test(mint, self.relay.shared_copy(mint).await?).await
    }

    async fn test(&self, mint: &Url, copy: SharedCopy) -> Result<Claim, Trouble> {
        let key = copy.key.clone();
        let refusal = match self.ask_for_info(mint, copy).await {
            Err(trouble) if trouble.kind == Kind::KeyRefused => trouble,
            other => return other,
        };
        // Such a refusal makes a relay fetch its copy again.
        let newer = self.relay.shared_copy(mint).await?;
        if newer.key == key {
            return Err(refusal);
        }
        self.ask_for_info(mint, newer).await
    }

    async fn ask_for_info(&self, mint: &Url, copy: SharedCopy) -> Result<Claim, Trouble> {
        let request = Call::get(info_url(mint)?).encode(date::for_request(date::now()));
        let answer = self.relay.post(mint, &Sealed::new(&copy.key, &request)?, GET_TIME).await?;
        check_clock(&answer)?;
        let (StatusCode::OK, Some(info)) = (answer.status(), MintInfo::read(answer.body())) else {
            let cause = format!("the gateway gives no info for this mint ({})", answer.status());
            return Err(no_info(cause, &answer));
        };
        Ok(Claim { copy, entry: info.entry(OHTTP_NUT), gateway_lag: Some(gateway_lag(&answer)) })
    }

    /// Stores the identity that the mint shows, if the claim holds against that.
    async fn adopt(&self, mint: &Url, claim: &Claim, own: &OwnView) -> Result<Verified, Trouble> {
        let verified = claim.judge(own).await?;
        let stored = self.identities.get(mint);
        if verified.identity == stored {
            return Ok(verified);
        }
        self.identities.store(mint, verified.identity);
        let news = match verified.identity {
            None => {
                "the gateway has no identity any more, so each run verifies it anew, and it may \
                 let a relay deliver a payment late"
            }
            Some(_) if stored.is_some() => {
                "the gateway's identity has changed, as the mint itself confirms; if that happens \
                 often, the mint may be trying to tell its users apart"
            }
            Some(_) if claim.copy.statement.is_none() => {
                "the relay has no copy of the gateway's identity, so the mint may be showing you \
                 one of your own, to link your runs; an older relay or gateway has this effect too"
            }
            Some(_) => return Ok(verified),
        };
        tell(format_args!("{}: {news}", mint.without_last_slash()));
        Ok(verified)
    }
}

impl Claim {
    /// Whether the mint says in any way that it has OHTTP.
    pub fn offers_ohttp(&self) -> bool {
        !self.signature().is_null()
    }

    /// Holds the claim against what the mint itself says.
    pub async fn judge(&self, own: &OwnView) -> Result<Verified, Trouble> {
        let Some(identity) = own.identity else {
            return self.published_by(own).await;
        };
        self.signed_by(identity).map_err(|why| match why {
            NotCovered::Expired => Trouble::new(
                "the gateway's signature over its keys has expired",
                "check this machine's clock, and if that is right, use another relay",
            ),
            NotCovered::Unsigned if !self.offers_ohttp() => Trouble::new(
                "the mint's gateway has not signed the key that the relay gives, or the relay \
                 does not pass that signature on",
                "nothing was sent; try again in a minute, or use a newer relay",
            ),
            NotCovered::Unsigned | NotCovered::OtherKeys => Trouble::new(
                "the identity that the mint shows you has not signed the key that the relay \
                 gives, so the relay may be forging it, or the mint may be singling you out",
                "nothing was sent; try again in five minutes, or use another relay",
            ),
        })
    }

    /// All clients get the same statement, so where there is one, nothing else counts.
    fn signature(&self) -> &Value {
        self.copy.statement.as_ref().unwrap_or(&self.entry)
    }

    fn signed_by(&self, identity: Identity) -> Result<Verified, NotCovered> {
        let now = date::for_request(date::now());
        let expires = identity.covers(self.signature(), &self.copy.key.encoded, now)?;
        Ok(Verified {
            key: self.copy.key.clone(),
            until: expires.min(now + VERIFY_AFTER),
            identity: Some(identity),
            gateway_lag: self.gateway_lag,
        })
    }

    async fn published_by(&self, own: &OwnView) -> Result<Verified, Trouble> {
        if self.copy.statement.is_some() || Identity::named_in(&self.entry).is_some() {
            return Err(Trouble::new(
                "the mint shows you no identity, although the gateway behind the relay has one, so \
                 that is another mint's, or the mint or the relay may be singling you out",
                "nothing was sent; try again in five minutes, or use another relay",
            ));
        }
        if !own.has_key(&self.copy.key).await? {
            return Err(Trouble::new(
                "the gateway's keys differ from the copy that the relay gives everyone, so one of \
                 the two may be singling you out",
                "if they were just replaced, try again later",
            ));
        }
        Ok(Verified {
            key: self.copy.key.clone(),
            until: date::for_request(date::now()) + VERIFY_AFTER,
            identity: None,
            gateway_lag: self.gateway_lag,
        })
    }
}

/// At most how far the gateway's clock is behind ours, by an answer to a date that it accepted.
/// An answer that was held up on the way only makes that look larger.
pub(super) fn gateway_lag(answer: &Response<Bytes>) -> u64 {
    let lag = date::read(answer.headers()).map(|theirs| date::now().saturating_sub(theirs));
    lag.unwrap_or(u64::MAX).min(date::ACCEPTED_AFTER)
}

/// Whether a sealed answer says that the request's date was outside the gateway's window.
fn is_date_problem(answer: &Response<Bytes>) -> bool {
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
        Some(theirs) if theirs.abs_diff(ours) < 2 * MINUTE => {
            let cause = "the request reached the gateway too late";
            return Err(Trouble::new(cause, "try again, or use another relay"));
        }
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
            "check the mint's URL; if that is right, its operator must give it to the gateway as \
             --mint-url",
        ),
        _ => Trouble::new(cause, "the mint may be down, so try again later"),
    }
}
