//! The files in the state folder.

use std::{fs, io::ErrorKind, path::PathBuf};

use super::state_error::StateError;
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
        if_deleted: &'static str,
    ) -> Result<Option<T>, StateError> {
        let Some(path) = &self.path else { return Ok(None) };
        match fs::read(path) {
            Ok(bytes) => match parse(&bytes) {
                Some(parsed) => Ok(Some(parsed)),
                None => Err(StateError::Damaged { path: path.clone(), if_deleted }),
            },
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(StateError::Unusable { path: path.clone(), error }),
        }
    }

    pub fn write(&self, contents: &str) -> Result<(), StateError> {
        let Some(path) = &self.path else { return Ok(()) };
        write_atomically(path, contents.as_bytes())
            .map_err(|error| StateError::Unwritable { path: path.clone(), error })
    }
}

pub fn random_seed() -> Result<[u8; 32], StateError> {
    let mut seed = [0; 32];
    aws_lc_rs::rand::fill(&mut seed).map_err(|_| StateError::NoRandomness)?;
    Ok(seed)
}
