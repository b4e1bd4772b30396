//! Sends a wallet's call sealed, to a verified key, through the first relay that works.
//!
//! A relay can hold a request back and forge any answer that is not sealed. So a call that changes
//! something is sealed only once. A gateway that has an identity runs those bytes once and keeps
//! the answer, so they are sent again until that is collected. If it cannot be, the user is told
//! until when the call may still happen, even if the wallet has stopped waiting.

use std::{collections::HashMap, sync::Arc};

use bytes::Bytes;
use http::{Method, Response};
use parking_lot::Mutex;

use super::{
    call::Call,
    link::Link,
    relay::Sealed,
    terminal::tell,
    tries::{Persistence, first_answer},
    trouble::{Kind, Trouble},
    verifier::{Precondition, Verified, Verifier},
};
use crate::{
    ends::{
        date::{self, ACCEPTED_AFTER, Time},
        gateway::api_path::ApiPath,
    },
    net::url::Url,
};

/// The seconds that a request may take from the gateway to the mint.
const WAY_TO_THE_MINT: u64 = 30;
const NUTSHELL_ADVICE: &str = "with Nutshell, `cashu burn --force` asks the mint which ecash is \
    spent, and `cashu --wallet NEW_NAME restore` recovers ecash from your seed; only the balance \
    after that restore counts, and a payment may still be pending; do not rely on \
    `cashu invoices`, which does not ask the mint about a payment, and know that no restore \
    recovers the ecash of `cashu send --lock`";

pub struct Sealer {
    /// One for each relay, in the user's order.
    verifiers: Vec<Arc<Verifier>>,
    /// By the mint's name.
    mints: Mutex<HashMap<String, Arc<[Link]>>>,
}

/// A call that has left and has no answer yet. If it is dropped so, the user is told.
struct Unanswered {
    mint: String,
    /// What may still happen; None once that has been said, or the answer is here.
    warning: Option<String>,
}

impl Sealer {
    pub fn new(verifiers: Vec<Arc<Verifier>>) -> Self {
        Self { verifiers, mints: Mutex::default() }
    }

    pub async fn send(&self, mint: &Url, call: &Call) -> Result<Response<Bytes>, Trouble> {
        let links = self.links_to(mint);
        let mut links: Vec<&Link> = links.iter().collect();
        links.sort_by_cached_key(|link| link.has_just_failed());
        let persistence = match ApiPath::parse(call.url.path()) {
            _ if call.method == Method::GET => Persistence::Once,
            Some(path) if path.only_reads() => Persistence::Repeated,
            _ => return self.send_sealed_once(mint, links, call).await,
        };
        let asking = first_answer(&links, persistence, |link| self.watch(link, link.ask(call)));
        Ok(asking.await?.1)
    }

    async fn send_sealed_once(
        &self,
        mint: &Url,
        mut links: Vec<&Link>,
        call: &Call,
    ) -> Result<Response<Bytes>, Trouble> {
        let finding = first_answer(&links, Persistence::Once, |link| {
            self.watch(link, link.key_for(Precondition::KeyAndClock))
        });
        let (first, verified) = finding.await?;
        links.rotate_left(first);
        let mut persistence = Persistence::Repeated;
        if verified.identity.is_none() {
            // Such a gateway may run every copy.
            links.truncate(1);
            persistence = Persistence::Once;
        }

        let date = date::for_request(date::now());
        let sealed = Sealed::new(&verified.key, &call.encode(date))?;
        let warning = Some(what_may_happen(&verified, date));
        let mut unanswered = Unanswered { mint: mint.without_last_slash(), warning };
        let posting = first_answer(&links, persistence, |link| {
            self.watch(link, link.post(&sealed, &call.method))
        });
        let answer = posting.await;
        let warning = unanswered.warning.take().unwrap_or_default();
        let (_, answer) = answer.map_err(|trouble| Trouble { fix: warning, ..trouble })?;
        if matches!(answer.status().as_u16(), 502 | 504) {
            tell(format_args!(
                "{}: the gateway lost touch with the mint, so the request may have run; check a \
                 payment's state before you try again; {NUTSHELL_ADVICE}",
                unanswered.mint
            ));
        }
        Ok(answer)
    }

    /// Where another relay may hide a failure, it is told of here.
    async fn watch<T>(
        &self,
        link: &Link,
        trying: impl Future<Output = Result<T, Trouble>>,
    ) -> Result<T, Trouble> {
        let result = link.watch(trying).await;
        if let Err(trouble) = &result
            && self.verifiers.len() > 1
            && trouble.kind != Kind::NotServed
        {
            tell(format_args!("through {}: {}", link.relay_url(), trouble.cause));
        }
        result
    }

    fn links_to(&self, mint: &Url) -> Arc<[Link]> {
        let link = |verifier: &Arc<Verifier>| Link::new(verifier.clone(), mint.clone());
        let new_links = || self.verifiers.iter().map(link).collect();
        self.mints.lock().entry(mint.without_last_slash()).or_insert_with(new_links).clone()
    }
}

fn what_may_happen(verified: &Verified, date: Time) -> String {
    if verified.identity.is_none() {
        return format!(
            "the request was not repeated, but it may have run, and this gateway sets no time \
             after which it cannot; check a payment's state before you try again; {NUTSHELL_ADVICE}"
        );
    }
    let lag = verified.gateway_lag.unwrap_or(ACCEPTED_AFTER);
    let until = date::to_text(date + ACCEPTED_AFTER + lag + WAY_TO_THE_MINT);
    format!(
        "no answer could be collected, so the request may have run, or may still start until \
         {until}; check a payment's state after that time, before you try again; {NUTSHELL_ADVICE}"
    )
}

impl Drop for Unanswered {
    fn drop(&mut self) {
        if let Some(warning) = &self.warning {
            tell(format_args!("{}: the program did not wait for an answer; {warning}", self.mint));
        }
    }
}
