//! Why the proxy's process cannot start.

use std::{io, path::PathBuf};

#[derive(Debug, thiserror::Error)]
pub enum CompanionError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("its settings cannot be used")]
    UnusableSettings,
    #[error(transparent)]
    NoAuthority(rcgen::Error),
    #[error("cannot write {path}: {error}")]
    UnwritableCertificate { path: PathBuf, error: io::Error },
    /// One of the others, in the words that the companion sent over its socket.
    #[error("{said}")]
    Reported { said: String },
}
