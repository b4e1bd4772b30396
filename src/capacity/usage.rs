//! One measurement of memory, and what follows from it. The three thresholds are here.
//!
//! There are two budgets. `max_memory` bounds the process together with its socket buffers, and the
//! kernel's `tcp_mem` bounds those buffers alone. The same thresholds hold for both.

use crate::bounds::SMALL_MESSAGE;

/// What a request can come to hold beside its own body: its two connections with TLS, and a small
/// answer that is not read.
const PER_REQUEST: usize = 184 * 1024;
/// The part of that which comes only with the answer.
const PER_ANSWER: usize = 96 * 1024;
/// The size of a Payjoin poll, and more than that of most payments.
const PAYMENT: u64 = 8 * 1024;

#[derive(Clone, Copy)]
enum Threshold {
    /// Large transfers are slowed.
    Half,
    /// Only newcomers are admitted, and what cannot be reserved is cut.
    ThreeQuarters,
    /// Nobody is admitted.
    Whole,
}

#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub max_memory: usize,
    /// What was resident before any client came.
    pub at_rest: usize,
    /// Resident memory and socket buffers.
    pub in_use: usize,
    /// The size of all TCP buffers at which the kernel squeezes every socket.
    pub tcp_mem: usize,
    pub in_sockets: usize,
}

/// Whether a network holds a reservation already.
#[derive(Clone, Copy, PartialEq)]
pub enum Standing {
    Newcomer,
    Holder,
}

/// What is set aside for a request whose body has this declared length.
pub fn reservation(body_length: Option<u64>) -> usize {
    PER_REQUEST + body_length.unwrap_or(SMALL_MESSAGE).min(SMALL_MESSAGE) as usize
}

impl Usage {
    /// How much may be reserved for all requests together.
    pub fn reservable(&self, standing: Standing) -> usize {
        self.reservable_in_all(standing).min(self.reservable_in_sockets(standing))
    }

    pub fn is_limited_by_tcp_mem(&self) -> bool {
        self.reservable_in_sockets(Standing::Holder) < self.reservable_in_all(Standing::Holder)
    }

    /// How many waiting payments that is.
    pub fn payments_that_fit(&self, standing: Standing) -> usize {
        self.reservable(standing) / reservation(Some(PAYMENT))
    }

    /// What is free beside the memory in use, and the `awaited` answers that will add to it.
    pub fn free(&self, standing: Standing, awaited: usize) -> usize {
        let awaited = match standing {
            Standing::Holder => awaited,
            // Those answers are reserved below three quarters, and rule 3 clears that room as they
            // come. Counting them here too would let unfinished heads shut newcomers out.
            Standing::Newcomer => 0,
        };
        self.under(standing.threshold(), awaited)
    }

    pub fn calls_for_slowing(&self, awaited: usize) -> bool {
        self.over(Threshold::Half) > 0 || self.under(Threshold::Whole, awaited) == 0
    }

    /// The HTTP/2 window that each of so many large `transfers` can have, and not be cut for it. A
    /// window cannot be taken back once it is used, so slowing at half would come too late.
    pub fn room_per_stream(&self, awaited: usize, transfers: usize) -> usize {
        let room =
            self.under(Threshold::ThreeQuarters, 0).min(self.under(Threshold::Whole, awaited));
        // A transfer has two legs, and on each its sockets may hold as much as its window.
        room / 4 / transfers.max(1)
    }

    /// How much is to be cut.
    pub fn excess(&self) -> usize {
        self.over(Threshold::ThreeQuarters)
    }

    /// How much more could be used before a budget is spent.
    pub fn headroom(&self) -> usize {
        self.under(Threshold::Whole, 0)
    }

    /// Counts what was just given up as gone, until the next measurement.
    pub fn expect_freed(&mut self, bytes: usize) {
        self.in_use = self.in_use.saturating_sub(bytes);
    }

