//! The client's half of RFC 9458 §4: sealing a request, and opening its answer.
//!
//! The OHTTP crates give one attempt at opening, which a relay's forged answer would use up while
//! the true one is on its way through another. So this half is made of their HPKE crates directly.

use aws_lc_rs::{
    aead::{AES_128_GCM, Aad, Algorithm, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey},
    hkdf::{HKDF_SHA256, KeyType, Salt},
};
use hpke::{
    Deserializable, OpModeS, Serializable,
    aead::{AesGcm128, ChaCha20Poly1305},
    kdf::HkdfSha256,
    kem::{DhP256HkdfSha256, X25519HkdfSha256, XWing},
};

use crate::destination::key_configs::KeyConfig;

const P256: u16 = 0x0010;
pub const SECP256K1: u16 = 0x0016;
const X25519: u16 = 0x0020;
const X_WING: u16 = 0x647a;
/// HKDF-SHA256 with each cipher, as a key configuration names them.
const WITH_AES: [u8; 4] = [0, 1, 0, 1];
const WITH_CHACHA: [u8; 4] = [0, 1, 0, 3];
const REQUEST_LABEL: &[u8] = b"message/bhttp request\0";
const RESPONSE_LABEL: &[u8] = b"message/bhttp response";

/// A key configuration whose ciphers we have.
#[derive(Clone, PartialEq)]
pub struct PublicKey {
    pub encoded: Vec<u8>,
    kem: u16,
    key: Vec<u8>,
    suite: [u8; 4],
}

/// Opens the answer to one sealed request.
pub struct ResponseOpener {
    cipher: &'static Algorithm,
    encapsulated_key: Vec<u8>,
    secret: Vec<u8>,
}

/// What HPKE makes of a request.
struct Encrypted {
    encapsulated_key: Vec<u8>,
    ciphertext: Vec<u8>,
}

struct Length(usize);

impl PublicKey {
    /// The first key in a gateway's list that can be used. X25519 comes before all others,
    /// since it is all that some clients have, and a gateway must not tell clients apart by that.
    pub fn first_usable(configs: &[KeyConfig]) -> Option<Self> {
        let x25519 = configs.iter().filter(|config| config.kem == X25519);
        x25519.chain(configs).find_map(Self::new)
    }

    /// Nothing if we lack its ciphers, or if it is not a valid key.
    pub fn new(config: &KeyConfig) -> Option<Self> {
        let key_length = match config.kem {
            X25519 => 32,
            P256 | SECP256K1 => 65,
            X_WING => 1216,
            _ => return None,
        };
        let (key, suites) = config.bytes.get(3..)?.split_at_checked(key_length)?;
        let is_ours = |suite: &&[u8; 4]| {
            **suite == WITH_CHACHA || (**suite == WITH_AES && config.kem != SECP256K1)
        };
        let suite = *suites.get(2..)?.as_chunks().0.iter().find(is_ours)?;
        let key =
            Self { encoded: config.bytes.to_vec(), kem: config.kem, key: key.to_vec(), suite };
        key.seal(b"")?;
        Some(key)
    }

    pub fn seal(&self, request: &[u8]) -> Option<(Vec<u8>, ResponseOpener)> {
        let header = [self.encoded.get(..3)?, &self.suite].concat();
        let info = [REQUEST_LABEL, &header].concat();
        let cipher = if self.suite == WITH_AES { &AES_128_GCM } else { &CHACHA20_POLY1305 };
        let encrypt = match (self.kem, self.suite) {
            (X25519, WITH_AES) => encrypt::<X25519HkdfSha256, AesGcm128>,
            (X25519, _) => encrypt::<X25519HkdfSha256, ChaCha20Poly1305>,
            (P256, WITH_AES) => encrypt::<DhP256HkdfSha256, AesGcm128>,
            (P256, _) => encrypt::<DhP256HkdfSha256, ChaCha20Poly1305>,
            (X_WING, WITH_AES) => encrypt::<XWing, AesGcm128>,
            (X_WING, _) => encrypt::<XWing, ChaCha20Poly1305>,
            _ => encrypt_to_secp256k1,
        };
        let mut secret = vec![0; cipher.key_len()];
        let Encrypted { encapsulated_key, ciphertext } =
            encrypt(&self.key, &info, request, &mut secret)?;
        let sealed = [&header[..], &encapsulated_key, &ciphertext].concat();
        Some((sealed, ResponseOpener { cipher, encapsulated_key, secret }))
    }
}

