//! `wrap`.

use std::{
    ffi::OsString,
    io::{self, Write},
    path::PathBuf,
};

use clap::Args;

use super::{Error, block_on, flags};
use crate::{
    config::Mistakes,
    ends::wrap::{self, Confinement, Settings},
};

const EXAMPLE: &str = "\
Example:
  oblivious-relay wrap --relay https://relay.example -- cashu invoice 64

The program can reach only mints, through the relay. The exit status is the program's.";

#[derive(Args)]
#[command(after_help = EXAMPLE)]
pub struct Arguments {
    /// A relay with key tunnels, whose operator is not the mint's; repeat it to name spare ones
    #[arg(long, value_name = "URL", env = "OBLIVIOUS_RELAY_RELAY", required = true)]
    relay: Vec<String>,
    /// Extra root certificates, for the relay and for mints
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// Reach the relay through this proxy, such as Tor's socks5h://127.0.0.1:9050
    #[arg(long, value_name = "SOCKS_URL")]
    proxy: Option<String>,
    /// Let the program connect to other machines directly, which shows them your address
    #[arg(long)]
    allow_direct: bool,
    /// The program
    #[arg(value_name = "COMMAND")]
    program: OsString,
    /// Its arguments
    #[arg(value_name = "ARGUMENT", trailing_var_arg = true, allow_hyphen_values = true)]
    arguments: Vec<OsString>,
}

/// The arguments of the hidden command that runs the proxy.
#[derive(Args)]
pub struct CompanionArguments {
    /// Only start it, and exit
    #[arg(long)]
    detach: bool,
}

/// It returns only if the program cannot be run.
pub fn run(arguments: Arguments) -> Result<(), Error> {
    for relay in &arguments.relay {
        check_route_to_relay(relay, arguments.proxy.as_deref())?;
    }
    let settings = Settings {
        extra_roots: flags::extra_roots(arguments.ca_file.as_deref())?,
        relays: arguments.relay,
        proxy: arguments.proxy,
    };
    let confinement =
        if arguments.allow_direct { Confinement::AllowDirect } else { Confinement::Confined };
    let error = wrap::launch(&settings, confinement, &arguments.program, &arguments.arguments)
        .map_err(|error| format!("the proxy cannot start: {error}"))?;
    let program = arguments.program.display();
    let _ =
        writeln!(io::stderr(), "error: cannot run {program}: {error}; check the command after --");
    // As a shell would.
    Err(Error::Exit(if error.kind() == io::ErrorKind::NotFound { 127 } else { 126 }))
}

pub fn run_companion(arguments: &CompanionArguments) -> Result<(), Error> {
    let failed = |error: io::Error| Error::Runtime(format!("wrap's proxy failed: {error}"));
    if arguments.detach {
        return wrap::detach().map_err(failed);
    }
    block_on(1, async { wrap::run_companion().await.map_err(failed) })
}

fn check_route_to_relay(relay: &str, proxy: Option<&str>) -> Result<(), Mistakes> {
    let proxy = flags::proxy(proxy)?;
    if !flags::reachable_url("--relay", relay, proxy.as_ref())?.origin.is_confidential() {
        let why = "http:// would show others which mints you use; write https://";
        return Err(Mistakes::in_flag("--relay", why));
    }
    Ok(())
}
