//! The process that runs the proxy beside the wrapped program.
//!
//! It is started through a go-between that exits at once, so it is not the program's child, and it
//! has a session of its own, so no key on the terminal reaches it. Its standard input is a socket
//! to the process that will become the program. The settings come over that, the proxy's port goes
//! back, and the program's start closes it. The companion ends when nothing needs the proxy.

use std::{
    env, fs,
    io::{self, BufRead, BufReader, Read, Write},
    os::{
        fd::{AsFd, OwnedFd, RawFd},
        unix::{net::UnixStream, process::CommandExt},
    },
    path::PathBuf,
    process::{self, Command, Stdio},
    sync::Arc,
};

use rustix::process::{Pid, setsid};
use rustls::pki_types::CertificateDer;
use serde_json::{Value, json};
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
    task::spawn_blocking,
};

use super::{
    authority::{Authority, CertificateFile},
    companion_error::CompanionError,
    identities::Identities,
    program::Program,
    proxy::Proxy,
    relay::Relay,
    sealer::Sealer,
    terminal::tell,
    verifier::Verifier,
};
use crate::{config, net::url::Url};

/// The hidden command that runs this process.
pub const COMPANION_COMMAND: &str = "wrap-proxy";
/// Written to the socket if the program cannot be run.
const DISMISSAL: &[u8] = b"dismissed\n";

/// How to reach the relays. The flags have been checked.
pub struct Settings {
    pub relays: Vec<String>,
    pub proxy: Option<String>,
    pub extra_roots: Vec<CertificateDer<'static>>,
}

/// A running companion, as the process that will become the program sees it.
pub(super) struct Companion {
    pub port: u16,
    /// The file with the certificate of the proxy's CA.
    pub certificate: PathBuf,
    socket: UnixStream,
}

impl Companion {
    pub fn start(settings: &Settings) -> Result<Self, CompanionError> {
        let socket = spawn_go_between()?;
        let roots: Vec<String> = settings.extra_roots.iter().map(hex::encode).collect();
        let order = json!({
            "program": process::id(),
            "relays": settings.relays,
            "proxy": settings.proxy,
            "roots": roots,
        });
        writeln!(&socket, "{order}")?;
        let reply = read_line(&socket)?;
        let port = reply["port"].as_u64().and_then(|port| port.try_into().ok());
        let (Some(port), Some(certificate)) = (port, reply["certificate"].as_str()) else {
            let said = reply["error"].as_str().unwrap_or("").to_owned();
            return Err(CompanionError::Reported { said });
        };
        Ok(Self { port, certificate: certificate.into(), socket })
    }

    /// Tells the companion that no program will come.
    pub fn dismiss(mut self) {
        let _ = self.socket.write_all(DISMISSAL);
    }
}

fn spawn_go_between() -> io::Result<UnixStream> {
    let (ours, theirs) = UnixStream::pair()?;
    let mut go_between = Command::new(env::current_exe()?)
        .args([COMPANION_COMMAND, "--detach"])
        .stdin(OwnedFd::from(theirs))
        .stdout(Stdio::null())
        .process_group(0)
        .spawn()?;
    // This fails if our caller ignores SIGCHLD, but only once the child has ended.
    let _ = go_between.wait();
    Ok(ours)
}

/// The go-between: it starts the companion, and leaves it an orphan.
pub fn detach() -> io::Result<()> {
    // The caller's other descriptors are the program's alone. One may be a lock, or a pipe's end.
    let mut inherited: Vec<RawFd> = Vec::new();
    for entry in fs::read_dir("/proc/self/fd")? {
        if let Ok(descriptor @ 3..) = entry?.file_name().to_string_lossy().parse() {
            inherited.push(descriptor);
        }
    }
    for descriptor in inherited {
        let _ = nix::unistd::close(descriptor);
    }
    Command::new(env::current_exe()?).arg(COMPANION_COMMAND).spawn()?;
    Ok(())
}

/// The companion's whole life.
pub async fn run_companion() -> io::Result<()> {
    let _ = setsid();
    // A service manager signals every process of a unit, and the wallet may still have to finish.
    for kind in [SignalKind::terminate(), SignalKind::interrupt(), SignalKind::hangup()] {
        let _handler_stays = signal(kind)?;
    }
    // A core dump would hold ecash.
    let _ = rlimit::Resource::CORE.set(0, 0);
    let socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let order = read_line(&socket)?;
    let result = serve_program(&order, &socket).await;
    if let Err(error) = &result {
        writeln!(&socket, "{}", json!({ "error": error.to_string() }))?;
    }
    Ok(())
}

async fn serve_program(order: &Value, mut socket: &UnixStream) -> Result<(), CompanionError> {
    let program = order["program"].as_i64().and_then(|id| Pid::from_raw(id as i32));
    let program = Program::watch(program.ok_or(io::Error::from(io::ErrorKind::InvalidInput))?);
    let verifiers = verifiers_in(order).ok_or(CompanionError::UnusableSettings)?;
    let authority = Authority::new().map_err(CompanionError::NoAuthority)?;
    let certificate = CertificateFile::write(&authority)?;
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let port = listener.local_addr()?.port();
    let proxy = Proxy::new(authority, Sealer::new(verifiers));
    tokio::spawn(proxy.clone().serve(listener));
    writeln!(socket, "{}", json!({ "port": port, "certificate": certificate.path.to_str() }))?;

    let mut last_words = Vec::new();
    socket.read_to_end(&mut last_words)?;
    if last_words == DISMISSAL {
        return Ok(());
    }
    let mark = certificate.path.clone();
    spawn_blocking(move || program.wait_for_end(&mark)).await.map_err(io::Error::from)??;
    proxy.stop().await;
    if !proxy.was_used() {
        tell("the program sent nothing through the proxy; it may ignore HTTPS_PROXY");
    }
    Ok(())
}

fn verifiers_in(order: &Value) -> Option<Vec<Arc<Verifier>>> {
    let proxy = order["proxy"].as_str().map(config::socks).transpose().ok()?;
    let mut extra_roots = Vec::new();
    for root in order["roots"].as_array()? {
        extra_roots.push(hex::decode(root.as_str()?).ok()?.into());
    }
    let mut verifiers = Vec::new();
    for url in order["relays"].as_array()? {
        let url = Url::parse(url.as_str()?).ok()?;
        let relay = Relay::new(url, extra_roots.clone(), proxy.clone()).ok()?;
        verifiers.push(Arc::new(Verifier::new(relay, Identities::of_user())));
    }
    Some(verifiers)
}

/// Each side writes one line and then waits, so nothing is read beyond it.
fn read_line(socket: &UnixStream) -> io::Result<Value> {
    let mut line = String::new();
    BufReader::new(socket).read_line(&mut line)?;
    Ok(serde_json::from_str(&line)?)
}
