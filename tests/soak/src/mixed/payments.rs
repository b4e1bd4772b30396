//! Honest wallets whose payments wait at the gateway until the ledger releases them.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use relay_bench::client::Http;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::crowd::{Company, Crowd};
use super::ledger::Progress;
use super::message::{Message, Role};
use super::traffic;

const BETWEEN_PAYMENTS: Duration = Duration::from_micros(400);
const ARRIVAL_TIME_LIMIT: Duration = Duration::from_secs(15);

pub struct Payments {
    wallets: JoinSet<()>,
    /// How many reached a gateway in full before anything else happened.
    pub delivered: usize,
}

impl Payments {
    /// Returns once each payment waits at its gateway, or has failed.
    pub async fn start(crowd: &Arc<Crowd>, count: usize) -> Self {
        let ledger = &crowd.ledger;
        let ended = Arc::new(AtomicUsize::new(0));
        let mut wallets = JoinSet::new();
        let mut numbers = Vec::new();
        while numbers.len() < count {
            let client = traffic::CLIENTS + wallets.len();
            let size = match ledger.scene.client_leg(client).http {
                Http::One => 1,
                Http::Two => ledger.scene.payments_per_http2_connection.min(count - numbers.len()),
            };
            let delay = BETWEEN_PAYMENTS * numbers.len() as u32;
            let payments: Vec<_> = (0..size).map(|_| ledger.issue(Role::Payment)).collect();
            numbers.extend(payments.iter().map(|payment| payment.number));
            wallets.spawn(pay(client, delay, payments, crowd.clone(), ended.clone()));
        }

        let started = Instant::now();
        loop {
            sleep(Duration::from_millis(50)).await;
            let is_delivered = |number: &&u64| ledger.progress(**number) >= Progress::Delivered;
            let delivered = numbers.iter().filter(is_delivered).count();
            let has_settled = delivered + ended.load(Relaxed) >= count;
            if has_settled || started.elapsed() > ARRIVAL_TIME_LIMIT {
                return Self { wallets, delivered };
            }
        }
    }

    pub async fn finish(self) {
        self.wallets.join_all().await;
    }
}

async fn pay(
    client: usize,
    delay: Duration,
    payments: Vec<Message>,
    crowd: Arc<Crowd>,
    ended: Arc<AtomicUsize>,
) {
    sleep(delay).await;
    let source = crowd.ledger.scene.client_address(client);
    let attempt = crowd.connect(client, source, Role::Payment).await;
    let sending = payments.into_iter().map(async |payment| {
        crowd.send(&attempt, payment, Company::Harmless).await;
        ended.fetch_add(1, Relaxed);
    });
    join_all(sending).await;
}
