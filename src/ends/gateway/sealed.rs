//! One sealed request, from its last byte to its sealed answer.
//!
//! A relay may repeat a request, or hold it back. So a request reaches the mint only after the
//! journal has taken it for the first time, and only inside the window of its date. Nothing is
//! answered inside the encryption before the journal has it either: a client believes a sealed
//! refusal, which would be false if the relay could still have the request run later. The one
//! exception is a request that could never run, which uses up nothing at all.
//!
//! Only the first copy of a request runs. Later ones get its answer, for as long as that is kept.

use std::{sync::Arc, time::Instant};

use bytes::Bytes;
use http::{Response, StatusCode};

use super::{
    call::{self, Call, NotServed, Served},
    fingerprint::Fingerprint,
    noting,
    refusal::Refusal,
    service::Service,
};
use crate::{
    capacity::Holder,
    ends::{date, encapsulation::ResponseSealer, message},
};

/// The sealed answer to a request: from the mint, or the one that its first copy got.
pub async fn answer(
    service: &Arc<Service>,
    sealed: Vec<u8>,
    caller: Holder,
) -> Result<Bytes, Refusal> {
    let fingerprint = Fingerprint::of(&sealed).ok_or(Refusal::NotOpened)?;
    let running = service.requests.spawn(run(service.clone(), sealed, fingerprint, caller));
    let refusal = match running.await.map_err(|_| Refusal::AnswerUnusable)? {
        Ok(answer) => return Ok(answer),
        Err(refusal) => refusal,
    };
    // Whatever kept this copy from running, another may have run, or be running.
    let kept = service.kept.find(&fingerprint.whole).ok_or(refusal)?;
    let answer = match kept.now() {
        Some(answer) => answer,
        None => {
            let _room = service.admission.admit_copy(caller)?;
            kept.wait().await.ok_or(refusal)?
        }
    };
    service.metrics.count_collected();
    Ok(answer)
}

async fn run(
    service: Arc<Service>,
    sealed: Vec<u8>,
    fingerprint: Fingerprint,
    caller: Holder,
) -> Result<Bytes, Refusal> {
    let is_kept = service.kept.find(&fingerprint.whole).is_some();
    if is_kept || service.state.journal.is_known_repeat(&fingerprint) {
        return Err(Refusal::Replayed);
    }
    let length = sealed.len();
    service.admission.check(caller, length, Instant::now())?;
    let (plain, sealer) = service.state.keys.open_request(&sealed).ok_or(Refusal::NotOpened)?;
    let call = Call::read(&plain, &service.api);
    drop((sealed, plain));
    let call = match call {
        Ok(call) => call,
        Err(never_served) => return seal(&service, sealer, Err(never_served)),
    };

    // Only now does it count against the limits, so junk and replays use up nothing.
    let _room = service.admission.admit(caller, length, Instant::now())?;
    let place = match call.kind() {
        Some(kind) => Some(service.turns.wait(caller, kind, call.body_length()).await?),
        None => None,
    };
    let running = run_once(&service, call, sealer, fingerprint, caller);
    match place {
        Some(place) => place.hold_while(running).await,
        None => running.await,
    }
}

/// This comes only when the call's turn has. So one that gets none can be sent again, and a relay
/// cannot hold a call up by putting the first copy at the end of its own long line.
async fn run_once(
    service: &Arc<Service>,
    call: Call,
    sealer: ResponseSealer,
    fingerprint: Fingerprint,
    caller: Holder,
) -> Result<Bytes, Refusal> {
    let mut first_copy = None;
    if call.is_collected() {
        first_copy = Some(service.kept.reserve(fingerprint.whole, call.body_length(), caller)?);
    }
    noting::record(service, fingerprint, call.retention()).await?;
    let served = call.serve(service).await;
    let status = served.as_ref().map_or(StatusCode::BAD_GATEWAY, Response::status);
    let answer = seal(service, sealer, served)?;
    if let Some(first_copy) = first_copy {
        first_copy.finish(&answer, status, Instant::now());
    }
    Ok(answer)
}

fn seal(service: &Service, sealer: ResponseSealer, served: Served) -> Result<Bytes, Refusal> {
    service.metrics.count_sealed(call::label(&served));
    let mut response = served.unwrap_or_else(NotServed::into_response);
    date::set(response.headers_mut(), date::now());
    let plain = message::encode_response(&response).ok_or(Refusal::AnswerUnusable)?;
    let sealed = sealer.seal(&plain).ok_or(Refusal::AnswerUnusable)?;
    // Spare capacity would be kept, and not counted.
    Ok(sealed.into_boxed_slice().into())
}
