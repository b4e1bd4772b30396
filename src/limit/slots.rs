//! A count of things under way. The limit is an argument, so the count outlives a reload.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

#[derive(Clone, Default)]
pub struct Slots(Arc<AtomicUsize>);

/// Given back when dropped.
pub struct Slot(Slots);

impl Slots {
    pub fn taken(&self) -> usize {
        self.0.load(Relaxed)
    }

    pub fn take(&self, limit: usize) -> Option<Slot> {
        self.0.fetch_update(Relaxed, Relaxed, |taken| (taken < limit).then_some(taken + 1)).ok()?;
        Some(Slot(self.clone()))
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Relaxed);
    }
}
