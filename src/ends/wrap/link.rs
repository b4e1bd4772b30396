//! One relay as the way to one mint: the key that its clients use, and whether it has just failed.

use std::{pin::pin, sync::Arc, time::Duration};

use bytes::Bytes;
use http::{Method, Response};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::{
    call::Call,
    relay::{GET_TIME, POST_TIME, Sealed},
    tries::SILENCE,
    trouble::{Kind, Trouble},
    verifier::{Precondition, Verified, Verifier, check_clock, gateway_lag},
};
use crate::{
    ends::date::{self, MINUTE, Time},
    net::url::Url,
};

/// A run that kept a key which all others have left would stand out.
const KEEP_RELAYS_COPY: u64 = MINUTE;
/// How long a relay that has failed, or was silent, comes after the others.
const PASSED_OVER_FOR: Duration = Duration::from_secs(60);

pub struct Link {
    verifier: Arc<Verifier>,
    mint: Url,
    /// None until there is one. It is locked while one is verified.
    key: tokio::sync::Mutex<Option<KeyInUse>>,
    /// None if its latest try worked.
    failed: Mutex<Option<Instant>>,
}

struct KeyInUse {
    verified: Verified,
    /// When the relay's copy last named this key.
    confirmed: Time,
}

impl Link {
    pub fn new(verifier: Arc<Verifier>, mint: Url) -> Self {
        Self { verifier, mint, key: tokio::sync::Mutex::default(), failed: Mutex::default() }
    }

    pub fn relay_url(&self) -> &Url {
        &self.verifier.relay.base.url
    }

    pub fn has_just_failed(&self) -> bool {
        self.failed.lock().is_some_and(|failed| failed.elapsed() < PASSED_OVER_FOR)
    }

    /// Notes how a try through this relay goes.
    pub async fn watch<T>(
        &self,
        trying: impl Future<Output = Result<T, Trouble>>,
    ) -> Result<T, Trouble> {
        let mut trying = pin!(trying);
        let result = match timeout(SILENCE, &mut trying).await {
            Ok(result) => result,
            Err(_) => {
                *self.failed.lock() = Some(Instant::now());
                trying.await
            }
        };
        *self.failed.lock() = result.is_err().then(Instant::now);
        result
    }

    /// Seals a call that changes nothing, and once more if the gateway has a newer key.
    pub async fn ask(&self, call: &Call) -> Result<Response<Bytes>, Trouble> {
        let precondition =
            if call.method == Method::GET { Precondition::Key } else { Precondition::KeyAndClock };
        let verified = self.key_for(precondition).await?;
        match self.ask_with(&verified, call).await {
            Err(refusal) if refusal.kind == Kind::KeyRefused => {
                let newer = self.key_for(precondition).await?;
                if newer.key == verified.key {
                    return Err(refusal);
                }
                self.ask_with(&newer, call).await
            }
            other => other,
        }
    }

    async fn ask_with(&self, verified: &Verified, call: &Call) -> Result<Response<Bytes>, Trouble> {
        let sealed = Sealed::new(&verified.key, &call.encode(date::for_request(date::now())))?;
        let answer = self.post(&sealed, &call.method).await?;
        if answer.status().is_success()
            && let Ok(mut key) = self.key.try_lock()
            && let Some(in_use) = key.as_mut()
        {
            in_use.verified.gateway_lag.get_or_insert(gateway_lag(&answer));
        }
        Ok(answer)
    }

    /// A refusal for the date counts as no answer: a copy may have run, or may once a clock is set.
    pub async fn post(&self, sealed: &Sealed, method: &Method) -> Result<Response<Bytes>, Trouble> {
        let time_limit = if method == Method::GET { GET_TIME } else { POST_TIME };
        let answer = self.verifier.relay.post(&self.mint, sealed, time_limit).await;
        let wrong_clock = answer.as_ref().ok().and_then(|answer| check_clock(answer).err());
        let is_key_refused = answer.as_ref().is_err_and(|trouble| trouble.kind == Kind::KeyRefused);
        if is_key_refused || wrong_clock.is_some() {
            // If it is locked, a new one is being verified already.
            if let Ok(mut key) = self.key.try_lock() {
                *key = None;
            }
        }
        wrong_clock.map_or(answer, Err)
    }

    pub async fn key_for(&self, precondition: Precondition) -> Result<Verified, Trouble> {
        let mut key = self.key.lock().await;
        let now = date::now();
        if let Some(in_use) = key.as_mut()
            && date::for_request(now) < in_use.verified.until
            && (precondition == Precondition::Key || in_use.verified.gateway_lag.is_some())
        {
            if now.abs_diff(in_use.confirmed) < KEEP_RELAYS_COPY {
                return Ok(in_use.verified.clone());
            }
            if self.verifier.relay.shared_copy(&self.mint).await?.key == in_use.verified.key {
                in_use.confirmed = now;
                return Ok(in_use.verified.clone());
            }
        }
        let verified = self.verifier.verify(&self.mint, precondition).await?;
        *key = Some(KeyInUse { verified: verified.clone(), confirmed: now });
        Ok(verified)
    }
}