impl ResponseOpener {
    pub fn open(&self, sealed: &[u8]) -> Option<Vec<u8>> {
        let (response_nonce, ciphertext) = sealed.split_at_checked(self.secret.len())?;
        let salt = Salt::new(HKDF_SHA256, &[&self.encapsulated_key, response_nonce].concat());
        let extracted = salt.extract(&self.secret);
        let expand = |label: &[u8], length| {
            let mut bytes = vec![0; length];
            extracted.expand(&[label], Length(length)).ok()?.fill(&mut bytes).ok()?;
            Some(bytes)
        };
        let key = UnboundKey::new(self.cipher, &expand(b"key", self.cipher.key_len())?).ok()?;
        let nonce = expand(b"nonce", self.cipher.nonce_len())?;
        let nonce = Nonce::try_assume_unique_for_key(&nonce).ok()?;

        let mut plain = ciphertext.to_vec();
        let length =
            LessSafeKey::new(key).open_in_place(nonce, Aad::empty(), &mut plain).ok()?.len();
        plain.truncate(length);
        Some(plain)
    }
}

impl KeyType for Length {
    fn len(&self) -> usize {
        self.0
    }
}

/// Encrypts `request` to `key`, and fills `secret` with what its answer's key is derived from.
fn encrypt<Kem: hpke::Kem, Aead: hpke::aead::Aead>(
    key: &[u8],
    info: &[u8],
    request: &[u8],
    secret: &mut [u8],
) -> Option<Encrypted> {
    let key = Kem::PublicKey::from_bytes(key).ok()?;
    let (encapsulated, mut context) =
        hpke::setup_sender::<Aead, HkdfSha256, Kem>(&OpModeS::Base, &key, info).ok()?;
    context.export(RESPONSE_LABEL, secret).ok()?;
    let ciphertext = context.seal(request, &[]).ok()?;
    Some(Encrypted { encapsulated_key: encapsulated.to_bytes().to_vec(), ciphertext })
}

fn encrypt_to_secp256k1(
    key: &[u8],
    info: &[u8],
    request: &[u8],
    secret: &mut [u8],
) -> Option<Encrypted> {
    use bitcoin_hpke::{
        Deserializable, Kem, OpModeS, Serializable, aead::ChaCha20Poly1305, kdf::HkdfSha256,
        kem::SecpK256HkdfSha256 as Secp, rand_core::OsRng, setup_sender,
    };
    let key = <Secp as Kem>::PublicKey::from_bytes(key).ok()?;
    let (encapsulated, mut context) = setup_sender::<ChaCha20Poly1305, HkdfSha256, Secp, _>(
        &OpModeS::Base,
        &key,
        info,
        &mut OsRng,
    )
    .ok()?;
    context.export(RESPONSE_LABEL, secret).ok()?;
    let ciphertext = context.seal(request, &[]).ok()?;
    Some(Encrypted { encapsulated_key: encapsulated.to_bytes().to_vec(), ciphertext })
}

#[cfg(test)]
mod tests {
    use ohttp::hpke::{Aead, Kdf, Kem};

    use super::*;
    use crate::{destination::key_configs, ends::encapsulation::PrivateKey};

    fn seal_to(config: &[u8]) -> (Vec<u8>, ResponseOpener) {
        let key = PublicKey::first_usable(&key_configs::read(config).unwrap()).unwrap();
        key.seal(b"request").unwrap()
    }

    fn assert_opens_after_forgeries(opener: &ResponseOpener, answer: &[u8]) {
        for index in 0..answer.len() {
            let mut forged = answer.to_vec();
            forged[index] ^= 1;
            assert_eq!((opener.open(&forged), opener.open(&answer[..index])), (None, None));
        }
        assert_eq!(opener.open(answer).unwrap(), b"answer");
    }

    #[test]
    fn the_ohttp_crates_open_each_suites_request_and_their_answer_opens_after_forged_ones() {
        for kem in [Kem::X25519Sha256, Kem::P256Sha256, Kem::XWing] {
            for aead in [Aead::Aes128Gcm, Aead::ChaCha20Poly1305] {
                let suites = vec![ohttp::SymmetricSuite::new(Kdf::HkdfSha256, aead)];
                let config = ohttp::KeyConfig::new(7, kem, suites).unwrap();
                let (sealed, opener) = seal_to(&config.encode().unwrap());
                let (request, sealer) =
                    ohttp::Server::new(config).unwrap().decapsulate(&sealed).unwrap();
                assert_eq!(request, b"request");
                assert_opens_after_forgeries(&opener, &sealer.encapsulate(b"answer").unwrap());
            }
        }
        let key = PrivateKey::derive(7, &[1; 32]).unwrap();
        let (sealed, opener) = seal_to(&key.secp256k1_config());
        let (_, sealer) = key.open(&sealed).unwrap();
        assert_opens_after_forgeries(&opener, &sealer.seal(b"answer").unwrap());
    }
}
