//! Measures the relay from outside, on one machine. Start it with `benches/run`.

mod compare;
mod distance;

use anyhow::{Result, ensure};
use clap::Parser;
use relay_bench::job::{raise_descriptor_limit, run};
use tokio::runtime::Builder;

#[derive(Parser)]
#[command(bin_name = "benches/run")]
enum Command {
    /// Compares the relay's cost with that of nginx, HAProxy and Envoy
    Compare(compare::Options),
    /// Measures how long users wait when the client or the gateway is 100 ms away
    Distance(distance::Options),
    /// Runs a command in a network of its own, in which 192.0.2.2 is this machine, 100 ms away
    Far {
        #[arg(required = true, trailing_var_arg = true)]
        command: Vec<String>,
    },
}

fn main() -> Result<()> {
    let command = Command::parse();
    raise_descriptor_limit()?;
    match command {
        // One thread, because the load and the gateway are pinned to one core.
        Command::Compare(options) => run(Builder::new_current_thread(), compare::run(options)),
        Command::Distance(options) => {
            // The link comes before the runtime, whose threads must start inside its namespace.
            let link = distance::Link::in_new_namespace()?;
            run(Builder::new_multi_thread(), distance::run(options, link))
        }
        Command::Far { command } => {
            let link = distance::Link::in_new_namespace()?;
            let status = std::process::Command::new(&command[0]).args(&command[1..]).status()?;
            ensure!(status.success(), "{} failed", command[0]);
            link.check()
        }
    }
}
