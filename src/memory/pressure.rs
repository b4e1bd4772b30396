//! How short memory is, and which steps that calls for.
//!
//! The room is `max_memory` less what the process had at its start. Each step begins when a
//! certain part of the room is taken, so they come in the order in which they are listed here.

use crate::wire::SMALL_ANSWER;

/// What one request may come to hold and never has to give up: a small answer, and its stream.
pub const PER_REQUEST: usize = SMALL_ANSWER as usize + 12 * 1024;
/// What is kept free for each answer. Small buffers keep the rest of it at its gateway.
const ANSWER_TO_COME: usize = 34 * 1024;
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
    /// Close connections as soon as they have been answered.
    CloseAnswered,
    /// Cut any unfinished head or upload, and any large answer that waits for its client.
    CutUnfinished,
    /// The same, for connections that have only just begun to open.
    CutOpening,
    /// The same, in the networks that have little unfinished.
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
        let over = |level: usize, percent| level.saturating_sub(self.part(percent));
        let expected = self.expected();
        match step {
            // The mild steps make room early, for the answers that are yet to come.
            Step::SlowLargest => over(expected, 30),
            Step::CloseIdle => over(expected, 45),
            Step::CutStalled => over(expected, 60),
            Step::CloseAnswered => over(self.taken, 60).max(over(expected, 85)),
            Step::CutUnfinished => over(self.taken, 70).max(over(expected, 102)),
            Step::CutOpening => over(self.taken, 74),
            Step::CutLittle => over(self.taken, 85),
        }
    }

    pub fn calls_for(&self, step: Step) -> bool {
        self.excess(step) > 0
    }

    /// So many requests fit, with those under way, even if all their answers come at once.
    pub fn max_requests(&self) -> usize {
        let further = self.room.saturating_sub(self.expected()) / PER_REQUEST;
        (self.requests + further).min(self.room / PER_REQUEST)
    }

    /// So many more could become transfers, beside what is in use.
    pub fn further_requests(&self) -> usize {
        self.part(90).saturating_sub(self.taken) / FREE_PER_REQUEST
    }

    /// So many more still get in when none fits, one for each client that has no request.
    pub fn spare_requests(&self) -> usize {
        self.room / PER_REQUEST / 32
    }

    pub fn has_room_for_newcomers(&self) -> bool {
        self.taken < self.part(95)
    }

    /// How much more may be taken before the harsh steps begin.
    pub fn headroom(&self) -> usize {
        self.part(70).saturating_sub(self.taken)
    }

    /// With the answers that are yet to come.
    fn expected(&self) -> usize {
        self.taken + self.requests * ANSWER_TO_COME
    }

    fn part(&self, percent: usize) -> usize {
        self.room / 100 * percent
    }
}
