//! What all honest clients share: where they connect, and their record of what came back.
//!
//! A request that fails is only written down here. It is judged when the scene is over, since
//! only then is it certain whether it reached a gateway.

use std::mem::take;
use std::net::Ipv4Addr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use anyhow::Result;
use relay_bench::client::Endpoint;

use super::exchange::{Line, Outcome};
use super::ledger::{Ledger, Progress};
use super::message::{Message, Role};

pub struct Crowd {
    pub ledger: Arc<Ledger>,
    /// One for each of the scene's client legs, at the balancer or else at the relay.
    endpoints: Vec<Endpoint>,
    pub sent: AtomicU64,
    pub intact: AtomicU64,
    pub intact_on_phones: AtomicU64,
    setbacks: Mutex<Vec<Setback>>,
}

/// A request that did not get the gateway's answer intact.
pub struct Setback {
    pub message: Message,
    pub outcome: Outcome,
    pub started: Instant,
    pub ended: Instant,
    /// Whether the gateway had begun to answer by `ended`.
    pub had_answer_begun: bool,
    pub company: Company,
}

/// What else happens on a request's connection.
#[derive(Clone, Copy, PartialEq)]
pub enum Company {
    Harmless,
    /// The client closes the connection on purpose, for this request's sake or another's.
    HangUp,
}

impl Crowd {
    pub fn new(ledger: Arc<Ledger>, endpoints: Vec<Endpoint>) -> Self {
        Self {
            ledger,
            endpoints,
            sent: AtomicU64::default(),
            intact: AtomicU64::default(),
            intact_on_phones: AtomicU64::default(),
            setbacks: Mutex::default(),
        }
    }

    pub async fn connect(&self, client: usize, source: Ipv4Addr, role: Role) -> Attempt {
        let started = Instant::now();
        let endpoint = &self.endpoints[client % self.endpoints.len()];
        Attempt { line: Line::open(endpoint, source, role).await, started }
    }

    /// Sends the message once, and records what became of it.
    pub async fn send(&self, attempt: &Attempt, message: Message, company: Company) -> Outcome {
        self.sent.fetch_add(1, Relaxed);
        let (started, outcome) = match &attempt.line {
            Ok(line) => (Instant::now(), line.exchange(&message).await),
            Err(error) => (attempt.started, Outcome::NoStatus(format!("connecting: {error:#}"))),
        };
        if let Outcome::Intact = outcome {
            self.intact.fetch_add(1, Relaxed);
            if message.role == Role::Phone {
                self.intact_on_phones.fetch_add(1, Relaxed);
            }
            return outcome;
        }
        let had_answer_begun = self.ledger.progress(message.number) == Progress::AnswerBegun;
        self.setbacks().push(Setback {
            message,
            outcome: outcome.clone(),
            started,
            ended: Instant::now(),
            had_answer_begun,
            company,
        });
        outcome
    }

    pub fn take_setbacks(&self) -> Vec<Setback> {
        take(&mut self.setbacks())
    }

    fn setbacks(&self) -> MutexGuard<'_, Vec<Setback>> {
        self.setbacks.lock().expect("nothing panics with the lock")
    }
}

/// An attempt to connect. If it failed, so does every request that was meant for it.
pub struct Attempt {
    line: Result<Line>,
    started: Instant,
}

impl Attempt {
    pub fn has_failed(&self) -> bool {
        self.line.is_err()
    }

    /// False after a `Connection: close` or a GOAWAY, when a real client would open another.
    pub fn is_open(&self) -> bool {
        !self.line.as_ref().is_ok_and(Line::was_told_to_close)
    }
}
