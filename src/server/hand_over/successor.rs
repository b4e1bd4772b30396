//! The old process's side of a hand-over: starting a successor, and waiting until it is ready.

use std::{
    convert::Infallible,
    env,
    ffi::OsString,
    fs, io,
    os::{
        fd::OwnedFd,
        unix::{fs::MetadataExt, net::UnixStream},
    },
    path::{self, Path, PathBuf},
    process::{self, Stdio},
    time::Duration,
};

use rustix::process::{Pid, kill_process};
use sd_notify::NotifyState;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    process::Command,
    signal::unix::{Signal, SignalKind},
    time::timeout,
};

use super::{
    Descriptors, SUCCESSOR_VARIABLE,
    channel::{self, GO_AHEAD, READY},
};
use crate::server::{signals::listen_for, start_error::StartError};

/// How long a process stays, at least, after it has handed over. That lets it answer the probes
/// that its admin port had just accepted.
pub const LAST_PROBES: Duration = Duration::from_secs(1);
/// How long a successor has to become ready. deploy/systemd/upgrade waits longer than this.
const START_TIME: Duration = Duration::from_secs(20);

/// The operator's requests for a hand-over.
pub struct Upgrades {
    signals: Signal,
    binary: PathBuf,
    failures: u64,
}

#[derive(PartialEq)]
pub enum Attempt {
    HandedOver,
    /// The reason has been logged, and this process is to serve on.
    Failed,
}

#[derive(Debug, thiserror::Error)]
enum UpgradeError {
    #[error(
        "this is process 1, whose exit would end its container and the new process too; \
         replace the container instead"
    )]
    ProcessOne,
    #[error("cannot start {binary}: {error}")]
    CannotStart { binary: PathBuf, error: io::Error },
    #[error("the new process ended before it was ready; its error is in the log")]
    EndedEarly,
    #[error("the new process was not ready in {START_TIME:?}, and was killed")]
    Timeout,
}

struct Successor {
    /// Set for as long as dropping this is to kill the process.
    to_kill: Option<Pid>,
    pid: u32,
    channel: tokio::net::UnixStream,
}

impl Upgrades {
    pub fn listen() -> Result<Self, StartError> {
        let signals = listen_for(SignalKind::user_defined2())?;
        Ok(Self { signals, binary: started_as().unwrap_or_default(), failures: 0 })
    }

    pub async fn requested(&mut self) {
        self.signals.recv().await;
    }

    /// Tries to hand `descriptors` over. Dropping the future calls that off.
    pub async fn attempt(&mut self, descriptors: &Descriptors) -> Attempt {
        let result = tokio::select! {
            result = timeout(START_TIME, hand_over(&self.binary, descriptors)) => result,
            never = refuse_more(&mut self.signals) => match never {},
        };
        let error = match result {
            Ok(Ok(())) => return Attempt::HandedOver,
            Ok(Err(error)) => error,
            Err(_) => UpgradeError::Timeout,
        };
        let reason = error.to_string();
        tracing::error!(reason, "the upgrade failed; this process keeps serving");
        // With the count, each failure changes the status, which deploy/systemd/upgrade watches.
        self.failures += 1;
        let status = format!("Upgrade {} failed: {reason}", self.failures);
        let _ = sd_notify::notify(&[NotifyState::Status(&status)]);
        Attempt::Failed
    }
}

/// The path by which this process was started, with its symbolic links unresolved, since an upgrade
/// may turn one of them. If the first argument leads elsewhere, it is the binary's real path.
fn started_as() -> io::Result<PathBuf> {
    let running = without_deleted_mark(env::current_exe()?);
    let name = PathBuf::from(env::args_os().next().unwrap_or_default());
    let candidates = if name.components().count() > 1 {
        vec![name]
    } else {
        let search_path = env::var_os("PATH").unwrap_or_default();
        env::split_paths(&search_path).map(|folder| folder.join(&name)).collect()
    };
    for candidate in candidates {
        if fs::canonicalize(&candidate).is_ok_and(|found| found == running) {
            return path::absolute(candidate);
        }
    }
    Ok(running)
}

