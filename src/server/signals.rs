//! The signals that `serve` and `gateway` take alike.

use tokio::signal::unix::{Signal, SignalKind, signal};

use super::start_error::StartError;

/// The signals that begin a drain. SIGQUIT is how nginx's users ask for one.
pub struct StopSignals {
    terminate: Signal,
    interrupt: Signal,
    quit: Signal,
}

impl StopSignals {
    pub fn listen() -> Result<Self, StartError> {
        // nginx's users send this after rotating logs, and by default it would end the process.
        // The handler stays when its stream is dropped.
        drop(listen_for(SignalKind::user_defined1())?);
        Ok(Self {
            terminate: listen_for(SignalKind::terminate())?,
            interrupt: listen_for(SignalKind::interrupt())?,
            quit: listen_for(SignalKind::quit())?,
        })
    }

    pub async fn next(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
            _ = self.quit.recv() => {}
        }
    }
}

pub fn listen_for(kind: SignalKind) -> Result<Signal, StartError> {
    signal(kind).map_err(StartError::Signals)
}
