//! The gateway's half of RFC 9458 §4, by one crate for the RFC's ciphers and another for the
//! secp256k1 of Cashu's draft and of Payjoin.

use super::sealing::SECP256K1;

/// The problem type that says that a request could not be opened.
pub const KEY_PROBLEM: &str = "https://iana.org/assignments/http-problem-types#ohttp-key";

/// A request starts with its key's id and its three ciphers, and then the sender's public key.
const HEADER_LENGTH: usize = 7;
/// The first byte of a secp256k1 point in the one form that HPKE writes.
const UNCOMPRESSED: u8 = 0x04;

/// One key id, with a key pair for each style.
pub struct PrivateKey {
    rfc: ohttp::Server,
    secp: bitcoin_ohttp::Server,
}

/// Seals the answer to one opened request.
pub enum ResponseSealer {
    Rfc(Box<ohttp::ServerResponse>),
    Secp(Box<bitcoin_ohttp::ServerResponse>),
}

impl PrivateKey {
    /// HPKE mixes the KEM's id into the derivation, so the two pairs are unrelated.
    pub fn derive(id: u8, seed: &[u8; 32]) -> Option<Self> {
        let rfc = {
            use ohttp::{
                KeyConfig, Server, SymmetricSuite,
                hpke::{Aead, Kdf, Kem},
            };
            let suites = [Aead::Aes128Gcm, Aead::ChaCha20Poly1305]
                .map(|aead| SymmetricSuite::new(Kdf::HkdfSha256, aead));
            Server::new(KeyConfig::derive(id, Kem::X25519Sha256, suites.into(), seed).ok()?).ok()?
        };
        let secp = {
            use bitcoin_ohttp::{
                KeyConfig, Server, SymmetricSuite,
                hpke::{Aead, Kdf, Kem},
            };
            let suite = SymmetricSuite::new(Kdf::HkdfSha256, Aead::ChaCha20Poly1305);
            Server::new(KeyConfig::derive(id, Kem::K256Sha256, vec![suite], seed).ok()?).ok()?
        };
        Some(Self { rfc, secp })
    }

    pub fn x25519_config(&self) -> Vec<u8> {
        self.rfc.config().encode().unwrap_or_default()
    }

    pub fn secp256k1_config(&self) -> Vec<u8> {
        self.secp.config().encode().unwrap_or_default()
    }

    /// Takes either style, so that a change of style turns no cached key away.
    pub fn open(&self, sealed: &[u8]) -> Option<(Vec<u8>, ResponseSealer)> {
        if is_secp256k1(sealed) {
            // The same point in another form opens too, but salts the answer differently. A relay
            // could so have a request run whose answer its client cannot read.
            if *sealed.get(HEADER_LENGTH)? != UNCOMPRESSED {
                return None;
            }
            let (request, sealer) = self.secp.decapsulate(sealed).ok()?;
            return Some((request, ResponseSealer::Secp(sealer.into())));
        }
        let (request, sealer) = self.rfc.decapsulate(sealed).ok()?;
        Some((request, ResponseSealer::Rfc(sealer.into())))
    }
}

impl ResponseSealer {
    pub fn seal(self, response: &[u8]) -> Option<Vec<u8>> {
        match self {
            Self::Rfc(sealer) => sealer.encapsulate(response).ok(),
            Self::Secp(sealer) => sealer.encapsulate(response).ok(),
        }
    }
}

/// A sealed request's header with the sender's public key, and its ciphertext.
pub fn split_request(sealed: &[u8]) -> Option<(&[u8], &[u8])> {
    let key_length = if is_secp256k1(sealed) { 65 } else { 32 };
    sealed.split_at_checked(HEADER_LENGTH + key_length)
}

fn is_secp256k1(sealed: &[u8]) -> bool {
    sealed.get(1..3) == Some(&SECP256K1.to_be_bytes())
}
