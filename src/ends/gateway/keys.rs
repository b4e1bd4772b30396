//! The gateway's keys: kept on disk, replaced weekly, and accepted for a day after that.

use std::sync::Arc;

use arc_swap::ArcSwap;
use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::{Value, json};

use super::{
    state_error::StateError,
    state_file::{StateFile, random_seed},
};
use crate::ends::{
    date::{HOUR, Time},
    encapsulation::{PrivateKey, ResponseSealer},
};

/// How long others may keep the published keys, in seconds, as are the spans below.
pub const CACHE_FOR: u64 = HOUR;
const REPLACE_AFTER: u64 = 7 * 24 * HOUR;
/// A replaced key stays in the list while a relay may still serve it, so that a wallet finds one
/// key that both copies have.
const LISTED_AFTER: u64 = 2 * CACHE_FOR;
const ACCEPTED_AFTER: u64 = 24 * HOUR;
/// A key from further in the future than this was dated by a wrong clock.
const MAX_CLOCK_STEP: u64 = HOUR;
const FORMAT: u64 = 1;

#[derive(Clone, Copy, Default, PartialEq, clap::ValueEnum)]
pub enum KeyStyle {
    /// RFC 9458's list, with X25519
    #[default]
    Rfc,
    /// One bare secp256k1 key, which is what the Cashu draft's client reads
    Cdk,
}

pub struct Keys {
    /// The keys that are accepted, the newest first.
    keys: ArcSwap<Vec<Key>>,
    file: StateFile,
}

#[derive(Debug, PartialEq)]
pub enum Rotation {
    SameKey,
    NewKey,
}

#[derive(Clone)]
struct Key {
    id: u8,
    seed: [u8; 32],
    created: Time,
    private: Arc<PrivateKey>,
}

impl Keys {
    pub(super) fn open(file: StateFile, now: Time) -> Result<Self, StateError> {
        let stored = file.read(parse, "to start with new keys")?.unwrap_or_default();
        let keys = Self { keys: ArcSwap::from_pointee(stored), file };
        match keys.rotate(now) {
            Err(error) if keys.keys.load().is_empty() => Err(error),
            // The server tries again each second, and warns.
            _ => Ok(keys),
        }
    }

    /// Makes a key if one is due, and destroys those that are over. A key is used only once it is
    /// on disk.
    pub fn rotate(&self, now: Time) -> Result<Rotation, StateError> {
        let old = self.keys.load();
        let mut keys = current(&old, ACCEPTED_AFTER, now);
        let is_due = keys.first().is_none_or(|newest| newest.is_due(now));
        if !is_due && keys.len() == old.len() {
            return Ok(Rotation::SameKey);
        }
        if is_due {
            let id = keys.first().map_or(1, |newest| newest.id.wrapping_add(1));
            keys.insert(0, Key::new(id, random_seed()?, now).ok_or(StateError::NoKey)?);
        }
        // A date in the future would keep the key that it replaced until then.
        for key in &mut keys {
            key.created = key.created.min(now);
        }
        self.file.write(&to_json(&keys))?;
        self.keys.store(Arc::new(keys));
        Ok(if is_due { Rotation::NewKey } else { Rotation::SameKey })
    }

    /// Takes over the keys that another process has stored. A bad file leaves them as they are.
    pub fn read_again(&self) {
        if let Ok(Some(stored)) = self.file.read(parse, "to start with new keys") {
            self.keys.store(Arc::new(stored));
        }
    }

    /// The body of `application/ohttp-keys`.
    pub fn published(&self, style: KeyStyle, now: Time) -> Vec<u8> {
        let keys = current(&self.keys.load(), LISTED_AFTER, now);
        if style == KeyStyle::Cdk {
            return keys.first().map(|key| key.private.secp256k1_config()).unwrap_or_default();
        }
        let mut list = Vec::new();
        for key in keys {
            let config = key.private.x25519_config();
            list.extend((config.len() as u16).to_be_bytes());
            list.extend(config);
        }
        list
    }

    /// Every configuration under which a request is opened, in both styles.
    pub fn accepted_configs(&self) -> Vec<Vec<u8>> {
        let mut configs = Vec::new();
        for key in self.keys.load().iter() {
            configs.push(key.private.x25519_config());
            configs.push(key.private.secp256k1_config());
        }
        configs
    }

    pub fn newest_created(&self) -> Time {
        self.keys.load().first().map_or(0, |key| key.created)
    }

    pub fn open_request(&self, sealed: &[u8]) -> Option<(Vec<u8>, ResponseSealer)> {
        let id = *sealed.first()?;
        self.keys.load().iter().find(|key| key.id == id)?.private.open(sealed)
    }
}

impl Key {
    fn new(id: u8, seed: [u8; 32], created: Time) -> Option<Self> {
        Some(Self { id, seed, created, private: Arc::new(PrivateKey::derive(id, &seed)?) })
    }

    /// Whether it is time to replace it. The age of a key from the future is not known.
    fn is_due(&self, now: Time) -> bool {
        self.created > now + MAX_CLOCK_STEP || now >= self.created + REPLACE_AFTER
    }
}

