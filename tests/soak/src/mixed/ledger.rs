//! The gateways' record of what reached them. It hands out the messages too, and outlives
//! restarts, so that a request that is sent again after one is noticed.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};

use tokio::sync::watch;

use super::message::{Message, Role};
use super::scene::Scene;

/// How far a request has come at its gateway.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Progress {
    Unseen,
    SeenInPart,
    Delivered,
    AnswerBegun,
}

pub struct Ledger {
    pub scene: Scene,
    /// Indexed by the message's number.
    entries: Mutex<Vec<Entry>>,
    is_holding: watch::Sender<bool>,
    pub duplicates: AtomicU64,
    pub wrong: AtomicU64,
    pub falsely_complete: AtomicU64,
    pub cut: AtomicU64,
    /// Each answer that never ends holds a clone, until the relay cancels it.
    pub endless_answers: Arc<()>,
}

struct Entry {
    role: Role,
    progress: Progress,
}

impl Ledger {
    pub fn new(scene: Scene) -> Self {
        Self {
            scene,
            entries: Mutex::default(),
            is_holding: watch::Sender::new(false),
            duplicates: AtomicU64::default(),
            wrong: AtomicU64::default(),
            falsely_complete: AtomicU64::default(),
            cut: AtomicU64::default(),
            endless_answers: Arc::default(),
        }
    }

    pub fn issue(&self, role: Role) -> Message {
        let mut entries = self.entries();
        let number = entries.len() as u64;
        entries.push(Entry { role, progress: Progress::Unseen });
        drop(entries);
        Message::new(number, role, &self.scene)
    }

    /// The message with this number, if one was issued.
    pub fn message(&self, number: u64) -> Option<Message> {
        let role = self.entries().get(number as usize)?.role;
        Some(Message::new(number, role, &self.scene))
    }

    pub fn progress(&self, number: u64) -> Progress {
        self.entries()[number as usize].progress
    }

    pub fn note_arrival(&self, number: u64) {
        let entry = &mut self.entries()[number as usize];
        if entry.progress == Progress::Unseen {
            entry.progress = Progress::SeenInPart;
        } else {
            self.duplicates.fetch_add(1, Relaxed);
        }
    }

    pub fn advance(&self, number: u64, progress: Progress) {
        self.entries()[number as usize].progress = progress;
    }

    /// From now on the gateways keep payments waiting.
    pub fn hold(&self) {
        self.is_holding.send_replace(true);
    }

    pub fn release(&self) {
        self.is_holding.send_replace(false);
    }

    pub async fn released(&self) {
        // This cannot fail, since the sender is in `self`.
        let _ = self.is_holding.subscribe().wait_for(|is_holding| !is_holding).await;
    }

    pub fn open_endless_answers(&self) -> usize {
        Arc::strong_count(&self.endless_answers) - 1
    }

    fn entries(&self) -> MutexGuard<'_, Vec<Entry>> {
        self.entries.lock().expect("nothing panics with the lock")
    }
}
