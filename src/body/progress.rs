//! How far one exchange has got. Both bodies write here, and its timeouts read from here.
//!
//! Its [`Stage`] moves only by these transitions:
//!
//! ```text
//!             begin_delivery                    begin_answer, record_answer
//! Withheld ───────────────────▶ AwaitingAnswer ─────────────────────────────▶ Answering
//!  │  │                               ▲                await_gateway            │ ▲ ▲
//!  │  │                               └─────────────────────────────────────────┘ │ │
//!  │  └───────────── begin_answer, when the relay answers by itself ──────────────┘ │
//!  └─ begin_tunnel ─▶ Tunnel ───── begin_answer, when it cannot be opened ──────────┘
//! ```
//!
//! The request's body has an [`UploadState`] of its own, since a gateway may answer before its end:
//!
//! ```text
//!             ┌──────────────── under way ────────────────┐
//!             │               await_client                │ complete_upload
//! NotBegun ──▶│ AwaitingClient ◀─────── AwaitingGateway   ├────────────────▶ Complete
//!    │        │                ───────▶                   │ fail_upload         ▲
//!    │        │        record_upload, offer_piece         ├────────────▶ Failed │
//!    │        └───────────────────────────────────────────┘                     │
//!    └──────────────────────────────── skip_upload ─────────────────────────────┘
//! ```
//!
//! This is also where the relay gives an exchange up, to make room or at the end of a drain. That
//! is done under the same lock under which the exchange moves on, so the two cannot cross: a
//! request that was given up is not delivered, and an upload that was given up is not completed.
//! Either attempt leaves the upload `Failed`, whatever it was.
//!
//! Giving up only records a failure and wakes the task that serves the client. That task then sends
//! the failure's status, or cuts the answer if it has begun.

use std::{
    future::poll_fn,
    sync::{Arc, Weak},
    task::{Context, Poll},
    time::Duration,
};

use futures_util::task::AtomicWaker;
use parking_lot::{Mutex, MutexGuard};
use tokio::time::{Instant, sleep_until};

use crate::{failure::Failure, net::kernel_socket::KernelSocket};

/// A handle on the state of one exchange. Its clones share that state.
#[derive(Clone)]
pub struct Progress {
    shared: Arc<Shared>,
}

struct Shared {
    state: Mutex<Snapshot>,
    /// The task that serves the client. It is woken to give up.
    server: AtomicWaker,
    /// The socket of a gateway connection that carries only this exchange, while there is one.
    gateway_socket: Mutex<Weak<KernelSocket>>,
}

/// The state of an exchange at one moment.
#[derive(Clone, Copy)]
pub struct Snapshot {
    /// When a byte last moved, in either direction, or when the exchange was given up.
    pub moved: Instant,
    /// How long nothing may move before the exchange counts as stalled.
    pub body_idle: Duration,
    pub stage: Stage,
    pub upload: UploadState,
    /// Bytes of the request's body that have been read from the client.
    pub uploaded: u64,
    /// Bytes of the answer's body that have been read from the gateway.
    pub answer_bytes: u64,
    /// The least that the answer's body will have: its declared length, or what has arrived.
    pub answer_length: u64,
    /// Bytes of the answer that the client's connection has taken.
    pub taken: u64,
    /// Bytes of either body that have come over HTTP/2, and are yet to be read.
    pub queued: u64,
    /// What the kernel held of the answer at the latest `measure_gateway_socket`.
    pub at_gateway: u64,
    /// Why the relay gave the exchange up, if it did.
    pub given_up: Option<Failure>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Stage {
    /// The gateway has seen nothing.
    Withheld,
    /// The gateway may have the request. Its answer, or the next piece of that, is awaited.
    AwaitingAnswer,
    /// A piece of the answer is here, and the client has yet to take it.
    Answering,
    /// A key tunnel, which has bounds of its own.
    Tunnel,
}

/// How far the request's body has got.
#[derive(Clone, Copy, PartialEq)]
pub enum UploadState {
    /// The relay has not asked for any of it.
    NotBegun,
    /// The client has yet to send the next piece.
    AwaitingClient,
    /// A piece is here, and the gateway has yet to take it.
    AwaitingGateway,
    /// All of it has come from the client.
    Complete,
    Failed(Failure),
}

impl Progress {
    pub fn new(body_idle: Duration) -> Self {
        let state = Snapshot {
            moved: Instant::now(),
            body_idle,
            stage: Stage::Withheld,
            upload: UploadState::NotBegun,
            uploaded: 0,
            answer_bytes: 0,
            answer_length: 0,
            taken: 0,
            queued: 0,
            at_gateway: 0,
            given_up: None,
        };
        let shared = Shared {
            state: Mutex::new(state),
            server: AtomicWaker::new(),
            gateway_socket: Mutex::default(),
        };
        Self { shared: Arc::new(shared) }
    }

