//! The state folder: all that outlives a restart, and the lock that keeps a second gateway out.

use std::{
    fs::{self, DirBuilder, File},
    io,
    os::unix::fs::{DirBuilderExt, MetadataExt},
    path::Path,
    time::Duration,
};

use serde_json::{Value, json};
use tokio::time::sleep;

use super::{
    journal::Journal,
    keys::Keys,
    own_path::OwnPath,
    state_error::StateError,
    state_file::{StateFile, random_seed},
};
use crate::{
    ends::{
        date::Time,
        identity::{Identity, SigningKey},
    },
    server::Descriptors,
};

const IDENTITY_FORMAT: u64 = 1;
/// How often the lock is tried, by a gateway that starts and by one that waits to be replaced.
const LOCK_POLL: Duration = Duration::from_millis(25);
const LOCK_ATTEMPTS: usize = 20;

pub struct State {
    pub(super) keys: Keys,
    pub(super) signing_key: SigningKey,
    pub(super) journal: Journal,
    pub(super) own_path: OwnPath,
}

/// Held by the one gateway that may replace the keys. A gateway that stops lets go of it at once.
/// In a hand-over it passes to the successor, and is never free for a third.
pub struct StateLock {
    folder: File,
}

impl State {
    /// Opens the state in `folder`, whose lock the caller holds, or makes one in memory.
    pub fn open(folder: Option<&Path>, now: Time) -> Result<Self, StateError> {
        let file = |name| StateFile::at(folder.map(|folder| folder.join(name)));
        Ok(Self {
            keys: Keys::open(file("keys.json"), now)?,
            signing_key: open_identity(&file("identity.json"))?,
            journal: Journal::open(folder)?,
            own_path: OwnPath::open(file("path"))?,
        })
    }

    pub fn identity(&self) -> Identity {
        self.signing_key.identity()
    }
}

impl StateLock {
    /// Makes `folder` if need be, and locks it.
    pub async fn take(folder: &Path, descriptors: &mut Descriptors) -> Result<Self, StateError> {
        let opened = open_folder(folder, descriptors)
            .map_err(|error| StateError::Unusable { path: folder.to_owned(), error })?;
        let lock = Self { folder: opened };
        // A gateway that is stopping holds the lock for a moment whenever it looks for us.
        for _ in 0..LOCK_ATTEMPTS {
            if lock.folder.try_lock().is_ok() {
                return Ok(lock);
            }
            sleep(LOCK_POLL).await;
        }
        Err(StateError::Locked { folder: folder.to_owned() })
    }

    /// Lets go of the lock, and returns once another gateway has taken it.
    pub(super) async fn yield_to_successor(self) {
        loop {
            let _ = self.folder.unlock();
            sleep(LOCK_POLL).await;
            if self.folder.try_lock().is_err() {
                return;
            }
        }
    }
}

/// A predecessor's descriptor comes with its lock. It is named by what the folder is, because the
/// path may lead to another by now.
fn open_folder(folder: &Path, descriptors: &mut Descriptors) -> io::Result<File> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    let found = fs::metadata(folder)?;
    let name = format!("folder {} {}", found.dev(), found.ino());
    Ok(descriptors.take_or_open(name, || Ok(File::open(folder)?.into()))?.into())
}

fn open_identity(file: &StateFile) -> Result<SigningKey, StateError> {
    let if_deleted = "to start with a new identity, which every wallet must verify again";
    if let Some(key) = file.read(parse_identity, if_deleted)? {
        return Ok(key);
    }
    let seed = random_seed()?;
    file.write(&json!({ "format": IDENTITY_FORMAT, "seed": hex::encode(seed) }).to_string())?;
    SigningKey::from_seed(&seed).ok_or(StateError::NoIdentity)
}

fn parse_identity(json: &[u8]) -> Option<SigningKey> {
    let file: Value = serde_json::from_slice(json).ok()?;
    if file["format"] != IDENTITY_FORMAT {
        return None;
    }
    SigningKey::from_seed(&hex::decode(file["seed"].as_str()?).ok()?.try_into().ok()?)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ends::vectors::vectors;

    /// A stored identity must be the same in every later release.
    #[test]
    fn an_identity_of_format_1_opens_and_a_damaged_one_is_not_replaced() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("identity.json");
        let vector = vectors("identity");
        fs::write(&path, format!(r#"{{"format":1,"seed":{}}}"#, vector["seed"])).unwrap();
        let identity = State::open(Some(folder.path()), 0).unwrap().identity();
        assert_eq!(identity.to_string(), vector["entry"]["identity"]);

        fs::write(&path, "{").unwrap();
        let error = State::open(Some(folder.path()), 0).err().unwrap().to_string();
        assert!(error.contains("identity.json is damaged"), "{error}");
        assert_eq!(fs::read(&path).unwrap(), b"{");
    }
}
