//! A connection's one timer. Its deadline moves with every request, but the timer is re-armed
//! only when it fires or the deadline moves closer. An eviction makes it due at once.

use std::{
    future::poll_fn,
    pin::{Pin, pin},
    task::{Context, Poll, ready},
};

use tokio::{
    task::unconstrained,
    time::{Instant, Sleep, sleep_until},
};
use tokio_util::sync::{CancellationToken, WaitForCancellationFuture};

use super::Server;
use crate::capacity::ConnectionClaim;

pub struct DeadlineTimer<'a> {
    timer: Pin<Box<Sleep>>,
    claim: &'a ConnectionClaim,
    _drain: Subscription<'a>,
}

/// Never polled again. While it lives, the cancellation of its token wakes the task that made it.
pub type Subscription<'a> = Pin<Box<WaitForCancellationFuture<'a>>>;

impl<'a> DeadlineTimer<'a> {
    /// Also has the start of the drain wake the calling task, since deadlines are shorter then.
    pub async fn new(server: &'a Server, claim: &'a ConnectionClaim, first: Instant) -> Self {
        let drain = subscribe(&server.drain).await;
        Self { timer: Box::pin(sleep_until(first)), claim, _drain: drain }
    }

    /// Resolves at `due`, or as soon as the connection is evicted.
    pub fn poll_due(&mut self, cx: &mut Context<'_>, due: Instant) -> Poll<()> {
        if self.claim.poll_evicted(cx).is_ready() {
            return Poll::Ready(());
        }
        if due < self.timer.deadline() {
            self.timer.as_mut().reset(due);
        }
        loop {
            // A client that keeps the socket full uses up the task's budget, which would stop a
            // timer.
            ready!(pin!(unconstrained(&mut self.timer)).poll(cx));
            if due <= self.timer.deadline() {
                return Poll::Ready(());
            }
            // The timer fired for a deadline that has since moved away.
            self.timer.as_mut().reset(due);
        }
    }
}

pub async fn subscribe(token: &CancellationToken) -> Subscription<'_> {
    let mut cancelled = Box::pin(token.cancelled());
    // A task's waker never changes, so one poll subscribes it for good.
    let _ = poll_fn(|cx| Poll::Ready(cancelled.as_mut().poll(cx))).await;
    cancelled
}