    /// Starts the clock again, under a route's own `body_idle`. Returns the time of that start.
    pub fn restart(&self, body_idle: Duration) -> Instant {
        let mut state = self.lock();
        state.moved = Instant::now();
        state.body_idle = body_idle;
        state.moved
    }

    pub fn snapshot(&self) -> Snapshot {
        *self.lock()
    }

    /// Notes that the exchange has just moved.
    pub fn touch(&self) {
        self.lock().moved = Instant::now();
    }

    /// To be called before any of the request goes to the gateway. On an error, none of it may go.
    pub fn begin_delivery(&self) -> Result<(), Failure> {
        let mut state = self.lock();
        state.fail_upload_if_given_up()?;
        state.stage = Stage::AwaitingAnswer;
        Ok(())
    }

    pub fn begin_tunnel(&self) {
        let mut state = self.lock();
        if state.stage == Stage::Withheld {
            state.stage = Stage::Tunnel;
        }
    }

    /// Notes that the head of an answer is ready for the client: the gateway's, or the relay's own.
    pub fn begin_answer(&self) {
        self.lock().stage = Stage::Answering;
    }

    /// Notes that the client has taken all that there is of the answer.
    pub fn await_gateway(&self) {
        let mut state = self.lock();
        if state.stage == Stage::Answering {
            state.stage = Stage::AwaitingAnswer;
        }
    }

    /// Notes that more of the request's body is wanted than the client has sent.
    pub fn await_client(&self) {
        let mut state = self.lock();
        if matches!(state.upload, UploadState::NotBegun | UploadState::AwaitingGateway) {
            state.upload = UploadState::AwaitingClient;
        }
    }

    /// Notes that a piece which was held back for more is to leave as it is.
    pub fn offer_piece(&self) {
        let mut state = self.lock();
        if state.upload == UploadState::AwaitingClient {
            state.upload = UploadState::AwaitingGateway;
        }
    }

    /// Notes a piece of the request's body, which brings it to `uploaded` bytes. On an error, that
    /// piece must not be sent.
    pub fn record_upload(&self, uploaded: u64) -> Result<(), Failure> {
        self.advance_upload(UploadState::AwaitingGateway, uploaded)
    }

    /// The same for its last piece, or its end.
    pub fn complete_upload(&self, uploaded: u64) -> Result<(), Failure> {
        self.advance_upload(UploadState::Complete, uploaded)
    }

    /// Gives the failure that the upload ends with: `failure`, unless it was given up before.
    pub fn fail_upload(&self, failure: Failure, uploaded: u64) -> Failure {
        self.advance_upload(UploadState::Failed(failure), uploaded).err().unwrap_or(failure)
    }

    /// Notes that nothing is to be asked of a client: its body was discarded, or the request is the
    /// relay's own.
    pub fn skip_upload(&self) {
        let mut state = self.lock();
        if state.upload == UploadState::NotBegun {
            state.upload = UploadState::Complete;
        }
    }

    /// Notes that a piece of the answer is ready for the client, which brings it to `answer_bytes`.
    pub fn record_answer(&self, answer_bytes: u64, declared_length: Option<u64>) {
        let mut state = self.lock();
        state.moved = Instant::now();
        state.stage = Stage::Answering;
        state.answer_bytes = answer_bytes;
        state.answer_length = declared_length.unwrap_or(answer_bytes);
    }

    /// Notes that the client's connection has taken `length` more bytes of the answer.
    pub fn record_taken(&self, length: usize) {
        let mut state = self.lock();
        state.moved = Instant::now();
        state.taken += length as u64;
    }

    pub fn record_queued(&self, length: usize) {
        self.lock().queued += length as u64;
    }

    pub fn record_unqueued(&self, length: usize) {
        self.lock().queued -= length as u64;
    }

    pub fn set_gateway_socket(&self, socket: Weak<KernelSocket>) {
        *self.shared.gateway_socket.lock() = socket;
    }

    /// Brings `at_gateway` up to date.
    pub fn measure_gateway_socket(&self) {
        let socket = self.shared.gateway_socket.lock();
        let unread = socket.upgrade().map_or(0, |socket| socket.buffers().unread);
        self.lock().at_gateway = unread as u64;
    }

