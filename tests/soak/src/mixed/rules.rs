//! Whether the relay was allowed to let an honest request fail.
//!
//! With abusers or without, an honest request is answered in full or refused before delivery, and
//! never meets a bare close. The one exception is for unfinished heads and large transfers, while
//! three quarters of the memory are in use. Any other failure needs an excuse that is not the
//! relay's doing: a fault that the message carries on purpose, or a restart.

use std::time::Instant;

use hyper::StatusCode;

use super::crowd::{Company, Setback};
use super::exchange::Outcome;
use super::ledger::Progress;
use super::message::Fault;

#[derive(Clone, Copy, PartialEq)]
pub enum Disturbance {
    GatewayRestart {
        route: usize,
    },
    RelayRestart,
    /// Three quarters of `max_memory` were in use, as seen from outside.
    MemoryNearlyFull,
}

/// When each disturbance went on.
#[derive(Default)]
pub struct Timeline {
    spans: Vec<Span>,
}

struct Span {
    disturbance: Disturbance,
    started: Instant,
    ended: Instant,
}

impl Timeline {
    pub fn add(&mut self, disturbance: Disturbance, started: Instant, ended: Instant) {
        self.spans.push(Span { disturbance, started, ended });
    }

    fn met(&self, setback: &Setback, disturbance: Disturbance) -> bool {
        self.spans.iter().any(|span| {
            span.disturbance == disturbance
                && span.started <= setback.ended
                && setback.started <= span.ended
        })
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Verdict {
    CutOnPurpose,
    MetGatewayRestart,
    MetRelayRestart,
    DrainRanOut,
    RefusedForMemory,
    ClosedForMemory,
    CutForMemory,

    WrongAnswer,
    FalselyCompleteAnswer,
    LeftHanging,
    DeliveredButUnanswered,
    BareCloseInDrain,
    RefusedButDelivered,
    RefusedButSeenInPart,
    BareClose,
    TurnedAwayWithoutCause,
}

pub const EXCUSED: [(Verdict, &str); 7] = [
    (Verdict::CutOnPurpose, "Cut off on purpose"),
    (Verdict::MetGatewayRestart, "Failed in a gateway's restart"),
    (Verdict::MetRelayRestart, "Not delivered in the relay's restart"),
    (Verdict::DrainRanOut, "Given a status when the drain ran out"),
    (Verdict::RefusedForMemory, "Refused for memory, before delivery"),
    (Verdict::ClosedForMemory, "Heads cut beyond three quarters"),
    (Verdict::CutForMemory, "Large transfers cut beyond three quarters"),
];

pub const BREACHES: [(Verdict, &str); 9] = [
    (Verdict::WrongAnswer, "Wrong responses"),
    (Verdict::FalselyCompleteAnswer, "Falsely complete responses"),
    (Verdict::LeftHanging, "Left hanging"),
    (Verdict::DeliveredButUnanswered, "Delivered but not answered"),
    (Verdict::BareCloseInDrain, "Delivered, and closed with no status in the drain"),
    (Verdict::RefusedButDelivered, "503 for a request that the gateway got in full"),
    (Verdict::RefusedButSeenInPart, "503 for a request that the gateway saw in part"),
    (Verdict::BareClose, "Not delivered, and closed with no status"),
    (Verdict::TurnedAwayWithoutCause, "Not delivered, for no allowed cause"),
];

/// `progress` is how far the request had come by the end of the scene.
pub fn judge(setback: &Setback, progress: Progress, timeline: &Timeline) -> Verdict {
    let is_refusal = relay_status(setback) == Some(StatusCode::SERVICE_UNAVAILABLE);
    let client_gave_up =
        setback.company == Company::HangUp || setback.message.fault == Some(Fault::AbortedUpload);
    match setback.outcome {
        Outcome::Wrong => Verdict::WrongAnswer,
        Outcome::FalselyComplete => Verdict::FalselyCompleteAnswer,
        Outcome::LeftHanging => Verdict::LeftHanging,
        Outcome::Abandoned => Verdict::CutOnPurpose,
        _ if is_refusal && progress >= Progress::Delivered => Verdict::RefusedButDelivered,
        _ if is_refusal && progress == Progress::SeenInPart => Verdict::RefusedButSeenInPart,
        _ if client_gave_up => Verdict::CutOnPurpose,
        _ if progress >= Progress::Delivered => judge_delivered(setback, timeline),
        _ => judge_undelivered(setback, timeline),
    }
}

fn judge_delivered(setback: &Setback, timeline: &Timeline) -> Verdict {
    let message = &setback.message;
    let has_no_status = matches!(setback.outcome, Outcome::NoStatus(_));
    // The reset that cuts an answer short can overtake its status.
    let was_cut = matches!(setback.outcome, Outcome::CutAnswer)
        || (has_no_status && setback.had_answer_begun);

    if was_cut || blames_gateway(setback) {
        if matches!(message.fault, Some(Fault::CutResponse | Fault::NoResponse)) {
            return Verdict::CutOnPurpose;
        }
        if timeline.met(setback, Disturbance::GatewayRestart { route: message.route }) {
            return Verdict::MetGatewayRestart;
        }
    }
    let is_large = message.response.is_large();
    if was_cut && is_large && timeline.met(setback, Disturbance::MemoryNearlyFull) {
        return Verdict::CutForMemory;
    }
    if timeline.met(setback, Disturbance::RelayRestart) {
        if relay_status(setback) == Some(StatusCode::GATEWAY_TIMEOUT) {
            return Verdict::DrainRanOut;
        }
        if has_no_status {
            return Verdict::BareCloseInDrain;
        }
    }
    Verdict::DeliveredButUnanswered
}

fn judge_undelivered(setback: &Setback, timeline: &Timeline) -> Verdict {
    let has_no_status = matches!(setback.outcome, Outcome::NoStatus(_));
    let is_refusal = relay_status(setback) == Some(StatusCode::SERVICE_UNAVAILABLE);
    if (has_no_status || is_refusal) && timeline.met(setback, Disturbance::RelayRestart) {
        return Verdict::MetRelayRestart;
    }
    if let Outcome::RelayStatus { cause, has_retry_after: true, .. } = &setback.outcome
        && is_refusal
        && cause == "memory_short"
    {
        return Verdict::RefusedForMemory;
    }
    if timeline.met(setback, Disturbance::MemoryNearlyFull) {
        // An upload that is cut gets 408 if its client held it up, and 504 if its gateway did.
        let was_cut = matches!(
            relay_status(setback),
            Some(StatusCode::REQUEST_TIMEOUT | StatusCode::GATEWAY_TIMEOUT)
        );
        if was_cut && setback.message.request.is_large() {
            return Verdict::CutForMemory;
        }
        if has_no_status {
            return Verdict::ClosedForMemory;
        }
    }
    // A client that is still uploading may meet the close before it reads the 502.
    let restart = Disturbance::GatewayRestart { route: setback.message.route };
    if (has_no_status || blames_gateway(setback)) && timeline.met(setback, restart) {
        return Verdict::MetGatewayRestart;
    }
    if has_no_status { Verdict::BareClose } else { Verdict::TurnedAwayWithoutCause }
}

fn blames_gateway(setback: &Setback) -> bool {
    matches!(setback.outcome, Outcome::GatewayDown)
        || relay_status(setback) == Some(StatusCode::BAD_GATEWAY)
}

fn relay_status(setback: &Setback) -> Option<StatusCode> {
    match setback.outcome {
        Outcome::RelayStatus { status, .. } => Some(status),
        _ => None,
    }
}
