//! The measurements, and the built-in client that drives those that h2load cannot.

use std::cell::Cell;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use bytes::Bytes;
use futures_util::future::{FutureExt, try_join_all};
use futures_util::stream::{self, StreamExt, TryStreamExt};
use relay_bench::client::{Connection, REQUEST_TYPE};
use relay_bench::latency::Latencies;
use tokio::task::JoinSet;
use tokio::time::sleep;
use tokio_util::sync::DropGuard;

use super::h2load;
use super::scenario::{IDLE_CONNECTIONS, LONG_POLLS, Load, route_path};
use super::table::Metric;
use super::turn::{Turn, until};

const HANDSHAKES_AT_ONCE: usize = 32;
const SETTLING_TIME: Duration = Duration::from_secs(3);
/// Long enough to hold all that a contender does only now and then.
const IDLE_TIME: Duration = Duration::from_secs(30);
const SATURATED_TIME: Duration = Duration::from_secs(3);
const PACED_SLICE: Duration = Duration::from_millis(200);
const PACED_SLICES: usize = 15;

pub async fn measure(turn: &Turn<'_>) -> Result<Vec<(Metric, f64)>> {
    let client =
        Client { turn, body: vec![0xa5; turn.scenario.body_bytes].into(), sent: Cell::new(0) };
    Ok(match turn.scenario.load {
        Load::KeepAlive { requests } | Load::Reconnecting { requests } => {
            vec![(Metric::Cost, h2load::cost(turn, requests).await?)]
        }
        Load::Saturating => vec![(Metric::Cost, client.saturated_cost().await?)],
        Load::Paced => client.paced_latency().await?,
        Load::BesideLongPolls => client.beside_long_polls().await?,
        Load::Idle => client.idle_cost().await?,
        Load::Rest => {
            client.open(1).await?;
            sleep(SETTLING_TIME).await;
            vec![(Metric::RestMemory, turn.process.resident_kib()? / 1024.0)]
        }
    })
}

struct Client<'a> {
    turn: &'a Turn<'a>,
    body: Bytes,
    sent: Cell<usize>,
}

impl Client<'_> {
    async fn saturated_cost(&self) -> Result<f64> {
        let (turn, scenario) = (self.turn, self.turn.scenario);
        let connections = self.hold(scenario.connections).await?.release().await?;
        let done = Cell::new(false);
        let sending = connections.iter().map(async |connection| {
            while !done.get() {
                self.request(connection).await?;
            }
            anyhow::Ok(())
        });
        let measuring = async {
            // The clock starts once each connection and each route has been used.
            let warm = turn.answered() + scenario.routes.max(connections.len()).max(1_000);
            until(|| turn.answered() >= warm).await;
            turn.round.start_line.wait().await;
            // Many connections move in waves, so the window has to span several.
            let enough = turn.answered() + 3 * connections.len();
            let window = sleep(SATURATED_TIME).then(|()| until(|| turn.answered() >= enough));
            let cost = turn.cost_during(window).await;
            done.set(true);
            cost
        };
        Ok(tokio::try_join!(try_join_all(sending), measuring)?.1)
    }

    async fn paced_latency(&self) -> Result<Vec<(Metric, f64)>> {
        let connections = self.hold(self.turn.scenario.connections).await?.release().await?;
        let request = async |connection: &Connection| self.request(connection).await;
        let mut latencies = Latencies::default();
        self.turn.round.start_line.wait().await;
        for _ in 0..PACED_SLICES {
            let _alone = self.turn.round.baton.lock().await;
            latencies.measure(&connections, PACED_SLICE, request).await?;
        }
        Ok(vec![
            (Metric::P50, latencies.percentile(50.0)),
            (Metric::P99, latencies.percentile(99.0)),
        ])
    }

    async fn beside_long_polls(&self) -> Result<Vec<(Metric, f64)>> {
        let polls = self.hold(LONG_POLLS).await?;
        let mut figures = vec![(Metric::Cost, self.saturated_cost().await?)];
        self.turn.passes_baton.set(true);
        figures.extend(self.paced_latency().await?);
        // So many answers at once would hold up the load of a contender that is still measured.
        self.turn.round.start_line.wait().await;
        polls.release().await?;
        Ok(figures)
    }

    async fn idle_cost(&self) -> Result<Vec<(Metric, f64)>> {
        let process = &self.turn.process;
        self.open(HANDSHAKES_AT_ONCE).await?;
        let before = process.resident_kib()?;
        let connections = self.open(IDLE_CONNECTIONS).await?;
        sleep(SETTLING_TIME).await;
        let after = process.resident_kib()?;
        let time_before = process.cpu_time()?;
        sleep(IDLE_TIME).await;
        let part_of_core = (process.cpu_time()? - time_before).div_duration_f64(IDLE_TIME);
        let still_open = process.descriptors()? >= connections.len();
        ensure!(still_open, "idle connections were closed");
        let kib = (after - before) / connections.len() as f64;
        Ok(vec![(Metric::IdleMemory, kib), (Metric::IdleCpu, 1e3 * part_of_core)])
    }

    /// Opens connections, and leaves a request on each waiting at the gateway. By then the
    /// contender has opened every gateway connection that so many clients can need.
    async fn hold(&self, count: usize) -> Result<Held> {
        let mut requests = JoinSet::new();
        let guard = self.turn.hold(count);
        while self.turn.still_to_hold() > 0 {
            let arrived = count - self.turn.still_to_hold();
            while requests.len() < count.min(arrived + HANDSHAKES_AT_ONCE) {
                let (endpoint, body) = (self.turn.endpoint.clone(), self.body.clone());
                requests.spawn(async move {
                    let connection = endpoint.connect().await?;
                    let head = connection.post(&route_path(0), REQUEST_TYPE);
                    connection.echo(head, body).await?;
                    Ok(connection)
                });
            }
            sleep(Duration::from_millis(1)).await;
            if let Some(outcome) = requests.try_join_next() {
                outcome??;
                bail!("a request was answered while the gateway held it");
            }
        }
        Ok(Held { requests, guard })
    }

    /// Opens connections, and makes one request on each.
    async fn open(&self, count: usize) -> Result<Vec<Connection>> {
        let opening = stream::iter(0..count).map(async |_| {
            let connection = self.turn.endpoint.connect().await?;
            self.request(&connection).await?;
            Ok(connection)
        });
        let opened = opening.buffer_unordered(HANDSHAKES_AT_ONCE);
        opened.try_collect().await
    }

    async fn request(&self, connection: &Connection) -> Result<()> {
        // A prime stride visits every route, but not in the order in which they lie in memory.
        let route = self.sent.replace(self.sent.get() + 1) * 7919 % self.turn.scenario.routes;
        let head = connection.post(&route_path(route), REQUEST_TYPE);
        connection.echo(head, self.body.clone()).await
    }
}

struct Held {
    requests: JoinSet<Result<Connection>>,
    guard: DropGuard,
}

impl Held {
    async fn release(self) -> Result<Vec<Connection>> {
        drop(self.guard);
        self.requests.join_all().await.into_iter().collect()
    }
}
