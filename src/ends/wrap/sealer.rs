//! Sends a wallet's call sealed, to a verified key.
//!
//! A relay can hold a request back and forge any answer that is not sealed. So only a GET is ever
//! sent again. For any other call that gets no sealed answer, the user is told until when it may
//! still happen, even if the wallet has stopped waiting.

use std::{collections::HashMap, sync::Arc};

use bytes::Bytes;
use http::{Method, Response};
use parking_lot::Mutex;

use super::{
    call::{Call, name_of},
    relay::{GET_TIME, POST_TIME},
    terminal::tell,
    trouble::{Kind, Trouble},
    verifier::{Need, Verified, Verifier, check_clock, gateway_lag, is_date_problem},
};
use crate::{
    ends::date::{self, ACCEPTED_AFTER, MINUTE, Time},
    wire::url::Url,
};

/// A run that kept a key which all others have left would stand out.
const KEEP_RELAYS_COPY: u64 = MINUTE;
/// The seconds that a request may take from the gateway to the mint.
const WAY_TO_THE_MINT: u64 = 30;

pub struct Sealer {
    verifier: Verifier,
    /// By the mint's name. Each has a lock of its own, so that a mint that hangs holds up no other.
    mints: Mutex<HashMap<String, Arc<KeySlot>>>,
}

/// A mint's key, once it has one. It is locked while one is verified.
type KeySlot = tokio::sync::Mutex<Option<KeyInUse>>;

struct KeyInUse {
    verified: Verified,
    /// When the relay's copy last named this key.
    confirmed: Time,
}

/// A call that has left and has no answer yet. If it is dropped so, the user is told.
struct Unanswered {
    mint: String,
    /// What may still happen; None once that has been said, or the answer is here.
    warning: Option<String>,
}

impl Sealer {
    pub fn new(verifier: Verifier) -> Self {
        Self { verifier, mints: Mutex::default() }
    }

    pub async fn send(&self, mint: &Url, call: &Call) -> Result<Response<Bytes>, Trouble> {
        let slot = self.mints.lock().entry(name_of(mint)).or_default().clone();
        let answer = self.send_once(mint, &slot, call).await;
        if !answer.as_ref().is_err_and(|trouble| trouble.kind == Kind::KeyRefused) {
            return answer;
        }
        *slot.lock().await = None;
        if call.method != Method::GET {
            return answer;
        }
        self.send_once(mint, &slot, call).await
    }

    async fn send_once(
        &self,
        mint: &Url,
        slot: &KeySlot,
        call: &Call,
    ) -> Result<Response<Bytes>, Trouble> {
        let need = if call.method == Method::GET { Need::Key } else { Need::KeyAndClock };
        let verified = self.key_for(mint, slot, need).await?;
        let date = date::for_request(date::now());
        let request = call.encode(date);
        let relay = &self.verifier.relay;
        if call.method == Method::GET {
            let answer = relay.exchange(mint, &verified.key, &request, GET_TIME).await?;
            check_clock(&answer)?;
            if answer.status().is_success()
                && let Ok(mut slot) = slot.try_lock()
                && let Some(in_use) = slot.as_mut()
            {
                in_use.verified.gateway_lag.get_or_insert(gateway_lag(&answer));
            }
            return Ok(answer);
        }

        let mut unanswered =
            Unanswered { mint: name_of(mint), warning: Some(what_may_happen(&verified, date)) };
        let answer = relay.exchange(mint, &verified.key, &request, POST_TIME).await;
        let warning = unanswered.warning.take().unwrap_or_default();
        match answer {
            // The relay may have had it run, and have got this by sending it again much later.
            Ok(answer) if is_date_problem(&answer) => Err(Trouble::new(
                "the gateway refused the request for its date, so it will not run from now on",
                "check this machine's clock, and a payment's state before you try again",
            )),
            Ok(answer) => Ok(answer),
            Err(trouble) => Err(Trouble { fix: warning, ..trouble }),
        }
    }

    async fn key_for(&self, mint: &Url, slot: &KeySlot, need: Need) -> Result<Verified, Trouble> {
        let mut slot = slot.lock().await;
        let now = date::now();
        if let Some(in_use) = slot.as_mut()
            && date::for_request(now) < in_use.verified.until
            && (need == Need::Key || in_use.verified.gateway_lag.is_some())
        {
            if now.abs_diff(in_use.confirmed) < KEEP_RELAYS_COPY {
                return Ok(in_use.verified.clone());
            }
            if self.verifier.relay.shared_copy(mint).await?.key == in_use.verified.key {
                in_use.confirmed = now;
                return Ok(in_use.verified.clone());
            }
        }
        let verified = self.verifier.verify(mint, need).await?;
        *slot = Some(KeyInUse { verified: verified.clone(), confirmed: now });
        Ok(verified)
    }
}

fn what_may_happen(verified: &Verified, date: Time) -> String {
    if verified.identity.is_none() {
        return "the request was not repeated, but it may have run, and this gateway sets no time \
                after which it cannot; check a payment's state before you try again"
            .to_owned();
    }
    let lag = verified.gateway_lag.unwrap_or(ACCEPTED_AFTER);
    let until = date::to_text(date + ACCEPTED_AFTER + lag + WAY_TO_THE_MINT);
    format!(
        "the request was not repeated, but it may have run, or may still start until {until}; \
         check a payment's state after that time, before you try again"
    )
}

impl Drop for Unanswered {
    fn drop(&mut self) {
        if let Some(warning) = &self.warning {
            tell(format_args!("{}: the program did not wait for an answer; {warning}", self.mint));
        }
    }
}
