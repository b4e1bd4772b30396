//! Scenes drawn at random from a seed, each with a fresh relay, and all held to the same rules.
//!
//! `scene` says what is drawn, `play` in which order it happens, and `rules` what the relay may do
//! to an honest request. A seed repeats the scenes and their messages, though not their timing.

mod abuse;
mod abused_gateways;
mod abusers;
mod checks;
mod crowd;
mod exchange;
mod footprint;
mod gateways;
mod haproxy;
mod ledger;
mod link;
mod message;
mod newcomers;
mod payments;
mod phones;
mod play;
mod rules;
mod scene;
mod stage;
mod traffic;
mod upsets;

use std::ops::RangeInclusive;
use std::path::Path;

use anyhow::{Context, Result};
use clap::value_parser;
use relay_bench::workspace::Workspace;

use self::play::Observations;
use self::scene::Scene;
use self::stage::Stage;
use super::Report;

const USUAL_SCENES: u64 = 20;
const USUAL_REQUESTS_PER_SCENE: u64 = 50_000;
/// The least that `--requests` takes, so that any scene can be run again by itself.
const FEWEST_REQUESTS_PER_SCENE: u64 = 10_000;

#[derive(clap::Args)]
pub struct Selection {
    /// Draw the mixed scenes from this seed [default: a random one, which is printed]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// How many mixed scenes. Every five hold each kind of abuser [default: 20, or fewer to suit
    /// --requests]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..=200))]
    scenes: Option<u64>,
    /// Run only the mixed scene with this number
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..=200))]
    #[arg(requires = "seed", conflicts_with = "scenes")]
    scene: Option<u64>,
}

impl Selection {
    fn numbers(&self, requests: Option<u64>) -> RangeInclusive<u64> {
        match (self.scene, self.scenes, requests) {
            (Some(number), _, _) => number..=number,
            (_, Some(count), _) => 1..=count,
            (_, _, Some(total)) => 1..=total.div_ceil(USUAL_REQUESTS_PER_SCENE).min(USUAL_SCENES),
            _ => 1..=USUAL_SCENES,
        }
    }
}

/// `requests` is for all scenes together.
pub async fn run(
    program: &Path,
    selection: &Selection,
    requests: Option<u64>,
    report: &mut Report,
) -> Result<()> {
    let seed = selection.seed.unwrap_or_else(|| fastrand::u64(..1_000_000));
    let numbers = selection.numbers(requests);
    let per_scene = match requests {
        Some(total) => (total / numbers.clone().count() as u64).max(FEWEST_REQUESTS_PER_SCENE),
        None => USUAL_REQUESTS_PER_SCENE,
    };
    println!("\nThe mixed scenes are drawn from --seed {seed}");
    for number in numbers {
        let scene = Scene::draw(seed, number);
        print!("\nScene {number}:\n{scene}");
        let mut findings = Report::default();
        findings.begin_table(&format!("Scene {number}"));
        if let Err(error) = run_scene(program, &scene, per_scene, &mut findings).await {
            eprintln!("{error:?}");
            findings.broken.push("It did not reach its end".into());
        }
        if !findings.broken.is_empty() {
            let flags = format!("--only mixed --seed {seed} --scene {number}");
            let flags = format!("{flags} --requests {per_scene}");
            print!("\nScene {number} failed: {}\n{scene}", findings.broken.join("; "));
            println!("\nTo run it again: tests/soak/run {} {flags}", program.display());
            report.broken.push(format!("scene {number} ({flags})"));
        }
    }
    report.begin_table("Mixed");
    Ok(())
}

async fn run_scene(
    program: &Path,
    scene: &Scene,
    requests: u64,
    report: &mut Report,
) -> Result<()> {
    let workspace = Workspace::new()?;
    let mut stage = Stage::start(program, scene, &workspace).await?;
    let mut seen = Observations::default();
    let playing = async {
        let early = play::act(&mut stage, requests / 5, &mut seen).await?;
        let late = play::act(&mut stage, requests, &mut seen).await?;
        checks::leaks(&early, &late, &stage.crowd.ledger, report);
        let cuts = stage.relay.metric("oblivious_relay_memory_cuts_total").await?;
        report.note("Cuts for memory, as the relay counts them", cuts as u64);
        if scene.restarts_relay {
            play::restart_relay(&mut stage, program, &mut seen).await?;
        }
        anyhow::Ok(())
    };
    let outcome = playing.await;
    outcome.with_context(|| format!("the relay's log:\n{}", stage.relay.process.log_tail()))?;
    checks::memory(scene, &seen, report);
    checks::service(&stage.crowd, requests, &seen, report);
    checks::exchanges(&stage.crowd, &seen.timeline, report);
    Ok(())
}