    /// Whether both are handles on one exchange.
    pub fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.shared, &other.shared)
    }

    pub fn upload_is_complete(&self) -> bool {
        self.lock().upload == UploadState::Complete
    }

    /// The failure to report. If the upload failed, that is the cause, and whatever then failed on
    /// the gateway's side is only its effect.
    pub fn blame(&self, otherwise: Failure) -> Failure {
        match self.lock().upload {
            UploadState::Failed(failure) => failure,
            _ => otherwise,
        }
    }

    /// When the exchange counts as stalled, unless it moves before then.
    pub fn stalls_at(&self) -> Instant {
        let state = self.lock();
        state.moved + state.body_idle
    }

    /// Resolves once nothing has moved for `body_idle`. The timer is set again only when it fires,
    /// not for each piece.
    pub async fn stalled(&self) {
        while self.stalls_at() > Instant::now() {
            sleep_until(self.stalls_at()).await;
        }
    }

    /// Gives the exchange up because the process is about to exit. An answer whose body has begun
    /// is spared, and may use the time that is left.
    pub fn give_up_for_shutdown(&self) {
        self.give_up(Snapshot::failure_for_shutdown);
    }

    /// Resolves once the exchange is given up. Only one waker is kept, so only the task that serves
    /// the client may ask.
    pub fn poll_given_up(&self, cx: &mut Context<'_>) -> Poll<Failure> {
        self.shared.server.register(cx.waker());
        match self.lock().given_up {
            Some(failure) => Poll::Ready(failure),
            None => Poll::Pending,
        }
    }

    pub fn given_up(&self) -> impl Future<Output = Failure> {
        poll_fn(|cx| self.poll_given_up(cx))
    }

    /// Gives the exchange up if `failure_for` has a failure for its state. True if it did.
    pub fn give_up(&self, failure_for: impl FnOnce(&Snapshot) -> Option<Failure>) -> bool {
        let mut state = self.lock();
        if state.given_up.is_some() {
            return false;
        }
        let Some(failure) = failure_for(&state) else { return false };
        state.given_up = Some(failure);
        state.moved = Instant::now();
        drop(state);
        self.shared.server.wake();
        true
    }

    fn advance_upload(&self, upload: UploadState, uploaded: u64) -> Result<(), Failure> {
        let mut state = self.lock();
        state.fail_upload_if_given_up()?;
        state.moved = Instant::now();
        state.upload = upload;
        state.uploaded = uploaded;
        Ok(())
    }

    fn lock(&self) -> MutexGuard<'_, Snapshot> {
        self.shared.state.lock()
    }
}

impl Snapshot {
    /// What the exchange fails with at the end of a drain; `None` if its answer is on its way.
    fn failure_for_shutdown(&self) -> Option<Failure> {
        if self.stage == Stage::Withheld {
            Some(Failure::ShuttingDown)
        } else if self.answer_bytes == 0 {
            Some(Failure::DrainOver)
        } else {
            None
        }
    }

    fn fail_upload_if_given_up(&mut self) -> Result<(), Failure> {
        if let Some(failure) = self.given_up {
            self.upload = UploadState::Failed(failure);
            return Err(failure);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_exchange_that_was_given_up_is_neither_delivered_nor_completed() {
        type Step = fn(&Progress) -> Result<(), Failure>;
        let steps: [Step; 3] = [
            |progress| progress.record_upload(70_000),
            |progress| progress.begin_delivery(),
            |progress| progress.complete_upload(90_000),
        ];
        for done in 0..steps.len() {
            let progress = Progress::new(Duration::from_secs(1));
            assert!(steps[..done].iter().all(|step| step(&progress).is_ok()));
            assert!(!progress.give_up(|_| None));
            assert!(progress.give_up(|_| Some(Failure::ClientStalled)));
            assert!(!progress.give_up(|_| Some(Failure::MemoryShort)));

            assert_eq!(steps[done](&progress), Err(Failure::ClientStalled));
            assert!(!progress.upload_is_complete());
        }
    }

    #[test]
    fn no_wait_reopens_an_upload_that_has_ended_or_counts_as_a_delivery() {
        let waits = [
            Progress::await_client,
            Progress::offer_piece,
            Progress::skip_upload,
            Progress::await_gateway,
        ];
        let [complete, failed] = [(); 2].map(|()| Progress::new(Duration::from_secs(1)));
        complete.complete_upload(7).unwrap();
        failed.fail_upload(Failure::RequestCut, 7);
        for progress in [complete, failed] {
            let ended = progress.snapshot().upload;
            for wait in waits {
                wait(&progress);
                assert!(progress.snapshot().upload == ended);
                assert!(progress.snapshot().stage == Stage::Withheld);
            }
        }
    }
}