    /// The limit that is kept to. One that the program itself half fills would stop it serving.
    pub fn limit(&self) -> usize {
        self.max_memory.max(2 * self.at_rest)
    }

    fn reservable_in_all(&self, standing: Standing) -> usize {
        standing.threshold().of(self.limit()).saturating_sub(self.at_rest)
    }

    /// Of each reservation, the kernel may come to hold the answer.
    fn reservable_in_sockets(&self, standing: Standing) -> usize {
        let answers = standing.threshold().of(self.tcp_mem) / SMALL_MESSAGE as usize;
        answers.saturating_mul(reservation(Some(PAYMENT)))
    }

    fn under(&self, threshold: Threshold, awaited: usize) -> usize {
        let in_all = threshold.of(self.limit()).saturating_sub(self.in_use + awaited * PER_ANSWER);
        let in_sockets = threshold.of(self.tcp_mem).saturating_sub(self.in_sockets);
        in_all.min(in_sockets)
    }

    fn over(&self, threshold: Threshold) -> usize {
        let in_all = self.in_use.saturating_sub(threshold.of(self.limit()));
        let in_sockets = self.in_sockets.saturating_sub(threshold.of(self.tcp_mem));
        in_all.max(in_sockets)
    }
}

impl Threshold {
    fn of(self, budget: usize) -> usize {
        match self {
            Self::Half => budget / 2,
            Self::ThreeQuarters => budget / 4 * 3,
            Self::Whole => budget,
        }
    }
}

impl Standing {
    fn threshold(self) -> Threshold {
        match self {
            Self::Holder => Threshold::ThreeQuarters,
            Self::Newcomer => Threshold::Whole,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    fn usage(in_use: usize, in_sockets: usize) -> Usage {
        Usage { max_memory: 128 * MIB, at_rest: 12 * MIB, in_use, tcp_mem: 64 * MIB, in_sockets }
    }

    #[test]
    fn each_budget_slows_at_its_half_and_cuts_at_three_quarters() {
        for mebibytes in 12..=128 {
            let in_all = usage(mebibytes * MIB, 0);
            assert_eq!(in_all.calls_for_slowing(0), mebibytes > 64);
            assert_eq!(in_all.excess() > 0, mebibytes > 96);
            assert_eq!(in_all.free(Standing::Holder, 0) > 0, mebibytes < 96);
            assert_eq!(in_all.free(Standing::Newcomer, 0) > 0, mebibytes < 128);
        }
        for mebibytes in 0..=64 {
            let in_sockets = usage(12 * MIB + mebibytes * MIB, mebibytes * MIB);
            assert_eq!(in_sockets.calls_for_slowing(0), mebibytes > 32);
            assert_eq!(in_sockets.excess() > 0, mebibytes > 48);
            assert_eq!(in_sockets.free(Standing::Holder, 0) > 0, mebibytes < 48);
        }
    }

    #[test]
    fn all_that_is_said_to_fit_is_admitted_and_its_answers_fit_in_tcp_mem() {
        for tcp_mem in (1..100).map(|mebibytes| mebibytes * MIB) {
            let usage = Usage { tcp_mem, ..usage(12 * MIB, 0) };
            let fit = usage.payments_that_fit(Standing::Holder);
            assert!(usage.free(Standing::Holder, fit) > 0);
            assert!(fit * SMALL_MESSAGE as usize <= tcp_mem / 4 * 3);
            assert_eq!(usage.is_limited_by_tcp_mem(), fit < 448);
        }
    }

    #[test]
    fn growth_is_slowed_before_it_takes_the_room_of_awaited_answers() {
        let usage = Usage { tcp_mem: usize::MAX, ..usage(60 * MIB, 0) };
        let fitting = 68 * MIB / PER_ANSWER;
        assert!(!usage.calls_for_slowing(fitting));
        assert!(usage.calls_for_slowing(fitting + 1));
    }
}
