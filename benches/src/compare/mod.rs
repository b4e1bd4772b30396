//! The benchmark. Contenders take turns on one core; the load and the gateway share another.

pub mod contender;
mod h2load;
mod load;
mod scenario;
mod table;
mod turn;

use std::cell::Cell;
use std::future::pending;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::builder::PossibleValuesParser;
use futures_util::future::try_join_all;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tokio::process::Command;
use tokio::sync::{Barrier, Mutex};
use tokio::task::yield_now;
use tokio::time::{sleep, timeout};

use contender::{Binaries, Contender};
use relay_bench::report::print_hardware;
pub use scenario::route_path;
use scenario::{Load, SCENARIOS, Scenario};
use table::{Metric, Sample};
use turn::{Round, Turn};

const TURN_TIME_LIMIT: Duration = Duration::from_secs(240);
const SLICE: Duration = Duration::from_millis(30);

#[derive(clap::Args)]
pub struct Options {
    /// Run only these scenarios
    #[arg(long, value_delimiter = ',', value_name = "SCENARIO,...")]
    #[arg(value_parser = PossibleValuesParser::new(SCENARIOS.iter().map(|row| row.name)))]
    only: Vec<String>,
    /// Who takes part
    #[arg(long, value_delimiter = ',', value_name = "NAME,...")]
    #[arg(default_value = "relay,control,nginx,haproxy,envoy")]
    contenders: Vec<Contender>,
    /// Turns for each contender in each scenario [default: 1 to 9, by scenario]
    #[arg(long, value_name = "N")]
    rounds: Option<NonZeroUsize>,
    /// The relay's workers. A peer has one for each core that the scenario gives it
    #[arg(long, value_name = "N", default_value = "2")]
    workers: NonZeroUsize,
    /// Profile the relay's turns with `perf record -g`; the file keeps the last one
    #[arg(long, value_name = "FILE")]
    perf: Option<PathBuf>,
    #[command(flatten)]
    binaries: Binaries,
}

pub async fn run(options: Options) -> Result<()> {
    let started = Instant::now();
    let versions = options.contenders.iter().map(|one| one.version(&options.binaries));
    let versions = versions.collect::<Result<Vec<_>>>()?;
    print_hardware()?;
    println!("\nSoftware: {}", versions.join(", "));

    let cores = pin_to_last_core()?;
    let mut scenarios: Vec<_> = SCENARIOS.iter().collect();
    scenarios.retain(|row| options.only.is_empty() || options.only.iter().any(|n| n == row.name));
    let mut samples = Vec::new();
    for scenario in &scenarios {
        let mut order = options.contenders.clone();
        order.retain(|&one| one != Contender::Control || scenario.measures_latency());
        for round in 1..=options.rounds.map_or(scenario.rounds, usize::from) {
            let at_once = if scenario.is_interleaved(order.len()) { order.len() } else { 1 };
            for group in order.chunks(at_once) {
                let label = format!("{}, round {round}", scenario.name);
                let figures =
                    take_turns(scenario, group, &options, &cores).await.context(label.clone())?;
                for (&contender, figures) in group.iter().zip(figures) {
                    let values: Vec<_> = figures.iter().map(|(_, value)| value).collect();
                    let (seconds, name) = (started.elapsed().as_secs(), contender.name());
                    eprintln!("{seconds:>4} s  {label}, {name}: {values:.1?}");
                    samples.extend(figures.into_iter().map(|(metric, value)| Sample {
                        scenario: scenario.name,
                        contender,
                        metric,
                        value,
                    }));
                }
            }
            // Nobody always goes first.
            order.rotate_left(1);
        }
    }
    table::print(&samples, &scenarios, &options.contenders);
    Ok(())
}

/// The figures of each contender of `group`.
async fn take_turns(
    scenario: &Scenario,
    group: &[Contender],
    options: &Options,
    cores: &[usize],
) -> Result<Vec<Vec<(Metric, f64)>>> {
    let round = Arc::new(Round { start_line: Barrier::new(group.len()), baton: Mutex::new(()) });
    let mut turns = Vec::new();
    for &contender in group {
        let turn = Turn::start(scenario, contender, options, cores, round.clone()).await;
        turns.push((turn.context(contender.name())?, Cell::new(false)));
    }
    let measuring = turns.iter().zip(group).map(async |((turn, is_done), &contender)| {
        let figures = match &options.perf {
            Some(file) if contender == Contender::Relay => profile(turn, file).await,
            _ => measure(turn).await,
        };
        is_done.set(true);
        figures
            .with_context(|| format!("{}; its log:\n{}", contender.name(), turn.process.log_tail()))
    });
    // A pause would spoil a latency, so that load passes the baton instead.
    let is_paused = turns.len() > 1 && !matches!(scenario.load, Load::Paced | Load::Rest);
    let figures = tokio::select! {
        figures = try_join_all(measuring) => figures?,
        () = alternate(&turns), if is_paused => unreachable!("it goes on for ever"),
    };
    // An instrumented relay writes its counts as it exits.
    if let Some(relay) = group.iter().position(|&contender| contender == Contender::Relay) {
        turns[relay].0.process.stop().await?;
    }
    Ok(figures)
}

/// Lets one contender run at a time. A virtual core's speed can halve from one second to the
/// next, and in short slices all meet the same speeds.
async fn alternate(turns: &[(Turn<'_>, Cell<bool>)]) {
    turns.iter().for_each(|(turn, _)| turn.process.signal(Signal::SIGSTOP));
    for (turn, is_done) in turns.iter().cycle() {
        if turns.iter().all(|(turn, _)| turn.passes_baton.get()) {
            turns.iter().for_each(|(turn, _)| turn.process.signal(Signal::SIGCONT));
            return pending().await;
        }
        if is_done.get() {
            yield_now().await;
            continue;
        }
        turn.process.signal(Signal::SIGCONT);
        sleep(SLICE).await;
        turn.process.signal(Signal::SIGSTOP);
    }
}

/// Pins this thread, and so all that it starts. Returns the cores in the order that contenders
/// take them: with only two, a second worker shares the core of the load.
fn pin_to_last_core() -> Result<Vec<usize>> {
    let this_thread = Pid::from_raw(0);
    let allowed = sched_getaffinity(this_thread)?;
    let cores = (0..CpuSet::count()).filter(|&core| allowed.is_set(core) == Ok(true));
    let cores: Vec<_> = cores.collect();
    ensure!(cores.len() >= 2, "the benchmark needs two cores");
    let mut last = CpuSet::new();
    last.set(cores[cores.len() - 1])?;
    sched_setaffinity(this_thread, &last)?;
    Ok(cores)
}

async fn measure(turn: &Turn<'_>) -> Result<Vec<(Metric, f64)>> {
    let measuring = timeout(TURN_TIME_LIMIT, load::measure(turn));
    measuring.await.context("the turn took too long")?
}

async fn profile(turn: &Turn<'_>, file: &Path) -> Result<Vec<(Metric, f64)>> {
    let mut perf = Command::new("perf")
        .args(["record", "-g", "--quiet"])
        .arg(format!("--pid={}", turn.process.pid()))
        .arg("--output")
        .arg(file)
        .kill_on_drop(true)
        .spawn()
        .context("starting perf")?;
    // perf takes a moment to attach.
    sleep(Duration::from_secs(1)).await;
    let figures = measure(turn).await?;
    ensure!(perf.try_wait()?.is_none(), "perf stopped early");
    let pid = perf.id().context("perf has no process id")?;
    kill(Pid::from_raw(pid as i32), Signal::SIGINT)?;
    perf.wait().await?;
    Ok(figures)
}
