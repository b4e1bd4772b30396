//! The identities of the gateways that this user has verified, by their mints' URLs.

use std::{
    collections::BTreeMap,
    env,
    fs::{self, DirBuilder, File},
    io::{self, ErrorKind},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use serde_json::{Value, json};

use super::terminal::tell;
use crate::{ends::identity::Identity, net::url::Url, private_file::write_atomically};

const FORMAT: u64 = 1;
const FILE_NAME: &str = "identities.json";

type Table = BTreeMap<String, String>;

/// A file that cannot be used costs only time: each run then verifies through a tunnel.
pub struct Identities {
    /// The folder of the file; None if nothing is stored.
    folder: Option<PathBuf>,
}

#[derive(Debug, thiserror::Error)]
enum IdentitiesError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("it is damaged, or from a later release")]
    Damaged,
}

impl Identities {
    pub fn of_user() -> Self {
        Self { folder: state_folder() }
    }

    pub fn none() -> Self {
        Self { folder: None }
    }

    pub fn get(&self, mint: &Url) -> Option<Identity> {
        let table = read(&self.folder.as_ref()?.join(FILE_NAME)).ok()?;
        Identity::parse(table.get(&mint.without_last_slash())?)
    }

    /// Notes the mint's identity, or that it has none.
    pub fn store(&self, mint: &Url, identity: Option<Identity>) {
        if self.get(mint) == identity {
            return;
        }
        let Some(folder) = &self.folder else { return };
        if let Err(error) = write(folder, mint, identity) {
            let path = folder.join(FILE_NAME);
            tell(format_args!(
                "cannot store the mint's identity in {}: {error}; until that is mended, or \
                 XDG_STATE_HOME names another folder, each run verifies it anew",
                path.display()
            ));
        }
    }
}

/// Our folder under `$XDG_STATE_HOME`, or under its default in the user's home.
pub fn state_folder() -> Option<PathBuf> {
    let default = || Some(folder_in("HOME")?.join(".local/state"));
    Some(folder_in("XDG_STATE_HOME").or_else(default)?.join("oblivious-relay"))
}

/// The folder that an environment variable names. The XDG rules ignore a relative one.
pub fn folder_in(variable: &str) -> Option<PathBuf> {
    env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute())
}

fn write(folder: &Path, mint: &Url, identity: Option<Identity>) -> Result<(), IdentitiesError> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    // Another run may be adding another mint.
    let lock = File::open(folder)?;
    lock.lock()?;
    let path = folder.join(FILE_NAME);
    let mut table = read(&path)?;
    match identity {
        Some(identity) => table.insert(mint.without_last_slash(), identity.to_string()),
        None => table.remove(&mint.without_last_slash()),
    };
    let file = json!({ "format": FORMAT, "identities": table });
    Ok(write_atomically(&path, format!("{file:#}\n").as_bytes())?)
}

fn read(path: &Path) -> Result<Table, IdentitiesError> {
    match fs::read(path) {
        Ok(json) => parse(&json).ok_or(IdentitiesError::Damaged),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Table::new()),
        Err(error) => Err(error.into()),
    }
}

fn parse(json: &[u8]) -> Option<Table> {
    let mut file: Value = serde_json::from_slice(json).ok()?;
    if file["format"] != FORMAT {
        return None;
    }
    serde_json::from_value(file["identities"].take()).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    const STORED: &str = "03a107bff3ce10be1d70dd18e74bc09967e4d6309ba50d5f1ddc8664125531b8";

    /// Stored identities must open in every later release.
    #[test]
    fn a_file_of_format_1_opens_and_one_of_a_later_format_is_left_alone() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join(FILE_NAME);
        let identities = Identities { folder: Some(folder.path().into()) };
        let mint = Url::parse("https://mint.example/Bitcoin/").unwrap();
        let other = Url::parse("https://mint.example/").unwrap();
        let file =
            format!(r#"{{"format":1,"identities":{{"https://mint.example/Bitcoin":"{STORED}"}}}}"#);
        fs::write(&path, &file).unwrap();
        let identity = identities.get(&mint).unwrap();
        assert_eq!(identity.to_string(), STORED);
        assert!(identities.get(&other).is_none());

        identities.store(&other, Some(identity));
        assert!(identities.get(&mint).is_some() && identities.get(&other).is_some());

        let later = file.replace(":1,", ":2,");
        fs::write(&path, &later).unwrap();
        identities.store(&other, Some(identity));
        assert_eq!(fs::read_to_string(path).unwrap(), later);
    }
}
