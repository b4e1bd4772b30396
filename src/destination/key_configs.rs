//! The outline of key configurations (RFC 9458 §3). Nothing here can use a key.

/// The KEMs in IANA's HPKE registry, with the lengths of their public keys.
const KEMS: [Kem; 13] = [
    Kem { id: 0x0010, name: "P-256", key_lengths: &[65] },
    Kem { id: 0x0011, name: "P-384", key_lengths: &[97] },
    Kem { id: 0x0012, name: "P-521", key_lengths: &[133] },
    Kem { id: 0x0016, name: "secp256k1", key_lengths: &[65, 33] },
    Kem { id: 0x0020, name: "X25519", key_lengths: &[32] },
    Kem { id: 0x0021, name: "X448", key_lengths: &[56] },
    Kem { id: 0x0030, name: "X25519Kyber768Draft00", key_lengths: &[1216] },
    Kem { id: 0x0040, name: "ML-KEM-512", key_lengths: &[800] },
    Kem { id: 0x0041, name: "ML-KEM-768", key_lengths: &[1184] },
    Kem { id: 0x0042, name: "ML-KEM-1024", key_lengths: &[1568] },
    Kem { id: 0x0050, name: "MLKEM768-P256", key_lengths: &[1249] },
    Kem { id: 0x0051, name: "MLKEM1024-P384", key_lengths: &[1665] },
    Kem { id: 0x647a, name: "X-Wing", key_lengths: &[1216] },
];
/// The shortest public key that an unknown KEM is taken to have.
const SHORTEST_KEY: usize = 32;

pub struct KeyConfig<'a> {
    /// The whole configuration, without the length that precedes it in a list.
    pub bytes: &'a [u8],
    pub kem: u16,
}

struct Kem {
    id: u16,
    name: &'static str,
    key_lengths: &'static [usize],
}

/// Reads the RFC's list, or the one bare configuration that many gateways serve.
pub fn read(bytes: &[u8]) -> Option<Vec<KeyConfig<'_>>> {
    if let Some(list) = read_list(bytes) {
        return Some(list);
    }
    let bare = KeyConfig::read(bytes)?;
    Some(vec![bare])
}

/// Reads one or more configurations, each after its length.
fn read_list(mut rest: &[u8]) -> Option<Vec<KeyConfig<'_>>> {
    let mut configs = Vec::new();
    while configs.is_empty() || !rest.is_empty() {
        let (config, after) = length_prefixed(rest)?;
        configs.push(KeyConfig::read(config)?);
        rest = after;
    }
    Some(configs)
}

impl<'a> KeyConfig<'a> {
    /// Reads a key id, a KEM id, the public key, and a list of suites.
    fn read(bytes: &'a [u8]) -> Option<Self> {
        let ([_, high, low], rest) = bytes.split_first_chunk()?;
        let kem = u16::from_be_bytes([*high, *low]);
        let suites_follow = |key_length: usize| rest.get(key_length..).is_some_and(is_suite_list);
        let fits = match known_kem(kem) {
            Some(known) => known.key_lengths.iter().copied().any(suites_follow),
            None => (SHORTEST_KEY..rest.len()).any(suites_follow),
        };
        fits.then_some(Self { bytes, kem })
    }

    pub fn kem_name(&self) -> String {
        match known_kem(self.kem) {
            Some(known) => known.name.to_owned(),
            None => format!("unknown KEM {:#06x}", self.kem),
        }
    }
}

/// Names the keys, as in `key 1: X25519, key 2: ML-KEM-768`.
pub fn describe(configs: &[KeyConfig]) -> String {
    let describe = |config: &KeyConfig| format!("key {}: {}", config.bytes[0], config.kem_name());
    configs.iter().map(describe).collect::<Vec<_>>().join(", ")
}

fn known_kem(id: u16) -> Option<&'static Kem> {
    KEMS.iter().find(|kem| kem.id == id)
}

/// Whether `bytes` is a length and then one or more suites of 4 bytes, with nothing after them.
fn is_suite_list(bytes: &[u8]) -> bool {
    let Some((suites, after)) = length_prefixed(bytes) else { return false };
    after.is_empty() && !suites.is_empty() && suites.len() % 4 == 0
}

/// Splits off what a 2-byte length announces, and gives that and the rest.
fn length_prefixed(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = bytes.split_first_chunk()?;
    rest.split_at_checked(u16::from_be_bytes(*length).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn config(kem: u16, key_length: usize) -> Vec<u8> {
        [&[7], &kem.to_be_bytes()[..], &vec![0xaa; key_length], b"\0\x04\0\x01\0\x01"].concat()
    }

    fn listed(config: Vec<u8>) -> Vec<u8> {
        [(config.len() as u16).to_be_bytes().to_vec(), config].concat()
    }

    #[test]
    fn lists_and_bare_configurations_are_named_whatever_their_kem() {
        let described = |bytes: &[u8]| read(bytes).map(|configs| describe(&configs));
        assert_eq!(described(&config(0x41, 1184)).unwrap(), "key 7: ML-KEM-768");
        let list = [listed(config(0x7777, 3000)), listed(config(0x20, 32))].concat();
        assert_eq!(described(&list).unwrap(), "key 7: unknown KEM 0x7777, key 7: X25519");
        for wrong in [
            &b""[..],
            b"<html>no keys here, only a page of text</html>",
            &config(0x20, 33),
            &list[..list.len() - 1],
        ] {
            assert_eq!(described(wrong), None);
        }
    }
}
