//! The files in the state folder, and what the operator is told when one cannot be used.

use std::{
    fs,
    io::{self, ErrorKind},
    path::{Path, PathBuf},
};

use crate::private_file::write_atomically;

/// One small file in the state folder. In the demo there is no folder, and nothing is kept.
pub struct StateFile {
    path: Option<PathBuf>,
}

impl StateFile {
    pub fn at(path: Option<PathBuf>) -> Self {
        Self { path }
    }

    /// What `parse` makes of the file, or nothing if there is none yet. `if_deleted` says what
    /// the operator gets by deleting a damaged one.
    pub fn read<T>(
        &self,
        parse: impl FnOnce(&[u8]) -> Option<T>,
        if_deleted: &str,
    ) -> Result<Option<T>, String> {
        let Some(path) = &self.path else { return Ok(None) };
        match fs::read(path) {
            Ok(bytes) => parse(&bytes).map(Some).ok_or_else(|| damaged(path, if_deleted)),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(unusable(path, &error)),
        }
    }

    pub fn write(&self, contents: &str) -> Result<(), String> {
        let Some(path) = &self.path else { return Ok(()) };
        write_atomically(path, contents.as_bytes()).map_err(|error| unwritable(path, &error))
    }
}

pub fn random_seed() -> Result<[u8; 32], &'static str> {
    let mut seed = [0; 32];
    aws_lc_rs::rand::fill(&mut seed).map_err(|_| "the system gives no randomness")?;
    Ok(seed)
}

pub fn damaged(path: &Path, if_deleted: &str) -> String {
    let path = path.display();
    format!("{path} is damaged, or from a later release; restore it, or delete it {if_deleted}")
}

pub fn unwritable(path: &Path, error: &io::Error) -> String {
    format!("cannot write {}: {error}; check the disk and the folder's owner", path.display())
}

pub fn unusable(path: &Path, error: &io::Error) -> String {
    let path = path.display();
    format!("cannot use {path}: {error}; set --state-dir to a folder that this user may write")
}
