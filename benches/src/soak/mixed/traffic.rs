//! The clients of the mixed run, and their record of what came back.

use std::net::{Ipv4Addr, Shutdown};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::future::try_join_all;
use hyper::header::{CONTENT_LENGTH, CONTENT_TYPE};
use tokio::time::{sleep, timeout};

use super::message::{Arrival, Fault, Message, receive};
use crate::client::{CHUNKED_REQUEST_TYPE, Connection, Endpoint, Http, REQUEST_TYPE};

const STREAMS_AT_ONCE: usize = 4;
const BATCHES_PER_CONNECTION: usize = 500;
const ANSWER_TIME_LIMIT: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Tally {
    pub sent: AtomicU64,
    /// Goes up as a gateway restart begins and as it ends, so it is odd during one.
    pub restart_edges: AtomicU64,
    pub intact: AtomicU64,
    pub wrong: AtomicU64,
    pub falsely_complete: AtomicU64,
    pub failed_by_fault: AtomicU64,
    pub failed_by_restart: AtomicU64,
    pub failed_without_cause: AtomicU64,
}

enum Outcome {
    Intact,
    Wrong,
    FalselyComplete,
    Failed(String),
}

/// One client: sends messages, reconnecting as needed, until `tally.sent` reaches `limit`.
pub async fn send_until(
    limit: u64,
    source: Ipv4Addr,
    endpoint: Endpoint,
    tally: Arc<Tally>,
) -> Result<()> {
    let batch_size = match endpoint.http {
        Http::One => 1,
        Http::Two => STREAMS_AT_ONCE,
    };
    let next_message = || {
        let take = |sent| (sent < limit).then_some(sent + 1);
        let number = tally.sent.fetch_update(Relaxed, Relaxed, take);
        number.ok().map(Message::new)
    };
    while tally.sent.load(Relaxed) < limit {
        let socket = endpoint.dial_from(source).await?;
        let cord = Arc::new(socket.as_fd().try_clone_to_owned()?.into());
        let connection = endpoint.handshake(socket).await?;
        for _ in 0..BATCHES_PER_CONNECTION {
            let batch: Vec<_> = (0..batch_size).map_while(|_| next_message()).collect();
            let all_intact = send_batch(&batch, &connection, &cord, &tally).await?;
            // A failed stream should leave its HTTP/2 connection fit for use.
            if batch.is_empty() || hangs_up(&batch) || (!all_intact && endpoint.http == Http::One) {
                break;
            }
        }
    }
    Ok(())
}

fn hangs_up(batch: &[Message]) -> bool {
    let mut faults = batch.iter().map(|message| message.fault);
    faults.any(|fault| fault == Some(Fault::HangUp))
}

/// Returns whether every answer was intact.
async fn send_batch(
    batch: &[Message],
    connection: &Connection,
    cord: &Arc<std::net::TcpStream>,
    tally: &Tally,
) -> Result<bool> {
    let edges_before = tally.restart_edges.load(Relaxed);
    let exchanges = batch.iter().map(|message| exchange(message, connection, cord.clone()));
    let outcomes = timeout(ANSWER_TIME_LIMIT, try_join_all(exchanges)).await;
    let outcomes = outcomes.context("a request was left hanging")??;
    let met_restart = edges_before % 2 == 1 || tally.restart_edges.load(Relaxed) != edges_before;
    for (message, outcome) in batch.iter().zip(&outcomes) {
        let counter = match outcome {
            Outcome::Intact => &tally.intact,
            Outcome::Wrong => &tally.wrong,
            Outcome::FalselyComplete => &tally.falsely_complete,
            _ if message.fault.is_some() || hangs_up(batch) => &tally.failed_by_fault,
            _ if met_restart => &tally.failed_by_restart,
            Outcome::Failed(reason) => {
                if tally.failed_without_cause.load(Relaxed) < 10 {
                    eprintln!("request {} to /{}: {reason}", message.number, message.route);
                }
                &tally.failed_without_cause
            }
        };
        counter.fetch_add(1, Relaxed);
    }
    let all_intact = outcomes.iter().all(|one| matches!(one, Outcome::Intact));
    if met_restart && !all_intact {
        // Failing is fast, and would use up the run's requests while the gateways are down.
        sleep(Duration::from_millis(20)).await;
    }
    Ok(all_intact)
}

/// `cord` is a second handle on the connection's socket, for closing it behind hyper's back.
async fn exchange(
    message: &Message,
    connection: &Connection,
    cord: Arc<std::net::TcpStream>,
) -> Result<Outcome> {
    let content_type = match message.is_chunked {
        true => CHUNKED_REQUEST_TYPE,
        false => REQUEST_TYPE,
    };
    let mut head = connection.post(&format!("/{}", message.route), content_type);
    if let Some(length) = message.request.declared_length() {
        head = head.header(CONTENT_LENGTH, length);
    }
    let hang_up = move || drop(cord.shutdown(Shutdown::Both));
    let body = match message.fault {
        Some(Fault::AbortedUpload) => message.request.cut_body(|| ()),
        Some(Fault::HangUp) => message.request.cut_body(hang_up),
        _ => message.request.body(),
    };
    let (head, body) = match connection.send(head.body(body)?).await {
        Ok(response) => response.into_parts(),
        Err(error) => return Ok(Outcome::Failed(format!("{error:?}"))),
    };
    if let Some(cause) = head.headers.get("proxy-status") {
        return Ok(Outcome::Failed(format!("{} {cause:?}", head.status)));
    }
    if head.headers.get(CONTENT_TYPE).is_some_and(|value| value == "text/html") {
        return Ok(Outcome::Failed(format!("{} from HAProxy", head.status)));
    }
    if head.status != message.status {
        return Ok(Outcome::Wrong);
    }
    if message.fault == Some(Fault::AbandonedDownload) {
        return Ok(Outcome::Failed("abandoned".into()));
    }
    Ok(match message.response.judge(&receive(body).await) {
        Arrival::Intact => Outcome::Intact,
        Arrival::Cut => Outcome::Failed("the answer was cut short".into()),
        Arrival::FalselyComplete => Outcome::FalselyComplete,
        Arrival::Wrong => Outcome::Wrong,
    })
}
