//! How far one exchange has got. Both bodies write here, and its timeouts read from here.
//!
//! It is also where the relay gives an exchange up, for memory or at the end of a drain. That is
//! decided under the same lock under which the exchange moves on, so the two cannot cross: a
//! request that was given up is not delivered, and an upload that was given up is not completed.

use std::{
    future::poll_fn,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

use super::SMALL_ANSWER;
use crate::failure::{Failure, UpstreamError};

#[derive(Clone)]
pub struct Progress(Arc<Shared>);

struct Shared {
    state: Mutex<Snapshot>,
    /// The task that serves the client. It is woken when the exchange is given up.
    server: AtomicWaker,
}

#[derive(Clone, Copy)]
pub struct Snapshot {
    /// When a byte last moved, in either direction, or when the exchange was given up.
    pub moved: Instant,
    pub body_idle: Duration,
    pub stage: Stage,
    pub upload: UploadState,
    pub uploaded: u64,
    /// Bytes of the answer's body that have arrived.
    pub answer_bytes: u64,
    /// The least that the answer's body will have: its declared length, or what has arrived.
    answer_length: u64,
    /// Whether the answer has a declared length, or is being read on to find out how long it is.
    pub sizing: Sizing,
    /// Why the relay gave the exchange up, if it did.
    pub given_up: Option<Failure>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Stage {
    /// The gateway has seen nothing. A request that the relay answers itself stays here.
    Withheld,
    /// The gateway may have the request. Its answer, or the next piece of that, is awaited.
    AwaitingAnswer,
    /// A piece of the answer is here, and the client has yet to take it.
    Answering,
    /// A key tunnel, which has bounds of its own.
    Tunnel,
}

#[derive(Clone, Copy, PartialEq)]
pub enum UploadState {
    AwaitingClient,
    AwaitingGateway,
    Complete,
    Failed(Failure),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Sizing {
    Declared,
    Unknown,
    /// Its client has stalled, and memory is short. If it turns out large, it can be given up.
    Wanted,
}

/// Who holds up an exchange that may be given up for memory.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum HeldUpBy {
    Client,
    Gateway,
}

impl Snapshot {
    /// Whether an answer waits for its client, and has not shown yet whether it is small.
    pub fn may_hide_large_answer(&self) -> bool {
        self.stage == Stage::Answering
            && self.sizing == Sizing::Unknown
            && self.answer_length <= SMALL_ANSWER
    }

    /// `None` for what is never given up for memory: a delivered request that waits for its
    /// answer, and a small answer.
    pub fn held_up_by(&self) -> Option<HeldUpBy> {
        match (self.stage, self.upload) {
            (Stage::Tunnel, _) => None,
            (Stage::Answering, _) if self.answer_length > SMALL_ANSWER => Some(HeldUpBy::Client),
            (Stage::Answering, UploadState::AwaitingClient) => None,
            (_, UploadState::AwaitingClient) => Some(HeldUpBy::Client),
            (Stage::Withheld, _) | (_, UploadState::AwaitingGateway) => Some(HeldUpBy::Gateway),
            (_, UploadState::Complete | UploadState::Failed(_)) => None,
        }
    }
}

impl Progress {
    pub fn new(body_idle: Duration) -> Self {
        let state = Snapshot {
            moved: Instant::now(),
            body_idle,
            stage: Stage::Withheld,
            upload: UploadState::AwaitingClient,
            uploaded: 0,
            answer_bytes: 0,
            answer_length: 0,
            sizing: Sizing::Declared,
            given_up: None,
        };
        Self(Arc::new(Shared { state: Mutex::new(state), server: AtomicWaker::new() }))
    }

    /// Starts the clock again, under a route's own `body_idle`.
    pub fn restart(&self, body_idle: Duration) -> Instant {
        let mut state = self.0.state.lock();
        state.moved = Instant::now();
        state.body_idle = body_idle;
        state.moved
    }

    pub fn snapshot(&self) -> Snapshot {
        *self.0.state.lock()
    }

    pub fn touch(&self) {
        self.0.state.lock().moved = Instant::now();
    }

    /// To be called before any of the request goes to the gateway, which it must not on an error.
    pub fn begin_delivery(&self) -> Result<(), Failure> {
        let mut state = self.0.state.lock();
        if let Some(failure) = state.given_up {
            state.upload = UploadState::Failed(failure);
            return Err(failure);
        }
        state.stage = Stage::AwaitingAnswer;
        Ok(())
    }

    pub fn set_stage(&self, stage: Stage) {
        self.0.state.lock().stage = stage;
    }

    pub fn set_upload(&self, upload: UploadState) {
        self.0.state.lock().upload = upload;
    }

    /// Notes a piece of the request's body. On an error, that piece must not be sent.
    pub fn record_upload(&self, upload: UploadState, uploaded: u64) -> Result<(), Failure> {
        let mut state = self.0.state.lock();
        if let Some(failure) = state.given_up {
            state.upload = UploadState::Failed(failure);
            return Err(failure);
        }
        state.moved = Instant::now();
        state.upload = upload;
        state.uploaded = uploaded;
        Ok(())
    }

    /// Notes that a piece of the answer is ready for the client.
    pub fn record_answer(&self, answer_bytes: u64, declared_length: Option<u64>) {
        let mut state = self.0.state.lock();
        state.moved = Instant::now();
        state.stage = Stage::Answering;
        state.answer_bytes = answer_bytes;
        state.answer_length = declared_length.unwrap_or(answer_bytes);
        if declared_length.is_none() && state.sizing == Sizing::Declared {
            state.sizing = Sizing::Unknown;
        }
    }

    /// Notes that the answer has at least `length` bytes.
    pub fn record_answer_length(&self, length: u64) {
        self.0.state.lock().answer_length = length;
    }

    /// Asks the task that serves the client to find out whether the answer is large.
    pub fn ask_for_size(&self) {
        self.0.state.lock().sizing = Sizing::Wanted;
        self.0.server.wake();
    }

    pub fn upload_is_complete(&self) -> bool {
        self.0.state.lock().upload == UploadState::Complete
    }

    /// The failure to report: when an upload fails, the gateway's side fails after it.
    pub fn blame(&self, otherwise: Failure) -> Failure {
        match self.0.state.lock().upload {
            UploadState::Failed(failure) => failure,
            _ => otherwise,
        }
    }

    pub fn stalls_at(&self) -> Instant {
        let state = self.0.state.lock();
        state.moved + state.body_idle
    }

    /// Resolves once nothing has moved for `body_idle`. The timer is not re-armed per piece.
    pub async fn stalled(&self) {
        while self.stalls_at() > Instant::now() {
            sleep_until(self.stalls_at()).await;
        }
    }

    /// Gives the exchange up, unless it has come too far for that. True if this call did so.
    pub fn give_up_for_memory(&self) -> bool {
        self.give_up(|state| match (state.stage, state.held_up_by()?) {
            (Stage::Withheld, _) => Some(Failure::MemoryShort),
            (_, HeldUpBy::Client) => Some(Failure::ClientStalled),
            (_, HeldUpBy::Gateway) => Some(UpstreamError::ResponseTimeout.into()),
        })
    }

    /// Gives the exchange up because the process is about to exit. An answer that is on its way
    /// keeps the time that is left.
    pub fn give_up_for_shutdown(&self) {
        self.give_up(|state| match state.stage {
            Stage::Withheld => Some(Failure::ShuttingDown),
            _ if state.answer_bytes > 0 => None,
            _ => Some(Failure::DrainOver),
        });
    }

    /// Only the task that serves the client may ask this.
    pub fn poll_given_up(&self, cx: &mut Context<'_>) -> Poll<Failure> {
        self.0.server.register(cx.waker());
        match self.0.state.lock().given_up {
            Some(failure) => Poll::Ready(failure),
            None => Poll::Pending,
        }
    }

    pub fn given_up(&self) -> impl Future<Output = Failure> {
        poll_fn(|cx| self.poll_given_up(cx))
    }

    fn give_up(&self, reason: impl FnOnce(&Snapshot) -> Option<Failure>) -> bool {
        let mut state = self.0.state.lock();
        if state.given_up.is_some() {
            return false;
        }
        let Some(failure) = reason(&state) else { return false };
        state.given_up = Some(failure);
        state.moved = Instant::now();
        drop(state);
        self.0.server.wake();
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Step = Box<dyn Fn(&Progress) -> Result<(), Failure>>;

    /// One exchange, step by step. A step that fails ends it.
    fn steps(answer_length: u64) -> [Step; 6] {
        [
            Box::new(|progress| progress.record_upload(UploadState::AwaitingGateway, 70_000)),
            Box::new(|progress| progress.begin_delivery()),
            Box::new(|progress| progress.record_upload(UploadState::AwaitingClient, 80_000)),
            Box::new(|progress| progress.record_upload(UploadState::Complete, 90_000)),
            Box::new(move |progress| {
                progress.record_answer(answer_length, None);
                Ok(())
            }),
            Box::new(|progress| {
                progress.set_stage(Stage::AwaitingAnswer);
                Ok(())
            }),
        ]
    }

    #[test]
    fn memory_takes_only_what_will_not_be_delivered_whole_and_large_waiting_answers() {
        for (answer_length, taken) in
            [(SMALL_ANSWER, &[0, 1, 2, 3][..]), (SMALL_ANSWER + 1, &[0, 1, 2, 3, 5])]
        {
            let steps = steps(answer_length);
            for done in 0..=steps.len() {
                let progress = Progress::new(Duration::from_secs(1));
                assert!(steps[..done].iter().all(|step| step(&progress).is_ok()));
                assert_eq!(progress.give_up_for_memory(), taken.contains(&done), "after {done}");
                let goes_on = steps[done..].iter().all(|step| step(&progress).is_ok());
                assert_eq!(goes_on, done > 3, "an upload that was given up is never completed");
                let says_unseen = progress.snapshot().given_up == Some(Failure::MemoryShort);
                assert_eq!(says_unseen, done < 2);
            }
        }
    }
}
