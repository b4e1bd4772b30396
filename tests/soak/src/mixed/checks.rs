//! The rows of a scene's table: what was seen, against the bounds.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::crowd::{Crowd, Setback};
use super::exchange::Outcome;
use super::footprint::Remains;
use super::ledger::Ledger;
use super::phones::PHONES;
use super::play::Observations;
use super::rules::{BREACHES, EXCUSED, Timeline, judge};
use super::scene::{Framing, Scene};
use crate::Report;

/// Room for what a busy moment leaves behind: a pooled connection more, pages in the allocator.
const DESCRIPTOR_SLACK: usize = 4;
const MEMORY_SLACK_MIB: f64 = 8.0;
const EXAMPLES_PER_BREACH: usize = 3;

pub fn leaks(early: &Remains, late: &Remains, ledger: &Ledger, report: &mut Report) {
    report.note("Descriptors after the first act", early.descriptors);
    let most_descriptors = early.descriptors + DESCRIPTOR_SLACK;
    report.at_most("Descriptors after the second", late.descriptors, most_descriptors);
    report.at_most("Abandoned answers never cancelled", ledger.open_endless_answers(), 0);
    report.note("MiB resident after the first act", early.resident_mib);
    let most_mib = early.resident_mib + MEMORY_SLACK_MIB;
    report.at_most("MiB resident after the second", late.resident_mib, most_mib);
}

pub fn memory(scene: &Scene, seen: &Observations, report: &mut Report) {
    let limit = scene.max_memory_mib as f64;
    report.note("Samples near three quarters, or above", seen.nearly_full_samples);
    report.at_most("MiB resident at the peak", seen.peak.resident, limit);
    report.at_most("MiB resident and in sockets at the peak", seen.peak.total, limit);
    report.note("MiB of that in sockets", seen.peak.sockets);
}

/// That the scene did what it was drawn to do, and that the relay served those whom it had to.
pub fn service(crowd: &Crowd, requests: u64, seen: &Observations, report: &mut Report) {
    let scene = &crowd.ledger.scene;
    report.note("Requests", count(&crowd.sent));
    report.at_least("Answered intact", count(&crowd.intact), requests * 8 / 10);
    report.at_least("Of those, on phones", count(&crowd.intact_on_phones), PHONES as u64);
    let fewest = seen.payments_delivered.iter().copied().min().unwrap_or_default();
    report.at_least("Payments delivered, in the worse act", fewest, scene.payments_owed());
    report.note("Newcomers", seen.newcomers.came);
    report.note("Newcomers who had to try again", seen.newcomers.served_on_retry);
    report.at_most("Newcomers shut out", seen.newcomers.shut_out, 0);
    if !scene.abuses.is_empty() {
        report.at_least("Abusers' connections", seen.abusers_connected, 1);
    }
    if scene.reloads {
        report.at_least("Config reloads", seen.upsets.reloads, 1);
    }
    if scene.restarting_gateway.is_some() {
        report.at_least("Gateway restarts", seen.upsets.restarts, 1);
    }
    // A whole message is gathered first, so few of those that are cut reach a gateway.
    if scene.framing != Framing::Whole {
        report.at_least("Seen as cut short by a gateway", count(&crowd.ledger.cut), 1);
    }
}

pub fn exchanges(crowd: &Crowd, timeline: &Timeline, report: &mut Report) {
    let ledger = &crowd.ledger;
    report.at_most("Duplicate deliveries", count(&ledger.duplicates), 0);
    report.at_most("Wrong requests", count(&ledger.wrong), 0);
    report.at_most("Falsely complete requests", count(&ledger.falsely_complete), 0);

    let setbacks = crowd.take_setbacks();
    let judged_as = |verdict| -> Vec<&Setback> {
        let verdict_on = |one: &Setback| judge(one, ledger.progress(one.message.number), timeline);
        setbacks.iter().filter(|setback| verdict_on(setback) == verdict).collect()
    };
    for (verdict, what) in BREACHES {
        let found = judged_as(verdict);
        report.at_most(what, found.len(), 0);
        for setback in found.iter().take(EXAMPLES_PER_BREACH) {
            print_example(setback, ledger);
        }
    }
    for (verdict, what) in EXCUSED {
        let found = judged_as(verdict);
        if !found.is_empty() {
            report.note(what, found.len());
        }
    }
}

fn print_example(setback: &Setback, ledger: &Ledger) {
    let message = &setback.message;
    let outcome = match &setback.outcome {
        Outcome::NoStatus(details) => format!("no status: {details}"),
        other => format!("{other:?}"),
    };
    eprintln!(
        "{:?} {} to /{} (fault: {:?}, at the gateway: {:?}) after {:.1?}: {outcome}",
        message.role,
        message.number,
        message.route,
        message.fault,
        ledger.progress(message.number),
        setback.ended - setback.started,
    );
}

fn count(counter: &AtomicU64) -> u64 {
    counter.load(Relaxed)
}
