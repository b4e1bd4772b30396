//! Honest wallets on slow and distant links. Each asks for a quote, and pays on the same
//! connection. They share their addresses with the rest of the crowd.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::crowd::{Company, Crowd};
use super::exchange::Outcome;
use super::message::Role;

pub const PHONES: usize = 16;
/// With the link's round trip, this stays under the 2 s after which a connection is idle.
const BEFORE_PAYING: Duration = Duration::from_millis(500);
const AFTER_FAILURE: Duration = Duration::from_secs(1);

pub async fn keep_paying(phone: usize, crowd: Arc<Crowd>, stopping: CancellationToken) {
    let address = crowd.ledger.scene.client_address(phone);
    while !stopping.is_cancelled() {
        let attempt = crowd.connect(phone, address, Role::Phone).await;
        for pause in [BEFORE_PAYING, Duration::ZERO] {
            let message = crowd.ledger.issue(Role::Phone);
            if !matches!(crowd.send(&attempt, message, Company::Harmless).await, Outcome::Intact) {
                sleep(AFTER_FAILURE).await;
                break;
            }
            sleep(pause).await;
            if !attempt.is_open() {
                break;
            }
        }
    }
}
