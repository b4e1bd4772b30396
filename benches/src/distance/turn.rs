//! One contender's turn at one row: a fresh process in front of a fresh gateway, with the link on
//! one side of it.

use std::io;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::process::Command;
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::{Request, StatusCode, Version};
use relay_bench::client::{Endpoint, Http, REQUEST_TYPE, whole};
use relay_bench::gateway::{Answer, Gateway, RESPONSE_TYPE, Tuning, answer};
use relay_bench::process::Process;
use relay_bench::workspace::Workspace;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::link::FAR;
use super::row::{LARGE_BYTES, Party, Row};
use crate::compare::contender::{Binaries, Contender, Settings};
use crate::compare::route_path;

const REQUEST_TIME_LIMIT: Duration = Duration::from_secs(60);
/// An HTTP/2 window that the largest body cannot fill.
const WINDOW_BYTES: u32 = 2 * LARGE_BYTES as u32;

/// Turns start side by side, so a port that was found free could be taken before it is used. These
/// lie below the ones that the kernel hands out, and nobody else is in the namespace.
static NEXT_PORT: AtomicU16 = AtomicU16::new(10_000);

pub struct Turn {
    process: Process,
    /// Where the client dials the contender.
    address: Ipv4Addr,
    endpoint: Endpoint,
    bodies: Bodies,
    _gateway: Gateway,
    _workspace: Workspace,
}

#[derive(Clone)]
struct Bodies {
    request: Bytes,
    answer: Bytes,
}

impl Turn {
    pub async fn start(row: &Row, contender: Contender, binaries: &Binaries) -> Result<Self> {
        let near = Leg { address: Ipv4Addr::LOCALHOST, http: Http::One };
        let far = Leg { address: FAR, http: row.far_http };
        let (client_leg, gateway_leg) = match row.far_party {
            Party::Client => (far, near),
            Party::Gateway => (near, far),
        };
        let workspace = Workspace::for_address(gateway_leg.address)?;
        let bodies = Bodies {
            request: random_bytes(row.request_bytes),
            answer: random_bytes(row.answer_bytes),
        };
        let gateway_http = contender.gateway_http(gateway_leg.http);
        let gateway = start_gateway(row, gateway_http, bodies.clone(), &workspace)?;

        let port = NEXT_PORT.fetch_add(1, Ordering::Relaxed);
        let settings = Settings {
            listen: SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, port),
            gateway: SocketAddrV4::new(gateway_leg.address, gateway.port),
            gateway_http,
            routes: 1,
            connections: 1,
            body_bytes: row.request_bytes.max(row.answer_bytes),
            relay_workers: 2,
            // The workers of nginx do not share their gateway connections.
            peer_workers: 1,
            max_memory_mib: None,
            window_bytes: Some(LARGE_BYTES),
        };
        let arguments = contender.configure(&settings, &workspace)?;
        let mut command = Command::new(contender.program(binaries)?);
        command.args(arguments.split(' '));
        let mut process = Process::start(command, &workspace)?;
        process.wait_for_port(port).await?;

        let tls = Some(workspace.connector(client_leg.http));
        Ok(Self {
            process,
            address: client_leg.address,
            endpoint: Endpoint { port, http: client_leg.http, tls },
            bodies,
            _gateway: gateway,
            _workspace: workspace,
        })
    }

    /// Makes one request on a new connection. The time runs from dialling to the answer's end.
    pub async fn time_request(&self) -> Result<Duration> {
        let started = Instant::now();
        let answer = timeout(REQUEST_TIME_LIMIT, self.request()).await;
        let waited = started.elapsed();
        let log = || format!("the contender's log:\n{}", self.process.log_tail());
        let answer = answer.context("the request took too long")?.with_context(log)?;
        ensure!(answer == self.bodies.answer, "wrong body");
        Ok(waited)
    }

    async fn request(&self) -> Result<Bytes> {
        let socket = TcpStream::connect((self.address, self.endpoint.port)).await?;
        socket.set_nodelay(true)?;
        let connection = self.endpoint.handshake_with_window(socket, Some(WINDOW_BYTES)).await?;
        let head = connection.post(&route_path(0), REQUEST_TYPE);
        let response = connection.send(head.body(whole(self.bodies.request.clone()))?).await?;
        let (head, answer) = response.into_parts();
        ensure!(head.status == StatusCode::OK, "answered with {head:?}");
        Ok(answer.collect().await?.to_bytes())
    }
}

/// How one party reaches the next.
struct Leg {
    address: Ipv4Addr,
    http: Http,
}

fn random_bytes(length: usize) -> Bytes {
    let mut bytes = vec![0; length];
    fastrand::Rng::new().fill(&mut bytes);
    bytes.into()
}

fn start_gateway(row: &Row, http: Http, bodies: Bodies, workspace: &Workspace) -> Result<Gateway> {
    let address = SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, 0);
    let tuning = Tuning { window_bytes: Some(WINDOW_BYTES), idle_timeout: Some(row.gateway_idle) };
    let handler = move |request| check_and_answer(request, http, bodies.clone());
    Gateway::start_at(address, Some(workspace.acceptor(http)), tuning, handler)
}

async fn check_and_answer(request: Request<Incoming>, expected: Http, bodies: Bodies) -> Answer {
    if (request.version() == Version::HTTP_2) != (expected == Http::Two) {
        return Err(io::Error::other("not the row's HTTP version"));
    }
    let body = request.collect().await.map_err(io::Error::other)?;
    if body.to_bytes() != bodies.request {
        return Err(io::Error::other("wrong body"));
    }
    answer(RESPONSE_TYPE, whole(bodies.answer))
}
