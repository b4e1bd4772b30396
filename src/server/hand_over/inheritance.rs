//! The descriptors that pass from one process to the next, and the successor's side of that.

use std::{
    env, fs, io,
    os::{
        fd::{AsFd, OwnedFd},
        unix::net::UnixStream,
    },
};

use futures_util::FutureExt;
use sd_notify::NotifyState;
use socket2::SockRef;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{
    SUCCESSOR_VARIABLE,
    activation::Activated,
    channel::{self, GO_AHEAD, Named, READY},
};
use crate::server::start_error::StartError;

/// Starts the name of a Unix socket that came by activation. Its file is the service manager's.
pub const ACTIVATED: &str = "activated ";

/// It holds a copy of each descriptor, so no port closes until it is dropped.
#[derive(Default)]
pub struct Descriptors {
    /// Those that this process uses, and will offer to its own successor.
    pub(super) in_use: Vec<Named>,
    /// Those of the predecessor that have not been asked for.
    inherited: Vec<Named>,
    pub activated: Activated,
    /// The channel to the process that this one replaces; `None` after an ordinary start.
    predecessor: Option<UnixStream>,
}

impl Descriptors {
    /// Receives the predecessor's descriptors, or else those of socket activation.
    pub fn inherit() -> Result<Self, StartError> {
        if env::var_os(SUCCESSOR_VARIABLE).is_none() {
            return Ok(Self { activated: Activated::from_environment()?, ..Self::default() });
        }
        Self::receive()
            .map_err(|error| StartError::NothingInherited { variable: SUCCESSOR_VARIABLE, error })
    }

    fn receive() -> io::Result<Self> {
        let predecessor = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
        let inherited = channel::receive(&predecessor)?;
        Ok(Self { inherited, predecessor: Some(predecessor), ..Self::default() })
    }

    pub fn has_predecessor(&self) -> bool {
        self.predecessor.is_some()
    }

    pub fn has_inherited(&self, name: &str) -> bool {
        self.inherited.iter().any(|named| named.name == name)
    }

    /// The predecessor's descriptor of this name, or else one from `open`. Those of one name, such
    /// as listeners on port 0, are taken in the order in which they were first opened.
    pub fn take_or_open(
        &mut self,
        name: String,
        open: impl FnOnce() -> io::Result<OwnedFd>,
    ) -> io::Result<OwnedFd> {
        let descriptor = match self.inherited.iter().position(|named| named.name == name) {
            Some(index) => self.inherited.remove(index).descriptor,
            None => open()?,
        };
        self.in_use.push(Named { name, descriptor: descriptor.try_clone()? });
        Ok(descriptor)
    }

    /// Closes the predecessor's descriptor of this name, so that a new one is opened.
    pub fn discard(&mut self, name: &str) {
        self.inherited.retain(|named| named.name != name);
    }

    /// Tells whoever started this process that it is ready: its predecessor, or else systemd.
    /// Nothing may be accepted before this returns, and nothing may fail afterwards.
    ///
    /// A successor for which `stop_signal` has come does not take over, since it would then stop
    /// with nobody left to serve.
    pub async fn announce_ready(&mut self, stop_signal: impl Future) -> Result<(), StartError> {
        if let Some(unclaimed) = self.activated.unclaimed() {
            return Err(unclaimed.into());
        }
        let Some(predecessor) = self.predecessor.take() else {
            let _ = sd_notify::notify(&[NotifyState::Ready]);
            return Ok(());
        };
        if stop_signal.now_or_never().is_some() {
            return Err(StartError::ToldToStop);
        }
        if !matches!(ask_to_go_ahead(predecessor).await, Ok(GO_AHEAD)) {
            return Err(StartError::PredecessorStopped);
        }
        for unwanted in self.inherited.drain(..) {
            if !unwanted.name.starts_with(ACTIVATED) {
                remove_socket_file(&unwanted.descriptor);
            }
        }
        Ok(())
    }
}

async fn ask_to_go_ahead(predecessor: UnixStream) -> io::Result<u8> {
    let mut predecessor = channel::into_async(predecessor)?;
    predecessor.write_u8(READY).await?;
    predecessor.read_u8().await
}

/// A process that has handed over leaves its Unix sockets' files, not knowing which are wanted.
fn remove_socket_file(descriptor: &OwnedFd) {
    if let Ok(address) = SockRef::from(descriptor).local_addr()
        && let Some(path) = address.as_pathname()
    {
        let _ = fs::remove_file(path);
    }
}
