//! What a sealed request is known by.

use aws_lc_rs::digest::{SHA256, digest};

use crate::ends::encapsulation::split_request;

/// An entry of the journal.
pub type Mark = [u8; 16];

#[derive(Clone, Copy)]
pub struct Fingerprint {
    /// A hash of its ciphertext, which is the same in every copy that still opens.
    pub ciphertext: Mark,
    /// Its authentication tag, which is all that earlier releases note. Anyone can seal a request
    /// of their own that has the same tag.
    pub tag: Mark,
    /// A hash of all its bytes.
    pub whole: Mark,
}

impl Fingerprint {
    /// Nothing if `sealed` is too short to be a request.
    pub fn of(sealed: &[u8]) -> Option<Self> {
        let (start, ciphertext) = split_request(sealed)?;
        let tag = *ciphertext.last_chunk()?;
        let ciphertext = hash(ciphertext)?;
        Some(Self { ciphertext, tag, whole: hash(&[start, &ciphertext].concat())? })
    }
}

fn hash(bytes: &[u8]) -> Option<Mark> {
    digest(&SHA256, bytes).as_ref().first_chunk().copied()
}
