//! Sealed answers, kept for the copies of their requests. In Cashu the answer is the money, and a
//! client that lost it sends the same bytes again, perhaps through another relay.
//!
//! Room for an answer is set aside before its request runs, out of its caller's fair share, and
//! nothing is ever evicted. Large answers have room of their own, so that they cannot keep
//! ordinary payments out. Only ciphertext is kept, and only in memory.

use std::{
    collections::{HashMap, VecDeque, hash_map::Entry},
    time::{Duration, Instant},
};

use bytes::Bytes;
use http::StatusCode;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::{admission::PER_CALLER, fingerprint::Mark, mint::MAX_ANSWER, refusal::Refusal};
use crate::{
    capacity::{Holder, SharePermit, Shares},
    ends::message::padded_length,
};

const KEEP_FOR: Duration = Duration::from_secs(120);
const KIB: usize = 1024;
const ORDINARY_ANSWER: usize = 64 * KIB;
const ORDINARY_ROOM: usize = 128 * KIB * KIB;
const LARGE_ROOM: usize = 64 * KIB * KIB;
/// What an answer takes beside its bytes.
const OVERHEAD: usize = 512;
/// A Cashu error is far shorter. A longer one is a server's echo of junk, which costs nothing to
/// provoke, and there is no money in it.
const LONGEST_KEPT_ERROR: usize = 5 * KIB;

pub struct KeptAnswers {
    ordinary: Shares,
    large: Shares,
    table: Mutex<Table>,
}

/// The first copy's right to run. If it is dropped unfinished, nothing is kept.
pub struct FirstCopy<'a> {
    answers: &'a KeptAnswers,
    request: Mark,
    answer: watch::Sender<Option<Bytes>>,
    /// None once the answer has taken it over.
    room: Option<SharePermit>,
}

/// An answer, which may be yet to come.
pub struct Awaited(watch::Receiver<Option<Bytes>>);

#[derive(Default)]
struct Table {
    answers: HashMap<Mark, watch::Receiver<Option<Bytes>>>,
    /// The answers that have come, the oldest first.
    finished: VecDeque<Finished>,
}

struct Finished {
    request: Mark,
    until: Instant,
    _room: SharePermit,
}

impl KeptAnswers {
    pub fn new() -> Self {
        Self {
            ordinary: Shares::new(PER_CALLER),
            large: Shares::new(PER_CALLER),
            table: Mutex::default(),
        }
    }

    /// The answer to `request`, if that is running or has just run.
    pub fn find(&self, request: &Mark) -> Option<Awaited> {
        self.table.lock().answers.get(request).cloned().map(Awaited)
    }

    /// Sets room aside for the answer to a request with a body of `length`, unless a copy has.
    pub fn reserve(
        &self,
        request: Mark,
        length: usize,
        caller: Holder,
    ) -> Result<FirstCopy<'_>, Refusal> {
        let mut table = self.table.lock();
        let Entry::Vacant(vacant) = table.answers.entry(request) else {
            return Err(Refusal::Replayed);
        };
        // A signature with its proof is under three times as long as the output that it signs.
        let longest = padded_length((3 * length + 8 * KIB).min(MAX_ANSWER));
        let (shares, capacity) = match longest {
            ..=ORDINARY_ANSWER => (&self.ordinary, ORDINARY_ROOM),
            _ => (&self.large, LARGE_ROOM),
        };
        let room = shares.try_acquire_many(longest + OVERHEAD, capacity, caller);
        let room = room.ok_or(Refusal::NoRoomForAnswer)?;
        let (answer, awaited) = watch::channel(None);
        vacant.insert(awaited);
        Ok(FirstCopy { answers: self, request, answer, room: Some(room) })
    }

    pub fn forget_expired(&self, now: Instant) {
        let mut table = self.table.lock();
        while let Some(expired) = table.finished.pop_front_if(|oldest| oldest.until <= now) {
            table.answers.remove(&expired.request);
        }
    }

    /// How many bytes are kept or set aside.
    pub fn bytes(&self) -> usize {
        self.ordinary.in_use() + self.large.in_use()
    }
}

