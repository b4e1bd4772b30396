//! Tells which of a task's futures woke it, so that a costly one is not polled for another's sake.

use std::{
    future::poll_fn,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::AcqRel},
    },
    task::{Context, Poll, Wake, Waker},
};

pub struct Doorbell {
    bell: Arc<Bell>,
    waker: Waker,
}

struct Bell {
    has_rung: AtomicBool,
    task: Waker,
}

impl Doorbell {
    /// For the calling task. It starts out rung.
    pub async fn new() -> Self {
        let task = poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
        let bell = Arc::new(Bell { has_rung: AtomicBool::new(true), task });
        Self { waker: bell.clone().into(), bell }
    }

    pub fn ring(&self) {
        self.waker.wake_by_ref();
    }

    /// The context to poll with, if the future has asked to be polled since the last time.
    pub fn answer(&self) -> Option<Context<'_>> {
        self.bell.has_rung.swap(false, AcqRel).then(|| Context::from_waker(&self.waker))
    }
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.has_rung.swap(true, AcqRel);
        self.task.wake_by_ref();
    }
}
