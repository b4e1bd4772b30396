//! What each connection and request holds, and which step may take it.
//!
//! The longer a client has kept the relay waiting, the milder the step that may take what it holds.
//! A survey changes nothing, and may be out of date by the time it is acted on. So
//! `Connection::evict` and `Progress::give_up_for_memory` check again, under their own locks.

use std::{sync::Arc, time::Duration};

use tokio::time::Instant;

use super::{
    LEDGER,
    connection::{Activity, Connection, Request},
    pressure::Step,
    shedding::Holding,
};
use crate::{
    capacity::Holder,
    wire::{
        descriptor::Buffers,
        progress::{HeldUpBy, Progress, Snapshot, Stage},
    },
};

/// A connection that is used again sooner than this is not idle.
pub const IDLE_AFTER: Duration = Duration::from_millis(100);
/// Long enough for a handshake, or the next piece of a body, over a slow and distant link.
pub const STALLED_AFTER: Duration = Duration::from_secs(2);
/// Most connections have sent their first head within this time.
const OPENING: Duration = Duration::from_millis(500);
/// What is given up is gone within this time, if it can go at all.
const FREED_WITHIN: Duration = Duration::from_millis(100);

// Typical sizes, from which `Holding::bytes` is estimated. They do not enter the measurement.

/// What a connection holds, beside its socket's buffers.
const CONNECTION: usize = 32 * 1024;
/// What a request holds, beside its two bodies.
const REQUEST: usize = 16 * 1024;
/// The most that a request is taken to hold of its two bodies.
const TRANSFER: usize = 128 * 1024;

/// A new request that has uploaded no more than this is among the last things to be cut.
const SMALL_UPLOAD: u64 = 16 * 1024;

/// Every connection and request, as it stood at one moment.
pub struct Survey<'a> {
    pub holdings: Vec<Holding>,
    /// What the holding at the same index stands for.
    pub held: Vec<Held<'a>>,
}

pub enum Held<'a> {
    Connection(&'a Measured),
    Request(Progress),
}

/// A connection, with what the kernel held for it at the start of this turn.
pub struct Measured {
    pub connection: Arc<Connection>,
    pub buffers: Buffers,
}

impl<'a> Survey<'a> {
    pub fn of(connections: &'a [Measured], now: Instant) -> Self {
        let mut holdings = Vec::new();
        let mut held = Vec::new();
        for (index, measured) in connections.iter().enumerate() {
            let holder = measured.connection.client().unwrap_or(Holder::standing_alone(index));
            holdings.push(connection_holding(measured, holder, now));
            held.push(Held::Connection(measured));

            for request in measured.connection.requests() {
                let holder = request.client.unwrap_or(holder);
                holdings.push(request_holding(&request, holder, now));
                held.push(Held::Request(request.progress));
            }
        }
        Self { holdings, held }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Held<'a>, &Holding)> {
        self.held.iter().zip(&self.holdings)
    }

    /// What the requests hold that may be given up, have just been, or will be if their answers
    /// prove to be large.
    pub fn leaving_bytes(&self) -> usize {
        let mut bytes = 0;
        for (held, holding) in self.iter() {
            let Held::Request(progress) = held else { continue };
            let snapshot = progress.snapshot();
            let is_going = snapshot.given_up.is_some() && snapshot.moved.elapsed() < STALLED_AFTER;
            if holding.step.is_some() || is_going || snapshot.may_hide_large_answer() {
                bytes += holding.bytes;
            }
        }
        bytes
    }
}

fn connection_holding(measured: &Measured, holder: Holder, now: Instant) -> Holding {
    let activity = measured.connection.activity();
    let still_for = match activity {
        Activity::Opening(since) | Activity::LargeHead(since) | Activity::Idle(since) => {
            now - since
        }
        Activity::Needed => Duration::ZERO,
    };
    let step = match activity {
        Activity::Opening(_) => Some(step_for_opening(holder, still_for)),
        Activity::LargeHead(_) => Some(step_for_waiting(still_for)),
        Activity::Idle(_) => Some(step_for_idle(measured, still_for)),
        Activity::Needed => None,
    };
    Holding { holder, bytes: CONNECTION + measured.buffers.total(), step, still_for }
}

fn request_holding(request: &Request, holder: Holder, now: Instant) -> Holding {
    let snapshot = request.progress.snapshot();
    let still_for = now - snapshot.moved;
    let transferred = (snapshot.uploaded + snapshot.answer_bytes) as usize;
    Holding {
        holder,
        bytes: REQUEST + transferred.min(TRANSFER),
        step: step_for_request(request, &snapshot, still_for),
        still_for,
    }
}

fn step_for_opening(holder: Holder, waited: Duration) -> Step {
    // An honest crowd is about to finish its heads, and can then be told to come back. A network
    // whose heads were lately cut is not given that time again.
    if waited < OPENING && !LEDGER.is_cutting(holder) {
        return Step::CutOpening;
    }
    step_for_waiting(waited)
}

fn step_for_idle(measured: &Measured, idle_for: Duration) -> Step {
    if idle_for >= IDLE_AFTER {
        return Step::CloseIdle;
    }
    // A balancer is about to use it again, and so is a client whose next bytes are here. That
    // says nothing while memory is full: a flood then always has bytes waiting at the frame gate.
    let is_about_to_ask = measured.buffers.unread > 0 && !LEDGER.is_full();
    if measured.connection.client().is_none() || is_about_to_ask {
        return Step::CutOpening;
    }
    Step::CloseAnswered
}

/// The step that may take a request; `None` if no step may.
fn step_for_request(request: &Request, snapshot: &Snapshot, still_for: Duration) -> Option<Step> {
    // It was given up and is still here, so its last frames are stuck. It must not be counted on
    // to free anything.
    if snapshot.given_up.is_some() && still_for > FREED_WITHIN {
        return None;
    }
    let held_up_by = snapshot.held_up_by()?;

    // A small request that was just admitted goes last. If it were cut, its place would stay empty,
    // since those who came after it have been refused.
    let is_small_and_new = snapshot.stage == Stage::Withheld
        && snapshot.uploaded <= SMALL_UPLOAD
        && still_for < STALLED_AFTER;
    if request.is_admitted() && is_small_and_new {
        return Some(Step::CutLittle);
    }

    match held_up_by {
        HeldUpBy::Client => Some(step_for_waiting(still_for)),
        HeldUpBy::Gateway => Some(Step::CutUnfinished),
    }
}

/// The step that may take something which has waited so long for its client.
fn step_for_waiting(waited: Duration) -> Step {
    if waited >= STALLED_AFTER { Step::CutStalled } else { Step::CutUnfinished }
}
