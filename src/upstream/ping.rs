//! Pings on an HTTP/2 connection to a gateway. They find a connection that has gone silent, measure
//! its round trip, and prove that the gateway has read what was sent before them.

use std::{pin::pin, sync::Arc, time::Duration};

use h2::{Ping, PingPong};
use tokio::{
    sync::{Notify, watch},
    time::{Instant, timeout},
};

/// The wait for an answer is counted in this many steps. A process that was frozen then loses only
/// one of them, and reads the answer that came meanwhile.
const STEPS: u32 = 10;

/// The end that the connection's task runs.
pub struct Pinger {
    wanted: Arc<Notify>,
    /// When the latest ping that has been answered was sent.
    answered: watch::Sender<Instant>,
}

/// The end that asks for a ping.
pub struct Pings {
    wanted: Arc<Notify>,
    answered: watch::Receiver<Instant>,
}

pub fn channel() -> (Pinger, Pings) {
    let wanted = Arc::new(Notify::new());
    let (sender, receiver) = watch::channel(Instant::now());
    (Pinger { wanted: wanted.clone(), answered: sender }, Pings { wanted, answered: receiver })
}

impl Pinger {
    /// Pings every `interval`, and when asked to, until an answer takes longer than `interval`.
    /// `on_answer` is given the fastest round trip so far.
    pub async fn until_silent(
        self,
        mut pings: PingPong,
        interval: Duration,
        on_answer: impl Fn(Duration),
    ) {
        let mut round_trip = Duration::MAX;
        loop {
            let sent = Instant::now();
            if !is_answered(&mut pings, interval).await {
                return;
            }
            round_trip = round_trip.min(sent.elapsed());
            on_answer(round_trip);
            self.answered.send_replace(sent);
            let _ = timeout(interval, self.wanted.notified()).await;
        }
    }
}

impl Pings {
    /// Resolves once the gateway has read what was sent so far. False if the connection ended.
    pub async fn round_trip(&self) -> bool {
        let now = Instant::now();
        self.wanted.notify_one();
        self.answered.clone().wait_for(|sent| *sent >= now).await.is_ok()
    }
}

async fn is_answered(pings: &mut PingPong, patience: Duration) -> bool {
    let mut pong = pin!(pings.ping(Ping::opaque()));
    for _ in 0..STEPS {
        if let Ok(pong) = timeout(patience / STEPS, &mut pong).await {
            return pong.is_ok();
        }
    }
    false
}
