//! How many requests are taken on, and how callers share that.
//!
//! Both limits are `Shares`, in which no caller can hold everything. A request holds room for its
//! bytes while it waits for its turn and while it is at the mint. For the rate, it holds a place
//! for two seconds, out of twice as many places as there may be requests in a second.

use std::{
    collections::VecDeque,
    num::{NonZeroU32, NonZeroUsize},
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::refusal::Refusal;
use crate::capacity::{Holder, Share, SharePermit, Shares};

const RATE_SECONDS: u32 = 2;
/// One caller alone stops at three quarters. That is less than a relay gives a client, because here
/// the next caller may be a relay's whole crowd.
pub const PER_CALLER: Share = Share { multiple: 3 };

/// How many small requests may wait while every place at the mint is taken.
const WAITING: usize = 256;
/// What a request counts for beside its own bytes: its connection, and an ordinary answer.
const REQUEST_SIZE: usize = 256 * 1024;

/// The mint sees the gateway as one local client, and may not limit it at all.
pub struct Limits {
    pub per_second: NonZeroU32,
    pub in_flight: NonZeroUsize,
}

pub struct Admission {
    limits: Limits,
    /// In bytes.
    room: Shares,
    in_the_rate: Shares,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The places in the rate that are taken, the oldest first.
    recent: VecDeque<RecentRequest>,
    is_closed: bool,
}

struct RecentRequest {
    until: Instant,
    _place: SharePermit,
}

struct Places {
    room: SharePermit,
    in_the_rate: SharePermit,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            per_second: const { NonZeroU32::new(200).unwrap() },
            in_flight: const { NonZeroUsize::new(256).unwrap() },
        }
    }
}

impl Admission {
    pub fn new(limits: Limits) -> Self {
        Self {
            limits,
            room: Shares::new(PER_CALLER),
            in_the_rate: Shares::new(PER_CALLER),
            state: Mutex::default(),
        }
    }

    /// Whether `caller` would be admitted now. It takes nothing, so junk can be asked about too.
    pub fn check(&self, caller: Holder, length: usize, now: Instant) -> Result<(), Refusal> {
        let mut state = self.state.lock();
        let places = self.take_places(&mut state, caller, length, now)?;
        drop(places);
        Ok(())
    }

    /// Counts a request of `length` bytes in the rate, and gives its room.
    pub fn admit(
        &self,
        caller: Holder,
        length: usize,
        now: Instant,
    ) -> Result<SharePermit, Refusal> {
        let mut state = self.state.lock();
        let places = self.take_places(&mut state, caller, length, now)?;
        let until = now + Duration::from_secs(RATE_SECONDS.into());
        state.recent.push_back(RecentRequest { until, _place: places.in_the_rate });
        Ok(places.room)
    }

    /// Room for a copy that waits for its first copy's answer. The mint sees nothing of that.
    pub fn admit_copy(&self, caller: Holder) -> Result<SharePermit, Refusal> {
        self.take_room(caller, 0)
    }

    /// Admits nothing more.
    pub fn close(&self) {
        self.state.lock().is_closed = true;
    }

    pub fn is_closed(&self) -> bool {
        self.state.lock().is_closed
    }

    /// The most that can be admitted at once.
    pub fn max_requests(&self) -> usize {
        self.limits.in_flight.get().saturating_add(WAITING)
    }

    fn take_places(
        &self,
        state: &mut State,
        caller: Holder,
        length: usize,
        now: Instant,
    ) -> Result<Places, Refusal> {
        if state.is_closed {
            return Err(Refusal::ShuttingDown);
        }
        while state.recent.front().is_some_and(|request| request.until <= now) {
            state.recent.pop_front();
        }
        let rate_places = self.limits.per_second.get().saturating_mul(RATE_SECONDS) as usize;
        let in_the_rate = self.in_the_rate.try_acquire(rate_places, Some(caller));
        Ok(Places {
            in_the_rate: in_the_rate.ok_or(Refusal::RateLimited)?,
            room: self.take_room(caller, length)?,
        })
    }

    fn take_room(&self, caller: Holder, length: usize) -> Result<SharePermit, Refusal> {
        let capacity = self.max_requests().saturating_mul(REQUEST_SIZE);
        self.room.try_acquire_many(REQUEST_SIZE + length, capacity, caller).ok_or(Refusal::Busy)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::client_id::Client;

    fn caller(network: u32) -> Holder {
        Client::numbered(network << 8).into()
    }

    #[test]
    fn a_few_floods_get_the_rate_and_no_more_and_leave_room_for_another_caller() {
        let admission = Admission::new(Limits::default());
        let start = Instant::now();
        let mut admitted = 0;
        for millisecond in 0..10_000 {
            let now = start + Duration::from_millis(millisecond);
            for flooder in 1..=4 {
                if admission.admit(caller(flooder), 0, now).is_ok() {
                    admitted += 1;
                }
            }
            if millisecond % 100 == 0 {
                assert!(admission.admit(caller(9), 0, now).is_ok(), "at {millisecond} ms");
            }
        }
        assert!((1700..=2000).contains(&admitted), "{admitted}");
    }

    #[test]
    fn large_requests_are_bounded_and_leave_room_for_another_callers() {
        const MIB: usize = 1024 * 1024;
        let admission = Admission::new(Limits::default());
        let admit = |network| admission.admit(caller(network), 4 * MIB, Instant::now()).ok();
        let held: Vec<_> = (0..300).filter_map(|_| admit(1)).collect();
        assert!(held.len() * 4 * MIB <= 96 * MIB);
        assert!(admit(2).is_some());
    }
}
