//! Random bytes to cut bodies from.

use std::sync::LazyLock;

use bytes::Bytes;
use fastrand::Rng;

/// 2 MiB, the same in every run.
pub static NOISE: LazyLock<Bytes> = LazyLock::new(|| {
    let mut noise = vec![0; 2 << 20];
    Rng::with_seed(0).fill(&mut noise);
    noise.into()
});
