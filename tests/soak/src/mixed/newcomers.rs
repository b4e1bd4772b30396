//! Clients from networks that the relay has not met, who must be served whatever else goes on.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::time::sleep;

use super::crowd::{Company, Crowd};
use super::exchange::Outcome;
use super::message::Role;

const AT_A_TIME: usize = 8;
const BETWEEN_ARRIVALS: Duration = Duration::from_millis(300);
/// A relay that is short of memory may close a connection that is still opening.
const TRIES: usize = 3;
/// What `Retry-After` asks for.
const BETWEEN_TRIES: Duration = Duration::from_secs(1);
/// For all tries together. It ends before `request_head` would clear the abusers away.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Newcomers {
    pub came: usize,
    pub served_on_retry: usize,
    pub shut_out: usize,
}

enum Welcome {
    AtOnce,
    OnRetry,
    ShutOut,
}

impl Newcomers {
    /// A few arrive, one after another. Returns when each is served or has given up.
    pub async fn visit(&mut self, crowd: &Crowd) {
        let first = self.came;
        self.came += AT_A_TIME;
        let visits = (0..AT_A_TIME).map(async |index| {
            sleep(BETWEEN_ARRIVALS * index as u32).await;
            knock(first + index, crowd).await
        });
        for welcome in join_all(visits).await {
            match welcome {
                Welcome::AtOnce => {}
                Welcome::OnRetry => self.served_on_retry += 1,
                Welcome::ShutOut => self.shut_out += 1,
            }
        }
    }
}

async fn knock(newcomer: usize, crowd: &Crowd) -> Welcome {
    let source = Ipv4Addr::new(127, 4 + (newcomer / 256) as u8, newcomer as u8, 1);
    let started = Instant::now();
    for earlier_tries in 0..TRIES {
        let attempt = crowd.connect(newcomer, source, Role::Newcomer).await;
        let message = crowd.ledger.issue(Role::Newcomer);
        let outcome = crowd.send(&attempt, message, Company::Harmless).await;
        if started.elapsed() > PATIENCE {
            break;
        }
        match outcome {
            Outcome::Intact if earlier_tries == 0 => return Welcome::AtOnce,
            Outcome::Intact => return Welcome::OnRetry,
            _ => sleep(BETWEEN_TRIES).await,
        }
    }
    Welcome::ShutOut
}
