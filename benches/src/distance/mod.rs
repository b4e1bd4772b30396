//! What users wait for when the client or the gateway is far from the relay.
//!
//! Transfers run one at a time, so that each has the machine to itself. The other rows do little
//! but wait, so all their turns run side by side.

mod link;
mod row;
mod table;
mod turn;

use std::fs;
use std::num::NonZeroUsize;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::builder::PossibleValuesParser;
use futures_util::future::try_join_all;
use tokio::time::sleep;

use crate::compare::contender::{Binaries, Contender};
pub use link::Link;
use link::ROUND_TRIP;
use relay_bench::report::print_hardware;
use row::{Measure, ROWS, Row};
use table::Sample;
use turn::Turn;

/// A request is at risk in the last round trip before the gateway's 2 s are up: the connection
/// still looks open, but it is closed by the time that the request arrives.
const LOSS_PAUSES_MS: [u64; 11] =
    [1850, 1875, 1900, 1925, 1950, 1975, 2000, 2025, 2050, 2075, 2100];
const LOSS_REQUESTS: usize = LOSS_PAUSES_MS.len() * LOSS_PAUSES_MS.len();

#[derive(clap::Args)]
pub struct Options {
    /// Run only these rows
    #[arg(long, value_delimiter = ',', value_name = "ROW,...")]
    #[arg(value_parser = PossibleValuesParser::new(ROWS.iter().map(|row| row.name)))]
    only: Vec<String>,
    /// Who takes part
    #[arg(long, value_delimiter = ',', value_name = "NAME,...", default_value = "relay,nginx")]
    contenders: Vec<Contender>,
    /// Turns for each contender in each row but `lost`, which runs once
    #[arg(long, value_name = "N", default_value = "3")]
    rounds: NonZeroUsize,
    #[command(flatten)]
    binaries: Binaries,
}

pub async fn run(options: Options, link: Link) -> Result<()> {
    let versions = options.contenders.iter().map(|one| one.version(&options.binaries));
    let versions = versions.collect::<Result<Vec<_>>>()?;
    print_hardware()?;
    println!("\nSoftware: {}", versions.join(", "));
    print_network()?;

    let mut rows: Vec<_> = ROWS.iter().collect();
    if !options.only.is_empty() {
        rows.retain(|row| options.only.iter().any(|name| name == row.name));
    }
    let mut samples = Vec::new();
    let mut side_by_side = Vec::new();
    for row in &rows {
        let rounds = if row.measure == Measure::Losses { 1 } else { options.rounds.get() };
        let mut order = options.contenders.clone();
        for round in 1..=rounds {
            for &contender in &order {
                let sample = take_sample(row, round, contender, &options.binaries);
                if row.measure == Measure::Transfer {
                    samples.push(sample.await?);
                } else {
                    side_by_side.push(sample);
                }
            }
            // Nobody always goes first.
            order.rotate_left(1);
        }
    }
    samples.extend(try_join_all(side_by_side).await?);
    link.check()?;
    table::print(&samples, &rows, &options.contenders);
    Ok(())
}

/// The kernel's settings decide how fast anybody can be, so they belong with the figures.
fn print_network() -> Result<()> {
    let congestion_control = fs::read_to_string("/proc/sys/net/ipv4/tcp_congestion_control")?;
    println!(
        "\nLink: a round trip of {} ms, {} congestion control, buffers of up to {} MiB to send \
         and {} MiB to receive",
        ROUND_TRIP.as_millis(),
        congestion_control.trim(),
        largest_buffer_mib("/proc/sys/net/ipv4/tcp_wmem")?,
        largest_buffer_mib("/proc/sys/net/ipv4/tcp_rmem")?,
    );
    Ok(())
}

fn largest_buffer_mib(setting: &str) -> Result<f64> {
    let sizes = fs::read_to_string(setting)?;
    let bytes: f64 = sizes.split_whitespace().last().unwrap_or_default().parse()?;
    Ok(bytes / 1024.0 / 1024.0)
}

async fn take_sample(
    row: &Row,
    round: usize,
    contender: Contender,
    binaries: &Binaries,
) -> Result<Sample> {
    let label = format!("{}, round {round}, {}", row.name, contender.name());
    let value = measure(row, contender, binaries).await.context(label.clone())?;
    eprintln!("{label}: {value:.2}");
    Ok(Sample { row: row.name, contender, value })
}

async fn measure(row: &Row, contender: Contender, binaries: &Binaries) -> Result<f64> {
    match row.measure {
        Measure::Transfer => {
            let turn = Turn::start(row, contender, binaries).await?;
            Ok(turn.time_request().await?.as_secs_f64())
        }
        Measure::AfterPause(pause) => {
            let turn = Turn::start(row, contender, binaries).await?;
            turn.time_request().await?;
            sleep(pause).await;
            Ok(turn.time_request().await?.as_secs_f64() * 1000.0)
        }
        Measure::Losses => {
            // Each process begins with another pause, so every pause meets one that has learnt
            // nothing about the gateway yet.
            let mut pauses = LOSS_PAUSES_MS.map(Duration::from_millis);
            let mut turns = Vec::new();
            for _ in 0..pauses.len() {
                turns.push(count_losses(row, contender, binaries, pauses));
                pauses.rotate_left(1);
            }
            let lost: u32 = try_join_all(turns).await?.into_iter().sum();
            Ok(lost.into())
        }
    }
}

/// Makes a first request, which must succeed, and then one after each pause.
async fn count_losses(
    row: &Row,
    contender: Contender,
    binaries: &Binaries,
    pauses: [Duration; LOSS_PAUSES_MS.len()],
) -> Result<u32> {
    let turn = Turn::start(row, contender, binaries).await?;
    turn.time_request().await?;
    let mut lost = 0;
    for pause in pauses {
        sleep(pause).await;
        if turn.time_request().await.is_err() {
            lost += 1;
        }
    }
    Ok(lost)
}
