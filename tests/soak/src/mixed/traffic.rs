//! Busy clients, which send one request after another all through an act, and the phones.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use hyper::StatusCode;
use relay_bench::client::Http;
use tokio::task::JoinSet;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::crowd::{Attempt, Company, Crowd};
use super::exchange::Outcome;
use super::message::{Fault, Role};
use super::phones::{PHONES, keep_paying};

pub const CLIENTS: usize = 32;
const STREAMS_AT_ONCE: usize = 4;
/// A connection also keeps the room of its latest answer, until that has left.
pub const MOST_UNDER_WAY: usize = CLIENTS * (STREAMS_AT_ONCE + 1) + PHONES;
const BATCHES_PER_CONNECTION: usize = 500;
/// Failing is fast, and without a pause would use up the scene's requests.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(20);
const PAUSE_AFTER_REFUSAL: Duration = Duration::from_millis(500);

pub struct Traffic {
    clients: JoinSet<()>,
    stopping: CancellationToken,
}

impl Traffic {
    pub fn start(crowd: &Arc<Crowd>) -> Self {
        let stopping = CancellationToken::new();
        let mut clients = JoinSet::new();
        for client in 0..CLIENTS {
            clients.spawn(keep_sending(client, crowd.clone(), stopping.clone()));
        }
        for phone in 0..PHONES {
            clients.spawn(keep_paying(phone, crowd.clone(), stopping.clone()));
        }
        Self { clients, stopping }
    }

    /// Lets every request under way come to its end.
    pub async fn stop(self) {
        self.stopping.cancel();
        self.clients.join_all().await;
    }
}

#[derive(PartialEq)]
enum Next {
    Reuse,
    Reconnect,
}

async fn keep_sending(client: usize, crowd: Arc<Crowd>, stopping: CancellationToken) {
    let scene = &crowd.ledger.scene;
    let http = scene.client_leg(client).http;
    while !stopping.is_cancelled() {
        let attempt = crowd.connect(client, scene.client_address(client), Role::Traffic).await;
        for _ in 0..BATCHES_PER_CONNECTION {
            let next = send_batch(&crowd, &attempt, http).await;
            if next == Next::Reconnect || !attempt.is_open() || stopping.is_cancelled() {
                break;
            }
        }
    }
}

async fn send_batch(crowd: &Crowd, attempt: &Attempt, http: Http) -> Next {
    let size = if http == Http::Two { STREAMS_AT_ONCE } else { 1 };
    let batch: Vec<_> = (0..size).map(|_| crowd.ledger.issue(Role::Traffic)).collect();
    let faults: Vec<_> = batch.iter().map(|message| message.fault).collect();
    let hangs_up = faults.contains(&Some(Fault::HangUp));
    let company = if hangs_up { Company::HangUp } else { Company::Harmless };
    let outcomes = join_all(batch.into_iter().map(|message| crowd.send(attempt, message, company)));

    let mut next = if hangs_up || attempt.has_failed() { Next::Reconnect } else { Next::Reuse };
    let mut pause = Duration::ZERO;
    for (outcome, fault) in outcomes.await.into_iter().zip(faults) {
        match outcome {
            Outcome::Intact => continue,
            _ if hangs_up || fault.is_some() => {}
            Outcome::RelayStatus { status: StatusCode::SERVICE_UNAVAILABLE, .. } => {
                pause = PAUSE_AFTER_REFUSAL;
            }
            Outcome::NoStatus(_) => {
                pause = PAUSE_AFTER_REFUSAL;
                next = Next::Reconnect;
            }
            _ => pause = pause.max(PAUSE_AFTER_FAILURE),
        }
        // A failed stream should leave its HTTP/2 connection fit for use.
        if http == Http::One {
            next = Next::Reconnect;
        }
    }
    if !pause.is_zero() {
        sleep(pause).await;
    }
    next
}
