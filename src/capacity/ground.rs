//! What may be given up, and on which ground. These are decisions only: `holding.rs` acts on them.
//!
//! Promise 5: a delivered request that waits for its gateway has no ground, and so neither has its
//! connection.

use tokio::time::Instant;

use super::{
    IDLE_AFTER,
    connection::{Activity, State},
    pace::STALLED_AFTER,
    request::{Request, waits_for_client},
};
use crate::{
    body::progress::{Snapshot, Stage, UploadState},
    bounds::SMALL_MESSAGE,
    failure::{Failure, UpstreamError},
};

/// The most that the libraries' buffers hold of a request's bodies.
pub(super) const IN_PASSING: u64 = 3 * SMALL_MESSAGE;

/// Input of up to one HTTP/2 frame is not worth dropping.
const LITTLE_INPUT: usize = 16 * 1024;

/// Why a holding may be given up, from the most harmless ground to the least.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Ground {
    Idle,
    Stalled,
    /// It is an unfinished head or a large transfer, which only rule 3 may cut.
    Unreserved,
}

/// On which ground the whole connection may be closed; `None` if it may not.
pub(super) fn connection_ground(state: &State, now: Instant) -> Option<Ground> {
    let still_for = now - state.activity.since();
    let mut ground = match state.activity {
        _ if !state.requests.is_empty() || state.sending.is_some() => Ground::Stalled,
        Activity::Opened(_) | Activity::Resting(_) if still_for >= IDLE_AFTER => Ground::Idle,
        // Its next request may be on its way. While memory is short, that one will be its last.
        Activity::Resting(_) => return None,
        _ if still_for >= STALLED_AFTER => Ground::Stalled,
        _ => Ground::Unreserved,
    };
    if let Some(reservation) = &state.sending
        && !state.pace.is_stalled()
    {
        if !reservation.is_outgrown || state.client.is_none() {
            return None;
        }
        ground = Ground::Unreserved;
    }
    for (_, request) in &state.requests {
        // A proxy's requests are cut singly.
        state.client?;
        match request_ground(state, request, &request.progress.snapshot())? {
            Ground::Unreserved if request.reservation.is_some() => return None,
            Ground::Unreserved => ground = Ground::Unreserved,
            Ground::Idle | Ground::Stalled => {}
        }
    }
    Some(ground)
}

/// On which ground a request may be given up; `None` if it may not.
pub(super) fn request_ground(
    state: &State,
    request: &Request,
    snapshot: &Snapshot,
) -> Option<Ground> {
    // An answer shows no progress while it waits behind others, which its client is taking.
    let is_behind_others = snapshot.stage == Stage::Answering
        && state.buffers.has_backlog()
        && !state.pace.is_stalled();
    if request.pace.is_stalled() && waits_for_client(snapshot) && !is_behind_others {
        return Some(Ground::Stalled);
    }
    if request.reservation.is_none() || is_large_transfer(snapshot) {
        return Some(Ground::Unreserved);
    }
    None
}

/// Whether more than a small message is on its way, and not merely awaited from the gateway.
fn is_large_transfer(snapshot: &Snapshot) -> bool {
    let is_uploading =
        matches!(snapshot.upload, UploadState::AwaitingClient | UploadState::AwaitingGateway);
    let has_large_upload = is_uploading && snapshot.uploaded + snapshot.queued > SMALL_MESSAGE;
    match snapshot.stage {
        Stage::Withheld | Stage::AwaitingAnswer => has_large_upload,
        Stage::Answering => {
            let arrived = snapshot.answer_length.max(snapshot.answer_bytes + snapshot.queued);
            // The kernel counts its own overhead, so only far more than a small answer is proof.
            has_large_upload || arrived > SMALL_MESSAGE || snapshot.at_gateway > IN_PASSING
        }
        Stage::Tunnel => false,
    }
}

/// The keys of the requests that hold no reservation.
pub(super) fn unadmitted(state: &State) -> impl Iterator<Item = usize> {
    let requests = state.requests.iter();
    requests.filter(|(_, request)| request.reservation.is_none()).map(|(slot, _)| slot)
}

/// What a client has sent behind requests that need nothing more from it, if that is much.
pub(super) fn input_behind_requests(state: &State) -> usize {
    let needs_input =
        |request: &Request| request.reservation.is_some() && !request.progress.upload_is_complete();
    let bytes = state.head_length + state.buffers.unread;
    let may_be_dropped = state.client.is_some()
        && bytes > LITTLE_INPUT
        && !state.requests.iter().any(|(_, request)| needs_input(request));
    if may_be_dropped { bytes } else { 0 }
}

/// What a request that is given up fails with. A 503 says that the gateway has not seen it.
pub(super) fn failure(ground: Option<Ground>, snapshot: &Snapshot) -> Failure {
    if ground == Some(Ground::Unreserved) && snapshot.stage == Stage::Withheld {
        Failure::MemoryShort
    } else if waits_for_client(snapshot) {
        Failure::ClientStalled
    } else {
        UpstreamError::ResponseTimeout.into()
    }
}
