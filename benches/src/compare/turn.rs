//! One contender's turn at one scenario: a fresh process in front of a fresh gateway.

use std::cell::Cell;
use std::io;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::process::Command;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use anyhow::{Context, Result};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::{Request, Version};
use relay_bench::client::{Endpoint, Http, whole};
use relay_bench::gateway::{Answer, Gateway, RESPONSE_TYPE, answer};
use relay_bench::process::{Process, free_ports};
use relay_bench::workspace::Workspace;
use tokio::sync::Barrier;
use tokio::time::sleep;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::Options;
use super::contender::{Contender, Settings};
use super::scenario::{Load, Scenario};

pub struct Turn<'a> {
    pub scenario: &'a Scenario,
    pub process: Process,
    pub workspace: Workspace,
    pub round: Arc<Round>,
    pub endpoint: Endpoint,
    /// Set once its latency is measured, which a pause would spoil.
    pub passes_baton: Cell<bool>,
    traffic: Arc<Mutex<Traffic>>,
    _gateway: Gateway,
}

/// What the contenders that run together share.
pub struct Round {
    /// Where they wait for each other's warm-up.
    pub start_line: Barrier,
    /// Held by the one whose latency is being measured.
    pub baton: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Traffic {
    answered: usize,
    still_to_hold: usize,
    release: CancellationToken,
}

impl<'a> Turn<'a> {
    pub async fn start(
        scenario: &'a Scenario,
        contender: Contender,
        options: &Options,
        cores: &[usize],
        round: Arc<Round>,
    ) -> Result<Self> {
        let workspace = Workspace::new()?;
        let traffic = Arc::new(Mutex::default());
        let http = contender.gateway_http(scenario.gateway_http);
        let gateway = Gateway::start(0, Some(workspace.acceptor(http)), {
            let traffic = traffic.clone();
            move |request| echo(request, http, traffic.clone())
        })?;

        let [port] = free_ports()?;
        let settings = Settings {
            listen: SocketAddrV4::new(Ipv4Addr::LOCALHOST, port),
            gateway: SocketAddrV4::new(Ipv4Addr::LOCALHOST, gateway.port),
            gateway_http: scenario.gateway_http,
            routes: scenario.routes,
            connections: scenario.peak_connections(),
            body_bytes: scenario.body_bytes,
            relay_workers: options.workers.get(),
            peer_workers: scenario.cores,
            // As under the chart's limit. The less room there is, the more often the relay measures.
            max_memory_mib: (scenario.load == Load::Idle).then_some(768),
            window_bytes: None,
        };
        let arguments = contender.configure(&settings, &workspace)?;
        let cores = cores.iter().take(scenario.cores);
        let cores: Vec<_> = cores.map(usize::to_string).collect();
        let mut command = Command::new("taskset");
        command.args(["--cpu-list", &cores.join(",")]);
        command.arg(contender.program(&options.binaries)?).args(arguments.split(' '));
        let mut process = Process::start(command, &workspace)?;
        process.wait_for_port(port).await?;

        Ok(Self {
            scenario,
            process,
            round,
            endpoint: Endpoint {
                port,
                http: scenario.client_http,
                tls: Some(workspace.connector(scenario.client_http)),
            },
            passes_baton: Cell::new(false),
            workspace,
            traffic,
            _gateway: gateway,
        })
    }

    pub fn answered(&self) -> usize {
        lock(&self.traffic).answered
    }

    /// Has the gateway keep its next requests waiting until the guard is dropped.
    pub fn hold(&self, requests: usize) -> DropGuard {
        let mut traffic = lock(&self.traffic);
        traffic.still_to_hold = requests;
        traffic.release = CancellationToken::new();
        traffic.release.clone().drop_guard()
    }

    pub fn still_to_hold(&self) -> usize {
        lock(&self.traffic).still_to_hold
    }

    /// The contender's CPU time while `window` runs, in µs for each request answered meanwhile.
    pub async fn cost_during(&self, window: impl Future<Output = ()>) -> Result<f64> {
        let (time_before, answered_before) = (self.process.cpu_time()?, self.answered());
        window.await;
        let time = self.process.cpu_time()? - time_before;
        let requests = u32::try_from(self.answered() - answered_before)?;
        let each = time.checked_div(requests).context("nothing was answered")?;
        Ok(each.as_secs_f64() * 1e6)
    }
}

/// Reads the whole request before it answers, as a gateway must in order to decrypt it.
async fn echo(request: Request<Incoming>, expected: Http, traffic: Arc<Mutex<Traffic>>) -> Answer {
    if (request.version() == Version::HTTP_2) != (expected == Http::Two) {
        return Err(io::Error::other("not the scenario's HTTP version"));
    }
    let body = request.collect().await.map_err(io::Error::other)?;
    let release = {
        let mut traffic = lock(&traffic);
        let is_held = traffic.still_to_hold > 0;
        traffic.still_to_hold -= usize::from(is_held);
        is_held.then(|| traffic.release.clone())
    };
    if let Some(release) = release {
        release.cancelled().await;
    }
    lock(&traffic).answered += 1;
    answer(RESPONSE_TYPE, whole(body.to_bytes()))
}

fn lock(traffic: &Mutex<Traffic>) -> MutexGuard<'_, Traffic> {
    traffic.lock().expect("nothing panics under this lock")
}

pub async fn until(condition: impl Fn() -> bool) {
    while !condition() {
        sleep(Duration::from_millis(5)).await;
    }
}