impl FirstCopy<'_> {
    /// Gives `sealed` to the copies that wait, and keeps it for later ones. `status` is inside it.
    pub fn finish(mut self, sealed: &Bytes, status: StatusCode, now: Instant) {
        self.answer.send_replace(Some(sealed.clone()));
        if !status.is_success() && sealed.len() > LONGEST_KEPT_ERROR {
            return;
        }
        let Some(mut room) = self.room.take() else { return };
        // An answer that is longer than was foreseen is kept too, and later requests are refused.
        room.set_count(sealed.len() + OVERHEAD);
        let finished = Finished { request: self.request, until: now + KEEP_FOR, _room: room };
        self.answers.table.lock().finished.push_back(finished);
    }
}

impl Drop for FirstCopy<'_> {
    fn drop(&mut self) {
        if self.room.is_some() {
            self.answers.table.lock().answers.remove(&self.request);
        }
    }
}

impl Awaited {
    pub fn now(&self) -> Option<Bytes> {
        self.0.borrow().clone()
    }

    /// Nothing if the first copy ends with no answer.
    pub async fn wait(mut self) -> Option<Bytes> {
        self.0.wait_for(Option::is_some).await.ok()?.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::client_id::Client;

    fn mark(number: usize) -> Mark {
        (number as u128).to_be_bytes()
    }

    fn caller(network: u32) -> Holder {
        Client::numbered(network << 8).into()
    }

    /// Runs requests with answers of `length` until one is refused. Gives those that ran.
    fn fill(kept: &KeptAnswers, first: usize, length: usize, now: Instant) -> Vec<Mark> {
        let answer = Bytes::from(vec![0; length]);
        let mut ran = Vec::new();
        while let Ok(copy) = kept.reserve(mark(first + ran.len()), length / 8, caller(1)) {
            copy.finish(&answer, StatusCode::OK, now);
            ran.push(mark(first + ran.len()));
        }
        ran
    }

    #[test]
    fn every_answer_is_kept_for_two_minutes_and_what_does_not_fit_does_not_run() {
        let kept = KeptAnswers::new();
        let start = Instant::now();
        let mut ran = fill(&kept, 0, KIB * KIB, start);
        assert!(kept.reserve(mark(1000), 0, caller(1)).is_ok(), "large ones keep no small one out");
        ran.extend(fill(&kept, 2000, 4 * KIB, start));
        assert!(kept.bytes() <= ORDINARY_ROOM + LARGE_ROOM);
        for length in [0, 4 * KIB * KIB] {
            assert!(kept.reserve(mark(1000), length, caller(2)).is_ok());
        }

        kept.forget_expired(start + KEEP_FOR - Duration::from_millis(1));
        assert!(ran.iter().all(|request| kept.find(request).is_some_and(|it| it.now().is_some())));
        kept.forget_expired(start + KEEP_FOR);
        assert!(kept.table.lock().answers.is_empty() && kept.bytes() == 0);
    }

    #[tokio::test]
    async fn a_long_error_goes_only_to_the_copies_that_wait() {
        let kept = KeptAnswers::new();
        let first = kept.reserve(mark(0), 0, caller(1)).unwrap();
        assert_eq!(kept.reserve(mark(0), 0, caller(2)).err(), Some(Refusal::Replayed));
        let copy = kept.find(&mark(0)).unwrap();
        let echo = Bytes::from(vec![0; 16 * KIB]);
        first.finish(&echo, StatusCode::UNPROCESSABLE_ENTITY, Instant::now());
        assert_eq!(copy.wait().await, Some(echo));
        assert!(kept.find(&mark(0)).is_none() && kept.bytes() == 0);
    }
}
