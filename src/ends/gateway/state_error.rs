//! Why the state cannot be opened or kept. Nothing here holds a file's contents, which are secret.

use std::{io, path::PathBuf};

#[derive(Debug, thiserror::Error)]
pub enum StateError {
    #[error(
        "cannot use {path}: {error}; give this user the folder of --state-dir and its files, since \
         another folder means a new identity"
    )]
    Unusable { path: PathBuf, error: io::Error },
    #[error("cannot write {path}: {error}; check the disk and the folder's owner")]
    Unwritable { path: PathBuf, error: io::Error },
    #[error("{path} is damaged, or from a later release; restore it, or delete it {if_deleted}")]
    Damaged { path: PathBuf, if_deleted: &'static str },
    #[error("another gateway is using {folder}; stop it, or give each a --state-dir of its own")]
    Locked { folder: PathBuf },
    #[error("the system gives no randomness")]
    NoRandomness,
    #[error("no key can be made")]
    NoKey,
    #[error("no identity can be made")]
    NoIdentity,
}
