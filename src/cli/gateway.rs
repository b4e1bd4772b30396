//! `gateway`.

use std::{
    convert::Infallible,
    net::SocketAddr,
    num::{NonZeroU32, NonZeroUsize},
    path::PathBuf,
    time::Duration,
};

use clap::Args;
use tokio::{
    net::TcpListener,
    signal::unix::{Signal, SignalKind},
    time::sleep,
};
use tracing::level_filters::LevelFilter;

use super::{Error, block_on, flags};
use crate::{
    config::{LogFormat, Mistakes},
    ends::{
        date,
        gateway::{
            Holdings, KeyStyle, Limits, Mint, Server, Service, Settings, State, StateError,
            StateLock, Stop,
            api_path::{self, Api},
        },
    },
    net::{address::is_public, url::Url},
    server::{self, Descriptors, Role, StartError, Upgrades},
    telemetry::log,
};

const BIND_ATTEMPTS: usize = 200;
const BIND_PAUSE: Duration = Duration::from_millis(10);

const EXAMPLE: &str = "\
Example:
  oblivious-relay gateway --target http://127.0.0.1:3338 --state-dir keys

Have the mint's TLS proxy send /.well-known/ohttp-gateway here.
Whoever runs this must not also run the relay.
SIGUSR2 upgrades a running gateway to the binary that is now on disk, with no outage.";

#[derive(Args)]
#[command(after_help = EXAMPLE)]
pub struct Arguments {
    /// The mint, as its own TLS proxy reaches it
    #[arg(long, value_name = "URL")]
    target: String,
    /// Where the identity and the keys are kept; back it up
    #[arg(long, value_name = "DIR")]
    state_dir: PathBuf,
    /// The mint's URL as wallets know it; needed if its path is not that of --target
    #[arg(long, value_name = "URL")]
    mint_url: Option<String>,
    /// A further part of the mint's API to let through, such as /v1/filters; may be repeated
    #[arg(long, value_name = "PREFIX")]
    allow_path: Vec<String>,
    /// Where to listen, with plain HTTP
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:3339")]
    listen: SocketAddr,
    /// Where to serve /healthz, /readyz and /metrics, such as 127.0.0.1:9458 [default: nowhere]
    #[arg(long, value_name = "ADDR")]
    admin: Option<SocketAddr>,
    /// Which keys to publish; requests in either style are opened
    #[arg(long, value_name = "STYLE", default_value = "rfc")]
    key_style: KeyStyle,
    /// The most requests a second that reach the mint
    #[arg(long, value_name = "N", default_value_t = Limits::default().per_second)]
    rate: NonZeroU32,
    /// The most requests at the mint at once
    #[arg(long, value_name = "N", default_value_t = Limits::default().in_flight)]
    max_in_flight: NonZeroUsize,
    /// Extra root certificates, for an https:// target
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// Log in JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: Arguments) -> Result<(), Error> {
    let extra_roots = flags::extra_roots(arguments.ca_file.as_deref())?;
    let mint = Mint::new(mint_url("--target", &arguments.target)?, extra_roots);
    let mint = mint.map_err(|error| error.about("mint"))?;
    let settings = settings(&arguments)?;
    log::start(LevelFilter::INFO, if arguments.json { LogFormat::Json } else { LogFormat::Text });
    // A core dump would hold the keys.
    let _ = rlimit::Resource::CORE.set(0, 0);
    let workers = std::thread::available_parallelism().map_or(1, usize::from);
    block_on(workers, serve(arguments, mint, settings))
}

fn settings(arguments: &Arguments) -> Result<Settings, Mistakes> {
    let mut api = Api::default();
    for prefix in &arguments.allow_path {
        api.add(prefix).map_err(|fix| Mistakes::in_flag("--allow-path", fix))?;
    }
    Ok(Settings {
        style: arguments.key_style,
        limits: Limits { per_second: arguments.rate, in_flight: arguments.max_in_flight },
        api,
        mint_path: arguments.mint_url.as_deref().map(mint_path).transpose()?,
    })
}

fn mint_path(text: &str) -> Result<String, Mistakes> {
    let path = api_path::normalise(mint_url("--mint-url", text)?.path());
    path.ok_or_else(|| Mistakes::in_flag("--mint-url", "write its path with no encoded slash"))
}

fn mint_url(flag: &str, text: &str) -> Result<Url, Mistakes> {
    let url = flags::url(flag, text)?;
    if url.query().is_some() || url.path().trim_end_matches('/').ends_with("/v1") {
        return Err(Mistakes::in_flag(
            flag,
            "write the mint's URL alone, with no /v1 and no query",
        ));
    }
    Ok(url)
}

async fn serve(arguments: Arguments, mint: Mint, settings: Settings) -> Result<(), Error> {
    let mut signals = Signals::listen()?;
    let upgrades = Upgrades::listen()?;
    let mut descriptors = Descriptors::inherit()?;
    let lock = StateLock::take(&arguments.state_dir, &mut descriptors).await?;
    let listener = bind(&mut descriptors, Role::Listener, arguments.listen).await?;
    let admin = match arguments.admin {
        Some(address) => Some(bind(&mut descriptors, Role::Admin, address).await?),
        None => None,
    };
    let state = State::open(Some(&arguments.state_dir), date::now())?;
    tracing::info!(identity = %state.identity(), "wallets know this gateway by its identity");

    let address = listener.local_addr().unwrap_or(arguments.listen);
    if address.ip().is_unspecified() || is_public(address.ip()) {
        tracing::warn!("this is plain HTTP; let only the mint's TLS proxy reach it");
    }
    tracing::info!(%address, "listening");

    let server = Server::new(Service::new(mint, state, settings));
    descriptors.announce_ready(signals.next_stop()).await?;
    let stop = Stop::default();
    tokio::select! {
        () = server.run(Holdings { listener, admin, lock, descriptors }, upgrades, &stop) => Ok(()),
        never = signals.pass_on(&stop) => match never {},
    }
}

/// A gateway that is stopping closes its ports once it sees that we have its state folder.
async fn bind(
    descriptors: &mut Descriptors,
    role: Role,
    address: SocketAddr,
) -> Result<TcpListener, StartError> {
    for _ in 0..BIND_ATTEMPTS {
        if let Ok(listener) = server::take_or_bind_plain(descriptors, role, address) {
            return Ok(listener);
        }
        sleep(BIND_PAUSE).await;
    }
    server::take_or_bind_plain(descriptors, role, address)
}

struct Signals {
    stop: server::StopSignals,
    hangup: Signal,
}

impl Signals {
    fn listen() -> Result<Self, StartError> {
        Ok(Self {
            stop: server::StopSignals::listen()?,
            hangup: server::listen_for(SignalKind::hangup())?,
        })
    }

    async fn pass_on(&mut self, stop: &Stop) -> Infallible {
        self.next_stop().await;
        stop.first.cancel();
        loop {
            self.next_stop().await;
            stop.second.cancel();
        }
    }

    async fn next_stop(&mut self) {
        loop {
            tokio::select! {
                () = self.stop.next() => return,
                _ = self.hangup.recv() => tracing::info!("SIGHUP; there is nothing to reload"),
            }
        }
    }
}

impl From<StateError> for Error {
    fn from(error: StateError) -> Self {
        Error::Runtime(error.to_string())
    }
}
