//! A gateway's lasting identity, and its signature over the keys that it accepts.
//!
//! This is our own addition to the Cashu OHTTP draft; `docs/protocol.md` specifies it. A client
//! that knows the identity can take keys from a relay, which cannot forge the signature.

use std::fmt;

use aws_lc_rs::{
    digest::{SHA256, digest},
    signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey},
};
use hex::FromHex;
use serde_json::{Value, json};

use super::date::{self, Time};

/// Starts the signed message, so that the signature counts for nothing else.
const CONTEXT: &[u8] = b"oblivious-relay signed keys 1\0";

/// The public half, which clients store.
#[derive(Clone, Copy, PartialEq)]
pub struct Identity([u8; 32]);

/// The private half, which stays in the gateway's state folder.
pub struct SigningKey(Ed25519KeyPair);

/// Why a statement, or an entry in an info, does not vouch for a key.
#[derive(Debug, PartialEq)]
pub enum NotCovered {
    /// It has no signature, or not one of this identity.
    Unsigned,
    Expired,
    OtherKeys,
}

/// What is signed.
struct Signed {
    expires: Time,
    key_hashes: Vec<Vec<u8>>,
}

impl SigningKey {
    pub fn from_seed(seed: &[u8; 32]) -> Option<Self> {
        Ed25519KeyPair::from_seed_unchecked(seed).ok().map(Self)
    }

    pub fn identity(&self) -> Identity {
        Identity(self.0.public_key().as_ref().try_into().unwrap_or_default())
    }

    /// The OHTTP entry for a mint's info, which vouches for `key_configs` until `expires`.
    pub fn entry(&self, key_configs: &[Vec<u8>], expires: Time) -> Value {
        let mut entry = self.sign(key_configs, expires);
        entry["supported"] = true.into();
        entry
    }

    /// The same signature as a document of its own, with the keys that are `published`.
    pub fn statement(&self, key_configs: &[Vec<u8>], expires: Time, published: &[u8]) -> Value {
        let mut statement = self.sign(key_configs, expires);
        statement["key_configs"] = hex::encode(published).into();
        statement
    }

    fn sign(&self, key_configs: &[Vec<u8>], expires: Time) -> Value {
        let key_hashes = key_configs.iter().map(|config| hash(config)).collect();
        let signed = Signed { expires, key_hashes };
        let keys: Vec<String> = signed.key_hashes.iter().map(hex::encode).collect();
        json!({
            "identity": self.identity().to_string(),
            "keys": keys,
            "expires": expires,
            "signature": hex::encode(self.0.sign(&signed.message())),
        })
    }
}

impl Identity {
    pub fn parse(text: &str) -> Option<Self> {
        <[u8; 32]>::from_hex(text).ok().map(Self)
    }

    /// The identity that an entry claims. That proves nothing, unless it came over our own TLS.
    pub fn named_in(entry: &Value) -> Option<Self> {
        Self::parse(entry["identity"].as_str()?)
    }

    /// Whether this identity vouches for `key_config` in `entry`, and if so until when.
    /// Only the minute of `now` counts, or an early expiry could show the seconds of our clock.
    pub fn covers(&self, entry: &Value, key_config: &[u8], now: Time) -> Result<Time, NotCovered> {
        let signed = self.signed_part(entry).ok_or(NotCovered::Unsigned)?;
        if date::for_request(now) >= signed.expires {
            return Err(NotCovered::Expired);
        }
        if !signed.key_hashes.contains(&hash(key_config)) {
            return Err(NotCovered::OtherKeys);
        }
        Ok(signed.expires)
    }

    fn signed_part(&self, entry: &Value) -> Option<Signed> {
        let mut key_hashes = Vec::new();
        for key in entry["keys"].as_array()? {
            // The length is fixed, or signed bytes could be divided into other hashes.
            key_hashes.push(<[u8; 32]>::from_hex(key.as_str()?).ok()?.to_vec());
        }
        let signed = Signed { expires: entry["expires"].as_u64()?, key_hashes };
        let signature = hex::decode(entry["signature"].as_str()?).ok()?;
        UnparsedPublicKey::new(&ED25519, self.0).verify(&signed.message(), &signature).ok()?;
        Some(signed)
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&hex::encode(self.0))
    }
}

impl Signed {
    fn message(&self) -> Vec<u8> {
        [CONTEXT, &self.expires.to_be_bytes(), &self.key_hashes.concat()].concat()
    }
}

fn hash(key_config: &[u8]) -> Vec<u8> {
    digest(&SHA256, key_config).as_ref().to_vec()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ends::vectors::{bytes, vectors};

    #[test]
    fn the_entry_and_the_statement_are_those_of_the_vectors() {
        let vector = vectors("identity");
        let key = SigningKey::from_seed(&bytes(&vector["seed"]).try_into().unwrap()).unwrap();
        let configs: Vec<_> = vector["key_configs"].as_array().unwrap().iter().map(bytes).collect();
        let expires = vector["entry"]["expires"].as_u64().unwrap();
        assert_eq!(key.entry(&configs, expires), vector["entry"]);
        let published = bytes(&vector["statement"]["key_configs"]);
        assert_eq!(key.statement(&configs, expires, &published), vector["statement"]);
    }

    #[test]
    fn it_covers_its_own_keys_until_it_expires_and_no_changed_entry_does() {
        let vector = vectors("identity");
        let entry = &vector["entry"];
        let identity = Identity::named_in(entry).unwrap();
        let expires = entry["expires"].as_u64().unwrap();
        let own = bytes(&vector["key_configs"][1]);
        let forged = bytes(&vector["uncovered_key_config"]);
        assert_eq!(identity.covers(entry, &own, expires - 1), Ok(expires));
        assert_eq!(identity.covers(entry, &own, expires), Err(NotCovered::Expired));
        let signer = SigningKey::from_seed(&bytes(&vector["seed"]).try_into().unwrap()).unwrap();
        let early = signer.entry(std::slice::from_ref(&own), expires + 30);
        assert!((0..60).all(|second| identity.covers(&early, &own, expires + second).is_ok()));
        assert_eq!(identity.covers(entry, &forged, 0), Err(NotCovered::OtherKeys));

        let forger = SigningKey::from_seed(&[1; 32]).unwrap();
        let of_forger = forger.entry(std::slice::from_ref(&forged), expires + 1);
        assert_eq!(identity.covers(&of_forger, &forged, 0), Err(NotCovered::Unsigned));
        for member in ["keys", "expires", "signature"] {
            let mut changed = entry.clone();
            changed[member] = of_forger[member].clone();
            assert_eq!(identity.covers(&changed, &own, 0), Err(NotCovered::Unsigned), "{member}");
        }
    }
}
