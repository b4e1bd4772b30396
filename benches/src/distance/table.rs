//! The figures of all turns, printed as a Markdown table for each kind of row.

use std::iter::zip;

use relay_bench::report::{median, print_header, print_row};

use super::LOSS_REQUESTS;
use super::row::{Measure, Row};
use crate::compare::contender::Contender;

pub struct Sample {
    pub row: &'static str,
    pub contender: Contender,
    pub value: f64,
}

pub fn print(samples: &[Sample], rows: &[&Row], contenders: &[Contender]) {
    let mut previous_title = String::new();
    for row in rows {
        let (title, decimals) = match row.measure {
            Measure::Transfer => ("Seconds for 16 MiB".into(), 2),
            Measure::AfterPause(_) => ("ms for a small request to a far gateway".into(), 0),
            Measure::Losses => (format!("Requests lost, of {LOSS_REQUESTS}"), 0),
        };
        let has_ratio = row.measure != Measure::Losses;
        if title != previous_title {
            let mut titles = vec![title.as_str()];
            titles.extend(contenders.iter().map(|contender| contender.name()));
            if has_ratio {
                titles.push("Relay ÷ nginx");
            }
            print_header(&titles);
            previous_title = title;
        }

        let mut cells = vec![format!("`{}`: {}", row.name, row.title)];
        for &contender in contenders {
            cells.push(cell(median(rounds_of(samples, row, contender)), decimals));
        }
        if has_ratio {
            let relay = rounds_of(samples, row, Contender::Relay);
            let nginx = rounds_of(samples, row, Contender::Nginx);
            let ratios = zip(relay, nginx).map(|(relay, nginx)| relay / nginx);
            cells.push(cell(median(ratios.collect()), 2));
        }
        print_row(&cells);
    }
}

fn rounds_of(samples: &[Sample], row: &Row, contender: Contender) -> Vec<f64> {
    let is_wanted = |sample: &&Sample| sample.row == row.name && sample.contender == contender;
    samples.iter().filter(is_wanted).map(|sample| sample.value).collect()
}

fn cell(value: Option<f64>, decimals: usize) -> String {
    match value {
        Some(value) => format!("{value:.decimals$}"),
        None => "–".into(),
    }
}
