//! Socket activation: listeners that systemd or Podman opened, and passed to this process.
//!
//! The settings still name every listener. Each takes the passed socket that has its address, and
//! binds one only if there is none.

use std::{
    net::SocketAddr,
    os::fd::OwnedFd,
    path::{Path, PathBuf},
};

use listenfd::ListenFd;
use socket2::Socket;

use crate::{
    config::ListenAddress,
    server::start_error::{StartError, UnclaimedSocket},
};

/// The passed sockets that no listener has taken yet.
#[derive(Default)]
pub struct Activated(Vec<(ListenAddress, Socket)>);

impl Activated {
    pub fn from_environment() -> Result<Self, StartError> {
        let mut passed = ListenFd::from_env();
        let mut sockets = Vec::new();
        for index in 0..passed.len() {
            sockets.push(take_listener(&mut passed, index).ok_or(StartError::PassedNoListener)?);
        }
        Ok(Self(sockets))
    }

    /// A listener on every address also takes a socket that has only its port, since the addresses
    /// of a container's host mean nothing inside it.
    pub fn take_tcp(&mut self, wanted: SocketAddr) -> Option<OwnedFd> {
        let has_the_port = |address: &ListenAddress| match address {
            ListenAddress::Tcp(bound) => bound.port() == wanted.port(),
            ListenAddress::Unix { .. } => false,
        };
        match self.take(|address| *address == ListenAddress::Tcp(wanted)) {
            None if wanted.ip().is_unspecified() => self.take(has_the_port),
            exact => exact,
        }
    }

    pub fn take_unix(&mut self, wanted: &Path) -> Option<OwnedFd> {
        self.take(|address| matches!(address, ListenAddress::Unix { path, .. } if path == wanted))
    }

    fn take(&mut self, fits: impl Fn(&ListenAddress) -> bool) -> Option<OwnedFd> {
        let index = self.0.iter().position(|(address, _)| fits(address))?;
        let (_, socket) = self.0.remove(index);
        Some(socket.into())
    }

    /// A socket that is left over, where clients would wait for ever.
    pub fn unclaimed(&self) -> Option<UnclaimedSocket> {
        let (address, _) = self.0.first()?;
        Some(UnclaimedSocket { address: address.clone() })
    }
}

fn take_listener(passed: &mut ListenFd, index: usize) -> Option<(ListenAddress, Socket)> {
    let socket = match passed.take_tcp_listener(index) {
        Ok(tcp) => Socket::from(tcp?),
        Err(_) => Socket::from(passed.take_unix_listener(index).ok()??),
    };
    if !socket.is_listener().ok()? {
        return None;
    }
    socket.set_nonblocking(true).ok()?;
    let bound = socket.local_addr().ok()?;
    let address = match bound.as_socket() {
        Some(address) => ListenAddress::Tcp(address),
        None => ListenAddress::Unix { path: PathBuf::from(bound.as_pathname()?), mode: None },
    };
    Some((address, socket))
}
