//! `status`: whether a running relay or gateway is used and healthy.
//!
//! `pages.rs` reads the admin port, and `summary.rs` judges what it said. `screen.rs` and `json.rs`
//! lay that out.

mod json;
mod pages;
mod screen;
mod summary;

use std::time::SystemTime;

use clap::Args;

use super::{Error, say};
use crate::{config::Mistakes, net::url::Origin};
use pages::Pages;
use summary::Summary;

const USUAL_ADMIN: &str = "127.0.0.1:9458";
/// The admin port in the gateway's systemd unit.
const PACKAGED_GATEWAY: &str = "127.0.0.1:9459";

const EXAMPLE: &str = "\
Example:
  oblivious-relay status

The admin port is off by default. Turn it on with `admin: { address: 127.0.0.1:9458 }` in the
config file, or with --admin of `serve` or `gateway`.

Exit status: 0 healthy, 1 not healthy or not reached, 2 bad usage.";

#[derive(Args)]
#[command(after_help = EXAMPLE)]
pub struct Arguments {
    /// The admin port of the relay or gateway [default: 127.0.0.1:9458, else 127.0.0.1:9459]
    #[arg(long, value_name = "ADDR")]
    admin: Option<String>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Print only problems, and nothing if it is healthy; for cron. For a gateway, give --admin
    #[arg(long)]
    quiet: bool,
}

pub async fn run(arguments: Arguments) -> Result<(), Error> {
    let admin = admin_origin(arguments.admin.as_deref().unwrap_or(USUAL_ADMIN))?;
    let mut fetched = Pages::fetch(&admin).await;
    // Under --quiet, nothing would show that a gateway had answered in place of a dead relay.
    if fetched.is_err() && arguments.admin.is_none() && !arguments.quiet {
        fetched = Pages::fetch(&admin_origin(PACKAGED_GATEWAY)?).await.or(fetched);
    }
    let pages = match fetched {
        Ok(pages) => pages,
        Err(problem) if arguments.json => {
            say(json::unreached(&problem));
            return Err(Error::Exit(1));
        }
        Err(problem) => return Err(Error::Runtime(problem)),
    };
    let summary = Summary::new(&pages, SystemTime::now());
    let is_healthy = summary.problems.is_empty();
    if arguments.quiet && is_healthy {
        return Ok(());
    }
    if arguments.json {
        say(json::render(&summary));
    } else if arguments.quiet {
        say(screen::render_problems(&summary));
    } else {
        say(screen::render(&summary));
    }
    if is_healthy { Ok(()) } else { Err(Error::Exit(1)) }
}

fn admin_origin(address: &str) -> Result<Origin, Mistakes> {
    let has_port = address.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    match Origin::plain(address) {
        Ok(origin) if has_port => Ok(origin),
        _ => Err(Mistakes::in_flag("--admin", "expected a host and a port, like 127.0.0.1:9458")),
    }
}