/// Linux marks the path of a binary that has been replaced since it was started.
fn without_deleted_mark(path: PathBuf) -> PathBuf {
    match path.to_str().and_then(|text| text.strip_suffix(" (deleted)")) {
        Some(unmarked) => unmarked.into(),
        None => path,
    }
}

async fn refuse_more(signals: &mut Signal) -> Infallible {
    loop {
        signals.recv().await;
        tracing::warn!("an upgrade is already under way; this SIGUSR2 is ignored");
    }
}

async fn hand_over(binary: &Path, descriptors: &Descriptors) -> Result<(), UpgradeError> {
    if process::id() == 1 {
        return Err(UpgradeError::ProcessOne);
    }
    if is_running(binary) {
        tracing::warn!(
            binary = %binary.display(),
            "this is the binary that already runs, so only the settings will be new; to upgrade, \
             replace this file, or restart by a full path that leads through the link you turn"
        );
    }
    let mut successor = Successor::start(binary, descriptors)
        .await
        .map_err(|error| UpgradeError::CannotStart { binary: binary.to_owned(), error })?;
    let pid = successor.pid;
    tracing::info!(binary = %binary.display(), pid, "starting a successor");

    if successor.let_go_ahead().await.is_err() {
        return Err(UpgradeError::EndedEarly);
    }
    // systemd believes only the main process, so the successor cannot say this itself.
    let states = [NotifyState::MainPid(pid), NotifyState::Ready, NotifyState::Status("")];
    let _ = sd_notify::notify(&states);
    tracing::info!(pid, "handed over");
    Ok(())
}

fn is_running(binary: &Path) -> bool {
    match (fs::metadata(binary), fs::metadata("/proc/self/exe")) {
        (Ok(next), Ok(own)) => next.dev() == own.dev() && next.ino() == own.ino(),
        _ => false,
    }
}

impl Successor {
    /// Starts `binary` by way of this program's own command `detach`.
    async fn start(binary: &Path, descriptors: &Descriptors) -> io::Result<Self> {
        let (ours, theirs) = UnixStream::pair()?;
        channel::send(&ours, &descriptors.in_use)?;
        let channel = channel::into_async(ours)?;
        let detaching = Command::new("/proc/self/exe")
            .args(["detach", "--"])
            .arg(binary)
            .args(env::args_os().skip(1))
            .env(SUCCESSOR_VARIABLE, "1")
            .stdin(OwnedFd::from(theirs))
            .stdout(Stdio::piped())
            .spawn()?;
        let printed = detaching.wait_with_output().await?.stdout;
        let printed = String::from_utf8_lossy(&printed);
        let pid: u32 = printed.trim().parse().map_err(|_| io::Error::other(printed.trim()))?;
        Ok(Self { to_kill: Pid::from_raw(pid.cast_signed()), pid, channel })
    }

    /// Waits until it is ready, and tells it to accept.
    async fn let_go_ahead(&mut self) -> io::Result<()> {
        let result = match self.channel.read_u8().await {
            Ok(READY) => self.channel.write_u8(GO_AHEAD).await,
            Ok(_) => return Err(io::ErrorKind::InvalidData.into()),
            Err(error) => Err(error),
        };
        // Now it serves, or else it has ended, and its id may soon be another process's.
        self.to_kill = None;
        result
    }
}

impl Drop for Successor {
    fn drop(&mut self) {
        if let Some(pid) = self.to_kill {
            let _ = kill_process(pid, rustix::process::Signal::KILL);
        }
    }
}

/// Starts a program, for a caller that exits at once. The program then becomes the child of the
/// service manager. Were it the old process's child, systemd would neither notice its crash nor
/// always wait for its drain.
pub fn detach(binary: &Path, arguments: &[OsString]) -> io::Result<u32> {
    // The old process reads our own output to its end.
    let child = process::Command::new(binary).args(arguments).stdout(Stdio::null()).spawn()?;
    Ok(child.id())
}
