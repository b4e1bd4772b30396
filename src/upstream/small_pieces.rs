//! When a small piece of a streamed body may leave by itself, and when it waits for more.
//!
//! HTTP/2 servers count the small frames that they have not read yet, and close the connection
//! over too many: hyper's at about 2,000. Other clients' requests share that connection.
//!
//! So a body may send a few small pieces freely. Further ones are spaced out, and on a shared
//! connection each takes a permit. A body gives its permits back when its answer moves, since that
//! shows that the server reads.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::time::{Instant, Sleep, sleep_until};

use crate::permits::{Permit, Permits};

/// A piece of this size or more is never held back.
pub const SMALL: usize = 256;
/// Small pieces that each body may send at once, and again whenever its answer moves.
const FREE: u32 = 4;
/// Small pieces beyond the free ones, for all the bodies on a connection together.
const SHARED: usize = 768;
/// The least time between small pieces beyond the free ones. What arrives in between is merged.
const GAP: Duration = Duration::from_millis(20);
/// How long a body that got no permit waits before it asks again.
const LOOK_AGAIN: Duration = Duration::from_millis(500);

/// One body's account of the small pieces that it has sent.
#[derive(Default)]
pub struct SmallPieces {
    /// The permits of the body's connection; `None` on a connection that is not shared.
    pub shared: Option<Permits>,
    /// One permit for each small piece, beyond the free ones, that may still be unread.
    permits: Vec<Permit>,
    free_used: u32,
    /// How much of the answer had arrived when permission was last asked for.
    answer_bytes: u64,
    last_sent: Option<Instant>,
    timer: Option<Pin<Box<Sleep>>>,
}

#[derive(PartialEq)]
enum Permission {
    Granted,
    AskAgainAt(Instant),
}

impl SmallPieces {
    /// Ready when a small piece may leave. `answer_bytes` is how much of the answer has arrived.
    pub fn poll_permission(&mut self, cx: &mut Context<'_>, answer_bytes: u64) -> Poll<()> {
        while let Permission::AskAgainAt(due) = self.ask(answer_bytes, Instant::now()) {
            let timer = self.timer.get_or_insert_with(|| Box::pin(sleep_until(due)));
            timer.as_mut().reset(due);
            ready!(timer.as_mut().poll(cx));
        }
        Poll::Ready(())
    }

    /// Gives a permit back if `length` is large: servers let a large frame make up for a small one.
    pub fn note_large(&mut self, length: usize) {
        if length >= 2 * SMALL {
            self.permits.pop();
        }
    }

    /// Decides whether a small piece may leave `now`, and counts it if so.
    fn ask(&mut self, answer_bytes: u64, now: Instant) -> Permission {
        if answer_bytes != self.answer_bytes {
            self.answer_bytes = answer_bytes;
            self.free_used = 0;
            self.permits.clear();
        }
        if self.free_used < FREE {
            self.free_used += 1;
            self.last_sent = Some(now);
            return Permission::Granted;
        }
        if let Some(last_sent) = self.last_sent
            && now < last_sent + GAP
        {
            return Permission::AskAgainAt(last_sent + GAP);
        }
        if let Some(shared) = &self.shared {
            // One body holds no more than it leaves for the others.
            let Some(permit) = shared.try_acquire(SHARED - self.permits.len()) else {
                return Permission::AskAgainAt(now + LOOK_AGAIN);
            };
            self.permits.push(permit);
        }
        self.last_sent = Some(now);
        Permission::Granted
    }
}

#[cfg(test)]
mod tests {
    use super::{Permission::Granted, *};
    use crate::bounds::MAX_STREAMS;

    fn on(connection: &Permits) -> SmallPieces {
        SmallPieces { shared: Some(connection.clone()), ..SmallPieces::default() }
    }

    #[test]
    fn no_pace_and_no_number_of_streams_reaches_2000_unread_frames() {
        let connection = Permits::default();
        let start = Instant::now();
        let mut bodies: Vec<_> = (0..MAX_STREAMS).map(|_| on(&connection)).collect();
        let mut sent = 0;
        for now in (0..1000).map(|round| start + GAP * round) {
            for body in &mut bodies {
                if body.ask(0, now) == Granted {
                    sent += 1;
                }
            }
        }
        assert!((1000..2000).contains(&sent), "{sent}");
        drop(bodies);
        assert_eq!(connection.in_use(), 0);
    }

    #[test]
    fn one_body_leaves_room_for_another() {
        let connection = Permits::default();
        let start = Instant::now();
        let mut greedy = on(&connection);
        let mut other = on(&connection);
        assert!(!(0..1000).all(|round| greedy.ask(0, start + GAP * round) == Granted));
        assert!((0..100).all(|round| other.ask(0, start + GAP * round) == Granted));
    }

    #[test]
    fn a_conversation_and_a_calm_stream_never_wait() {
        let connection = Permits::default();
        let start = Instant::now();
        let mut conversation = on(&connection);
        let mut calm = on(&connection);
        assert!((0..5000).all(|answer_bytes| conversation.ask(answer_bytes, start) == Granted));
        assert!((0..380).all(|round| calm.ask(0, start + GAP * round) == Granted));
    }
}
