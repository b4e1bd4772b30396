//! The `audit` command: runs the checks against a deployment, and prints what they found.

use std::{net::SocketAddr, path::PathBuf};

use clap::Args;
use serde_json::json;

use super::{Error, flags, say};
use crate::{
    audit::{self, Check, Client, Witness},
    server,
    upstream::{Connector, Pools},
};

const EXAMPLE: &str = "\
Example, with a spare route { path: /audit, gateway: \"http://127.0.0.1:9460/audit\" }:
  oblivious-relay audit https://relay.example/audit --witness 127.0.0.1:9460";

const NEVER_SEEN: &str =
    "what the relay and its proxies log or keep, what other routes do, and who runs the gateway";
const UNSEEN_WITHOUT_WITNESS: &str =
    "what reaches the gateway, cuts, repeats and streaming (add --witness for those); ";

#[derive(Args)]
#[command(after_help = EXAMPLE)]
pub struct Arguments {
    /// The public URL of one route, of any relay
    relay_url: String,
    /// Play that route's gateway here, with plain HTTP
    #[arg(long, value_name = "ADDR")]
    witness: Option<SocketAddr>,
    /// Extra root certificates
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub async fn run(arguments: Arguments) -> Result<(), Error> {
    let url = flags::direct_url("RELAY_URL", &arguments.relay_url)?;
    let pools = Pools::new();
    let extra_roots = flags::extra_roots(arguments.ca_file.as_deref())?;
    let connector = Connector::trusting(&pools, extra_roots);
    let relay = connector.upstream(url).map_err(|error| error.about("relay"))?;
    let witness = match arguments.witness {
        Some(address) => Some(Witness::start(server::bind_plain(address)?)),
        None => None,
    };
    let unseen = match witness {
        Some(_) => NEVER_SEEN.to_owned(),
        None => format!("{UNSEEN_WITHOUT_WITNESS}{NEVER_SEEN}"),
    };

    let mut checks = Vec::new();
    let mut all_ok = true;
    let report = |Check { name, finding, fix }| {
        let ok = finding.is_ok();
        let detail = finding.unwrap_or_else(|seen| format!("{seen}. Fix: {fix}"));
        if !arguments.json {
            let verdict = if ok { "ok" } else { "FAIL" };
            say(format!("{verdict:<4}  {name}: {detail}"));
        }
        if !ok {
            all_ok = false;
        }
        checks.push(json!({ "name": name, "ok": ok, "detail": detail }));
    };
    audit::run(Client { relay }, witness, report).await;

    if arguments.json {
        say(json!({ "ok": all_ok, "checks": checks, "cannot_see": unseen }));
    } else {
        say(format!("\nThis audit cannot see {unseen}."));
    }
    if all_ok { Ok(()) } else { Err(Error::Exit(1)) }
}
