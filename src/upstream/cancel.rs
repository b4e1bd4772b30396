//! Cancelling a stream without getting its connection closed, which other clients' requests share.
//!
//! Servers take many early resets for an attack. hyper closes a connection at 21 resets of streams
//! that it has not accepted yet. Envoy does so when half of all streams are reset in their first
//! two seconds, and nghttp2 at more than 33 resets a second.
//!
//! So only a connection's first few streams are reset at once. Any further one stays open until a
//! ping has shown that the gateway has it, and two seconds more, and is then reset in its turn. It
//! keeps its permits for that time, so a client that cancels much only uses up its own share.

use std::{
    future::pending,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

use h2::{FlowControl, client::ResponseFuture};
use tokio::{sync::Mutex, time::sleep};

use super::ping::Pings;
use crate::body::progress::Progress;

/// How many of a connection's streams are reset at once.
const AT_ONCE: usize = 16;
const YOUNGEST: Duration = Duration::from_millis(2100);
const BETWEEN_RESETS: Duration = Duration::from_millis(40);

/// The resets of one connection.
pub struct Resets {
    pings: Pings,
    count: AtomicUsize,
    /// Where streams line up to be reset.
    queue: Mutex<()>,
}

/// A handle on a stream that is not finished. h2 resets the stream when its last handle is dropped.
pub enum Unfinished {
    AwaitingAnswer(ResponseFuture),
    Answering(#[expect(dead_code, reason = "it is only held")] FlowControl),
}

impl Resets {
    pub fn new(pings: Pings) -> Self {
        Self { pings, count: AtomicUsize::new(0), queue: Mutex::new(()) }
    }

    /// Counts a reset. True if it need not wait for its turn.
    pub fn may_go_at_once(&self) -> bool {
        self.count.fetch_add(1, Relaxed) < AT_ONCE
    }

    /// Resolves when a stream that is open now may be reset.
    pub async fn turn(&self) {
        if !self.pings.round_trip().await {
            return;
        }
        sleep(YOUNGEST).await;
        let _first_in_line = self.queue.lock().await;
        sleep(BETWEEN_RESETS).await;
    }
}

impl Unfinished {
    /// Drops the answer as it comes. Resolves if the stream ends by itself, and so needs no reset.
    pub async fn discard(self, progress: &Progress) {
        let Self::AwaitingAnswer(answer) = self else { return pending().await };
        let Ok(answer) = answer.await else { return };
        // No window is given back, so a large answer does not go on.
        let mut body = answer.into_body();
        while let Some(frame) = body.data().await {
            if frame.is_err() {
                return;
            }
        }
        if !progress.upload_is_complete() {
            pending::<()>().await;
        }
    }
}
