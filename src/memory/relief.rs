//! Takes the steps that a measurement calls for, from the mildest to the harshest.
//!
//! Socket buffers are shrunk right here. A client's connection or request is only told to end, and
//! its own task does the rest. So what that frees shows in a later measurement.

use std::time::Duration;

use tokio::time::Instant;

use super::{
    LEDGER,
    connection::Connection,
    pressure::{Pressure, Step},
    shedding::{self, Choice, Totals},
    survey::{Held, IDLE_AFTER, Measured, STALLED_AFTER, Survey},
};
use crate::{
    capacity::Holder,
    telemetry::{METRICS, Notice},
    wire::progress::Sizing,
};

/// So many answers may be read ahead at once, to learn their size.
const SIZED_AT_ONCE: usize = 16;

/// Takes every step that `pressure` calls for. It must call for at least the mildest.
pub fn relieve(
    pressure: &Pressure,
    survey: &Survey<'_>,
    close_idle_upstreams: impl Fn(Duration),
    now: Instant,
) {
    let totals = Totals::of(&survey.holdings);
    if pressure.calls_for(Step::CloseIdle) {
        slow_everyone(survey);
        close_idle_upstreams(IDLE_AFTER);
    } else {
        slow_largest(survey, &totals);
    }
    if pressure.calls_for(Step::CutStalled) {
        size_up_one_answer(survey);
    }
    for Choice { index, step } in shedding::choose(pressure, &survey.holdings, &totals) {
        match &survey.held[index] {
            Held::Connection(measured) => {
                evict(&measured.connection, survey.holdings[index].holder, step, now);
            }
            Held::Request(progress) => {
                if progress.give_up_for_memory() {
                    report_cut();
                }
            }
        }
    }
}

/// Slows the connections of the networks that hold at least the average. It also ends their
/// squeezing, which only the harsher steps need.
fn slow_largest(survey: &Survey<'_>, totals: &Totals) {
    for (held, holding) in survey.iter() {
        let Held::Connection(Measured { connection, buffers }) = held else { continue };
        if totals.is_large(holding.holder) {
            connection.socket.slow_down(*buffers);
            connection.socket.unsqueeze();
        }
    }
}

/// Slows every connection, and squeezes those that can bear it.
fn slow_everyone(survey: &Survey<'_>) {
    for held in &survey.held {
        let Held::Connection(Measured { connection, buffers }) = held else { continue };
        connection.socket.slow_down(*buffers);
        if connection.needs_little_input() {
            connection.socket.squeeze();
        } else {
            connection.socket.unsqueeze();
        }
    }
}

/// Has one stalled answer read ahead, to learn whether it is large and so may be given up. With no
/// declared length, that may show only when more of it is read. Reading takes memory, so it is done
/// for only a few answers at a time.
fn size_up_one_answer(survey: &Survey<'_>) {
    let mut under_way = 0;
    let mut next = None;
    for (held, holding) in survey.iter() {
        let Held::Request(progress) = held else { continue };
        let snapshot = progress.snapshot();
        let is_stalled = holding.still_for >= STALLED_AFTER;
        if !is_stalled && snapshot.sizing == Sizing::Wanted {
            under_way += 1;
        }
        if is_stalled && snapshot.may_hide_large_answer() {
            next = Some(progress);
        }
    }
    if let Some(progress) = next
        && under_way < SIZED_AT_ONCE
    {
        progress.ask_for_size();
    }
}

fn evict(connection: &Connection, holder: Holder, step: Step, now: Instant) {
    if !connection.evict() {
        return;
    }
    match step {
        // Nothing was under way on the connection, so nothing was cut.
        Step::CloseIdle | Step::CloseAnswered => {}
        Step::CutUnfinished => {
            LEDGER.note_cut(holder, now);
            report_cut();
        }
        _ => report_cut(),
    }
}

fn report_cut() {
    METRICS.memory_cuts.inc();
    Notice::MemoryLimit.log();
}
