//! A summary, laid out for one screen.

use std::{cmp::Reverse, collections::BTreeMap};

use bytesize::ByteSize;

use super::summary::{GatewayCounts, Route, Summary};

/// The most entries of one list. `--json` has them all.
const MAX_ENTRIES: usize = 12;

pub fn render(summary: &Summary) -> String {
    // What needs a look comes first, so that it is never left out.
    let mut routes: Vec<&Route> = summary.routes.iter().collect();
    routes.sort_by_key(|route| {
        Reverse((route.is_failing, !route.failures.is_empty(), route.counts.requests))
    });
    let usage = match &summary.gateway {
        Some(counts) => gateway_usage(counts),
        None => route_table(&routes, summary.unrouted),
    };
    let sections =
        [vec![headline(summary)], usage, failures(&routes), resources(summary), verdict(summary)];
    let shown = sections.iter().filter(|lines| !lines.is_empty());
    shown.map(|lines| lines.join("\n")).collect::<Vec<_>>().join("\n\n")
}

/// What makes it unhealthy, with the causes and fixes of the routes that are failing.
pub fn render_problems(summary: &Summary) -> String {
    let failing: Vec<&Route> = summary.routes.iter().filter(|route| route.is_failing).collect();
    [problems(summary), failures(&failing)].concat().join("\n")
}

fn headline(summary: &Summary) -> String {
    let name = format!("oblivious-relay {}, running as a {}", summary.version, summary.role());
    match summary.uptime_seconds {
        Some(seconds) => format!("{name}, up {}", span(seconds)),
        None => name,
    }
}

fn route_table(routes: &[&Route], unrouted: u64) -> Vec<String> {
    let widths = routes.iter().take(MAX_ENTRIES).map(|route| route.name.chars().count());
    let width = widths.max().unwrap_or(0).max("ROUTE".len());
    let row = |name: &str, state: &str, cells: [String; 5]| {
        let cells = cells.map(|cell| format!("{cell:>10}")).join(" ");
        format!("{name:<width$}  {state:<7}{cells}")
    };
    let headings = ["REQUESTS", "RELAYED", "4XX", "5XX", "IN FLIGHT"].map(String::from);
    let mut lines = vec![row("ROUTE", "STATE", headings)];
    lines.extend(shortened(routes.iter().map(|route| {
        let counts = route.counts;
        let cells = [
            counts.requests,
            counts.relayed,
            counts.client_errors,
            counts.server_errors,
            counts.in_flight,
        ];
        row(&route.name, state(route), cells.map(|count| count.to_string()))
    })));
    if routes.iter().all(|route| route.counts.requests == 0 && route.counts.in_flight == 0) {
        lines.push("No route has had a request since the start.".into());
    }
    if unrouted > 0 {
        lines.push(format!("Requests for the front page, or for no route: {unrouted}"));
    }
    lines
}

/// A route is called `ok` only once it has been seen to work.
fn state(route: &Route) -> &'static str {
    if route.is_failing {
        "FAILING"
    } else if route.counts.relayed > 0 && !route.is_in_doubt {
        "ok"
    } else if route.counts.requests > 0 {
        "unknown"
    } else {
        "unused"
    }
}

fn gateway_usage(counts: &GatewayCounts) -> Vec<String> {
    vec![
        format!("Sealed requests: {}", tally(&counts.opened)),
        format!("Refused unsealed: {}", tally(&counts.refused)),
        format!("Plain requests for the info: {}", counts.info_requests),
        format!("At the mint now: {}", counts.in_flight),
    ]
}

fn tally(counts: &BTreeMap<String, u64>) -> String {
    if counts.is_empty() {
        return "none".into();
    }
    shortened(counts.iter().map(|(label, count)| format!("{count} {label}"))).join(", ")
}

fn failures(routes: &[&Route]) -> Vec<String> {
    let mut entries = Vec::new();
    for route in routes {
        for failure in &route.failures {
            entries.push(format!(
                "  {}: {} {}, the last {} ago\n    {}\n    fix: {}",
                route.name,
                failure.count,
                failure.cause,
                span(failure.seconds_ago),
                failure.detail,
                failure.fix,
            ));
        }
    }
    let mut lines = shortened(entries.into_iter());
    if !lines.is_empty() {
        lines.insert(0, "Recent failures".into());
    }
    lines
}

fn resources(summary: &Summary) -> Vec<String> {
    let mut lines = shortened(summary.certificates.iter().map(|certificate| {
        let left = match certificate.days_left {
            None => "not valid".into(),
            Some(0) => "less than a day left".into(),
            Some(1) => "1 day left".into(),
            Some(days) => format!("{days} days left"),
        };
        format!("Certificate of {}: {left}", certificate.name)
    }));
    match (summary.memory_bytes.map(ByteSize), summary.max_memory_bytes.map(ByteSize)) {
        (Some(held), Some(limit)) => lines.push(format!("Memory: {held} of {limit}")),
        (Some(held), None) => lines.push(format!("Memory: {held}")),
        (None, _) => {}
    }
    lines
}

fn verdict(summary: &Summary) -> Vec<String> {
    let mut lines =
        shortened(summary.warnings.iter().map(|warning| format!("Warning: {warning}.")));
    if summary.problems.is_empty() {
        lines.push("Healthy.".into());
    } else {
        lines.extend(problems(summary));
    }
    lines
}

fn problems(summary: &Summary) -> Vec<String> {
    let mut lines = vec!["NOT HEALTHY".to_owned()];
    lines.extend(shortened(summary.problems.iter().map(|problem| format!("  {problem}."))));
    lines
}

/// The first entries, and a line that counts the rest.
fn shortened(entries: impl ExactSizeIterator<Item = String>) -> Vec<String> {
    let left_out = entries.len().saturating_sub(MAX_ENTRIES);
    let mut lines: Vec<String> = entries.take(MAX_ENTRIES).collect();
    if left_out > 0 {
        lines.push(format!("  and {left_out} more, which --json lists"));
    }
    lines
}

/// A length of time, in its two largest units.
fn span(seconds: u64) -> String {
    let minutes = seconds / 60;
    let hours = minutes / 60;
    match seconds {
        0..60 => format!("{seconds}s"),
        60..3600 => format!("{minutes}m {}s", seconds % 60),
        3600..86_400 => format!("{hours}h {}m", minutes % 60),
        _ => format!("{}d {}h", hours / 24, hours % 24),
    }
}
