//! How short memory is, and which steps that calls for.
//!
//! The room is `max_memory` less what the process had at its start. Each step begins when a
//! certain part of the room is taken, so they come in the order in which they are listed here.

use crate::wire::SMALL_ANSWER;

/// What one request may come to hold and never has to give up: a small answer, and its stream.
pub const PER_REQUEST: usize = SMALL_ANSWER as usize + 12 * 1024;
/// What must be free for each further request, since a transfer soon holds this much.
const FREE_PER_REQUEST: usize = 256 * 1024;

/// A way to free memory, from the mildest to the harshest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Step {
    /// Shrink the buffers and windows of the networks that hold most.
    SlowLargest,
    /// Shrink everyone's, and close idle connections.
    CloseIdle,
    /// Cut what its own client has stalled.
    CutStalled,
    /// Cut any unfinished head or upload, and any large answer that waits for its client.
    CutUnfinished,
    /// Stop listening to a client that floods a connection which cannot be closed.
    IgnoreFlood,
    /// As `CutUnfinished`, for the clients that hold little.
    CutLittle,
}

/// One measurement, in bytes.
#[derive(Clone, Copy)]
pub struct Pressure {
    pub room: usize,
    /// The part of the room that is in use.
    pub taken: usize,
    /// Requests under way, where one with a large body counts as several.
    pub requests: usize,
}

impl Pressure {
    /// How much `step` should free. Zero if it is not called for.
    pub fn excess(&self, step: Step) -> usize {
        // The mild steps also make room for answers that are yet to come.
        let expected = self.taken + self.requests * PER_REQUEST / 2;
        let (level, percent) = match step {
            Step::SlowLargest => (expected, 30),
            Step::CloseIdle => (expected, 45),
            Step::CutStalled => (expected, 60),
            Step::CutUnfinished => (self.taken, 70),
            Step::IgnoreFlood => (self.taken, 80),
            Step::CutLittle => (self.taken, 88),
        };
        level.saturating_sub(self.part(percent))
    }

    pub fn calls_for(&self, step: Step) -> bool {
        self.excess(step) > 0
    }

    /// So many requests fit, even if all their answers come at once and none is read.
    pub fn max_requests(&self) -> usize {
        self.room / PER_REQUEST
    }

    /// So many more fit beside what is in use. The last one goes only to a client that has none,
    /// and is on offer for longer.
    pub fn further_requests(&self) -> usize {
        let for_newcomers = usize::from(self.taken < self.part(97));
        (self.part(90).saturating_sub(self.taken) / FREE_PER_REQUEST).max(for_newcomers)
    }

    /// How much more may be taken before the harsh steps begin.
    pub fn headroom(&self) -> usize {
        self.part(70).saturating_sub(self.taken)
    }

    fn part(&self, percent: usize) -> usize {
        self.room / 100 * percent
    }
}
