//! Why a process cannot start to serve, and what the operator can do about it.

use std::{
    fmt,
    io::{self, ErrorKind},
};

use crate::{acme::CacheError, config::ListenAddress};

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("cannot start threads: {0}")]
    Workers(io::Error),
    #[error("cannot start a thread: {0}")]
    Monitor(io::Error),
    #[error("cannot handle signals: {0}")]
    Signals(io::Error),
    #[error(transparent)]
    Bind(BindError),
    #[error(transparent)]
    Tls(#[from] rustls::Error),
    #[error(transparent)]
    AcmeCache(#[from] CacheError),

    // Of socket activation.
    #[error(
        "LISTEN_FDS passes something other than a listening TCP socket or Unix socket \
         file; in the socket unit, use only ListenStream=, and leave Accept= off"
    )]
    PassedNoListener,
    #[error(transparent)]
    UnclaimedSocket(#[from] UnclaimedSocket),

    // Of a successor.
    #[error(
        "cannot take the listeners of a running process: {error}; \
         leave {variable} unset, since only an upgrade may set it"
    )]
    NothingInherited { variable: &'static str, error: io::Error },
    #[error("this process was told to stop, so it does not take over")]
    ToldToStop,
    #[error("the process that was to be replaced has stopped, so this one does")]
    PredecessorStopped,
}

/// A failure to bind, with the circumstances that decide its fix.
#[derive(Debug, thiserror::Error)]
pub struct BindError {
    pub address: ListenAddress,
    pub error: io::Error,
    pub unclaimed: Option<UnclaimedSocket>,
    pub has_predecessor: bool,
}

#[derive(Debug, thiserror::Error)]
#[error(
    "the socket {address} was passed to this process, but no listener has that address; \
     write the same one in the socket unit and in `listen` or --listen"
)]
pub struct UnclaimedSocket {
    pub address: ListenAddress,
}

impl fmt::Display for BindError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { address, error, .. } = self;
        let is_https_port = matches!(address, ListenAddress::Tcp(address) if address.port() == 443);
        let fix = match error.kind() {
            ErrorKind::AddrInUse if let Some(unclaimed) = &self.unclaimed => &unclaimed.to_string(),
            ErrorKind::AddrInUse if self.has_predecessor => {
                "stop the program that has it, or, if the running process has this port under \
                 other settings, restart that instead of upgrading it"
            }
            ErrorKind::AddrInUse if is_https_port => {
                "stop the program that has it, or, to keep a web server there, follow the manual's \
                 page \"A relay behind a proxy\" (docs/proxies.md)"
            }
            ErrorKind::AddrInUse => "stop the program that has it, or choose another address",
            ErrorKind::PermissionDenied => {
                "a socket needs a writable folder, and a port under 1024 needs \
                 `sudo setcap cap_net_bind_service=+ep \"$(command -v oblivious-relay)\"`"
            }
            ErrorKind::AddrNotAvailable => "use an address of this machine, or [::] for all",
            _ => "check the address",
        };
        write!(formatter, "cannot listen on {address}: {error}; {fix}")
    }
}
