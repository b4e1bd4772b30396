//! The figures of all turns, printed as a Markdown table for each metric.

use std::iter::zip;

use relay_bench::report::{median, print_header, print_row};

use super::contender::Contender;
use super::scenario::Scenario;

#[derive(Clone, Copy, PartialEq)]
pub enum Metric {
    Cost,
    P50,
    P99,
    IdleMemory,
    IdleCpu,
    RestMemory,
}

const TITLES: [(Metric, &str); 6] = [
    (Metric::Cost, "µs of CPU per request"),
    (Metric::P50, "p50 latency, µs"),
    (Metric::P99, "p99 latency, µs"),
    (Metric::IdleMemory, "KiB per idle connection"),
    (Metric::IdleCpu, "ms of CPU in each idle second"),
    (Metric::RestMemory, "MiB at rest"),
];

pub struct Sample {
    pub scenario: &'static str,
    pub contender: Contender,
    pub metric: Metric,
    pub value: f64,
}

pub fn print(samples: &[Sample], scenarios: &[&Scenario], contenders: &[Contender]) {
    for (metric, title) in TITLES {
        if !samples.iter().any(|sample| sample.metric == metric) {
            continue;
        }
        let mut titles = vec![title];
        titles.extend(contenders.iter().map(|contender| contender.name()));
        titles.push("Relay ÷ best peer");
        print_header(&titles);
        let turns_of = |scenario: &str, contender| {
            let key = (scenario, contender, metric);
            let matching = samples
                .iter()
                .filter(|sample| (sample.scenario, sample.contender, sample.metric) == key);
            matching.map(|sample| sample.value).collect()
        };
        for scenario in scenarios {
            if let Some(cells) = row(scenario, contenders, turns_of) {
                print_row(&cells);
            }
        }
    }
    if scenarios.iter().any(|row| !row.baselines.is_empty()) {
        println!("\nIn brackets: the change from the same contender's unscaled row, if that ran.");
    }
}

fn row(
    scenario: &Scenario,
    contenders: &[Contender],
    turns_of: impl Fn(&str, Contender) -> Vec<f64>,
) -> Option<Vec<String>> {
    let median_of = |scenario, contender| median(turns_of(scenario, contender));
    let mut cells = vec![format!("`{}`: {}", scenario.name, scenario.title)];
    for &contender in contenders {
        let value = median_of(scenario.name, contender)?;
        let mut cell = format!("{value:.*}", usize::from(value < 100.0));
        let mut baselines = scenario.baselines.iter();
        if let Some(baseline) = baselines.find_map(|name| median_of(name, contender)) {
            cell += &format!(" ({:+.0}%)", (value / baseline - 1.0) * 100.0);
        }
        cells.push(cell);
    }
    let peers = contenders.iter().filter(|&&peer| peer != Contender::Relay);
    // The machine's speed drifts, so each turn is compared with the peer's of the same round.
    let ratios = peers.filter_map(|&peer| {
        let rounds = zip(turns_of(scenario.name, Contender::Relay), turns_of(scenario.name, peer));
        median(rounds.map(|(relay, peer)| relay / peer).collect())
    });
    cells.push(ratios.reduce(f64::max).map_or("–".into(), |ratio| format!("{ratio:.2}")));
    Some(cells)
}