/// The newest key, and those that were replaced less than `grace` ago.
fn current(keys: &[Key], grace: u64, now: Time) -> Vec<Key> {
    let mut current = Vec::from_iter(keys.first().cloned());
    for [successor, replaced] in keys.array_windows() {
        if now < successor.created.saturating_add(grace) {
            current.push(replaced.clone());
        }
    }
    current
}

fn parse(json: &[u8]) -> Option<Vec<Key>> {
    let file: Value = serde_json::from_slice(json).ok()?;
    if file["format"] != FORMAT {
        return None;
    }
    let mut keys = Vec::new();
    for key in file["keys"].as_array()? {
        let id = key["id"].as_u64()?.try_into().ok()?;
        let seed = BASE64_STANDARD.decode(key["seed"].as_str()?).ok()?.try_into().ok()?;
        keys.push(Key::new(id, seed, key["created"].as_u64()?)?);
    }
    Some(keys)
}

fn to_json(keys: &[Key]) -> String {
    let mut list = Vec::new();
    for key in keys {
        let seed = BASE64_STANDARD.encode(key.seed);
        list.push(json!({ "id": key.id, "created": key.created, "seed": seed }));
    }
    json!({ "format": FORMAT, "keys": list }).to_string()
}

#[cfg(test)]
mod tests {
    use std::fs;

    use tempfile::TempDir;

    use super::*;
    use crate::{destination::key_configs, ends::sealing::PublicKey};

    fn open(folder: &TempDir, now: Time) -> Keys {
        Keys::open(StateFile::at(Some(folder.path().join("keys.json"))), now).unwrap()
    }

    fn accepts(keys: &Keys, published: &[u8]) -> bool {
        let key = PublicKey::new(&key_configs::read(published).unwrap()[0]).unwrap();
        let (sealed, _) = key.seal(b"request").unwrap();
        keys.open_request(&sealed).is_some()
    }

    #[test]
    fn a_replaced_key_works_for_longer_than_it_may_be_cached_and_is_then_destroyed() {
        for style in [KeyStyle::Rfc, KeyStyle::Cdk] {
            let folder = TempDir::new().unwrap();
            let first = open(&folder, 0).published(style, 0);
            let keys = open(&folder, REPLACE_AFTER - 1);
            assert_eq!(keys.published(style, REPLACE_AFTER - 1), first);

            assert_eq!(keys.rotate(REPLACE_AFTER).unwrap(), Rotation::NewKey);
            let listed = |now| key_configs::read(&keys.published(style, now)).unwrap().len();
            let overlap = if style == KeyStyle::Rfc { 2 } else { 1 };
            assert_eq!([listed(REPLACE_AFTER), listed(REPLACE_AFTER + LISTED_AFTER)], [overlap, 1]);
            for (age, is_accepted) in
                [(LISTED_AFTER + 2 * CACHE_FOR, true), (ACCEPTED_AFTER, false)]
            {
                assert_eq!(keys.rotate(REPLACE_AFTER + age).unwrap(), Rotation::SameKey);
                assert_eq!(accepts(&keys, &first), is_accepted);
            }
            assert!(accepts(&keys, &keys.published(style, REPLACE_AFTER)));
            let stored = fs::read(folder.path().join("keys.json")).unwrap();
            assert_eq!(parse(&stored).unwrap().len(), 1);
        }
    }

    #[test]
    fn keys_from_a_wrong_clock_are_replaced_and_then_destroyed() {
        let folder = TempDir::new().unwrap();
        let before = open(&folder, 0).published(KeyStyle::Rfc, 0);
        let ten_years = 3650 * 24 * HOUR;
        let misdated = open(&folder, ten_years).published(KeyStyle::Rfc, ten_years);

        let keys = open(&folder, 1);
        assert_eq!(keys.newest_created(), 1);
        assert!(accepts(&keys, &before) && accepts(&keys, &misdated));
        assert_eq!(keys.rotate(1 + ACCEPTED_AFTER).unwrap(), Rotation::SameKey);
        assert!(!accepts(&keys, &before) && !accepts(&keys, &misdated));
    }

    /// Stored keys must give the same public keys in every later release.
    #[test]
    fn a_file_of_format_1_opens() {
        let folder = TempDir::new().unwrap();
        // The seed is ikmR of RFC 9180's first test vector, and the public key its pkRm.
        let file = "{\"format\":1,\"keys\":[{\"created\":5,\"id\":9,\
                    \"seed\":\"bbnfMKoH3ULuXoGBr9uXflOPXh/sigYiPzP3AT5SUDc=\"}]}";
        fs::write(folder.path().join("keys.json"), file).unwrap();
        let published = open(&folder, 6).published(KeyStyle::Rfc, 6);
        assert_eq!(published[..9], [0, 45, 9, 0, 0x20, 0x39, 0x48, 0xcf, 0xe0]);
        assert_eq!(fs::read_to_string(folder.path().join("keys.json")).unwrap(), file);
    }
}
