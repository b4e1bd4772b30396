//! A count of things under way. The limit is an argument, so the count outlives a reload.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

#[derive(Clone, Default)]
pub struct Permits {
    in_use: Arc<AtomicUsize>,
}

/// One place in the count. It is given back when dropped.
pub struct Permit {
    permits: Permits,
}

impl Permits {
    pub fn in_use(&self) -> usize {
        self.in_use.load(Relaxed)
    }

    /// Takes a place, unless `limit` of them are in use.
    pub fn try_acquire(&self, limit: usize) -> Option<Permit> {
        let one_more = |in_use| if in_use < limit { Some(in_use + 1) } else { None };
        self.in_use.fetch_update(Relaxed, Relaxed, one_more).ok()?;
        Some(Permit { permits: self.clone() })
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.permits.in_use.fetch_sub(1, Relaxed);
    }
}
