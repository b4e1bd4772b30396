//! How far one exchange has got. Both bodies write here, and its timeouts read from here.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

use crate::failure::Failure;

#[derive(Clone)]
pub struct Progress(Arc<Shared>);

struct Shared {
    state: Mutex<Snapshot>,
}

#[derive(Clone, Copy)]
pub struct Snapshot {
    /// When a byte last moved, in either direction.
    pub moved: Instant,
    pub body_idle: Duration,
    pub upload: UploadState,
    pub uploaded: u64,
    /// Bytes of the answer's body.
    pub answer_bytes: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub enum UploadState {
    AwaitingClient,
    AwaitingGateway,
    Complete,
    Failed(Failure),
}

impl Progress {
    pub fn new(body_idle: Duration) -> Self {
        let upload = UploadState::AwaitingClient;
        let state =
            Snapshot { moved: Instant::now(), body_idle, upload, uploaded: 0, answer_bytes: 0 };
        Self(Arc::new(Shared { state: Mutex::new(state) }))
    }

    /// Starts the clock again, under a route's own `body_idle`.
    pub fn restart(&self, body_idle: Duration) -> Instant {
        let mut state = self.0.state.lock();
        *state = Snapshot { moved: Instant::now(), body_idle, ..*state };
        state.moved
    }

    pub fn snapshot(&self) -> Snapshot {
        *self.0.state.lock()
    }

    pub fn touch(&self) {
        self.0.state.lock().moved = Instant::now();
    }

    pub fn set_upload(&self, upload: UploadState) {
        self.0.state.lock().upload = upload;
    }

    pub fn record_upload(&self, upload: UploadState, uploaded: u64) {
        let mut state = self.0.state.lock();
        *state = Snapshot { moved: Instant::now(), upload, uploaded, ..*state };
    }

    pub fn record_answer(&self, answer_bytes: u64) {
        let mut state = self.0.state.lock();
        *state = Snapshot { moved: Instant::now(), answer_bytes, ..*state };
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
}
