//! Polls a connection again at once when it wakes itself.
//!
//! A connection's parts talk through channels, so every request does that. Tokio would send the
//! task to the back of its queue, and wake another worker to steal it.

use std::{
    future::poll_fn,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicU8, Ordering::AcqRel},
    },
    task::{Context, Poll, Wake, Waker},
};

/// After so many, other connections get their turn.
const MAX_POLLS: usize = 4;

const WAITING: u8 = 0;
const POLLING: u8 = 1;
const WOKEN: u8 = 2;

struct Wakes {
    state: AtomicU8,
    task: Waker,
}

pub fn repoll<F: Future>(mut work: Pin<&mut F>) -> impl Future<Output = F::Output> {
    let mut own: Option<(Arc<Wakes>, Waker)> = None;
    poll_fn(move |cx| {
        // A task's waker never changes.
        let (wakes, waker) = own.get_or_insert_with(|| {
            let wakes = Arc::new(Wakes { state: WAITING.into(), task: cx.waker().clone() });
            (wakes.clone(), wakes.into())
        });
        for _ in 0..MAX_POLLS {
            wakes.state.swap(POLLING, AcqRel);
            let polled = work.as_mut().poll(&mut Context::from_waker(waker));
            if polled.is_ready() || wakes.state.swap(WAITING, AcqRel) == POLLING {
                return polled;
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
}

impl Wake for Wakes {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.state.swap(WOKEN, AcqRel) == WAITING {
            self.task.wake_by_ref();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::{cell::Cell, pin::pin};

    use super::*;
    use crate::server::wake_flag::WakeFlag;

    #[tokio::test]
    async fn no_wake_is_lost_and_a_busy_connection_still_yields() {
        let (polls, self_wakes, waker) = (Cell::new(0), Cell::new(0), Cell::new(None));
        let work = pin!(poll_fn(|cx| {
            polls.set(polls.get() + 1);
            waker.set(Some(cx.waker().clone()));
            if self_wakes.replace(self_wakes.get().max(1) - 1) > 0 {
                cx.waker().wake_by_ref();
            }
            Poll::<()>::Pending
        }));
        let (mut repolled, task) = (pin!(repoll(work)), WakeFlag::new().await);
        // The polls of the task's next turn, if it was woken.
        let mut turn = |wakes| {
            self_wakes.set(wakes);
            task.take().map(|mut cx| repolled.as_mut().poll(&mut cx)).map(|_| polls.take())
        };
        assert_eq!((turn(2), turn(0)), (Some(3), None));
        waker.take().unwrap().wake();
        assert_eq!((turn(usize::MAX), turn(0), turn(0)), (Some(MAX_POLLS), Some(1), None));
    }
}
