//! The figures of all turns, printed as a Markdown table for each metric.
//!
//! A latency varies far more than a cost does. So the relay also runs against a control, which is
//! the same binary, and a difference from a peer is reported only if it exceeds that one.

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
        let has_control = matches!(metric, Metric::P50 | Metric::P99);
        let mut contenders = contenders.to_vec();
        contenders.retain(|&one| one != Contender::Control || has_control);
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
            if let Some(cells) = row(scenario, &contenders, turns_of) {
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
    // The machine's speed drifts, so each turn is compared with the other's of the same round.
    let ratios_to = |other| -> Vec<f64> {
        let rounds = zip(turns_of(scenario.name, Contender::Relay), turns_of(scenario.name, other));
        rounds.map(|(relay, other)| relay / other).collect()
    };
    let is_peer = |one: &&Contender| !matches!(one, Contender::Relay | Contender::Control);
    let ratios = contenders.iter().filter(is_peer).filter_map(|&peer| median(ratios_to(peer)));
    let mut noise = None;
    if contenders.contains(&Contender::Control) {
        noise = noise_factor(&ratios_to(Contender::Control));
    }
    cells.push(match (ratios.reduce(f64::max), noise) {
        (Some(ratio), _) => verdict(ratio, noise),
        // Where only two contenders can alternate, the control needs a run of its own.
        (None, Some(noise)) => format!("control: ×{noise:.2}"),
        (None, None) => "–".into(),
    });
    Some(cells)
}

/// The factor within which the relay and its control agreed in three rounds of four.
fn noise_factor(ratios: &[f64]) -> Option<f64> {
    let mut factors: Vec<f64> = ratios.iter().copied().map(factor).collect();
    factors.sort_by(f64::total_cmp);
    factors.get((3 * factors.len()).div_ceil(4).checked_sub(1)?).copied()
}

fn verdict(ratio: f64, noise: Option<f64>) -> String {
    match noise {
        None => format!("{ratio:.2}"),
        Some(noise) if factor(ratio) > noise => format!("{ratio:.2} (control: ×{noise:.2})"),
        Some(noise) => format!("no difference (control: ×{noise:.2})"),
    }
}

/// How far a ratio is from 1, in either direction.
fn factor(ratio: f64) -> f64 {
    ratio.max(ratio.recip())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_difference_beyond_the_controls_is_reported() {
        let noise = noise_factor(&[1.0, 0.5, 9.0, 1.1]);
        assert_eq!(noise, Some(2.0));
        assert!(verdict(1.9, noise).starts_with("no difference"));
        assert!(verdict(0.6, noise).starts_with("no difference"));
        assert!(verdict(2.1, noise).starts_with("2.10"));
        assert!(verdict(0.4, noise).starts_with("0.40"));
        assert_eq!(verdict(1.9, noise_factor(&[])), "1.90");
    }
}
