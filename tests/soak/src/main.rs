//! The soak test. Each part starts a fresh relay, and reports figures against their bounds.

mod clients;
mod density;
mod floods;
mod frames;
mod mixed;
mod noise;
mod relay;
mod stream;

use std::fmt::Display;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::{Parser, ValueEnum, value_parser};
use relay_bench::job;
use relay_bench::report::{print_hardware, print_header, print_row};
use tokio::runtime::Builder;
use tokio::time::timeout;

const PART_TIME_LIMIT: Duration = Duration::from_secs(2 * 3600);

#[derive(Parser)]
#[command(bin_name = "tests/soak/run")]
struct Options {
    /// The relay's binary
    relay: PathBuf,
    /// Run only these parts
    #[arg(long, value_delimiter = ',', value_name = "PART,...")]
    #[arg(default_value = "mixed,density,stream,clients,floods")]
    only: Vec<Part>,
    /// How many mixed requests [default: 50,000 a scene], and distinct clients [default: 1,000,000]
    #[arg(long, value_name = "N")]
    #[arg(value_parser = value_parser!(u64).range(10_000..=10_000_000))]
    requests: Option<u64>,
    /// Ten million mixed requests
    #[arg(long, conflicts_with = "requests")]
    long: bool,
    #[command(flatten)]
    scenes: mixed::Selection,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum Part {
    /// Random scenes of honest clients, waiting payments, abusers, reloads and restarts
    Mixed,
    /// How many waiting payments fit
    Density,
    /// The memory that a 1 GiB stream adds
    Stream,
    /// The memory and the latency that distinct clients add
    Clients,
    /// The memory that floods of HTTP/2 resets and CONTINUATION frames add
    Floods,
}

fn main() -> Result<()> {
    let options = Options::parse();
    job::raise_descriptor_limit()?;
    job::run(Builder::new_multi_thread(), run(options))
}

async fn run(options: Options) -> Result<()> {
    let program = options.relay.canonicalize().context("there is no relay at that path")?;
    print_hardware()?;
    let mixed_requests = if options.long { Some(10_000_000) } else { options.requests };
    let distinct_clients = options.requests.unwrap_or(1_000_000);
    let mut report = Report::default();
    for part in options.only {
        let started = Instant::now();
        // The mixed part has a table for each scene.
        if part != Part::Mixed {
            report.begin_table(&format!("{part:?}"));
        }
        let running = async {
            match part {
                Part::Mixed => {
                    mixed::run(&program, &options.scenes, mixed_requests, &mut report).await
                }
                Part::Density => density::run(&program, &mut report).await,
                Part::Floods => floods::run(&program, &mut report).await,
                Part::Stream => stream::run(&program, &mut report).await,
                Part::Clients => clients::run(&program, distinct_clients, &mut report).await,
            }
        };
        let outcome = timeout(PART_TIME_LIMIT, running).await;
        outcome.context("the part took too long")??;
        report.note("Seconds", started.elapsed().as_secs());
    }
    let broken = report.broken;
    ensure!(broken.is_empty(), "out of bounds: {}", broken.join("; "));
    Ok(())
}

#[derive(Default)]
struct Report {
    broken: Vec<String>,
}

impl Report {
    fn begin_table(&self, title: &str) {
        print_header(&[title, "Measured", "Bound", "Held"]);
    }

    fn note(&self, what: &str, value: impl Display) {
        print_row(&[what.into(), format!("{value:.1}"), "".into(), "".into()]);
    }

    fn at_most<T: Display + PartialOrd>(&mut self, what: &str, value: T, bound: T) {
        self.check(what, &value, format!("≤ {bound:.1}"), value <= bound);
    }

    fn at_least<T: Display + PartialOrd>(&mut self, what: &str, value: T, bound: T) {
        self.check(what, &value, format!("≥ {bound:.1}"), value >= bound);
    }

    fn check(&mut self, what: &str, value: impl Display, bound: String, held: bool) {
        let verdict = if held { "yes" } else { "**no**" };
        print_row(&[what.into(), format!("{value:.1}"), bound, verdict.into()]);
        if !held {
            self.broken.push(what.into());
        }
    }
}
